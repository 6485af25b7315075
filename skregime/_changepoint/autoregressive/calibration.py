"""Choose the order and the penalties from the data.

If a piecewise autoregression fits the series, the penalties are those of BIC. If it
fits poorly, as on most real recordings, BIC finds too many changes. A long
autoregression with added noise (dither) then summarises the spectrum, and the penalty
comes from the slope heuristic.
"""

from dataclasses import dataclass, replace

import numpy as np

from skregime._changepoint.autoregressive.residuals import (
    shows_misfit,
    state_residuals,
    tail_weight,
)
from skregime._changepoint.autoregressive.slope_heuristic import read_slope
from skregime._changepoint.cost import RegressionCost, least_size, pool
from skregime._changepoint.labeller import run_edges
from skregime._changepoint.search.pelt import pelt
from skregime._core.design import Design, complete_rows, make_design
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.changepoint.segments import segment_grams

# An automatic order is one of these, within a width and with enough rows per column.
_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
_MAX_WIDTH = 40
_ROWS_PER_COLUMN = 8

# The order and the fit are judged on at most this many rows, in this many stretches.
_SAMPLE_ROWS = 12_000
_STRETCHES = 4

# Where the model fits, dither only has to keep the cost finite, so it is a small share
# of the noise variance. That is measured in windows of this many rows per column, short
# enough that most hold no change.
_NOISE_DITHER = 0.01
_NOISE_ROWS_PER_COLUMN = 4

# A change that merging can undo later need only gain this share of the penalty.
_TENTATIVE = 0.5

# Where the model fits poorly, dither of this share of the whole variance hides faint
# parts of the spectrum, whose changes nobody would call regimes. No segment is shorter
# than this share of its sequence. Both were chosen on labelled recordings.
_RECORDING_DITHER = 0.02
_RECORDING_SIZE = 0.01

# A change pays for its position and for new parameters, and a state for the parameters
# alone, so it costs less. The share was chosen on labelled recordings.
_RECORDING_STATE = 0.7

# More states than this can imitate a level or a variance that drifts.
_FEW_STATES = 8

# Lags widen gaps, and an automatic order must leave this share of the rows usable.
_LEAST_USABLE = 0.25


@dataclass(frozen=True)
class Calibration:
    """A cost, and prices in units of its log-likelihood."""

    cost: RegressionCost
    change: float  # of a change to a segment with parameters of its own
    tentative: float  # the same, if merging may undo it
    switch: float  # of a change to a known state
    state: float  # of keeping two sets of segments apart
    state_switch: float  # what each change between them adds to that


def sample_rows(design: Design) -> Design:
    """Return a few stretches of a long design, as sequences of their own."""
    sample = design.stretches(_SAMPLE_ROWS, _STRETCHES)
    if sample is design:
        return design
    seams = np.arange(0, _SAMPLE_ROWS, _SAMPLE_ROWS // _STRETCHES)
    return replace(sample, bounds=np.union1d(sample.bounds, seams))


def _lags_beyond(design: Design, order: int) -> slice:
    return slice(1 + order * design.n_channels, 1 + design.order * design.n_channels)


def _lower(design: Design, order: int) -> Design:
    """Return the same rows with fewer lags."""
    lags = _lags_beyond(design, order)
    return replace(design, columns=np.delete(design.columns, lags, axis=0), order=order)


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
    return np.maximum(_NOISE_DITHER * noise, _rounding_noise(design))


def rough_edges(cost: RegressionCost) -> Array:
    """Return the edges of the segments that a quick and lenient search finds."""
    changes = pelt(cost, _TENTATIVE * cost.bic_penalty, rough=True)
    return np.union1d(changes, cost.design.bounds)


def _choose_order(design: Design, orders: list[int]) -> int:
    """Return the order that, with its own best changes, has the lowest BIC."""
    costs, noise = {}, noise_dither(design)
    for order in orders:
        lowered = _lower(design, order)
        costs[order] = RegressionCost.with_noise(lowered, noise, least_size(lowered))

    def best_for(edges: Array) -> tuple[float, int]:
        lengths, scores = np.diff(edges), []
        is_sequence = np.isin(edges, design.bounds)
        is_sequence = is_sequence[:-1] & is_sequence[1:]
        for order, cost in costs.items():
            if (is_sequence | (lengths >= cost.min_size)).all():
                penalty = (1 + _TENTATIVE * (len(lengths) - 1)) * cost.bic_penalty
                scores.append((cost.of(cost.grams(edges)).sum() + penalty, order))
        return min(scores)

    # Too low an order finds false changes, which then hide the need for a higher one.
    best, searched = best_for(design.bounds), set()
    waiting = {0, min(2, orders[-1]), best[1]}
    while waiting:
        searched |= waiting
        best = min(best, *(best_for(rough_edges(costs[order])) for order in waiting))
        waiting = {best[1]} - searched
    return best[1]


def by_bic(
    design: Design, min_size: int | None, strict: bool = False
) -> Calibration | None:
    """Return the calibration by BIC, or None if its residuals show misfit.

    If `strict`, slight misfit counts too where it took many states to keep it slight.
    """
    sample = sample_rows(design)
    noise = noise_dither(sample)
    cost = RegressionCost.with_noise(sample, noise, least_size(sample))
    residuals, scale, n_states = state_residuals(cost, rough_edges(cost))
    if shows_misfit(residuals, must_be_large=not strict or n_states <= _FEW_STATES):
        return None
    cost = RegressionCost.with_noise(design, noise, min_size or least_size(design))
    # Heavy tails make a change of variance look likelier than it is.
    switch = tail_weight(residuals * scale) * np.log(design.n_rows + 1)
    penalty = max(cost.bic_penalty, (1 + design.n_channels) * switch)
    return Calibration(cost, penalty, _TENTATIVE * penalty, switch, penalty, switch)


def recording_cost(design: Design, min_size: int) -> RegressionCost:
    """Return the cost that hides the fine detail of a recording."""
    dither = np.maximum(_RECORDING_DITHER, _rounding_noise(sample_rows(design)))
    return RegressionCost.with_noise(design, dither, min_size)


def _by_slope_heuristic(designs: list[Design], min_size: int | None) -> Calibration:
    """Calibrate on the first design, unless a later one shows more changes sharply.

    Lags absorb a clean shift of level, which stands out at order 0.
    """
    options = []
    for design in designs:
        share = int(_RECORDING_SIZE * np.median(np.diff(design.bounds)))
        cost = recording_cost(design, min_size or max(least_size(design), share))
        options.append((cost, read_slope(cost)))
    eligible = options[:1] + [option for option in options[1:] if option[1].is_sharp]
    cost, (penalty, *_) = max(eligible, key=lambda option: option[1].n_changes)
    return Calibration(cost, penalty, penalty, penalty, _RECORDING_STATE * penalty, 0.0)


def calibrate_design(design: Design, min_size: int | None) -> Calibration:
    """Choose the penalties for a standardised design."""
    design = design.without_gaps()
    return by_bic(design, min_size) or _by_slope_heuristic([design], min_size)


def widest_design(series: Series, min_size: int) -> Design:
    """Return the design of the highest order that the series can bear."""
    n_channels, n_rows = len(series.columns.channels), len(series.table)
    for order in _ORDERS[:0:-1]:
        width = 1 + (order + 1) * n_channels
        needed = max(_ROWS_PER_COLUMN * width, 2 * min_size + order)
        if width <= _MAX_WIDTH and needed <= n_rows:
            design = make_design(series, order).without_gaps()
            longest = np.diff(design.bounds).max(initial=0) + order
            # Each lag widens the gaps, and costs a row in every sequence.
            if longest >= needed and design.n_rows >= max(
                needed - order, _LEAST_USABLE * n_rows
            ):
                return design
    return make_design(series, 0).without_gaps()


def calibrate_if_true(
    series: Series, min_size: int | None, strict: bool = False
) -> Calibration | None:
    """Choose the order and the penalties by BIC; None if no autoregression fits."""
    widest = sample_rows(widest_design(series, min_size or 0))
    orders = [order for order in _ORDERS if order <= widest.order]
    design = make_design(series, _choose_order(widest, orders))
    return by_bic(design.without_gaps(), min_size, strict)


def calibrate_recording(series: Series, min_size: int | None) -> Calibration:
    """Choose the order and the penalties for a series that no autoregression fits."""
    designs = widest_design(series, min_size or 0), make_design(series, 0)
    return _by_slope_heuristic([own.without_gaps() for own in designs], min_size)


def calibrate(series: Series, order: int | None, min_size: int | None) -> Calibration:
    """Choose the penalties for a standardised series, and its order if that is None."""
    if order is not None:
        return calibrate_design(make_design(series, order), min_size)
    return calibrate_if_true(series, min_size) or calibrate_recording(series, min_size)


def order_for_states(series: Series, labels: Array) -> int:
    """Return the order of lowest BIC for known states, if each has the rows for it."""
    widest = widest_design(series, 0)
    rows = np.flatnonzero(complete_rows(series, widest.order))
    edges = run_edges(labels[rows], widest.bounds)
    states = np.unique(labels[rows[edges[:-1]]], return_inverse=True)[1]
    noise, scores = noise_dither(sample_rows(widest)), []
    grams = pool(segment_grams(widest.columns, edges), states)
    for order in (order for order in _ORDERS if order <= widest.order):
        kept = np.delete(np.arange(len(widest.columns)), _lags_beyond(widest, order))
        cost = RegressionCost.with_noise(_lower(sample_rows(widest), order), noise, 1)
        if not order or grams[:, 0, 0].min() >= least_size(cost.design):
            fit = cost.of(grams.take(kept, axis=1).take(kept, axis=2)).sum()
            scores.append((fit + len(grams) * cost.bic_penalty, order))
    return min(scores)[1]
