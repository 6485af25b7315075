"""One yardstick for the results of all methods: how much of a series each gets wrong.

A method sketches its result. The *risk* of a sketch is the share of the variance that
its levels leave, times how far its errors are from independent. Its states and lags add
to the risk, and so does a pattern that repeats in its errors. Nearest neighbours follow
anything but need many rows, so the risk of the shape method falls with the length.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import toeplitz
from scipy.ndimage import maximum_filter1d

from skregime._changepoint.methods.base import Sketch
from skregime._changepoint.methods.shape.windows import Recording
from skregime._changepoint.regression.calibration import SAMPLE_ROWS
from skregime._changepoint.regression.cost import RegressionCost
from skregime._changepoint.regression.order import widest_sample
from skregime._changepoint.regression.residuals import tail_weight
from skregime._changepoint.runs import bounds_of_rows
from skregime._changepoint.statistics import centred_ranks, lagged_products
from skregime._core.design import has_nan
from skregime._core.input.series import Series
from skregime._core.typing import Array

# A long series is judged on this many stretches.
_STRETCHES = 8

# Errors are compared at up to this many lags. Those beyond a few show a pattern.
_MAX_LAGS, _FEW_LAGS = 256, 4

# Deviations from a level are clipped at this quantile, so that spikes do not count.
_CLIP = 0.9

# What a state adds to the risk, and what a wholly predictable pattern does.
STATE_RISK, PATTERN_RISK = 0.001, 0.15

# Each lag of each channel adds this, over the length.
_LAG_RISK = 3

# The risk of a method that has no model is this, over the root of the length.
NONPARAMETRIC_RISK = 1.5


def take_sample(series: Series) -> Series:
    """Return a few stretches of a long series, each as a separate sequence."""
    complete = np.flatnonzero(~has_nan(series.table))
    if len(complete) <= SAMPLE_ROWS:
        return series
    length = SAMPLE_ROWS // _STRETCHES
    firsts = np.linspace(0, len(complete) - length, _STRETCHES).astype(np.intp)
    starts, lasts = complete[firsts], complete[firsts + length - 1]
    rows = np.concatenate(list(map(np.arange, starts, lasts + 1)))
    bounds = bounds_of_rows(rows, np.append(series.layout.bounds, starts))
    layout = replace(series.layout, bounds=bounds)
    return replace(series, table=series.table[rows], layout=layout)


def _rank(signals: Array) -> Array:
    """Return centred ranks. Noise breaks ties, which could show a false pattern."""
    noise = np.random.RandomState(0).normal(0, 1e-3, signals.shape)
    return centred_ranks(signals + noise)


def _autocorrelations(signals: Array) -> Array:
    centred = signals - signals.mean(axis=1, keepdims=True)
    products = lagged_products(centred, min(_MAX_LAGS, signals.shape[1] // 4))
    products[:, 0] = products[:, 0] * (1 + 1e-9) + 1e-12
    return products / products[:, :1]


def _beyond_chance(gains: Array, n_rows: int) -> Array:
    """Return the best total of the first gains by AIC, less what luck could give."""
    totals = np.cumsum(gains - 2 / n_rows, axis=1).max(axis=1, initial=0)
    return np.maximum(totals - 2 * np.log(n_rows) / n_rows, 0)


def measure_correlation(signals: Array) -> Array:
    """Return from 0 to 1 how far each signal is from white, by Box and Pierce's sum."""
    excess = _beyond_chance(_autocorrelations(signals)[:, 1:] ** 2, signals.shape[1])
    return excess / (1 + excess)


def measure_pattern(signals: Array) -> Array:
    """Return the share that later lags predict, of what the first few lags leave."""
    # The diagonal of the Cholesky factor has the error of prediction at each order.
    factors = (np.linalg.cholesky(toeplitz(row)) for row in _autocorrelations(signals))
    gains = -2 * np.diff([np.log(factor.diagonal()) for factor in factors])
    return -np.expm1(-_beyond_chance(gains[:, _FEW_LAGS:], signals.shape[1]))


def _nonparametric_risk(n_rows: int) -> float:
    return NONPARAMETRIC_RISK / n_rows**0.5


def _measure_errors(errors: Array, shares: Array, order: int) -> float:
    """Return the risk of errors that hold some shares of the channels' variance."""
    ranks = _rank(errors)
    # The sizes of the errors show a variance that changes.
    correlation = measure_correlation(ranks) + measure_correlation(abs(ranks))
    pattern = PATTERN_RISK * measure_pattern(ranks).max()
    lags = _LAG_RISK * order * len(errors) / errors.shape[1]
    return float(np.mean(shares * correlation) + pattern + lags)


def _measure_misfit(sketch: Sketch, best_bic: float) -> float:
    deviations = sketch.values - sketch.levels
    limits = np.quantile(abs(deviations), _CLIP, axis=1, keepdims=True)
    left = np.mean(deviations.clip(-limits, limits) ** 2, axis=1) + 1e-12
    shares = left / (left + sketch.levels.var(axis=1))
    # Enough changes can trace any curve, so they count where the errors are not white.
    weights = shares + STATE_RISK * sketch.n_changes
    errors = sketch.errors
    risk = _measure_errors(errors, weights, sketch.order or 0)
    if sketch.order is not None or errors.shape[1] < 2 * _FEW_LAGS:
        return risk
    # The noise around levels and lines may have one lag, at the usual risk.
    whitened = errors[:, 1:] - _autocorrelations(errors)[:, 1:2] * errors[:, :-1]
    risk = min(risk, _measure_errors(whitened, weights, 1))
    if sketch.bic == best_bic < np.inf:
        return risk
    # An autoregression sees fainter changes of normal noise than these tests do. But
    # from twice their normal weight, tails favour a method that has no likelihood.
    # The rows next to a step are left out, since a misplaced one looks like an outlier.
    is_step = np.diff(sketch.levels, prepend=sketch.levels[:, :1]).any(axis=0)
    is_clear = ~maximum_filter1d(is_step, 2 * _FEW_LAGS + 1)
    is_clear |= 4 * is_clear.sum() < len(is_clear)  # a line steps in every row
    advantage = 1 / tail_weight(deviations[:, is_clear]) - 1 / 2
    if advantage > 0:
        return float(
            risk + shares.mean() * advantage * _nonparametric_risk(errors.shape[1])
        )
    return risk - 2 * STATE_RISK * (sketch.bic == np.inf)


def measure_risks(sketches: Sequence[Sketch | None], n_rows: int) -> list[float]:
    """Return the risk of each sketch. None stands for a method that has no model.

    Such a method needs states too, so it pays for as many as the simplest sketch.
    """
    best_bic = min((sketch.bic for sketch in sketches if sketch), default=np.inf)
    fewest = min((sketch.n_states for sketch in sketches if sketch), default=1)
    return [
        _measure_misfit(sketch, best_bic) + STATE_RISK * (sketch.n_states - 1)
        if sketch
        else _nonparametric_risk(n_rows) + STATE_RISK * (fewest - 1)
        for sketch in sketches
    ]


def measure_season_risk(n_terms: int) -> float:
    """Return what a season adds. A sinusoid counts as a state, and a zigzag as more."""
    return STATE_RISK * float(1 + 2 * np.log(max(n_terms / 2, 1)))


def rules_out_models(sample: Series) -> bool:
    """Tell whether the pattern that a long autoregression leaves is too risky alone.

    No change of regime removes such a pattern, so the sketches can be spared.
    """
    bridged = Recording.read(sample).series
    n_rows = len(bridged.table)
    design = widest_sample(replace(bridged, table=_rank(bridged.table.T).T))
    if design.order < 2 * _FEW_LAGS:
        return False
    [weights], _ = RegressionCost.with_noise(design, 0.0, 1).fit(design.gram[None])
    pattern = measure_pattern(design.targets - weights @ design.regressors).max()
    return bool(PATTERN_RISK * pattern > _nonparametric_risk(n_rows))
