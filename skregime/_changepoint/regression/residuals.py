"""Whether a piecewise Gaussian autoregression describes a series."""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from skregime._changepoint import clustering
from skregime._changepoint.regression.cost import RegressionCost, pool
from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels.emissions.gaussian import whiten

# The Box-Pierce test: squared autocorrelations are summed up to this lag, or up to an
# eighth of the rows, beyond which they are poorly estimated.
_LAGS, _ROWS_PER_LAG = 200, 8
# In a long series any flaw is significant, so the sum must also be large: the past must
# explain about this share of the residuals' variance.
_SIGNIFICANT = 5.0  # standard errors
_LARGE = 0.04
# After an autoregression of at least this order, a sum this large shows a pattern. In
# simulations, changes of regime alone left at most a third of it.
_LONG_ORDER, _GROSS = 12, 0.33
# Residuals are clipped here, in deviations, so that no outlier decides the test.
_CLIP = 3

# A state whose mean squared residual is under this has no noise but the dither.
_FLAT = 1e-4

# The local scale is a median of this many rows, which errs by about a tenth. It is held
# above this share of the mean size, since the median of tied values is zero.
_MEDIAN_ROWS, _MIN_SCALE = 101, 0.2
# Squared normal errors have a variance of twice their squared mean. The error of the
# local scale adds a fifth to that.
_NORMAL_VARIATION = 2.4
# A t distribution with five degrees of freedom has this weight. Beyond it the estimate
# rests on a few rows.
_MAX_TAIL_WEIGHT = 4.0


def of_states(cost: RegressionCost, edges: Array) -> tuple[Array, Array, int]:
    """Return scaled residuals ``(d, n_rows)``, their scale, and the states' count.

    Segments are pooled into states first, or many short ones would absorb any misfit.
    """
    grams = cost.grams(edges)
    states = clustering.by_likelihood(cost, grams, cost.bic_penalty, None)
    weights, cholesky = cost.fit(pool(grams, states))
    maps = whiten(weights, cholesky)[0][states]
    pieces = np.split(cost.design.columns, edges[1:-1], axis=1)
    residuals = np.hstack(list(map(np.matmul, maps, pieces)))
    rows = np.repeat(states, np.diff(edges))
    # A flat state has only the dither for a scale, which would read as a quiet spell.
    spread = [np.bincount(rows, row**2) / np.bincount(rows) for row in residuals]
    moving = (np.max(spread, axis=0) > _FLAT)[rows]
    moving |= not moving.any()
    scale = cholesky.diagonal(axis1=1, axis2=2)
    return residuals[:, moving], scale[rows[moving]].T, len(weights)


def _is_correlated(signals: Array, first_lag: int, min_excess: float) -> bool:
    """Tell whether a signal's squared autocorrelations sum to more than chance."""
    n_rows = signals.shape[1]
    n_lags = max(min(_LAGS, n_rows // _ROWS_PER_LAG), 1)
    signals = signals - signals.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(n_rows + n_lags, real=True)
    products = fft.irfft(np.abs(fft.rfft(signals, size)) ** 2, size)
    correlations = products[:, first_lag : n_lags + 1] / (products[:, :1] + 1e-12)
    excess = (correlations**2).sum(axis=1).max() - n_lags / n_rows
    return excess >= max(min_excess, _SIGNIFICANT * (np.sqrt(2 * n_lags) / n_rows))


def show_misfit(residuals: Array, must_be_large: bool) -> bool:
    """Tell whether the residuals, or their sizes, still depend on their past."""
    clipped = residuals.clip(-_CLIP, _CLIP)
    return _is_correlated(np.vstack([clipped, abs(clipped)]), 1, _LARGE * must_be_large)


def shows_pattern(design: Design) -> bool:
    """Tell whether one long autoregression leaves a pattern that repeats.

    No change of regime does that, so this spares the search for a model that fits.
    """
    if design.order < _LONG_ORDER:
        return False
    cost = RegressionCost.with_noise(design, _FLAT, 1)
    [whitening] = whiten(*cost.fit(cost.grams(design.bounds[[0, -1]])))[0]
    residuals = (whitening @ design.columns).clip(-_CLIP, _CLIP)
    return _is_correlated(residuals, design.order + 1, _GROSS)


def tail_weight(errors: Array) -> float:
    """Return how much more the squared errors vary than normal ones would.

    A running median sets the scale, since a fitted one lets outliers hide in short
    segments with a large variance.
    """
    sizes = np.abs(errors)
    typical = np.array([median_filter(row, _MEDIAN_ROWS) for row in sizes])
    squares = (sizes / np.maximum(typical, _MIN_SCALE * sizes.mean() + 1e-12)) ** 2
    weight = squares.var() / (_NORMAL_VARIATION * squares.mean() ** 2 + 1e-12)
    return float(np.clip(weight, 1, _MAX_TAIL_WEIGHT))
