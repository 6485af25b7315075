"""The slope heuristic: a penalty read from what needless changes gain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skregime.segmentation._cost import Cost, least_size
from skregime.segmentation._counted import cost_by_count

# Changes are taken as needless from this count to twice as many, on a grid this fine.
_NEEDLESS = 8
_GRID = 200

# A fall in the gains by this factor marks the end of the real changes.
_KNEE = 4.0

_MAX_SEQUENCES = 5


class Slope(NamedTuple):
    """What the gains of successive changes say."""

    penalty: float
    n_changes: int  # how many gain several times the penalty
    is_sharp: bool  # whether all of those gain far more


def _read_sequence(cost: Cost, start: int, stop: int) -> Slope:
    design = replace(cost.design, bounds=np.array([start, stop]))
    size = max(least_size(design), 2 * (stop - start) // _GRID)
    edges = np.unique(np.linspace(start, stop, _GRID + 1).astype(np.intp))
    least = cost_by_count(Cost(design, cost.dither, size), edges, 8 * _NEEDLESS)[0]
    most = int(least.argmin())

    def slope(first: int) -> float:
        last = min(2 * first, most)
        return (least[last // 2] - least[last]) / max(last - last // 2, 1)

    needless = _NEEDLESS
    for first in 2 * _NEEDLESS, 4 * _NEEDLESS:
        if 3 * first <= most and slope(first // 2) > _KNEE * slope(first):
            needless = first
    penalty = max(2 * slope(needless), np.log(design.n_rows + 1))
    clear, strict = (
        int(np.argmin(least + multiple * penalty * np.arange(len(least))))
        for multiple in (_KNEE, 3 * _KNEE)
    )
    return Slope(penalty, clear, clear == strict)


def read_slope(cost: Cost) -> Slope:
    """Set the penalty at twice a needless change's gain, in the longest sequences."""
    bounds = cost.design.bounds
    lengths = np.diff(bounds)
    longest = np.argsort(lengths, kind="stable")[-_MAX_SEQUENCES:]
    longest = longest[2 * lengths[longest] >= lengths.max()]
    slopes = [_read_sequence(cost, *bounds[s : s + 2]) for s in longest]
    penalties, counts, sharp = zip(*slopes, strict=True)
    return Slope(float(np.median(penalties)), sum(counts), all(sharp))
