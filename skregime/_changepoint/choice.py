"""The heuristic loss, called risk, by which ``cost="auto"`` compares the methods.

Their likelihoods are not comparable, and some have none. So each method gives a
`Sketch`, which is a quick fit to a sample of the series. Its risk is the fraction of
the variance that its levels leave unexplained, times the serial dependence of its
residuals. Penalties are added for its states, its lags, and any repeating pattern in
its residuals.

The shape method is nonparametric and gives no sketch. Nearest neighbours can fit any
pattern but need many rows, so its risk depends on the length of the series alone.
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

# The sample of a long series consists of this many contiguous stretches.
_STRETCHES = 8

# Residuals are tested at up to this many lags. Dependence beyond the first few lags
# counts as a repeating pattern.
_MAX_LAGS, _FEW_LAGS = 256, 4

# Deviations from a level are clipped at this quantile, so that spikes do not count.
_CLIP = 0.9

# The risk of one more state, and that of a perfectly predictable pattern.
STATE_RISK, PATTERN_RISK = 0.001, 0.15

# Each lag of each channel adds this, divided by the number of rows.
_LAG_RISK = 3

# The risk of a nonparametric method is this, divided by the square root of the number
# of rows.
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


def _jittered_ranks(signals: Array) -> Array:
    """Return centred ranks. Noise breaks ties, which could show a false pattern."""
    noise = np.random.RandomState(0).normal(0, 1e-3, signals.shape)
    return centred_ranks(signals + noise)


def _autocorrelations(signals: Array) -> Array:
    centred = signals - signals.mean(axis=1, keepdims=True)
    products = lagged_products(centred, min(_MAX_LAGS, signals.shape[1] // 4))
    products[:, 0] = products[:, 0] * (1 + 1e-9) + 1e-12
    return products / products[:, :1]


def _sum_significant(gains: Array, n_rows: int) -> Array:
    """Sum the gains of as many lags as AIC chooses, less a margin for chance."""
    totals = np.cumsum(gains - 2 / n_rows, axis=1).max(axis=1, initial=0)
    return np.maximum(totals - 2 * np.log(n_rows) / n_rows, 0)


def measure_correlation(signals: Array) -> Array:
    """Return each signal's excess Box-Pierce statistic, scaled from 0 to 1."""
    excess = _sum_significant(_autocorrelations(signals)[:, 1:] ** 2, signals.shape[1])
    return excess / (1 + excess)


def measure_pattern(signals: Array) -> Array:
    """Return the partial R-squared of the later lags, given the first few."""
    # The Cholesky factor's diagonal holds the prediction error at each order.
    factors = (np.linalg.cholesky(toeplitz(row)) for row in _autocorrelations(signals))
    gains = -2 * np.diff([np.log(factor.diagonal()) for factor in factors])
    return -np.expm1(-_sum_significant(gains[:, _FEW_LAGS:], signals.shape[1]))


def _nonparametric_risk(n_rows: int) -> float:
    return NONPARAMETRIC_RISK / n_rows**0.5


def _measure_errors(errors: Array, shares: Array, order: int) -> float:
    """Return the risk of residuals, with the channels weighted by `shares`."""
    ranks = _jittered_ranks(errors)
    # Autocorrelation of the absolute residuals shows a changing variance.
    correlation = measure_correlation(ranks) + measure_correlation(abs(ranks))
    pattern = PATTERN_RISK * measure_pattern(ranks).max()
    lags = _LAG_RISK * order * len(errors) / errors.shape[1]
    return float(np.mean(shares * correlation) + pattern + lags)


def _measure_misfit(sketch: Sketch, best_bic: float) -> float:
    """Return the risk of a sketch, without the penalty for its states."""
    deviations = sketch.values - sketch.levels
    limits = np.quantile(abs(deviations), _CLIP, axis=1, keepdims=True)
    left = np.mean(deviations.clip(-limits, limits) ** 2, axis=1) + 1e-12
    shares = left / (left + sketch.levels.var(axis=1))
    # Enough changes can approximate any curve, so they are penalised in proportion to
    # the residuals' autocorrelation.
    weights = shares + STATE_RISK * sketch.n_changes
    errors = sketch.errors
    risk = _measure_errors(errors, weights, sketch.order or 0)
    if sketch.order is not None or errors.shape[1] < 2 * _FEW_LAGS:
        return risk
    # The noise around levels and lines may be AR(1), at the usual risk for a lag.
    whitened = errors[:, 1:] - _autocorrelations(errors)[:, 1:2] * errors[:, :-1]
    risk = min(risk, _measure_errors(whitened, weights, 1))
    if sketch.bic == best_bic < np.inf:
        return risk
    # With normal noise, an autoregression detects smaller changes than these tests do,
    # so it is favoured. Once `tail_weight` reaches 2, a method based on ranks is
    # favoured instead. Rows next to a level shift are left out, since they look like
    # outliers if the shift is misplaced.
    is_step = np.diff(sketch.levels, prepend=sketch.levels[:, :1]).any(axis=0)
    is_clear = ~maximum_filter1d(is_step, 2 * _FEW_LAGS + 1)
    is_clear |= 4 * is_clear.sum() < len(is_clear)  # a sloping line shifts in every row
    advantage = 1 / tail_weight(deviations[:, is_clear]) - 1 / 2
    if advantage > 0:
        return float(
            risk + shares.mean() * advantage * _nonparametric_risk(errors.shape[1])
        )
    return risk - 2 * STATE_RISK * (sketch.bic == np.inf)


def measure_risks(sketches: Sequence[Sketch | None], n_rows: int) -> list[float]:
    """Return the risk of each sketch. None stands for a nonparametric method.

    Such a method needs states too, so it is penalised for as many as the simplest
    sketch has.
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
    """Return the risk of a season. One sinusoid counts as much as one state."""
    return STATE_RISK * float(1 + 2 * np.log(max(n_terms / 2, 1)))


def needs_nonparametric(sample: Series) -> bool:
    """Tell whether a long autoregression leaves a strong repeating pattern.

    Change points cannot remove such a pattern. If its risk alone exceeds that of a
    nonparametric method, the other methods need not be tried.
    """
    filled = Recording.read(sample).series
    n_rows = len(filled.table)
    design = widest_sample(replace(filled, table=_jittered_ranks(filled.table.T).T))
    if design.order < 2 * _FEW_LAGS:
        return False
    [weights], _ = RegressionCost.with_noise(design, 0.0, 1).fit(design.gram[None])
    pattern = measure_pattern(design.targets - weights @ design.regressors).max()
    return bool(PATTERN_RISK * pattern > _nonparametric_risk(n_rows))
