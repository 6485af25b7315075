"""How a latent vector is observed.

The particle filter calls `add_log_weights`, and Numba picks the version for the kind of
observation as it compiles. Particles are ``(n_latent, n_particles)``.
"""

from typing import NamedTuple

import numpy as np

from skregime._kernels.compiler.jit import dispatch_on_class, kernel
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp, fast_log


class Softmax(NamedTuple):
    """Labels. Each column has a latent dimension per category but its last."""

    rows: Array  # (n_rows, n_columns) category codes, -1 if missing
    edges: Array  # each column's first latent dimension, then their count
    offsets: Array = np.empty((0, 0))  # added to each row's log odds, unless empty


class Gaussian(NamedTuple):
    """The latent vector itself, plus independent noise."""

    rows: Array  # (n_rows, n_latent), NaN if missing
    variance: float
    offsets: Array = np.empty((0, 0))


@kernel
def _normalisers(particles: Array, first: int, stop: int) -> tuple[Array, Array]:
    """Return each particle's largest logit, and its sum of exp(logit - largest)."""
    size = particles.shape[1]
    largest, total = np.zeros(size), np.empty(size)
    for a in range(first, stop):
        for i in range(size):
            largest[i] = max(largest[i], particles[a, i])
    for i in range(size):
        total[i] = fast_exp(-largest[i])
    for a in range(first, stop):
        for i in range(size):
            total[i] += fast_exp(particles[a, i] - largest[i])
    return largest, total


@kernel
def category_proba(particles: Array, weights: Array, edges: Array) -> Array:
    """Return the weighted mean probability of every category, column after column."""
    proba = np.zeros(edges[-1] + len(edges) - 1)
    for column in range(len(edges) - 1):
        first, stop = edges[column], edges[column + 1]
        largest, total = _normalisers(particles, first, stop)
        for a in range(first, stop + 1):
            mean = 0.0
            for i in range(len(weights)):
                logit = particles[a, i] if a < stop else 0.0
                mean += weights[i] * fast_exp(logit - largest[i]) / total[i]
            proba[a + column] = mean
    return proba


@kernel
def _add_softmax(seen: Softmax, row: int, particles: Array, out: Array) -> None:
    for column in range(len(seen.edges) - 1):
        first, stop = seen.edges[column], seen.edges[column + 1]
        code = seen.rows[row, column]
        if code < 0:
            continue
        largest, total = _normalisers(particles, first, stop)
        for i in range(len(out)):
            out[i] -= largest[i] + fast_log(total[i])
        if first + code < stop:
            for i in range(len(out)):
                out[i] += particles[first + code, i]


@kernel
def _add_gaussian(seen: Gaussian, row: int, particles: Array, out: Array) -> None:
    constant = np.log(2 * np.pi * seen.variance)
    for a in range(len(particles)):
        value = seen.rows[row, a]
        if not np.isnan(value):
            for i in range(len(out)):
                square = (value - particles[a, i]) ** 2
                out[i] -= 0.5 * (constant + square / seen.variance)


# It adds the log probability of a row under each particle to `out`.
add_log_weights = dispatch_on_class({Softmax: _add_softmax, Gaussian: _add_gaussian})


@kernel
def draw_lagged_labels(
    logits: Array,
    uniforms: Array,
    edges: Array,
    lag_coef: Array,
    codes: Array,
    proba: Array,
) -> None:
    """Draw labels whose log odds gain the effects of the labels before them.

    `codes` is by path, row and column, and begins with the lags. `proba` gets each
    row's probabilities, added up over the paths.
    """
    (n_paths, n_rows, size), n_lags = logits.shape, len(lag_coef)
    odds = np.empty(size)
    for path in range(n_paths):
        for t in range(n_rows):
            for a in range(size):
                odds[a] = logits[path, t, a]
                for lag in range(n_lags):
                    for column in range(len(edges) - 1):
                        code = codes[path, n_lags + t - lag - 1, column]
                        if code >= 0:
                            odds[a] += lag_coef[lag, a, edges[column] + column + code]
                odds[a] = np.exp(min(odds[a], 600.0))
            for column in range(len(edges) - 1):
                first, stop, total = edges[column], edges[column + 1], 1.0
                for a in range(first, stop):
                    total += odds[a]
                below, code = 0.0, 0
                for a in range(first, stop):
                    proba[t, a + column] += odds[a] / total
                    below += odds[a] / total
                    code += below <= uniforms[path, t, column]
                proba[t, stop + column] += 1 / total
                codes[path, n_lags + t, column] = code
