"""Least squares from Gram matrices, with coefficients that states may share."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import kernel

# What a regressor is to a state. Stored estimators hold these numbers.
ABSENT, OWN, SHARED = 0, 1, 2

# A regressor with less than this share of its sum of squares unexplained by the
# others repeats them, and keeps a coefficient of zero.
_COLLINEAR = 1e-13

# A state with less weight than this, in rows, keeps the parameters it had.
_EMPTY = 1e-8


@kernel
def sweep(gram: Array, wanted: Array) -> Array:
    """Regress all other columns on the wanted ones, in place; mark those used.

    A used row then holds coefficients, and the other rows hold the residuals' Gram
    matrix.
    """
    width = len(gram)
    used = np.zeros(width, np.bool_)
    least = np.empty(width)
    for a in range(width):
        least[a] = _COLLINEAR * gram[a, a]
    for a in range(len(wanted)):
        pivot = gram[a, a]
        if not wanted[a] or pivot <= least[a] or pivot < 1e-200:
            continue
        used[a] = True
        for b in range(width):
            gram[a, b] /= pivot
        for i in range(width):
            factor = gram[i, a]
            if i != a:
                for b in range(width):
                    gram[i, b] -= factor * gram[a, b]
    return used


@kernel
def floored_cholesky(covariance: Array, floor: Array) -> Array:
    """Factor a covariance, raising each conditional variance to at least `floor`."""
    size = len(covariance)
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = covariance[i, j]
            for m in range(j):
                rest -= factor[i, m] * factor[j, m]
            if j < i:
                # Only rounding can pass this bound, and tiny pivots would compound it.
                bound = np.sqrt(max(covariance[i, i], 0.0))
                factor[i, j] = min(max(rest / factor[j, j], -bound), bound)
            else:
                factor[i, i] = np.sqrt(max(rest, floor[i]))
    return factor


@kernel
def precision(cholesky: Array) -> Array:
    """Invert a covariance, given its lower Cholesky factor."""
    size = len(cholesky)
    inverse, result = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        inverse[i, i] = 1.0
        for a in range(i + 1):
            for j in range(i):
                inverse[i, a] -= cholesky[i, j] * inverse[j, a]
            inverse[i, a] /= cholesky[i, i]
        for a in range(i + 1):
            for b in range(i + 1):
                result[a, b] += inverse[i, a] * inverse[i, b]
    return result


@kernel
def _solve_shared(swept: Array, shared: Array, cholesky: Array) -> Array:
    """Return the coefficients of the `shared` columns by generalised least squares."""
    n_channels, n_shared = cholesky.shape[1], len(shared)
    first_target = swept.shape[1] - n_channels
    size = n_channels * n_shared
    system = np.zeros((size + 1, size + 1))
    for k in range(len(swept)):
        weight = precision(cholesky[k])
        for row in range(size):
            i, a = row // n_shared, shared[row % n_shared]
            for j in range(n_channels):
                system[row, size] += weight[i, j] * swept[k, a, first_target + j]
                for b in range(n_shared):
                    entry = weight[i, j] * swept[k, a, shared[b]]
                    system[row, j * n_shared + b] += entry
    used = sweep(system, np.ones(size, np.bool_))
    solution = np.zeros((n_channels, n_shared))
    for row in range(size):
        if used[row]:
            solution[row // n_shared, row % n_shared] = system[row, size]
    return solution


@kernel
def scatter(gram: Array, weights: Array) -> Array:
    """Return the residuals' Gram matrix, given that of regressors and targets."""
    n_channels, n_regressors = weights.shape
    result = np.empty((n_channels, n_channels))
    cross = np.empty(len(gram))
    for i in range(n_channels):
        for b in range(len(gram)):
            cross[b] = gram[n_regressors + i, b]
            for a in range(n_regressors):
                cross[b] -= weights[i, a] * gram[a, b]
        for j in range(n_channels):
            result[i, j] = cross[n_regressors + j]
            for a in range(n_regressors):
                result[i, j] -= weights[j, a] * cross[a]
    return result


@kernel
def update_weights(
    gram: Array, roles: Array, shared: Array, weights: Array, cholesky: Array
) -> Array:
    """Return the best coefficients for the given covariances.

    Each state's own regressors are swept out first, which leaves one small system
    for the `shared` ones.
    """
    n_states, n_channels, n_regressors = weights.shape
    swept = gram.copy()
    used = np.empty((n_states, n_regressors), np.bool_)
    wanted = np.empty(n_regressors, np.bool_)
    for k in range(n_states):
        for a in range(n_regressors):
            wanted[a] = roles[k, a] == OWN
        taken = sweep(swept[k], wanted)
        for a in range(n_regressors):
            used[k, a] = taken[a]
    common = _solve_shared(swept, shared, cholesky)

    updated = np.zeros(weights.shape)
    for k in range(n_states):
        for i in range(n_channels):
            for a in range(n_regressors):
                if gram[k, 0, 0] < _EMPTY:
                    updated[k, i, a] = weights[k, i, a]
                elif used[k, a]:
                    updated[k, i, a] = swept[k, a, n_regressors + i]
                    for b in range(len(shared)):
                        updated[k, i, a] -= swept[k, a, shared[b]] * common[i, b]
            for b in range(len(shared)):
                updated[k, i, shared[b]] = common[i, b]
    return updated


@kernel
def update_cholesky(
    gram: Array, weights: Array, cholesky: Array, floor: Array, pooled: bool
) -> Array:
    """Return the factors of the best covariances for the given coefficients."""
    n_states, n_channels, _ = weights.shape
    updated = cholesky.copy()
    n_groups = 1 if pooled else n_states
    for group in range(n_groups):
        covariance, n_rows = np.zeros((n_channels, n_channels)), 0.0
        for k in range(group, n_states, n_groups):
            n_rows += gram[k, 0, 0]
        if n_rows < _EMPTY:
            continue
        for k in range(group, n_states, n_groups):
            squares = scatter(gram[k], weights[k])
            for i in range(n_channels):
                for j in range(n_channels):
                    covariance[i, j] += squares[i, j] / n_rows
        factor = floored_cholesky(covariance, floor)
        for k in range(group, n_states, n_groups):
            for i in range(n_channels):
                for j in range(n_channels):
                    updated[k, i, j] = factor[i, j]
    return updated


@kernel
def ridge_penalty(ridge: Array, weights: Array, cholesky: Array) -> float:
    """Return what adding `ridge` to the Gram matrices takes from the likelihood."""
    n_states, n_channels, n_regressors = weights.shape
    total = 0.0
    for k in range(n_states):
        weight = precision(cholesky[k])
        for a in range(n_regressors):
            for i in range(n_channels):
                for j in range(n_channels):
                    product = weights[k, i, a] * weight[i, j] * weights[k, j, a]
                    total += ridge[k, a, a] * product
    return 0.5 * total
