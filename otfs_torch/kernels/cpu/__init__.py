"""The kernels' Numba source. Nothing here is imported before a kernel's first call."""
