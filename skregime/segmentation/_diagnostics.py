"""Whether a piecewise Gaussian autoregression describes a series."""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from skregime._core.typing import Array
from skregime._kernels.gaussian import whiten
from skregime.segmentation._cost import Cost, pool
from skregime.segmentation._states import merge_by_likelihood

# Residuals show misfit if their squared autocorrelations, summed up to _LAGS, exceed
# what chance gives both by _LARGE and by _SIGNIFICANT standard errors.
_LAGS = 200
_LARGE = 0.04
_SIGNIFICANT = 5.0

_FLAT = 1e-4
_MEDIAN_ROWS = 101
_MAX_TAIL_WEIGHT = 4.0


def state_residuals(cost: Cost, edges: Array) -> tuple[Array, Array]:
    """Return the standardised residuals ``(d, n_rows)`` of each state, and their scale.

    Segments are pooled into states first, or many short ones would absorb any misfit.
    """
    grams, design = cost.grams(edges), cost.design
    states = merge_by_likelihood(cost, grams, cost.bic_penalty, None)
    weights, cholesky = cost.fit(pool(grams, states))
    pieces = zip(states, np.split(design.columns, edges[1:-1], axis=1), strict=True)
    maps, scale = whiten(weights, cholesky)[0], cholesky.diagonal(axis1=1, axis2=2)
    residuals = np.hstack([maps[state] @ piece for state, piece in pieces])
    rows = np.repeat(states, np.diff(edges))
    # A flat state has only the dither for a scale, which would read as a quiet spell.
    spread = [np.bincount(rows, row**2) / np.bincount(rows) for row in residuals]
    moving = (np.max(spread, axis=0) > _FLAT)[rows]
    moving |= not moving.any()
    return residuals[:, moving], scale[rows[moving]].T


def shows_misfit(residuals: Array) -> bool:
    """Tell whether the residuals, or their sizes, still depend on their past."""
    n_rows = residuals.shape[1]
    n_lags, clipped = max(min(_LAGS, n_rows // 8), 1), residuals.clip(-3, 3)
    signals = np.vstack([clipped, np.abs(clipped)])
    signals -= signals.mean(axis=1, keepdims=True)
    products = fft.irfft(np.abs(fft.rfft(signals, 2 * n_rows)) ** 2)
    correlations = products[:, 1 : n_lags + 1] / (products[:, :1] + 1e-12)
    excess = (correlations**2).sum(axis=1).max() - n_lags / n_rows
    return excess >= max(_LARGE, _SIGNIFICANT * np.sqrt(2 * n_lags) / n_rows)


def tail_weight(errors: Array) -> float:
    """Return how much more the squared errors vary than normal ones would.

    A running median sets the scale, since a fitted one lets outliers hide in segments
    of their own.
    """
    sizes = np.abs(errors)
    typical = np.array([median_filter(row, _MEDIAN_ROWS) for row in sizes])
    squares = (sizes / np.maximum(typical, 0.2 * sizes.mean() + 1e-12)) ** 2
    # Normal errors give 2, and the noise in the median adds a fifth.
    weight = squares.var() / (2.4 * squares.mean() ** 2 + 1e-12)
    return float(np.clip(weight, 1, _MAX_TAIL_WEIGHT))
