"""Arrays in, arrays out: numba kernels, and CUDA beside them. No Dask and no I/O."""
