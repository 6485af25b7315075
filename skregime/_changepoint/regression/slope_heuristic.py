"""The slope heuristic: a penalty read from what spurious changes gain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skregime._changepoint.cost import Cost
from skregime._changepoint.regression.cost import RegressionCost, min_rows
from skregime._changepoint.search.dynamic_programming import cost_by_count
from skregime._core.typing import Array

# Changes are taken as spurious from this count to twice as many, on a grid this fine.
# Twice and four times the count are tried too, if the gains show more real changes.
_SPURIOUS = 8
_GRID = 200

# A fall in the gains by this factor marks the end of the real changes. They are sharp
# if all would survive a penalty that is this many times higher still.
_KNEE = 4.0
_SHARP = 3

# Birgé and Massart (2007): the best penalty is twice the lowest that stops overfitting.
_SLOPE_MULTIPLE = 2

_MAX_SEQUENCES = 5  # each takes a search, and the median of a few is stable


class Slope(NamedTuple):
    """What the gains of successive changes say."""

    penalty: float
    n_changes: int  # how many gain several times the penalty
    is_sharp: bool  # whether all of those gain far more


def slope_on_grid(cost: Cost, edges: Array) -> Slope:
    """Read the slope from the best segmentations among `edges`."""
    best = cost_by_count(cost, edges, 8 * _SPURIOUS)[0]
    most = int(best.argmin())

    def slope(first: int) -> float:
        last = min(2 * first, most)
        return (best[last // 2] - best[last]) / max(last - last // 2, 1)

    spurious = _SPURIOUS
    for first in 2 * _SPURIOUS, 4 * _SPURIOUS:
        if 3 * first <= most and slope(first // 2) > _KNEE * slope(first):
            spurious = first
    penalty = max(_SLOPE_MULTIPLE * slope(spurious), np.log(edges[-1] - edges[0] + 1))
    counts = np.arange(len(best))
    clear = int(np.argmin(best + _KNEE * penalty * counts))
    strict = int(np.argmin(best + _SHARP * _KNEE * penalty * counts))
    return Slope(penalty, clear, clear == strict)


def read_slope(cost: RegressionCost) -> Slope:
    """Set the penalty at twice a spurious change's gain, in the longest sequences."""
    lengths = np.diff(cost.bounds)
    longest = np.argsort(lengths, kind="stable")[-_MAX_SEQUENCES:]
    slopes = []
    for s in longest[2 * lengths[longest] >= lengths.max()]:
        start, stop = bounds = cost.bounds[s : s + 2]
        design = replace(cost.design, bounds=bounds)
        size = max(min_rows(len(design.columns)), 2 * lengths[s] // _GRID)
        edges = np.unique(np.linspace(start, stop, _GRID + 1).astype(np.intp))
        slopes.append(slope_on_grid(RegressionCost(design, cost.dither, size), edges))
    penalties, counts, sharp = zip(*slopes, strict=True)
    return Slope(float(np.median(penalties)), sum(counts), all(sharp))
