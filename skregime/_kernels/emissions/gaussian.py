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
    last = n_states - 1
    for t in range(0, n_rows, WIDTH):
        count = n_rows - t
        # Four states share each load, and their sums are computed side by side.
        for i in range(0, n_states, 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            sum_i = sum_j = sum_k = sum_m = full(0.0)
            for channel in range(n_channels):
                of_i = of_j = of_k = of_m = full(0.0)
                for a in range(width - n_channels + channel + 1):
                    values = load(columns, a, t, count)
                    of_i += maps[i, channel, a] * values
                    of_j += maps[j, channel, a] * values
                    of_k += maps[k, channel, a] * values
                    of_m += maps[m, channel, a] * values
                sum_i += of_i * of_i
                sum_j += of_j * of_j
                sum_k += of_k * of_k
                sum_m += of_m * of_m
            seen = load(columns, 0, t, count)
            store(out, m, t, count, constants[m] * seen + factor * sum_m)
            store(out, k, t, count, constants[k] * seen + factor * sum_k)
            store(out, j, t, count, constants[j] * seen + factor * sum_j)
            store(out, i, t, count, constants[i] * seen + factor * sum_i)


def log_density(columns: Array, weights: Array, cholesky: Array, out: Array) -> None:
    """Write the log density of each row in each state; a gap gets zero."""
    fill_quadratics(columns, *whiten(weights, cholesky), -0.5, out)


def distances(columns: Array, weights: Array, cholesky: Array, out: Array) -> Array:
    """Write squared Mahalanobis distances; return the log densities at zero."""
    maps, constants = whiten(weights, cholesky)
    fill_quadratics(columns, maps, np.zeros(len(maps)), 1.0, out)
    return constants


@subroutine
def _add_sums(gram: Array, k: int, a: int, first: int, sums: tuple[Lanes, ...]) -> None:
    """Add to three entries of a row, where they lie in the lower triangle."""
    for i in range(3):
        if first + i <= a < gram.shape[1]:
            gram[k, a, first + i] += add_up(sums[i])


@in_place
def fill_grams(columns: Array, proba: Array, gram: Array) -> None:
    """Write what `weighted_gram` returns.

    Three columns at a time are weighted, and multiplied with each group of three
    earlier columns, so that the nine sums stay in registers.
    """
    short_loops()
    width, n_rows = columns.shape
    weighted = on_stack((3, _GRAM_BLOCK))
    for k in range(len(proba)):
        for a in range(width):
            for b in range(a + 1):
                gram[k, a, b] = 0.0
    for start in range(0, n_rows, _GRAM_BLOCK):
        size = min(_GRAM_BLOCK, n_rows - start)
        for k in range(len(proba)):
            for a in range(1, max(width, 2), 3):
                total = a0 = b0 = c0 = aa = ba = bb = ca = cb = cc = full(0.0)
                for t in range(0, size, WIDTH):
                    row = start + t
                    count = size - t
                    weights = load(proba, k, row, count)
                    x = load(columns, min(a, width - 1), row, count)
                    y = load(columns, min(a + 1, width - 1), row, count)
                    z = load(columns, min(a + 2, width - 1), row, count)
                    total += weights * load(columns, 0, row, count)
                    u, v, w = weights * x, weights * y, weights * z
                    # Column 0 is one wherever any other is not zero.
                    a0, b0, c0 = a0 + u, b0 + v, c0 + w
                    aa, ba, bb = aa + u * x, ba + v * x, bb + v * y
                    ca, cb, cc = ca + w * x, cb + w * y, cc + w * z
                    if a > 1:
                        store(weighted, 0, t, WIDTH, u)
                        store(weighted, 1, t, WIDTH, v)
                        store(weighted, 2, t, WIDTH, w)
                if a == 1:
                    gram[k, 0, 0] += add_up(total)
                for i, lanes in enumerate((a0, b0, c0)):
                    if a + i < width:
                        gram[k, a + i, 0] += add_up(lanes)
                _add_sums(gram, k, a, a, (aa, aa, aa))
                _add_sums(gram, k, a + 1, a, (ba, bb, bb))
                _add_sums(gram, k, a + 2, a, (ca, cb, cc))
                for first in range(1, a, 3):
                    ax = ay = az = bx = by = bz = cx = cy = cz = full(0.0)
                    for t in range(0, size, WIDTH):
                        row = start + t
                        count = size - t
                        x = load(columns, first, row, count)
                        y = load(columns, first + 1, row, count)
                        z = load(columns, first + 2, row, count)
                        u, v = load(weighted, 0, t, WIDTH), load(weighted, 1, t, WIDTH)
                        w = load(weighted, 2, t, WIDTH)
                        ax, ay, az = ax + u * x, ay + u * y, az + u * z
                        bx, by, bz = bx + v * x, by + v * y, bz + v * z
                        cx, cy, cz = cx + w * x, cy + w * y, cz + w * z
                    _add_sums(gram, k, a, first, (ax, ay, az))
                    _add_sums(gram, k, a + 1, first, (bx, by, bz))
                    _add_sums(gram, k, a + 2, first, (cx, cy, cz))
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
