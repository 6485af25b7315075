"""Summaries of the runs between some edges."""

import numpy as np

from skregime._core.typing import Array


def label_segments(edges: Array) -> Array:
    """Give the rows of each segment its number."""
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))


def typical_length(edges: Array) -> float:
    """Return the mean length of the runs between `edges`, weighted by length."""
    lengths = np.diff(edges)
    return lengths @ lengths / edges[-1]


def run_means(values: Array, edges: Array) -> Array:
    """Return the mean of each row's run, for values that are by channel and row."""
    lengths = np.diff(edges)
    return (np.add.reduceat(values, edges[:-1], axis=1) / lengths).repeat(
        lengths, axis=1
    )
