"""From a file or a frame to a `Sheet` of cells (`cells.py`), and from a frame to a file.

`sources.py` tells the format and calls its reader: `encodings.py` and then `delimited.py` (or
`spaced.py`) for text, `excel.py` for workbooks, `frames.py` for DataFrames and Parquet. `header.py`
finds the column names, `unpivot.py` turns a header of times into rows, and `annotations.py` drops
comments and totals. `write.py` writes CSV, TSV and Parquet.
"""
