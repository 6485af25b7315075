"""The best segmentation with a fixed number of changes, by dynamic programming."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from skregime._changepoint.cost import Cost
from skregime._changepoint.search.pelt import refine_changes
from skregime._core.limits import MAX_PLACES, check_limit
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array

Detector = Callable[[Cost, float], Array]

# Up to this many rows, every row is tried. Beyond, about half as many places are.
_EXACT_ROWS = 500

# The detector's penalty is lowered or raised by these factors, at most this often,
# until it finds enough candidates. They are not reciprocal, so the search cannot cycle.
_LOWER, _RAISE, _MAX_TRIES = 0.4, 2, 8


def most_changes(bounds: Array, min_size: int) -> int:
    """Return how many changes fit into the sequences."""
    return int(np.maximum(np.diff(bounds) // min_size - 1, 0).sum())


def cost_by_count(cost: Cost, edges: Array, max_changes: int) -> tuple[Array, Array]:
    """Search `edges`, which include the bounds, for each count of changes.

    Returns the minimum cost by count, and the edge before each edge by count.
    """
    ending_at = cost.restrict_to(edges)
    best = np.full((max_changes + 1, len(edges)), np.inf)
    best[0, 0] = 0.0
    previous = np.zeros(best.shape, np.intp)
    for first, last in pairwise(np.searchsorted(edges, cost.bounds).tolist()):
        size = min(cost.min_size, edges[last] - edges[first])
        for t in range(first + 1, last + 1):
            checkpoint()
            before = np.full((max_changes + 1, t - first), np.inf)
            before[:, 0] = best[:, first]
            before[1:, 1:] = best[:-1, first + 1 : t]
            before += ending_at(first, t, size)
            best[:, t] = before.min(axis=1)
            previous[:, t] = first + before.argmin(axis=1)
    return best[:, -1], previous


def _candidates(cost: Cost, count: int, detect: Detector, penalty: float) -> Array:
    """Return what the detector finds at a low enough penalty, and an even grid."""
    changes = detect(cost, penalty)
    for _ in range(_MAX_TRIES):
        if count <= len(changes) <= MAX_PLACES // 2:
            break
        penalty *= _LOWER if len(changes) < count else _RAISE
        changes = detect(cost, penalty)
    # Multiples of the minimum size leave room for any count that fits at all.
    size = cost.min_size
    spans = pairwise(cost.bounds)
    grid = np.concatenate([np.arange(a + size, b - size + 1, size) for a, b in spans])
    grid = grid[:: max(len(grid) // max(_EXACT_ROWS // 2, count), 1)]
    return np.unique(np.concatenate([changes, grid, cost.bounds]))


def check_room(bounds: Array, count: int, min_size: int, order: int) -> None:
    """Raise if the sequences are too short for `count` changes."""
    if count > most_changes(bounds, min_size):
        raise ValueError(
            f"Too few rows: {count} changes with min_size={min_size} need "
            f"{order + (count + 1) * min_size} rows in one sequence, and X has "
            f"{bounds[-1]} complete ones after the lags. Ask for fewer changes or "
            "states, or lower min_size."
        )


def find_counted(cost: Cost, count: int, detect: Detector, penalty: float) -> Array:
    """Return `count` changes, or as many as the cost has places for."""
    n_rows = cost.bounds[-1]
    edges = cost.snap(np.arange(n_rows + 1))
    is_exact = n_rows <= _EXACT_ROWS or len(edges) <= n_rows
    if not is_exact:
        edges = _candidates(cost, count, detect, penalty)
    advice = "Ask for fewer changes, or leave their number open."
    check_limit("The number of candidate change points", len(edges), MAX_PLACES, advice)
    best, previous = cost_by_count(cost, edges, count)
    count = int(np.flatnonzero(np.isfinite(best)).max(initial=0))
    by_sequence = []
    t = len(edges) - 1
    for start, stop in reversed(list(pairwise(cost.bounds.tolist()))):
        places = []
        while edges[t := previous[count, t]] > start:
            places.append(t)
            count -= 1
        changes = edges[places[::-1]]
        if not is_exact:
            changes = refine_changes(cost, start, stop, changes, -np.inf)
        by_sequence.append(changes)
    return np.concatenate(by_sequence[::-1])
