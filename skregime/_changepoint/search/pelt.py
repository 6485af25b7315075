"""Step 1 by PELT: the segmentation that minimises the penalised cost."""

from functools import partial
from itertools import pairwise

import numpy as np

from skregime._changepoint.cost import CompiledPelt, Cost, trace_back
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.changepoint.segments import pelt_steps

# The kernel returns after this many steps * starts * columns**3, so Ctrl-C can stop it.
_CHUNK_WORK = 3e8


def pelt(cost: Cost, penalty: float) -> Array:
    """Return the changes in every sequence."""
    search = cost.partition if isinstance(cost, CompiledPelt) else partial(_pelt, cost)
    changes = [np.empty(0, np.intp)]
    for start, stop in pairwise(cost.bounds.tolist()):
        if stop - start >= 2 * cost.min_size:
            changes.append(search(start, stop, penalty))
    return np.concatenate(changes)


def _pelt(cost: Cost, start: int, stop: int, penalty: float) -> Array:
    """Search one sequence. This is exact if splitting never raises a segment's cost."""
    edges = cost.snap(np.arange(start, stop + 1))
    best = np.append(0.0, np.full(len(edges) - 1, np.inf))
    previous = np.zeros(len(edges), np.intp)
    expiry = np.full(len(edges), np.inf)
    live = np.empty(0, np.intp)
    for t in range(1, len(edges)):
        checkpoint()
        live = np.append(live[expiry[live] > edges[t]], t - 1)
        if len(starts := live[edges[t] - edges[live] >= cost.min_size]):
            totals = best[starts] + cost.evaluate(edges[starts], edges[t])
            best[t] = totals.min() + penalty
            previous[t] = starts[totals.argmin()]
            # A pruned start is still needed until a segment from t is long enough.
            np.minimum.at(expiry, starts[totals > best[t]], edges[t] + cost.min_size)
    return trace_back(edges, previous)


def compiled_pelt(
    columns: Array,
    dither: Array,
    n_channels: int,
    penalty: float,
    min_size: int,
    edges: Array,
    beam: int,
) -> Array:
    """Return a regression's best changes among `edges`, keeping `beam` candidates."""
    best = np.append(0.0, np.full(len(edges) - 1, np.inf))
    previous = np.zeros(len(edges), np.intp)
    live, expiry = np.zeros((2, beam), np.intp)
    grams = np.empty((beam, len(columns), len(columns)))
    state = best, previous, live, grams, np.empty(beam), expiry
    settings = dither, n_channels, float(penalty), min_size
    chunk = 1 + int(_CHUNK_WORK / (beam * (len(columns) + 5) ** 3))
    n_live = 0
    for first in range(0, len(edges) - 1, chunk):
        checkpoint()
        last = min(first + chunk, len(edges) - 1)
        n_live = pelt_steps(columns, edges, first, last, *settings, state, n_live)
    return trace_back(edges, previous)


def place_changes(
    cost: Cost, start: int, stop: int, ranges: Array, penalty: float
) -> Array:
    """Put one change at the best row of each range, unless it gains too little.

    `ranges` has a row for each change: its lowest, present and highest place.
    """
    placed = [start]
    for (low, _, high), following in zip(ranges, [*ranges[1:, 1], stop], strict=False):
        checkpoint()
        low = max(low, placed[-1] + cost.min_size)
        high = min(high, following - cost.min_size)
        if low <= high:
            place, gain = cost.split(placed[-1], following, low, high)
            if gain > penalty:
                placed.append(place)
    return np.array(placed[1:], dtype=np.intp)


def refine_changes(
    cost: Cost, start: int, stop: int, changes: Array, penalty: float
) -> Array:
    """Move each change to its best row between its neighbours."""
    around = np.concatenate([[start], changes, [stop]])
    ranges = np.column_stack([around[:-2], changes, around[2:]])
    return place_changes(cost, start, stop, ranges, penalty)
