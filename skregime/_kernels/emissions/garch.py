"""The GJR-GARCH recursion, run separately on the residuals of each state.

A row of `coef` holds omega, alpha, gamma and beta. The next variance is
``omega + (alpha + gamma * (e < 0)) * e**2 + beta * h``. In a gap the squared residual
is replaced by its expectation, h, of which half comes from negative residuals.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, subroutine
from skregime._kernels.typing import Array


@subroutine
def _next_variance(coef: Array, k: int, variance: float, residual: float) -> float:
    reaction = coef[k, 1] + (coef[k, 2] if residual < 0 else 0.0)
    return coef[k, 0] + reaction * residual**2 + coef[k, 3] * variance


@kernel
def filter_variances(
    columns: Array,
    bounds: Array,
    weights: Array,
    coef: Array,
    first: Array,
    residuals: Array,
    variances: Array,
    following: Array,
) -> None:
    """Write each row's residual and variance in each state, and the variance after."""
    n_rows = columns.shape[1]
    for k in range(len(coef)):
        errors = residuals[k]
        for t in range(n_rows):
            errors[t] = columns[-1, t]
        for a in range(weights.shape[1]):
            for t in range(n_rows):
                errors[t] -= weights[k, a] * columns[a, t]
        persistence = coef[k, 1] + coef[k, 2] / 2 + coef[k, 3]
        variance = first[k]
        for s in range(len(bounds) - 1):
            variance = first[k]
            for t in range(bounds[s], bounds[s + 1]):
                variances[k, t] = variance
                if columns[0, t]:
                    variance = _next_variance(coef, k, variance, errors[t])
                else:
                    variance = coef[k, 0] + persistence * variance
        following[k] = variance


@kernel
def backpropagate(
    observed: Array,
    bounds: Array,
    coef: Array,
    residuals: Array,
    variances: Array,
    by_residual: Array,
    by_variance: Array,
    by_coef: Array,
) -> None:
    """Carry a gradient back through the recursion, in reverse-mode differentiation.

    `by_residual` and `by_variance` hold each row's direct derivatives. The indirect
    ones are added to the first. `by_coef` gets the derivatives by `coef` and, in its
    last column, by the first variance.
    """
    for k in range(len(coef)):
        _, alpha, gamma, beta = coef[k]
        for s in range(len(bounds) - 1):
            later = 0.0  # the derivative by the next row's variance
            for t in range(bounds[s + 1] - 1, bounds[s] - 1, -1):
                residual, variance = residuals[k, t], variances[k, t]
                square = residual**2 if observed[t] else variance
                negative = 1.0 * (residual < 0) if observed[t] else 0.5
                kept = beta if observed[t] else alpha + gamma / 2 + beta
                by_coef[k, 0] += later
                by_coef[k, 1] += later * square
                by_coef[k, 2] += later * square * negative
                by_coef[k, 3] += later * variance
                by_residual[k, t] += later * 2 * (alpha + gamma * negative) * residual
                later = by_variance[k, t] + kept * later
            by_coef[k, 4] += later


@kernel
def run_paths(
    noise: Array,
    states: Array,
    lags: Array,
    levels: Array,
    ar_coef: Array,
    coef: Array,
    first: Array,
    values: Array,
    variances: Array,
) -> None:
    """Draw the `values` that are NaN, and write the variance in each row's state.

    `levels` is the part of each state's mean, by row, that does not come from lags.
    """
    n_paths, n_rows = states.shape
    n_states, order = ar_coef.shape
    means, h = np.empty(n_states), np.empty(n_states)
    for path in range(n_paths):
        for k in range(n_states):
            h[k] = first[k]
        for t in range(n_rows):
            for k in range(n_states):
                means[k] = levels[t, k]
                for lag in range(order):
                    past = t - lag - 1
                    value = values[path, past] if past >= 0 else lags[-past - 1]
                    means[k] += ar_coef[k, lag] * value
            state = states[path, t]
            variances[path, t] = h[state]
            if np.isnan(values[path, t]):
                values[path, t] = means[state] + np.sqrt(h[state]) * noise[path, t]
            for k in range(n_states):
                h[k] = _next_variance(coef, k, h[k], values[path, t] - means[k])
