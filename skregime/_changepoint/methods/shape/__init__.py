"""Segmenting by shape, from a nearest-neighbour graph of windows."""
