"""The kernels for a GPU. Only `runtime` imports CuPy, and only when a kernel is about to run."""
