"""Choosing a cost from the data, and segmenting with it.

A model that fits comes first: an autoregression, or lines with white noise. Failing
that, a series that never comes back to where it was has a trend, and any other is
segmented by shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from skregime._changepoint.autoregressive.calibration import (
    Calibration,
    calibrate,
    calibrate_if_true,
    calibrate_recording,
    sample_rows,
    widest_design,
)
from skregime._changepoint.autoregressive.relabelling import (
    RegressionLabeller,
    segment,
)
from skregime._changepoint.autoregressive.residuals import shows_pattern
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
from skregime._changepoint.shape.windows import Recording
from skregime._changepoint.trend import (
    TrendLabeller,
    are_flat,
    calibrate_rough_trend,
    calibrate_true_trend,
    segment_by_trend,
    without_slope,
)
from skregime._core.design import make_design
from skregime._core.input.series import Series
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

# Under this many rows there are too few windows to compare.
_SHORT = 200

# From this many rows, drifting levels are usual in a recording. So its slopes must
# explain this share of what levels leave.
_LONG, _EXPLAINED_BY_SLOPES = 1000, 0.5

# A random walk has variance ratios within this factor of 1.
_RATIO = 1.7

# A lag is only looked at in a series that is this many times as long.
_ROWS_PER_LAG = 25

# Running means over this many rows take out the usual seasons.
_SEASON = 12

# From this order, an autoregression cannot follow a jump of level.
_MANY_LAGS = 6

# A level, two amplitudes and a variance, and a frequency that counts threefold.
_WAVE_PARAMETERS = 7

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


def _bic_per_row(calibration: Calibration, edges: Array) -> float:
    cost = calibration.cost
    total = cost.of(cost.grams(edges)).sum() + cost.bic_penalty * (len(edges) - 1)
    return total / cost.design.n_rows


def _imitates_a_wave(calibration: Calibration, edges: Array) -> bool:
    """Tell whether one sinusoid in white noise has a lower BIC than some segments."""
    design = calibration.cost.design
    if len(edges) == len(design.bounds):
        return False
    variance = sinusoid_residual(design.targets.T) / design.targets.size
    price = _WAVE_PARAMETERS / 2 * np.log(design.n_rows) / design.n_rows
    bic = design.n_channels * (np.log(variance + 1e-300) / 2 + price)
    return bic < _bic_per_row(calibration, edges)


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
    length = _typical_length(design.bounds)
    lags, ratios = variance_ratios(values, design.bounds)
    is_low = (ratios < 1 / _RATIO) & (lags <= length / _ROWS_PER_LAG)
    is_walk = not (is_low.any() or (ratios > _RATIO).any())
    return is_walk and (length >= _LONG or not has_changes)


def _bridges_a_jump(autoregression: Calibration, edges: Array) -> bool:
    """Tell whether a least segment is spent on a jump, which spoils many lags."""
    cost = autoregression.cost
    is_change = ~np.isin(edges, cost.bounds)
    lengths = np.diff(edges)[is_change[:-1] & is_change[1:]]
    return bool((lengths < cost.min_size + cost.design.order).any())


def _fit_autoregression(standard: Series, min_size: int | None) -> Calibration | None:
    """Return the calibration of a piecewise autoregression, if one fits."""
    bridged = Recording.read(standard).series
    if shows_pattern(sample_rows(widest_design(bridged, 0))):
        return None
    found = calibrate_if_true(standard, min_size, strict=True)
    if found is None:
        return None
    # With many lags it fails at a jump, and with few it cuts a slow wave into steps.
    is_false = (
        _bridges_a_jump if found.cost.design.order >= _MANY_LAGS else _imitates_a_wave
    )
    sample = replace(
        found, cost=replace(found.cost, design=sample_rows(found.cost.design))
    )
    return None if is_false(sample, _find_edges(sample)) else found


def _sum_of_squares(cost: RegressionCost, grams: Array) -> float:
    """Return the sum of squared residuals in some segments, without the dither."""
    variances = (cost.fit(grams)[1] ** 2).sum(axis=(1, 2))
    return grams[:, 0, 0] @ (variances - cost.dither.sum())


def _smooth(values: Array) -> Array:
    """Return a running mean that takes out a season."""
    size = np.clip(len(values) // _ROWS_PER_LAG, 1, _SEASON)
    return uniform_filter1d(values, size, axis=0)


def _lines_explain(lines: Calibration) -> bool:
    """Tell whether lines explain a short series, or slopes a smoothed one."""
    cost, edges = lines.cost, _find_edges(lines)

    def sums_of_squares(cost: RegressionCost) -> Iterator[float]:
        grams, whole = cost.grams(edges), cost.grams(cost.bounds)
        for own in grams, without_slope(grams), without_slope(whole):
            yield _sum_of_squares(cost, own)

    left, _, total = sums_of_squares(cost)
    if _typical_length(cost.bounds) < _LONG and left <= (1 - _EXPLAINED) * total:
        return True
    columns = np.vstack([cost.design.regressors, _smooth(cost.design.targets.T).T])
    smoothed = replace(cost, design=replace(cost.design, columns=columns))
    left, by_levels, total = sums_of_squares(smoothed)
    return left <= min((1 - _EXPLAINED) * total, (1 - _EXPLAINED_BY_SLOPES) * by_levels)


def _lines_are_best(lines: Calibration, autoregression: Calibration | None) -> bool:
    """Tell whether lines that fit beat an autoregression and a slow wave by BIC."""
    cost, edges = lines.cost, _find_edges(lines)
    # A short line may only bridge a step of level.
    is_long = np.diff(edges) > 2 * cost.min_size
    if are_flat(cost, cost.grams(edges))[is_long].all():
        return False
    if autoregression is not None:
        rival = _bic_per_row(autoregression, _find_edges(autoregression))
        if rival <= _bic_per_row(lines, edges):
            return False
    return not _imitates_a_wave(lines, edges)


def _choose_freely(series: Series, channels: Channels, min_size: int | None) -> Choice:
    standard = channels.apply(series)
    autoregression = _fit_autoregression(standard, min_size)
    plain = make_design(standard, 0).without_gaps()
    values, bounds = plain.targets.T, plain.bounds
    if _moves_slowly(values, bounds):
        lines = calibrate_true_trend(standard, min_size)
        if lines and _lines_are_best(lines, autoregression):
            return Choice("trend", channels, lines)
    if _wanders(_smooth(values), bounds) and not (
        autoregression and _is_stationary_or_walks(autoregression)
    ):
        lines = calibrate_rough_trend(standard, min_size)
        if _lines_explain(lines):
            return Choice("trend", channels, lines)
    if autoregression is None and plain.n_rows >= _SHORT:
        return Choice("shape", channels)
    autoregression = autoregression or calibrate_recording(standard, min_size)
    return Choice("autoregressive", channels, autoregression)


def _calibrate_cost(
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
    cleaned, has_spikes = channels, False
    if cost != "autoregressive":
        cleaned, has_spikes = channels.without_spikes(series)
    whole = _calibrate_cost(series, cleaned, cost, options)
    if whole.cost == "autoregressive" and cost == "auto":
        # The paper's method sees every value, and allows for heavy tails in its price.
        raw = whole.calibration
        if has_spikes:
            raw = calibrate_if_true(channels.apply(series), options.min_size)
        whole = Choice(whole.cost, channels, raw) if raw else whole
    channels = whole.channels
    if len(scaling.centre) <= MANY_CHANNELS or not may_project:
        return whole
    standard = channels.apply(series)
    if cost != "shape" and (directions := find_slow_directions(standard)).size:
        few = replace(channels, directions=directions)
        projected = _calibrate_cost(series, few, cost, options)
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
