"""The exact and amortized networks, as models of a table."""
