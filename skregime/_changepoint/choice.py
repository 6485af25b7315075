"""Choosing a method from the data, for ``cost="auto"``.

A model that fits comes first: an autoregression, or lines with white noise. Failing
that, a series that never comes back to where it was has a trend, and any other is
segmented by shape.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from skregime._changepoint import memory
from skregime._changepoint.methods import Autoregressive, Method, Shape, Trend
from skregime._changepoint.methods.shape.windows import Recording
from skregime._changepoint.methods.trend import are_flat, without_slope
from skregime._changepoint.options import Options
from skregime._changepoint.regression.calibration import Calibration, by_bic
from skregime._changepoint.regression.cost import RegressionCost
from skregime._changepoint.regression.order import choose_order, widest_sample
from skregime._changepoint.regression.residuals import shows_pattern
from skregime._core.design import make_design
from skregime._core.input.series import Series
from skregime._core.typing import Array

# A series wanders if its autocorrelation stays positive for this share of its length.
_WANDERING = 1 / 8

# It has a trend if lines then explain this share of its variance.
_EXPLAINED = 2 / 3

# Under this many rows there are too few windows to compare shapes.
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

# A wave has a level, two amplitudes, a variance, and a frequency that counts threefold.
_WAVE_PARAMETERS = 7

# Lines are tried if means over this many rows hold this share of the variance.
_SLOW_ROWS, _SLOW_SHARE = 40, 0.25


def choose_method(series: Series, raw: Series, options: Options) -> Method:
    """Return the method for a standardised series, which is `raw` without its spikes.

    The method is calibrated on one of the two.
    """
    autoregression = _fit_autoregression(series, options.min_size)
    plain = make_design(series, 0).without_gaps()
    if _moves_slowly(plain.targets.T, plain.bounds):
        lines = Trend.calibrate_exact(series, options)
        if lines and _lines_are_best(lines, autoregression):
            return Trend(series, options, lines)
    if _wanders(_smooth(plain.targets.T), plain.bounds) and not (
        autoregression and _is_stationary_or_walks(autoregression)
    ):
        lines = Trend.calibrate_approximate(series, options)
        if _lines_explain(lines):
            return Trend(series, options, lines)
    if autoregression is None:
        if plain.n_rows >= _SHORT:
            return Shape.calibrate(series, options)
        autoregression = Autoregressive.calibrate_approximate(series, options)

    if np.array_equal(raw.table, series.table, equal_nan=True):
        return Autoregressive(raw, options, autoregression)
    # Its penalty allows for heavy tails, so it keeps the spikes if it still fits.
    if with_spikes := Autoregressive.calibrate_exact(raw, options):
        return Autoregressive(raw, options, with_spikes)
    return Autoregressive(series, options, autoregression)


def _fit_autoregression(series: Series, min_size: int | None) -> Calibration | None:
    """Return the calibration of a piecewise autoregression, if one fits."""
    sample = bridged = widest_sample(series, min_size)
    if min_size or np.isnan(series.table).any():  # either may have lowered the order
        bridged = widest_sample(Recording.read(series).series)
    if shows_pattern(bridged):
        return None
    order = choose_order(sample)
    calibration = by_bic(make_design(series, order), min_size, strict=True)
    # With many lags it fails at a jump, and with few it cuts a slow wave into steps.
    is_false = _bridges_a_jump if order >= _MANY_LAGS else _imitates_a_wave
    return None if not calibration or is_false(calibration.sample()) else calibration


def _bic_per_row(model: Calibration) -> float:
    cost = model.cost
    penalty = cost.bic_penalty * (len(model.edges) - 1)
    return (cost.of(cost.grams(model.edges)).sum() + penalty) / cost.design.n_rows


def _imitates_a_wave(model: Calibration) -> bool:
    """Tell whether one sinusoid in white noise has a lower BIC than the segments."""
    design = model.cost.design
    if len(model.edges) == len(design.bounds):
        return False
    variance = memory.sinusoid_residual(design.targets.T) / design.targets.size
    penalty = _WAVE_PARAMETERS / 2 * np.log(design.n_rows) / design.n_rows
    bic = design.n_channels * (np.log(variance + 1e-300) / 2 + penalty)
    return bic < _bic_per_row(model)


def _bridges_a_jump(model: Calibration) -> bool:
    """Tell whether a minimal segment is spent on a jump, which spoils many lags."""
    is_change = ~np.isin(model.edges, model.cost.bounds)
    lengths = np.diff(model.edges)[is_change[:-1] & is_change[1:]]
    return bool((lengths < model.cost.min_size + model.cost.design.order).any())


def _wanders(values: Array, edges: Array) -> bool:
    """Tell whether the segments between `edges` seldom return to their means."""
    lengths = np.diff(edges)
    centred = memory.centre_runs(values, edges)
    # Scaling makes each segment count by its length and not by its variance.
    variances = np.add.reduceat((centred**2).sum(axis=1), edges[:-1]) / lengths
    centred /= np.repeat(np.sqrt(variances) + 1e-9, lengths)[:, None]
    return memory.correlation_time(centred) >= _WANDERING * memory.typical_length(edges)


def _moves_slowly(values: Array, bounds: Array) -> bool:
    blocks = np.union1d(np.arange(0, len(values), _SLOW_ROWS), bounds)
    fast = np.sum(memory.centre_runs(values, blocks) ** 2)
    return fast < (1 - _SLOW_SHARE) * np.sum(memory.centre_runs(values, bounds) ** 2)


def _is_stationary_or_walks(autoregression: Calibration) -> bool:
    """Tell whether an autoregression that fits does so without imitating a trend."""
    design = autoregression.cost.design
    if not design.order or not _wanders(design.targets.T, autoregression.edges):
        return True
    length = memory.typical_length(design.bounds)
    lags, ratios = memory.variance_ratios(design.targets.T, design.bounds)
    is_low = (ratios < 1 / _RATIO) & (lags <= length / _ROWS_PER_LAG)
    is_walk = not (is_low.any() or (ratios > _RATIO).any())
    has_changes = len(autoregression.edges) > len(design.bounds)
    return is_walk and (length >= _LONG or not has_changes)


def _smooth(values: Array) -> Array:
    """Return a running mean that takes out a season."""
    size = np.clip(len(values) // _ROWS_PER_LAG, 1, _SEASON)
    return uniform_filter1d(values, size, axis=0)


def _sums_of_squares(cost: RegressionCost, edges: Array) -> list[float]:
    """Return what lines leave unexplained, what levels leave, and the total."""
    segments = cost.grams(edges)
    sums = []
    for grams in segments, *map(without_slope, [segments, cost.grams(cost.bounds)]):
        variances = (cost.fit(grams)[1] ** 2).sum(axis=(1, 2))
        sums.append(grams[:, 0, 0] @ (variances - cost.dither.sum()))
    return sums


def _lines_explain(lines: Calibration) -> bool:
    """Tell whether lines explain a short series, or slopes a smoothed one."""
    design = lines.cost.design
    left, _, total = _sums_of_squares(lines.cost, lines.edges)
    is_short = memory.typical_length(design.bounds) < _LONG
    if is_short and left <= (1 - _EXPLAINED) * total:
        return True
    columns = np.vstack([design.regressors, _smooth(design.targets.T).T])
    smoothed = replace(lines.cost, design=replace(design, columns=columns))
    left, by_levels, total = _sums_of_squares(smoothed, lines.edges)
    return left <= min((1 - _EXPLAINED) * total, (1 - _EXPLAINED_BY_SLOPES) * by_levels)


def _lines_are_best(lines: Calibration, autoregression: Calibration | None) -> bool:
    """Tell whether lines that fit beat an autoregression and a slow wave by BIC."""
    # A short line may only bridge a step of level.
    is_long = np.diff(lines.edges) > 2 * lines.cost.min_size
    if are_flat(lines.cost, lines.cost.grams(lines.edges))[is_long].all():
        return False
    if autoregression and _bic_per_row(autoregression) <= _bic_per_row(lines):
        return False
    return not _imitates_a_wave(lines)
