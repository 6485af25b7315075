"""Segmenting by shape, from a nearest-neighbour graph of sliding windows.

Windows from one state tend to have their nearest neighbours in that state. `windows`
turns a series into windows of several widths, each with and without normalisation. One
such choice is a view. For each view, `graph` stores a library of windows and links a
sample of windows, the queries, to their neighbours in it. Those links are one layer of
the graph.

`method` finds changes by the `cost` of that graph, and groups the segments by `merging`
and `separation`. The `labeller` then classifies windows by the votes of their
neighbours.
"""
