"""Segmenting by trend: each segment is a straight line with a separate noise.

A flat segment belongs to a state by its level. A sloping one belongs by its slope, at
whatever level it lies, so that all the rises of a series can be one state.
"""
