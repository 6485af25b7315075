"""Gaussian regression terms for every row and state."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import BLOCK, kernel, reduction


@kernel
def whiten(weights: Array, cholesky: Array) -> Array:
    """Return each state's map from a design row to its unit-variance residuals."""
    n_states, n_channels, n_regressors = weights.shape
    maps = np.zeros((n_states, n_channels, n_regressors + n_channels))
    for k in range(n_states):
        for i in range(n_channels):
            for a in range(n_regressors):
                maps[k, i, a] = -weights[k, i, a]
            maps[k, i, n_regressors + i] = 1.0
            for a in range(n_regressors + i + 1):
                for j in range(i):
                    maps[k, i, a] -= cholesky[k, i, j] * maps[k, j, a]
                maps[k, i, a] /= cholesky[k, i, i]
    return maps


@kernel
def log_density(columns: Array, weights: Array, cholesky: Array, out: Array) -> None:
    """Write the log density of each row in each state; a gap gets zero."""
    n_states, n_channels, n_regressors = weights.shape
    maps = whiten(weights, cholesky)
    constant = np.full(n_states, -0.5 * n_channels * np.log(2 * np.pi))
    for k in range(n_states):
        for i in range(n_channels):
            constant[k] -= np.log(cholesky[k, i, i])

    residual = np.empty(BLOCK)
    for start in range(0, columns.shape[1], BLOCK):
        stop = start + BLOCK
        observed = columns[0, start:stop]
        for k in range(n_states):
            result, level = out[k, start:stop], constant[k]
            for i in range(n_channels):
                # Four columns at a time spares most loads and stores of the residual.
                last = n_regressors + i
                for a in range(0, last + 1, 4):
                    b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                    w, x = columns[a, start:stop], columns[b, start:stop]
                    y, z = columns[c, start:stop], columns[d, start:stop]
                    p, q = maps[k, i, a], maps[k, i, b] * (b > a)
                    r, s = maps[k, i, c] * (c > b), maps[k, i, d] * (d > c)
                    if a == 0:
                        for t in range(len(w)):
                            residual[t] = p * w[t] + q * x[t] + r * y[t] + s * z[t]
                    else:
                        for t in range(len(w)):
                            residual[t] += p * w[t] + q * x[t] + r * y[t] + s * z[t]
                if i == 0:
                    for t in range(len(result)):
                        result[t] = level * observed[t] - 0.5 * residual[t] ** 2
                else:
                    for t in range(len(result)):
                        result[t] -= 0.5 * residual[t] ** 2


@reduction
def weighted_gram(columns: Array, proba: Array) -> Array:
    """Return each state's sum of outer products of the rows, weighted by `proba`."""
    n_states, width = len(proba), len(columns)
    gram = np.zeros((n_states, width, width))
    weighted = np.empty(BLOCK)
    for start in range(0, columns.shape[1], BLOCK):
        stop = start + BLOCK
        for k in range(n_states):
            weight = proba[k, start:stop]
            for a in range(width):
                left = columns[a, start:stop]
                plain = square = 0.0
                for t in range(len(weight)):
                    weighted[t] = weight[t] * left[t]
                    plain += weighted[t]
                    square += weighted[t] * left[t]
                gram[k, a, a] += square
                if a > 0:  # column 0 is one wherever any other is not zero
                    gram[k, a, 0] += plain
                for b in range(1, a):
                    right = columns[b, start:stop]
                    total = 0.0
                    for t in range(len(weight)):
                        total += weighted[t] * right[t]
                    gram[k, a, b] += total
    for k in range(n_states):
        for a in range(width):
            for b in range(a):
                gram[k, b, a] = gram[k, a, b]
    return gram
