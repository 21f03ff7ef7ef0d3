"""The filter in Numba, on NumPy arrays, with hand-derived reverse passes. It needs no torch."""
