"""Nearest neighbours among windows, and counts over the graph that they form.

The stored windows are in order of time, and consecutive ones form cells. A query takes
at most one neighbour from a cell, so the search scans the cells' maxima alone, and
first the maxima of groups of cells.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, reduction, subroutine
from skregime._kernels.typing import Array

_LOWEST = np.float32(-3e38)
_GROUP = 16


@subroutine
def _find(table: Array, column: int, value: np.float32, row: int) -> int:
    while table[row, column] != value:
        row += 1
    return row


@reduction
def _block_maxima(table: Array, size: int) -> Array:
    """Return the maximum of each column in each block of `size` rows."""
    maxima = np.empty((-(-len(table) // size), table.shape[1]), np.float32)
    for block in range(len(maxima)):
        last = min((block + 1) * size, len(table)) - 1
        best = maxima[block]
        best.fill(_LOWEST)
        for j in range(block * size, last + 1, 2):
            row, following = table[j], table[min(j + 1, last)]
            for q in range(len(best)):
                best[q] = max(best[q], row[q], following[q])
    return maxima


@kernel
def pick_neighbours(
    similarity: Array, cell_size: int, overlap: Array, nearest: Array
) -> None:
    """Write the most similar windows for each query, of which no two overlap.

    `similarity` is by window and query. ``overlap[j]`` is the range of cells that
    overlap window j. Where no window is left, -1 is written.
    """
    cells = _block_maxima(similarity, cell_size)
    groups = _block_maxima(cells, _GROUP)
    nearest.fill(-1)
    for q in range(len(nearest)):
        for rank in range(nearest.shape[1]):
            top = _LOWEST
            for group in range(len(groups)):
                top = max(top, groups[group, q])
            if top == _LOWEST:
                break
            j = _find(groups, q, top, 0)
            j = _find(cells, q, top, j * _GROUP)
            j = nearest[q, rank] = _find(similarity, q, top, j * cell_size)
            low, high = overlap[j, 0], overlap[j, 1]
            for cell in range(low, high):
                cells[cell, q] = _LOWEST
            for group in range(low // _GROUP, -(-high // _GROUP)):
                top = _LOWEST
                for cell in range(
                    group * _GROUP, min((group + 1) * _GROUP, len(cells))
                ):
                    top = max(top, cells[cell, q])
                groups[group, q] = top


@reduction
def count_edges(
    sources: Array,
    targets: Array,
    edges: Array,
    barred: Array,
    chance: bool,
    counts: Array,
) -> None:
    """Count the edges between labels in ``counts[0]``, and by chance in ``counts[1]``.

    `sources` labels the queries and `targets` the stored windows. Query q has the
    `edges[q]` that are not negative, and could have had any window outside the range
    ``barred[q]``. Those ranges never move backwards.
    """
    allowed = np.zeros(counts.shape[2])
    for j in range(len(targets) * chance):
        allowed[targets[j]] += 1
    low = high = 0
    for q in range(len(sources)):
        n_edges = 0
        for rank in range(edges.shape[1]):
            if edges[q, rank] >= 0:
                counts[0, sources[q], targets[edges[q, rank]]] += 1
                n_edges += 1
        if n_edges and chance:
            for j in range(high, barred[q, 1]):
                allowed[targets[j]] -= 1
            for j in range(low, barred[q, 0]):
                allowed[targets[j]] += 1
            low, high = barred[q, 0], barred[q, 1]
            share = n_edges / (len(targets) - (high - low))
            for label in range(len(allowed)):
                counts[1, sources[q], label] += share * allowed[label]


@kernel
def add_votes(nearest: Array, targets: Array, votes: Array, scores: Array) -> None:
    """Add to each query's scores the mean of ``votes[state of a neighbour]``."""
    for q in range(len(nearest)):
        n_votes = 0
        for rank in range(nearest.shape[1]):
            n_votes += nearest[q, rank] >= 0
        share = 1 / max(n_votes, 1)
        for rank in range(nearest.shape[1]):
            if nearest[q, rank] >= 0:
                state = targets[nearest[q, rank]]
                for k in range(votes.shape[1]):
                    scores[q, k] += share * votes[state, k]
