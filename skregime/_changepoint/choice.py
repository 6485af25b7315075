"""Choosing a cost from the data, and segmenting with it.

A model that fits comes first: an autoregression, or lines with white noise. Failing
that, a series that never comes back to where it was has a trend, and any other is
segmented by shape.
"""

from dataclasses import dataclass, replace

import numpy as np

from skregime._changepoint.autoregressive.calibration import (
    Calibration,
    calibrate,
    calibrate_if_true,
    calibrate_recording,
)
from skregime._changepoint.autoregressive.relabelling import (
    RegressionLabeller,
    segment,
)
from skregime._changepoint.channels import (
    MANY_CHANNELS,
    MAX_SHAPE_CHANNELS,
    Channels,
    find_main_directions,
    find_slow_directions,
)
from skregime._changepoint.cost import RegressionCost
from skregime._changepoint.labeller import Labeller, Segmentation
from skregime._changepoint.memory import (
    centre_runs,
    first_zero_of_autocorrelation,
    sinusoid_residual,
    variance_ratios,
)
from skregime._changepoint.options import Options
from skregime._changepoint.search.pelt import pelt
from skregime._changepoint.shape.labeller import ShapeLabeller
from skregime._changepoint.shape.segmentation import segment_by_shape
from skregime._changepoint.trend import (
    TrendLabeller,
    are_flat,
    calibrate_rough_trend,
    calibrate_true_trend,
    segment_by_trend,
    without_slope,
)
from skregime._core.design import make_design
from skregime._core.input import Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array

LABELLERS: dict[str, type[Labeller]] = {
    "autoregressive": RegressionLabeller,
    "trend": TrendLabeller,
    "shape": ShapeLabeller,
}

# A series wanders if its autocorrelation stays positive for this share of its length.
_WANDERING = 1 / 8

# It has a trend if lines then explain this share of its variance.
_EXPLAINED = 2 / 3

# Under this many rows there are too few windows to compare, and tests have no power.
_SHORT = 200

# From this many rows, drifting levels are usual in a recording. So its slopes must
# explain this share of what levels leave.
_LONG, _EXPLAINED_BY_SLOPES = 1000, 0.5

# A random walk has variance ratios within this factor of 1.
_RATIO = 1.7

# Lines are tried if means over this many rows hold this share of the variance.
_SLOW_ROWS, _SLOW_SHARE = 40, 0.25


@dataclass(frozen=True)
class Choice:
    """The name of a cost, the channels that it sees, and its prices if it has any."""

    cost: str
    channels: Channels
    calibration: Calibration | None = None


def _find_edges(calibration: Calibration) -> Array:
    cost = calibration.cost
    return np.union1d(pelt(cost, calibration.change, rough=True), cost.bounds)


def _bic_per_row(calibration: Calibration) -> float:
    cost, edges = calibration.cost, _find_edges(calibration)
    total = cost.of(cost.grams(edges)).sum() + cost.bic_penalty * (len(edges) - 1)
    return total / cost.design.n_rows


def _typical_length(edges: Array) -> float:
    lengths = np.diff(edges)
    return lengths @ lengths / edges[-1]


def _wanders(values: Array, edges: Array) -> bool:
    """Tell whether the segments between `edges` seldom return to their means."""
    centred, lengths = centre_runs(values, edges), np.diff(edges)
    # Each segment counts by its length, whatever its size.
    variances = np.add.reduceat((centred**2).sum(axis=1), edges[:-1]) / lengths
    centred /= np.repeat(np.sqrt(variances) + 1e-9, lengths)[:, None]
    memory = first_zero_of_autocorrelation(centred)
    return memory >= _WANDERING * _typical_length(edges)


def _moves_slowly(values: Array, bounds: Array) -> bool:
    edges = np.union1d(np.arange(0, len(values), _SLOW_ROWS), bounds)
    fast, whole = (np.sum(centre_runs(values, own) ** 2) for own in (edges, bounds))
    return fast < (1 - _SLOW_SHARE) * whole


def _is_stationary_or_walks(autoregression: Calibration) -> bool:
    """Tell whether an autoregression that fits does so without imitating a trend."""
    design, edges = autoregression.cost.design, _find_edges(autoregression)
    values, has_changes = design.targets.T, len(edges) > len(design.bounds)
    if not design.order or not _wanders(values, edges):
        return True
    is_walk = np.all(
        abs(np.log(variance_ratios(values, design.bounds) + 1e-300)) < np.log(_RATIO)
    )
    return bool(is_walk) and _typical_length(design.bounds) >= (
        _LONG if has_changes else _SHORT
    )


def _sum_of_squares(cost: RegressionCost, grams: Array) -> float:
    """Return the sum of squared residuals in some segments, without the dither."""
    variances = (cost.fit(grams)[1] ** 2).sum(axis=(1, 2))
    return grams[:, 0, 0] @ (variances - cost.dither.sum())


def _lines_explain(lines: Calibration) -> bool:
    cost = lines.cost
    grams = cost.grams(_find_edges(lines))
    left = _sum_of_squares(cost, grams)
    by_levels, by_means = (
        _sum_of_squares(cost, without_slope(own))
        for own in (grams, cost.grams(cost.bounds))
    )
    is_short = _typical_length(cost.bounds) < _LONG
    return left <= (1 - _EXPLAINED) * by_means and (
        is_short or left <= (1 - _EXPLAINED_BY_SLOPES) * by_levels
    )


def _lines_are_best(lines: Calibration, autoregression: Calibration | None) -> bool:
    """Tell whether lines that fit beat an autoregression and a slow wave by BIC."""
    cost, edges = lines.cost, _find_edges(lines)
    grams = cost.grams(edges)
    # A short line may only bridge a step of level.
    if are_flat(cost, grams)[np.diff(edges) > 2 * cost.min_size].all():
        return False
    if autoregression and _bic_per_row(autoregression) <= _bic_per_row(lines):
        return False
    design, n_changes = cost.design, len(edges) - len(cost.bounds)
    left = _sum_of_squares(cost, grams)
    price = n_changes * cost.bic_penalty / design.targets.size
    return sinusoid_residual(design.targets.T) > left * np.exp(2 * price)


def _choose_freely(series: Series, channels: Channels, min_size: int | None) -> Choice:
    standard = channels.apply(series)
    autoregression = calibrate_if_true(standard, min_size, strict=True)
    plain = make_design(standard, 0).without_gaps()
    values, bounds = plain.targets.T, plain.bounds
    if _moves_slowly(values, bounds):
        lines = calibrate_true_trend(standard, min_size)
        if lines and _lines_are_best(lines, autoregression):
            return Choice("trend", channels, lines)
    if _wanders(values, bounds) and not (
        autoregression and _is_stationary_or_walks(autoregression)
    ):
        lines = calibrate_rough_trend(standard, min_size)
        if _lines_explain(lines):
            return Choice("trend", channels, lines)
    if autoregression is None and plain.n_rows >= _SHORT:
        return Choice("shape", channels)
    autoregression = autoregression or calibrate_recording(standard, min_size)
    return Choice("autoregressive", channels, autoregression)


def _choose_on(
    series: Series, channels: Channels, cost: str, options: Options
) -> Choice:
    if cost == "auto":
        return _choose_freely(series, channels, options.min_size)
    if cost == "shape":
        return Choice(cost, channels)
    standard, size = channels.apply(series), options.min_size
    if cost == "autoregressive":
        return Choice(cost, channels, calibrate(standard, options.order, size))
    lines = calibrate_true_trend(standard, size)
    return Choice(cost, channels, lines or calibrate_rough_trend(standard, size))


def _count_segments(choice: Choice) -> int:
    """Return how many segments a model finds; the shape cost has no model."""
    return len(_find_edges(choice.calibration)) - 1 if choice.calibration else 0


def choose(
    series: Series, scaling: Scaling, cost: str, options: Options, may_project: bool
) -> Choice:
    """Choose the cost if it is "auto", its prices, and the channels that it sees."""
    channels = Channels(scaling.centre, scaling.scale)
    whole = _choose_on(series, channels, cost, options)
    if len(scaling.centre) <= MANY_CHANNELS or not may_project:
        return whole
    standard = channels.apply(series)
    if cost != "shape" and (directions := find_slow_directions(standard)).size:
        few = replace(channels, directions=directions)
        projected = _choose_on(series, few, cost, options)
        if _count_segments(projected) > _count_segments(whole):
            return projected
    if whole.cost == "shape" and len(scaling.centre) > MAX_SHAPE_CHANNELS:
        return Choice(
            "shape", replace(channels, directions=find_main_directions(standard))
        )
    return whole


def segment_series(
    series: Series, choice: Choice, options: Options, rng: np.random.Generator
) -> Segmentation:
    """Find the changes and the states of a series, under the chosen cost."""
    standard = choice.channels.apply(series)
    if choice.calibration is None:
        return segment_by_shape(standard, options, rng)
    if choice.cost == "trend":
        return segment_by_trend(standard, choice.calibration, options, rng)
    labeller, n_iter, converged = segment(choice.calibration, options, rng)
    return Segmentation(labeller, labeller.read(standard), n_iter, converged)
