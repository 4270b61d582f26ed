"""From a sheet's time columns to one float64 time for each row, and on to the times after them.

`parse.py` tells what the columns hold. It parses dates in text with `dates.py`, and a year, month
and day in columns with `part_columns.py`; `parts.py` and `zones.py` do the calendar's arithmetic.
Once a table is read, `spans.py` parses lengths such as "14d", `steps.py` finds the table's own
step, and `grids.py` lays out evenly spaced times.
"""
