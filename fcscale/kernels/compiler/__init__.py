"""How kernels are compiled: numba's options, the cache and SIMD."""
