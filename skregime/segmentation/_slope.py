"""The slope heuristic: a penalty read from what needless changes gain."""

from dataclasses import replace

import numpy as np

from skregime.segmentation._cost import Cost, least_size
from skregime.segmentation._counted import cost_by_count

# Changes are taken as needless from this count to twice as many, on a grid this fine.
_NEEDLESS = 8
_GRID = 200

# A fall in the gains by this factor marks the end of the real changes.
_KNEE = 4.0

_MAX_SEQUENCES = 5


def _needless_gain(cost: Cost, start: int, stop: int) -> float:
    """Return what one more change gains in a sequence, once the real ones are in."""
    design = replace(cost.design, bounds=np.array([start, stop]))
    size = max(least_size(design), 2 * (stop - start) // _GRID)
    edges = np.unique(np.linspace(start, stop, _GRID + 1).astype(np.intp))
    least = cost_by_count(Cost(design, cost.dither, size), edges, 8 * _NEEDLESS)[0]
    most = int(least.argmin())

    def slope(first: int) -> float:
        last = min(2 * first, most)
        return (least[last // 2] - least[last]) / max(last - last // 2, 1)

    for first in 4 * _NEEDLESS, 2 * _NEEDLESS:
        if 3 * first <= most and slope(first // 2) > _KNEE * slope(first):
            return slope(first)
    return slope(_NEEDLESS)


def slope_penalty(cost: Cost) -> float:
    """Return twice the gain of a needless change, in the longest sequences."""
    bounds = cost.design.bounds
    lengths = np.diff(bounds)
    longest = np.argsort(lengths, kind="stable")[-_MAX_SEQUENCES:]
    longest = longest[2 * lengths[longest] >= lengths.max()]
    gains = [_needless_gain(cost, *bounds[s : s + 2]) for s in longest]
    return max(2 * float(np.median(gains)), np.log(cost.design.n_rows + 1))
