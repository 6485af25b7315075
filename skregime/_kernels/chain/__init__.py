"""Filtering, smoothing and decoding of a hidden Markov chain."""
