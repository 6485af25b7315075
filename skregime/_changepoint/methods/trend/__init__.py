"""Segmenting by trend: each segment is a line with its own noise variance.

Flat segments are grouped into states by their level. Sloping ones are grouped by their
slope alone, so that all the rises of a series can be one state.
"""
