"""Nearest neighbours among windows, and counts over the graph that they form.

The stored windows are in order of time, and consecutive ones form cells. A query takes
at most one neighbour from a cell, so the search scans the cells' maxima alone.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, reduction
from skregime._kernels.typing import Array

_LOWEST = np.float32(-3e38)


@kernel
def pick_neighbours(
    similarity: Array, cell_size: int, overlap: Array, nearest: Array
) -> None:
    """Write the most similar windows for each query, of which no two overlap.

    `similarity` is by window and query. ``overlap[j]`` is the range of cells that
    overlap window j. Where no window is left, -1 is written.
    """
    n_windows, n_queries = similarity.shape
    n_cells = -(-n_windows // cell_size)
    best = np.full((n_cells, n_queries), _LOWEST)
    for j in range(n_windows):
        maxima = best[j // cell_size]
        row = similarity[j]
        for q in range(n_queries):
            maxima[q] = row[q] if row[q] > maxima[q] else maxima[q]

    top, cells = np.empty(n_queries, np.float32), np.empty(n_queries, np.int32)
    for rank in range(nearest.shape[1]):
        top.fill(_LOWEST)
        cells.fill(-1)
        for cell in range(n_cells):
            maxima = best[cell]
            for q in range(n_queries):
                is_better = maxima[q] > top[q]
                cells[q] = np.int32(cell) if is_better else cells[q]
                top[q] = maxima[q] if is_better else top[q]
        for q in range(n_queries):
            nearest[q, rank] = -1
            if cells[q] >= 0:
                j = cells[q] * cell_size
                while similarity[j, q] != top[q]:
                    j += 1
                nearest[q, rank] = j
                for cell in range(overlap[j, 0], overlap[j, 1]):
                    best[cell, q] = _LOWEST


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
