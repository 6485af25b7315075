"""Gaussian regression terms for every row and state."""

import math

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops, subroutine
from skregime._kernels.compiler.lanes import WIDTH, Lanes, add_up, full, load, store
from skregime._kernels.typing import Array

LOG_2_PI = math.log(2 * math.pi)

# Rows per block of a Gram matrix: three weighted columns stay in the fastest cache.
_GRAM_BLOCK = 512

_GATHERED_ENTRIES = 2**16  # at a time, which bounds the memory of `window_grams`


@in_place
def fill_maps(weights: Array, cholesky: Array, maps: Array, constants: Array) -> None:
    """Write what `whiten` returns."""
    short_loops()
    n_states, n_channels, n_regressors = weights.shape
    for k in range(n_states):
        constants[k] = -0.5 * n_channels * LOG_2_PI
        for i in range(n_channels):
            constants[k] -= np.log(cholesky[k, i, i])
            for a in range(n_regressors + n_channels):
                term = -weights[k, i, a] if a < n_regressors else a == n_regressors + i
                for j in range(i):
                    term -= cholesky[k, i, j] * maps[k, j, a]
                maps[k, i, a] = term / cholesky[k, i, i]


def whiten(weights: Array, cholesky: Array) -> tuple[Array, Array]:
    """Return each state's map from a design row to its unit-variance residuals.

    Also returns the log density of a row whose residuals are zero.
    """
    n_states, n_channels, n_regressors = weights.shape
    maps = np.empty((n_states, n_channels, n_regressors + n_channels))
    constants = np.empty(n_states)
    fill_maps(weights, cholesky, maps, constants)
    return maps, constants


@in_place
def fill_quadratics(
    columns: Array, maps: Array, constants: Array, factor: float, out: Array
) -> None:
    """Write each state's constant plus `factor` times each row's squared distance."""
    short_loops()
    n_states, n_channels, width = maps.shape
    n_rows = columns.shape[1]
    for t in range(0, n_rows, 2 * WIDTH):
        u = t + WIDTH
        from_t, from_u = n_rows - t, n_rows - u
        # Two states share each load, and two vectors of rows share each coefficient.
        for j in range(0, n_states, 2):
            k = min(j + 1, n_states - 1)
            sum_jt = sum_ju = sum_kt = sum_ku = full(0.0)
            for channel in range(n_channels):
                jt = ju = kt = ku = full(0.0)
                for a in range(width - n_channels + channel + 1):
                    x, y = load(columns, a, t, from_t), load(columns, a, u, from_u)
                    of_j, of_k = maps[j, channel, a], maps[k, channel, a]
                    jt, ju = jt + of_j * x, ju + of_j * y
                    kt, ku = kt + of_k * x, ku + of_k * y
                sum_jt, sum_ju = sum_jt + jt * jt, sum_ju + ju * ju
                sum_kt, sum_ku = sum_kt + kt * kt, sum_ku + ku * ku
            x, y = load(columns, 0, t, from_t), load(columns, 0, u, from_u)
            store(out, k, t, from_t, constants[k] * x + factor * sum_kt)
            store(out, k, u, from_u, constants[k] * y + factor * sum_ku)
            store(out, j, t, from_t, constants[j] * x + factor * sum_jt)
            store(out, j, u, from_u, constants[j] * y + factor * sum_ju)


def log_density(columns: Array, weights: Array, cholesky: Array, out: Array) -> None:
    """Write the log density of each row in each state; a gap gets zero."""
    fill_quadratics(columns, *whiten(weights, cholesky), -0.5, out)


def distances(columns: Array, weights: Array, cholesky: Array, out: Array) -> Array:
    """Write squared Mahalanobis distances; return the log densities at zero."""
    maps, constants = whiten(weights, cholesky)
    fill_quadratics(columns, maps, np.zeros(len(maps)), 1.0, out)
    return constants


@subroutine
def _add_sums(gram: Array, k: int, a: int, b: int, left: Lanes, right: Lanes) -> None:
    """Add to two entries of a row, where they lie in the lower triangle."""
    if b <= a < gram.shape[1]:
        gram[k, a, b] += add_up(left)
    if b < a < gram.shape[1]:
        gram[k, a, b + 1] += add_up(right)


@in_place
def fill_grams(columns: Array, proba: Array, gram: Array) -> None:
    """Write what `weighted_gram` returns.

    Three columns at a time are weighted, and multiplied with each pair of earlier
    columns. The six sums just fit in the registers of a processor with AVX2.
    """
    short_loops()
    width, n_rows = columns.shape
    last = width - 1
    n_whole = n_rows - n_rows % WIDTH
    weighted = on_stack((3, _GRAM_BLOCK))
    # The rows that fill no vector come first, so that no load below needs a mask.
    for k in range(len(proba)):
        for a in range(width):
            for b in range(a + 1):
                gram[k, a, b] = 0.0
                for t in range(n_whole, n_rows):
                    gram[k, a, b] += proba[k, t] * columns[a, t] * columns[b, t]
    for start in range(0, n_whole, _GRAM_BLOCK):
        size = min(_GRAM_BLOCK, n_whole - start)
        for a in range(1, max(width, 2), 3):
            for k in range(len(proba)):
                total = full(0.0)
                for t in range(0, size, WIDTH):
                    weights = load(proba, k, start + t, WIDTH)
                    # Column 0 is one, or zero in a gap, so it equals its square.
                    total += weights * load(columns, 0, start + t, WIDTH)
                    x = load(columns, min(a, last), start + t, WIDTH)
                    y = load(columns, min(a + 1, last), start + t, WIDTH)
                    z = load(columns, min(a + 2, last), start + t, WIDTH)
                    store(weighted, 0, t, WIDTH, weights * x)
                    store(weighted, 1, t, WIDTH, weights * y)
                    store(weighted, 2, t, WIDTH, weights * z)
                if a == 1:
                    gram[k, 0, 0] += add_up(total)
                for b in range(0, min(a + 3, width), 2):
                    ux = uy = vx = vy = wx = wy = full(0.0)
                    for t in range(0, size, WIDTH):
                        x = load(columns, b, start + t, WIDTH)
                        y = load(columns, min(b + 1, last), start + t, WIDTH)
                        u = load(weighted, 0, t, WIDTH)
                        ux, uy = ux + u * x, uy + u * y
                        v = load(weighted, 1, t, WIDTH)
                        vx, vy = vx + v * x, vy + v * y
                        w = load(weighted, 2, t, WIDTH)
                        wx, wy = wx + w * x, wy + w * y
                    _add_sums(gram, k, a, b, ux, uy)
                    _add_sums(gram, k, a + 1, b, vx, vy)
                    _add_sums(gram, k, a + 2, b, wx, wy)
    for k in range(len(proba)):
        for a in range(width):
            for b in range(a):
                gram[k, b, a] = gram[k, a, b]


def weighted_gram(columns: Array, proba: Array) -> Array:
    """Return each state's sum of outer products of the rows, weighted by `proba`."""
    gram = np.empty((len(proba), len(columns), len(columns)))
    fill_grams(np.ascontiguousarray(columns), np.ascontiguousarray(proba), gram)
    return gram


def window_grams(columns: Array, windows: Array) -> Array:
    """Return the Gram matrix of the rows listed in each row of `windows`."""
    grams = np.empty((len(windows), len(columns), len(columns)))
    step = 1 + _GATHERED_ENTRIES // (len(columns) * windows.shape[1])
    for w in range(0, len(windows), step):
        rows = columns.take(windows[w : w + step], axis=1)
        np.einsum("awt,bwt->wab", rows, rows, out=grams[w : w + step])
    return grams


def linear_forms(weights: Array, cholesky: Array) -> Array:
    """Return vectors that map a flat Gram matrix to the log density of its rows."""
    maps, constants = whiten(weights, cholesky)
    forms = -0.5 * (maps.swapaxes(1, 2) @ maps).reshape(len(maps), -1)
    forms[:, 0] += constants
    return forms
