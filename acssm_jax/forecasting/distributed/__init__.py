"""Tables that no one process holds: a Dask frame, or a folder of Parquet or CSV files.

A prediction depends on its own series alone, and a fit learns from a sample. So a table passes:

1. `folders.py`, which opens a folder as a Dask frame;
2. `partitions.py`, which marks each row with its series and its place;
3. `sampling.py`, which draws whole series, and a row for each rare kind of cell;
4. `reading.py`, which decides from that sample how all partitions are read. A fit ends here;
5. `jobs.py`, which makes a call ready for the workers, and tries it on a few series;
6. `mapping.py`, which has Dask bring each series' rows together, and runs the job on them.

`dispatch.py` is the way in, to `calls.py`. It alone does not import Dask, so that a small table
never waits for that. `reporting.py` merges the partitions' warnings, and `memory.py` tunes a
worker's allocator. For the command line, `cluster.py` starts or joins a cluster, and `writing.py`
writes a folder.
"""
