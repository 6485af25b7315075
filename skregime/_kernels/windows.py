"""Regressions on short stretches of a series."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import kernel
from skregime._kernels.regression import floored_cholesky, precision, scatter, sweep


@kernel
def window_grams(columns: Array, windows: Array) -> Array:
    """Return the Gram matrix of the rows listed in each row of `windows`."""
    width = len(columns)
    grams = np.zeros((len(windows), width, width))
    for w in range(len(windows)):
        for a in range(width):
            for b in range(a + 1):
                total = 0.0
                for t in windows[w]:
                    total += columns[a, t] * columns[b, t]
                grams[w, a, b] = grams[w, b, a] = total
    return grams


@kernel
def _least_squares(
    grams: Array, wanted: Array, floor: Array, weights: Array, cholesky: Array
) -> None:
    n_channels, n_regressors = len(floor), len(wanted)
    covariance = np.empty((n_channels, n_channels))
    for w in range(len(grams)):
        swept = grams[w].copy()
        used = sweep(swept, wanted)
        for i in range(n_channels):
            for a in range(n_regressors):
                weights[w, i, a] = swept[a, n_regressors + i] if used[a] else 0.0
            for j in range(n_channels):
                squares = swept[n_regressors + i, n_regressors + j]
                covariance[i, j] = squares / grams[w, 0, 0]
        factor = floored_cholesky(covariance, floor)
        for i in range(n_channels):
            for j in range(n_channels):
                cholesky[w, i, j] = factor[i, j]


def least_squares(grams: Array, wanted: Array, floor: Array) -> tuple[Array, Array]:
    """Return the weights and noise factor of a regression on the `wanted` columns."""
    weights = np.empty((len(grams), len(floor), len(wanted)))
    cholesky = np.empty((len(grams), len(floor), len(floor)))
    _least_squares(grams, wanted, floor, weights, cholesky)
    return weights, cholesky


@kernel
def log_likelihoods(grams: Array, weights: Array, cholesky: Array) -> Array:
    """Score each Gram matrix by its own regression, or all by a single one."""
    result = np.zeros(len(grams))
    for w in range(len(grams)):
        k = min(w, len(weights) - 1)
        squares, inverse = scatter(grams[w], weights[k]), precision(cholesky[k])
        for i in range(len(squares)):
            result[w] -= grams[w, 0, 0] * np.log(np.sqrt(2 * np.pi) * cholesky[k, i, i])
            for j in range(len(squares)):
                result[w] -= 0.5 * inverse[i, j] * squares[i, j]
    return result
