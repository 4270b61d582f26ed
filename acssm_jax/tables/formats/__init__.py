"""From a file or a frame to cells, and back: text, Excel and DataFrames."""
