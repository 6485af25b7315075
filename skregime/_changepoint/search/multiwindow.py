"""Step 1 by the multi-window method of Ding, Xiang, Shen and Tarokh."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from skregime._changepoint.cost import Cost
from skregime._changepoint.search.pelt import compiled_pelt, place_changes
from skregime._core.typing import Array

_MAX_SIZES = 5
_MIN_WINDOWS = 4
_TOLERANCE = 3  # a range may have this many votes fewer than the best
_BEAM = 200

# The median distance between two standard normal draws.
_MEDIAN_DIFFERENCE = 0.954


def _changes_between_windows(cost: Cost, edges: Array) -> Array:
    """Segment the windows' coefficients by penalised quadratic loss."""
    points = cost.describe(edges)
    # Most neighbours share a state, so their typical difference measures the noise.
    noise = np.median(np.abs(np.diff(points, axis=0)), axis=0) / _MEDIAN_DIFFERENCE
    points = points / np.maximum(noise, 1e-6)
    columns = np.vstack([np.ones(len(points)), points.T]).copy(order="C")
    penalty = len(columns) * np.log(len(points)) / 2
    dither = np.zeros(len(columns))
    places = np.arange(len(edges))
    return edges[compiled_pelt(columns, dither, 0, penalty, 1, places, _BEAM)]


def _peak_ranges(votes: Array) -> Array:
    """Return the narrowest ranges with nearly the top vote: low, middle and high."""
    taken = np.zeros(len(votes), dtype=bool)
    ranges = []
    for level in range(votes.max(), max(votes.max() - _TOLERANCE - 1, 0), -1):
        for [span] in ndimage.find_objects(ndimage.label(votes >= level)[0]):
            if not taken[span].any():
                taken[span] = True
                ranges.append((span.start, (span.start + span.stop) // 2, span.stop))
    return np.array(sorted(ranges), dtype=np.intp).reshape(-1, 3)


def multiwindow(cost: Cost, penalty: float) -> Array:
    """Return the changes in every sequence that windows of several sizes vote for."""
    changes = [np.empty(0, np.intp)]
    for start, stop in pairwise(cost.bounds.tolist()):
        smallest = cost.min_window
        largest = (stop - start) // _MIN_WINDOWS
        votes = np.zeros(stop - start, dtype=np.intp)
        sizes = np.geomspace(smallest, np.sqrt(smallest * max(largest, 1)), _MAX_SIZES)
        for size in np.unique(sizes.astype(int)) if largest >= smallest else []:
            edges = np.linspace(start, stop, (stop - start) // size + 1).astype(np.intp)
            if len(edges := cost.snap(edges)) <= 2:
                continue
            voted = np.zeros(len(votes), dtype=bool)
            for change in _changes_between_windows(cost, edges) - start:
                voted[max(change - size, 0) : change + size] = True
            votes += voted
        ranges = start + _peak_ranges(votes) + [-smallest, 0, smallest]
        changes.append(place_changes(cost, start, stop, ranges, penalty))
    return np.concatenate(changes)
