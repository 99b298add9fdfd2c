"""The CPU's backend: Numba kernels."""
