"""Choose the penalties of a regression cost from the data.

If a piecewise regression fits the series, the penalties are those of BIC. We call that
case exact. If the model is misspecified, as on most real series, BIC finds too many
changes. In that approximate case, a larger dither hides the fine detail (see
`RegressionCost`). The penalty then comes from the slope heuristic of Birgé and Massart
(2007), which estimates it from the gains of spurious changes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skregime._changepoint.clustering import STATE_SHARE
from skregime._changepoint.cost import Cost
from skregime._changepoint.regression import residuals
from skregime._changepoint.regression.cost import TENTATIVE, RegressionCost, min_rows
from skregime._changepoint.search.dynamic_programming import cost_by_count
from skregime._core.design import Design
from skregime._core.typing import Array

# The order and the fit are judged on at most this many rows, in this many stretches.
SAMPLE_ROWS, _STRETCHES = 12_000, 4

# Where the model fits, dither only has to keep the cost finite, so it is a small share
# of the noise variance. That is measured in windows of this many rows per column, short
# enough that most hold no change.
NOISE_DITHER = 0.01
_NOISE_ROWS_PER_COLUMN = 4

# Where the model fits poorly, dither of this share of the whole variance hides faint
# parts of the spectrum, whose changes nobody would call regimes. No segment is shorter
# than this share of its sequence. Both were chosen on labelled recordings.
_APPROXIMATE_DITHER = 0.02
_APPROXIMATE_SIZE = 0.01

# The slope is measured between this number of changes and twice as many, which are
# assumed spurious, on a grid of this many steps. Twice and four times the number are
# tried too, if the gains show more real changes.
_SPURIOUS = 8
_GRID = 200

# A fall in the gains by this factor, an elbow, marks the end of the real changes. The
# elbow is sharp if they would all survive a penalty this many times higher still.
_ELBOW = 4.0
_SHARP = 3

# Birgé and Massart (2007): the best penalty is twice the lowest that stops overfitting.
_SLOPE_MULTIPLE = 2

_MAX_SEQUENCES = 5  # each takes a search, and the median of a few is stable


@dataclass(frozen=True)
class Calibration:
    """A cost on a design with no gaps, and penalties in units of log-likelihood."""

    cost: RegressionCost
    change: float  # for a change to a segment with new parameters
    tentative: float  # for such a change, if merging may undo it
    switch: float  # for a change to a known state
    state: float  # for keeping two groups of segments apart
    state_switch: float  # added to `state` for each change between the two groups

    @classmethod
    def uniform(cls, cost: RegressionCost, penalty: float) -> Self:
        """Return the calibration with one penalty for every kind of change."""
        return cls(cost, penalty, penalty, penalty, STATE_SHARE * penalty, 0.0)

    @cached_property
    def edges(self) -> Array:
        """The edges of the segments that a quick search finds."""
        return self.cost.coarse_edges(self.change)

    def sample(self) -> Self:
        """Return the same penalties on a few stretches of a long design."""
        design = sample_rows(self.cost.design)
        if design is self.cost.design:
            return self
        return replace(self, cost=replace(self.cost, design=design))


def sample_rows(design: Design) -> Design:
    """Return a few stretches of a long design, each as a separate sequence."""
    sample = design.stretches(SAMPLE_ROWS, _STRETCHES)
    if sample is design:
        return design
    seams = np.arange(0, SAMPLE_ROWS, SAMPLE_ROWS // _STRETCHES)
    return replace(sample, bounds=np.union1d(sample.bounds, seams))


def _rounding_noise(design: Design) -> Array:
    """Return the variance of rounding to each channel's finest step.

    Without it, a run of tied counts would pass for a state with no noise.
    """
    steps = [np.diff(np.unique(values)) for values in design.targets]
    return np.array([step.min() ** 2 / 12 if len(step) else 0.0 for step in steps])


def noise_dither(design: Design) -> Array:
    """Return a share of each channel's typical noise variance in short windows."""
    size = min(_NOISE_ROWS_PER_COLUMN * len(design.columns), design.n_rows)
    cost = RegressionCost.with_noise(design, 0.0, size)
    cholesky = cost.fit(cost.grams(np.arange(0, design.n_rows + 1, size)))[1]
    noise = np.median(cholesky.diagonal(axis1=1, axis2=2) ** 2, axis=0)
    return np.maximum(NOISE_DITHER * noise, _rounding_noise(design))


def exact_cost(design: Design) -> RegressionCost:
    """Return the cost of a regression that is taken to fit a design with no gaps."""
    size = min_rows(len(design.columns))
    return RegressionCost.with_noise(design, noise_dither(design), size)


def by_bic(design: Design, min_size: int | None) -> Calibration | None:
    """Return the calibration by BIC, or None if the residuals show misfit."""
    design = design.without_gaps()
    cost = exact_cost(sample_rows(design))
    scaled, scale = residuals.whiten_by_state(cost, cost.coarse_edges())
    if residuals.are_autocorrelated(scaled):
        return None
    cost = replace(cost, design=design, min_size=min_size or cost.min_size)
    # Heavy tails make a change of variance look likelier than it is.
    switch = residuals.tail_weight(scaled * scale) * np.log(design.n_rows + 1)
    penalty = max(cost.bic_penalty, (1 + design.n_channels) * switch)
    return Calibration(cost, penalty, TENTATIVE * penalty, switch, penalty, switch)


def approximate_cost(design: Design, min_size: int) -> RegressionCost:
    """Return the cost of a misspecified regression, whose dither hides fine detail."""
    dither = np.maximum(_APPROXIMATE_DITHER, _rounding_noise(sample_rows(design)))
    return RegressionCost.with_noise(design, dither, min_size)


class Slope(NamedTuple):
    """The outcome of the slope heuristic."""

    penalty: float
    n_changes: int  # how many gain several times the penalty
    is_sharp: bool  # whether all of those gain far more


def slope_on_grid(cost: Cost, edges: Array) -> Slope:
    """Apply the slope heuristic to the best segmentations among `edges`."""
    best = cost_by_count(cost, edges, 8 * _SPURIOUS)[0]
    most = int(best.argmin())

    def slope(first: int) -> float:
        last = min(2 * first, most)
        return (best[last // 2] - best[last]) / max(last - last // 2, 1)

    spurious = _SPURIOUS
    for first in 2 * _SPURIOUS, 4 * _SPURIOUS:
        if 3 * first <= most and slope(first // 2) > _ELBOW * slope(first):
            spurious = first
    penalty = max(_SLOPE_MULTIPLE * slope(spurious), np.log(edges[-1] - edges[0] + 1))
    counts = np.arange(len(best))
    clear = int(np.argmin(best + _ELBOW * penalty * counts))
    strict = int(np.argmin(best + _SHARP * _ELBOW * penalty * counts))
    return Slope(penalty, clear, clear == strict)


def _estimate_slope(cost: RegressionCost) -> Slope:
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


def by_slope_heuristic(designs: Iterable[Design], min_size: int | None) -> Calibration:
    """Calibrate on the first design, unless a later one has more clear changes."""
    candidates: list = []
    for design in map(Design.without_gaps, designs):
        share = int(_APPROXIMATE_SIZE * np.median(np.diff(design.bounds)))
        size = min_size or max(min_rows(len(design.columns)), share)
        cost = approximate_cost(design, size)
        if (slope := _estimate_slope(cost)).is_sharp or not candidates:
            candidates.append((cost, slope))
    cost, slope = max(candidates, key=lambda candidate: candidate[1].n_changes)
    return Calibration.uniform(cost, slope.penalty)
