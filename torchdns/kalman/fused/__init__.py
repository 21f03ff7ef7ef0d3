"""The CPU back end: Numba kernels with a hand-derived reverse pass, behind autograd."""
