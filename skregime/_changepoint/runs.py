"""Runs of equal labels.

Throughout this package, `bounds` holds the first row of each sequence and then the
number of rows. `edges` holds the same for segments, and so includes the bounds.
"""

from collections.abc import Iterator

import numpy as np

from skregime._core.typing import Array


def run_edges(path: Array, bounds: Array) -> Array:
    """Return the first row of each run of equal labels, and then the number of rows."""
    is_edge = np.zeros(len(path) + 1, dtype=bool)
    is_edge[1:-1] = path[1:] != path[:-1]
    is_edge[bounds] = True
    return np.flatnonzero(is_edge)


def find_changes(path: Array, bounds: Array) -> Array:
    """Return the rows at which the label changes within a sequence."""
    return np.setdiff1d(run_edges(path, bounds), bounds, assume_unique=True)


def list_changes(path: Array, bounds: Array) -> Iterator[tuple[int, int, int]]:
    """Yield the previous edge, the row and the next edge of each change."""
    edges = run_edges(path, bounds)
    for i in np.flatnonzero(~np.isin(edges, bounds)):
        yield edges[i - 1], edges[i], edges[i + 1]


def bounds_of_rows(rows: Array, bounds: Array) -> Array:
    """Return the bounds that the sequences have once only these rows are kept."""
    return np.unique(rows.searchsorted(bounds))


def label_segments(edges: Array) -> Array:
    """Give the rows of each segment its number."""
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))


def typical_length(edges: Array) -> float:
    """Return the mean length of the runs between `edges`, weighted by length."""
    lengths = np.diff(edges)
    return lengths @ lengths / edges[-1]


def run_means(values: Array, edges: Array) -> Array:
    """Return the mean of each row's run, for values of shape (n_channels, n_rows)."""
    lengths = np.diff(edges)
    return (np.add.reduceat(values, edges[:-1], axis=1) / lengths).repeat(
        lengths, axis=1
    )
