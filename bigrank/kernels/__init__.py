"""Numba functions on plain arrays. Each is serial, releases the GIL and compiles on first use."""
