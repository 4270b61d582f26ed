"""Statistics that every table model shares, as pure NumPy functions that know no table."""
