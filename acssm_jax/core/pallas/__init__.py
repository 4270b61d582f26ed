"""Scans as Pallas kernels, for TPUs and NVIDIA GPUs. On a CPU they are interpreted.

`scans.py` makes a function of one step into a scan that JAX can transform. Its forward and backward
passes are each one `sweep` of `sweeps.py`. Inside a kernel, a complex array is `numbers.Complex`.
"""
