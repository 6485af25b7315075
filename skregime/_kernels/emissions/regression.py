"""Least squares from Gram matrices, with coefficients that states may share."""

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops
from skregime._kernels.emissions.gaussian import whiten
from skregime._kernels.typing import Array

# A regressor's role in a state. Stored estimators hold these numbers.
ABSENT, SWITCHING, SHARED = 0, 1, 2

# A regressor with less than this share of its sum of squares unexplained by the
# others is collinear with them, and gets a coefficient of zero.
_COLLINEAR = 1e-13

# A state with less weight than this, in rows, keeps the parameters it had.
EMPTY = 1e-8

# A sum of products is trusted down to this share of its terms' sizes.
_RESOLUTION = 1e-15

# Each pass of `_factorise_in_passes` recovers almost as many digits as a float holds.
_PASSES = 4


@in_place
def sweep(grams: Array, roles: Array, weights: Array) -> None:
    """Regress the last columns of each Gram matrix on its `SWITCHING` ones, in place.

    The coefficients go to `weights`. Afterwards the regressors' rows hold coefficients
    for every column, or zeros if collinear, and the other rows hold the residuals' Gram
    matrix. `roles` may have one row for all matrices.
    """
    short_loops()
    count, n_targets, n_regressors = weights.shape
    width = grams.shape[1]
    min_pivot = on_stack((n_regressors,))
    for k in range(count):
        for a in range(n_regressors):
            min_pivot[a] = max(_COLLINEAR * grams[k, a, a], 1e-200)
        for a in range(n_regressors):
            pivot = grams[k, a, a]
            if roles[k % len(roles), a] != SWITCHING:
                continue
            is_collinear = pivot <= min_pivot[a]
            for b in range(width):
                grams[k, a, b] = 0.0 if is_collinear else grams[k, a, b] / pivot
            for i in range(width):
                factor = grams[k, i, a]
                if i != a:
                    for b in range(width):
                        grams[k, i, b] -= factor * grams[k, a, b]
        for a in range(n_regressors):
            is_swept = roles[k % len(roles), a] == SWITCHING
            for i in range(n_targets):
                weights[k, i, a] = grams[k, a, n_regressors + i] if is_swept else 0.0


@in_place
def _factorise(covariances: Array, floor: Array) -> None:
    short_loops()
    for k in range(len(covariances)):
        factor = covariances[k]
        for i in range(len(floor)):
            # Only rounding can pass this bound, and tiny pivots would compound it.
            bound = np.sqrt(max(factor[i, i], 0.0))
            for j in range(i + 1):
                residual = factor[i, j]
                for m in range(j):
                    residual -= factor[i, m] * factor[j, m]
                if j < i:
                    factor[i, j] = min(max(residual / factor[j, j], -bound), bound)
                    factor[j, i] = 0.0
                else:
                    factor[i, i] = np.sqrt(max(residual, floor[i]))


def floored_cholesky(covariances: Array, floor: Array) -> Array:
    """Factor covariances, raising each conditional variance to at least `floor`."""
    factors = np.array(covariances, order="C")
    _factorise(factors.reshape(-1, len(floor), len(floor)), floor)
    return factors


def least_squares(grams: Array, wanted: Array, floor: Array) -> tuple[Array, Array]:
    """Return the weights and noise factor of a regression on the `wanted` columns."""
    swept = grams.copy()
    split = len(wanted)
    weights = np.empty((len(grams), len(floor), split))
    sweep(swept, wanted[None].astype(np.int8) * SWITCHING, weights)
    return weights, floored_cholesky(swept[:, split:, split:] / grams[:, :1, :1], floor)


def _solve(system: Array) -> Array:
    """Solve normal equations ``(1, n + 1, n + 1)``, whose last column is the target."""
    solution = np.empty((1, 1, system.shape[1] - 1))
    sweep(system, np.full(solution.shape[1:], SWITCHING, np.int8), solution)
    return solution[0, 0]


def _fit_shared(
    swept: Array, roles: Array, shared: Array, cholesky: Array, weights: Array
) -> None:
    """Fit the `shared` columns by generalised least squares, and adjust the others."""
    _, n_channels, split = weights.shape
    size = n_channels * len(shared)
    # The last columns of a whitening map are the inverse of the Cholesky factor.
    inverses = whiten(weights, cholesky)[0][:, :, split:]
    precisions = inverses.mT @ inverses
    columns = swept.take(shared, axis=2)
    system = np.zeros((1, size + 1, size + 1))
    squares = np.einsum("kij,kab->iajb", precisions, columns.take(shared, axis=1))
    system[0, :size, :size] = squares.reshape(size, size)
    system[0, :size, size] = np.einsum(
        "kij,kja->ia", precisions, columns[:, split:]
    ).ravel()
    common = _solve(system).reshape(n_channels, -1)
    weights -= (common @ columns[:, :split].mT) * (roles == SWITCHING)[:, None]
    weights[:, :, shared] = common


def update_weights(
    gram: Array,
    sizes: Array,
    roles: Array,
    shared: Array,
    weights: Array,
    cholesky: Array,
) -> Array:
    """Return the best coefficients for fixed covariances.

    The switching regressors are swept out first, which leaves one small system
    for the `shared` ones.
    """
    swept = gram.copy()
    updated = np.empty(weights.shape)
    sweep(swept, roles, updated)
    if len(shared):
        _fit_shared(swept, roles, shared, cholesky, updated)
    if min(sizes.tolist()) < EMPTY:
        kept = (sizes[:, None, None] < EMPTY) & (roles[:, None] != SHARED)
        return np.where(kept, weights, updated)
    return updated


def update_restricted(
    gram: Array, sizes: Array, roles: Array, weights: Array, cholesky: Array
) -> Array:
    """Return the best coefficients if the channels differ in their regressors.

    These are seemingly unrelated regressions, solved by generalised least squares.
    `roles` has the shape of `weights`.
    """
    positions = np.arange(roles.size).reshape(roles.shape)
    positions = np.where(roles == SHARED, positions[0], positions)
    unknowns = np.unique(positions[roles != ABSENT])
    split = weights.shape[2]
    system = np.zeros((1, len(unknowns) + 1, len(unknowns) + 1))
    inverses = whiten(weights, cholesky)[0][:, :, split:]
    for k, precision in enumerate(inverses.swapaxes(1, 2) @ inverses):
        i, a = np.nonzero(roles[k])
        eq = np.searchsorted(unknowns, positions[k, i, a])
        system[0][np.ix_(eq, eq)] += precision[np.ix_(i, i)] * gram[k][np.ix_(a, a)]
        system[0, eq, -1] += (precision @ gram[k, split:])[i, a]
    updated = np.zeros(weights.size)
    updated[unknowns] = _solve(system)
    kept = (sizes[:, None, None] < EMPTY) & (roles == SWITCHING)
    return np.where(kept, weights, updated[positions])


@in_place
def _add_scatter(gram: Array, weights: Array, sizes: Array, out: Array) -> None:
    """Add the residuals' mean squares to `out`, which has one entry or one each."""
    short_loops()
    n_states, n_channels, n_regressors = weights.shape
    cross = on_stack((n_regressors + n_channels,))
    for k in range(n_states):
        for i in range(n_channels):
            for b in range(len(cross)):
                cross[b] = gram[k, n_regressors + i, b]
                for a in range(n_regressors):
                    cross[b] -= weights[k, i, a] * gram[k, a, b]
            for j in range(n_channels):
                total = cross[n_regressors + j]
                for a in range(n_regressors):
                    total -= weights[k, j, a] * cross[a]
                out[k % len(out), i, j] += total / sizes[k % len(out)]


def residual_covariance(gram: Array, weights: Array, size: float) -> Array:
    """Return the mean squared residuals, given the Gram matrix of `size` rows."""
    covariance = np.zeros((1, len(weights), len(weights)))
    _add_scatter(gram[None], weights[None], np.array([size], float), covariance)
    return covariance[0]


@in_place
def fill_cholesky(
    gram: Array,
    weights: Array,
    sizes: Array,
    floor: Array,
    pooled: bool,
    diagonal: bool,
    out: Array,
) -> float:
    """Write the factors of the best covariances for fixed coefficients.

    Return one if rounding may have swamped a conditional variance, and else zero.
    """
    short_loops()
    n_states, n_channels, n_regressors = weights.shape
    count = 1 if pooled else n_states
    totals = on_stack((n_states,))
    for k in range(n_states):
        totals[k] = 0.0
        totals[k % count] += sizes[k]
        for i in range(n_channels):
            for j in range(n_channels):
                out[k, i, j] = 0.0
    _add_scatter(gram, weights, totals, out[:count])
    for k in range(n_states):
        for i in range(n_channels):
            for j in range(n_channels):
                out[k, i, j] = 0.0 if diagonal and i != j else out[k % count, i, j]
    _factorise(out, floor)
    for k in range(0 if diagonal else n_states):
        for i in range(1, n_channels):
            terms = 0.0
            for a in range(n_regressors):
                terms += weights[k, i, a] * weights[k, i, a] * gram[k, a, a]
            if _RESOLUTION * terms > out[k, i, i] * out[k, i, i] * totals[k % count]:
                return 1.0
    return 0.0


def _factorise_in_passes(
    gram: Array, weights: Array, size: float, floor: Array
) -> Array:
    """Factor the residuals' covariance, pooled over states, despite huge coefficients.

    An outlier in all channels gives each nearly the same residuals, and their
    differences are lost to rounding. As in the shifted Cholesky QR of Fukaya and
    others (2020), each pass factors the residuals as whitened by the one before.
    """
    factor = np.eye(len(floor))
    for _ in range(_PASSES):
        maps = whiten(weights, np.tile(factor, (len(gram), 1, 1)))[0]
        covariance = (maps @ gram @ maps.swapaxes(1, 2)).sum(axis=0) / size
        rounding = _RESOLUTION * np.einsum("kia,kaa->i", maps**2, gram) / size
        minimum = np.maximum(floor / factor.diagonal() ** 2, rounding)
        factor = factor @ floored_cholesky(covariance, minimum)
    return factor


def update_cholesky(
    gram: Array,
    sizes: Array,
    weights: Array,
    cholesky: Array,
    floor: Array,
    pooled: bool,
    diagonal: bool,
) -> Array:
    """Return what `fill_cholesky` writes; an empty state keeps its factor."""
    updated = np.empty((len(gram), len(floor), len(floor)))
    if fill_cholesky(gram, weights, sizes, floor, pooled, diagonal, updated):
        for k in [slice(None)] if pooled else np.argwhere(sizes >= EMPTY):
            size = sizes[k].sum()
            updated[k] = _factorise_in_passes(gram[k], weights[k], size, floor)
    if (max if pooled else min)(sizes.tolist()) < EMPTY:
        return np.where(sizes[:, None, None] < EMPTY, cholesky, updated)
    return updated
