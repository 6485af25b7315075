"""Step 1 by PELT: the segmentation of least penalised cost."""

from itertools import pairwise

import numpy as np

from skregime._changepoint.cost import Cost, GridCost, RegressionCost
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.changepoint.segments import partition, pelt_steps

# The search is exact while rows**2 * columns**3 stays within this.
_EXACT_WORK = 3e8

# A coarse search tries this many places per least segment, from this many starts.
_PLACES = 3
_BEAM = 40

# Steps times starts times columns**3 between two chances to be interrupted.
_CHUNK_WORK = 3e8


def run_pelt(
    columns: Array,
    edges: Array,
    dither: Array,
    n_channels: int,
    penalty: float,
    min_size: int,
    beam: int,
) -> Array:
    """Return the best changes among `edges`, keeping at most `beam` starts alive."""
    least, previous = np.full(len(edges), np.inf), np.zeros(len(edges), np.intp)
    least[0], width = 0.0, len(columns)
    live, beaten_from = np.zeros((2, beam), np.intp)
    grams, values = np.empty((beam, width, width)), np.empty(beam)
    state = least, previous, live, grams, values, beaten_from
    settings = dither, n_channels, float(penalty), min_size
    n_live, chunk = 0, 1 + int(_CHUNK_WORK / (beam * (width + 5) ** 3))
    for first in range(0, len(edges) - 1, chunk):
        checkpoint()
        last = min(first + chunk, len(edges) - 1)
        n_live = pelt_steps(columns, edges, first, last, *settings, state, n_live)
    found = [previous[-1]]
    while found[-1]:
        found.append(previous[found[-1]])
    return edges[found[-2::-1]]


def _place(cost: Cost, start: int, stop: int, low: int, high: int) -> tuple[int, float]:
    """Return the best change from `low` to `high`, and its gain."""
    low, high = max(low, start + cost.min_size), min(high, stop - cost.min_size)
    if low > high:
        return low, -np.inf
    checkpoint()
    return cost.split(start, stop, low, high)


def place_exactly(
    cost: Cost, start: int, stop: int, ranges: Array, penalty: float
) -> Array:
    """Put one change in each range, by likelihood; drop those that gain too little.

    `ranges` has a row for each change: its lowest, present and highest place.
    """
    placed = [start]
    for (low, _, high), following in zip(ranges, [*ranges[1:, 1], stop], strict=False):
        place, gain = _place(cost, placed[-1], following, low, high)
        if gain > penalty:
            placed.append(place)
    return np.array(placed[1:], dtype=np.intp)


def finish(cost: Cost, start: int, stop: int, changes: Array, penalty: float) -> Array:
    """Move each change to its best row between its neighbours."""
    around = np.concatenate([[start], changes, [stop]])
    ranges = np.column_stack([around[:-2], changes, around[2:]])
    return place_exactly(cost, start, stop, ranges, penalty)


def _search_table(cost: GridCost, penalty: float) -> Array:
    """Search a table by optimal partitioning, since pruning would save nothing."""
    found = [np.empty(0, np.intp)]
    for first, last in pairwise(np.flatnonzero(cost.is_bound).tolist()):
        own = slice(first, last + 1)
        grid, table = cost.grid[own], np.ascontiguousarray(cost.table[own, own])
        found.append(grid[partition(table, grid, float(penalty), cost.min_size)])
    return np.concatenate(found)


def pelt(cost: Cost, penalty: float, *, rough: bool = False) -> Array:
    """Return the changes in every sequence.

    Pruning saves nothing where there is no change. So a long sequence is searched on
    a grid, from a bounded number of starts, and then finished row by row. If `rough`,
    every sequence is.
    """
    if isinstance(cost, GridCost):
        return _search_table(cost, penalty)
    assert isinstance(cost, RegressionCost)
    design, found = cost.design, [np.empty(0, np.intp)]
    settings = cost.dither, design.n_channels, penalty, cost.min_size
    for start, stop in pairwise(design.bounds.tolist()):
        n_rows = stop - start
        if n_rows < 2 * cost.min_size:
            continue
        if not rough and n_rows**2 * len(design.columns) ** 3 <= _EXACT_WORK:
            edges = np.arange(start, stop + 1)
            found.append(run_pelt(design.columns, edges, *settings, n_rows))
        else:
            step = -(-cost.min_size // _PLACES)
            edges = np.append(np.arange(start, stop, step), stop)
            changes = run_pelt(design.columns, edges, *settings, _BEAM)
            found.append(finish(cost, start, stop, changes, penalty))
    return np.concatenate(found)
