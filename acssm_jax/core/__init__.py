"""Pure functions on arrays. Nothing here imports Flax or touches a file."""
