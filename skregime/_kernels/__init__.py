"""Numba kernels on plain arrays.

Per-row arrays are state-major, ``(n_states, n_rows)``, so that loops over rows
vectorise. ``bounds`` holds the first row of each sequence and, last, the row count.
"""
