"""The roles of a table's columns, and their cells as numbers, ids and labels."""
