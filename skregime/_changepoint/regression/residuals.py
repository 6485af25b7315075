"""Whether a piecewise Gaussian autoregression describes a series."""

import numpy as np
from scipy.ndimage import median_filter

from skregime._changepoint import clustering
from skregime._changepoint.regression.cost import RegressionCost, pool
from skregime._changepoint.statistics import lagged_products
from skregime._core.typing import Array
from skregime._kernels.emissions.gaussian import whiten

# The Box-Pierce test: squared autocorrelations are summed up to this lag, or up to an
# eighth of the rows, beyond which they are poorly estimated.
_LAGS, _ROWS_PER_LAG = 200, 8
# In a long series any flaw is significant, so the sum must also be large: the past must
# explain about this share of the residuals' variance.
_SIGNIFICANT = 5.0  # standard errors
_LARGE = 0.04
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


def pool_segments(cost: RegressionCost, edges: Array) -> tuple[Array, Array, Array]:
    """Return each segment's state, whitened residuals, and states' Cholesky factors.

    Segments are pooled into states first, or many short ones would absorb any misfit.
    """
    grams = cost.grams(edges)
    states = clustering.by_likelihood(cost, grams, cost.bic_penalty, None)
    weights, cholesky = cost.fit(pool(grams, states))
    return states, cost.transform(whiten(weights, cholesky)[0][states], edges), cholesky


def whiten_by_state(cost: RegressionCost, edges: Array) -> tuple[Array, Array]:
    """Return the whitened residuals ``(d, n_rows)`` and their scale.

    The rows of constant states are left out.
    """
    states, residuals, cholesky = pool_segments(cost, edges)
    rows = np.repeat(states, np.diff(edges))
    # A constant state's residuals are zero, which would look like volatility
    # clustering.
    spread = [np.bincount(rows, row**2) / np.bincount(rows) for row in residuals]
    is_varying = (np.max(spread, axis=0) > _FLAT)[rows]
    is_varying |= not is_varying.any()
    scale = cholesky.diagonal(axis1=1, axis2=2)
    return residuals[:, is_varying], scale[rows[is_varying]].T


def are_autocorrelated(residuals: Array) -> bool:
    """Apply the Box-Pierce test to the residuals and to their absolute values."""
    clipped = residuals.clip(-_CLIP, _CLIP)
    signals = np.vstack([clipped, abs(clipped)])
    n_rows = signals.shape[1]
    n_lags = max(min(_LAGS, n_rows // _ROWS_PER_LAG), 1)
    signals -= signals.mean(axis=1, keepdims=True)
    products = lagged_products(signals, n_lags)
    correlations = products[:, 1:] / (products[:, :1] + 1e-12)
    excess = (correlations**2).sum(axis=1).max() - n_lags / n_rows
    return excess >= max(_LARGE, _SIGNIFICANT * (np.sqrt(2 * n_lags) / n_rows))


def tail_weight(errors: Array) -> float:
    """Return how much more the squared errors vary than normal ones would.

    A running median sets the scale, since a fitted one lets outliers hide in short
    segments with a large variance.
    """
    sizes = np.abs(errors)
    # SciPy's result is undefined for a window that is far longer than the row.
    window = min(_MEDIAN_ROWS, 2 * sizes.shape[1] - 1)
    typical = np.array([median_filter(row, window) for row in sizes])
    squares = (sizes / np.maximum(typical, _MIN_SCALE * sizes.mean() + 1e-12)) ** 2
    weight = squares.var() / (_NORMAL_VARIATION * squares.mean() ** 2 + 1e-12)
    return float(np.clip(weight, 1, _MAX_TAIL_WEIGHT))
