"""Gaussian regression terms for every row and state."""

import numpy as np

from skregime._kernels.jit import BLOCK, kernel, on_stack, reduction, short_loops
from skregime._kernels.typing import Array

_LOG_2_PI = np.log(2 * np.pi)


@kernel
def _whiten(weights: Array, cholesky: Array, maps: Array, constants: Array) -> None:
    short_loops()
    n_states, n_channels, n_regressors = weights.shape
    for k in range(n_states):
        constants[k] = -0.5 * n_channels * _LOG_2_PI
        for i in range(n_channels):
            constants[k] -= np.log(cholesky[k, i, i])
            for a in range(n_regressors + n_channels):
                rest = -weights[k, i, a] if a < n_regressors else a == n_regressors + i
                for j in range(i):
                    rest -= cholesky[k, i, j] * maps[k, j, a]
                maps[k, i, a] = rest / cholesky[k, i, i]


def whiten(weights: Array, cholesky: Array) -> tuple[Array, Array]:
    """Return each state's map from a design row to its unit-variance residuals.

    With it comes the log density of a row whose residuals are zero.
    """
    n_states, n_channels, n_regressors = weights.shape
    maps = np.empty((n_states, n_channels, n_regressors + n_channels))
    constants = np.empty(n_states)
    _whiten(weights, cholesky, maps, constants)
    return maps, constants


@kernel
def _log_density(columns: Array, maps: Array, constants: Array, out: Array) -> None:
    (n_states, n_channels, width), n_rows = maps.shape, columns.shape[1]
    residual = on_stack((BLOCK,))
    for start in range(0, n_rows, BLOCK):
        # Unsigned positions spare the test for a negative index.
        first, size = np.uint64(start), np.uint64(min(BLOCK, n_rows - start))
        for k in range(n_states):
            for i in range(n_channels):
                # Four columns at a time spares most loads and stores of the residual.
                last = width - n_channels + i
                for a in range(0, last + 1, 4):
                    b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                    p, q = maps[k, i, a], maps[k, i, b] * (b > a)
                    r, s = maps[k, i, c] * (c > b), maps[k, i, d] * (d > c)
                    for t in range(size):
                        row = first + t
                        part = p * columns[a, row] + q * columns[b, row]
                        part = part + r * columns[c, row] + s * columns[d, row]
                        residual[t] = residual[t] + part if a else part
                level = constants[k]
                for t in range(size):
                    row = first + t
                    before = out[k, row] if i else level * columns[0, row]
                    out[k, row] = before - 0.5 * (residual[t] * residual[t])


def log_density(columns: Array, weights: Array, cholesky: Array, out: Array) -> None:
    """Write the log density of each row in each state; a gap gets zero."""
    _log_density(columns, *whiten(weights, cholesky), out)


def distances(columns: Array, weights: Array, cholesky: Array, out: Array) -> Array:
    """Write squared Mahalanobis distances; return the log densities at zero."""
    maps, constants = whiten(weights, cholesky)
    _log_density(columns, maps, np.zeros(len(maps)), out)
    out *= -2
    return constants


@reduction
def _add_outer_products(columns: Array, proba: Array, gram: Array) -> None:
    width, n_rows = columns.shape
    weighted = on_stack((BLOCK,))
    for start in range(0, n_rows, BLOCK):
        first, size = np.uint64(start), np.uint64(min(BLOCK, n_rows - start))
        for k in range(len(proba)):
            for a in range(width):
                plain = square = 0.0
                for t in range(size):
                    value = columns[a, first + t]
                    weighted[t] = proba[k, first + t] * value
                    plain += weighted[t]
                    square += weighted[t] * value
                gram[k, a, a] += square
                if a > 0:  # column 0 is one wherever any other is not zero
                    gram[k, a, 0] = gram[k, 0, a] = gram[k, a, 0] + plain
                for b in range(1, a):
                    total = 0.0
                    for t in range(size):
                        total += weighted[t] * columns[b, first + t]
                    gram[k, a, b] = gram[k, b, a] = gram[k, a, b] + total


def weighted_gram(columns: Array, proba: Array) -> Array:
    """Return each state's sum of outer products of the rows, weighted by `proba`."""
    gram = np.zeros((len(proba), len(columns), len(columns)))
    _add_outer_products(columns, proba, gram)
    return gram


@kernel
def _gather_grams(columns: Array, windows: Array, grams: Array) -> None:
    short_loops()
    for w in range(len(windows)):
        for a in range(len(columns)):
            for b in range(a + 1):
                total = 0.0
                for i in range(windows.shape[1]):
                    t = np.uint64(windows[w, i])
                    total += columns[a, t] * columns[b, t]
                grams[w, a, b] = grams[w, b, a] = total


def window_grams(columns: Array, windows: Array) -> Array:
    """Return the Gram matrix of the rows listed in each row of `windows`."""
    grams = np.empty((len(windows), len(columns), len(columns)))
    _gather_grams(columns, windows, grams)
    return grams


def log_likelihoods(grams: Array, weights: Array, cholesky: Array) -> Array:
    """Score each Gram matrix by its own regression, or all by a single one."""
    maps, constants = whiten(weights, cholesky)
    squares = np.einsum("...ia,...ab,...ib->...", maps, grams, maps)
    return grams[:, 0, 0] * constants - 0.5 * squares
