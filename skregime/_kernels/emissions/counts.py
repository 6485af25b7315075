"""Poisson, negative binomial and Bernoulli regression.

Each has the log probability ``y * eta - b(y, eta)``, plus terms without the linear
predictor ``eta``. For the first, ``b = exp(eta)``. For the others, ``b = (size + y) *
log(1 + exp(eta) / size)`` and ``log(1 + exp(eta))``. So `sizes` tells them apart: it is
infinite for Poisson's, and zero for Bernoulli's.
"""

import math

import numpy as np

from skregime._kernels.compiler.jit import kernel, on_stack
from skregime._kernels.simulate import linear_predictor
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp, fast_log

_MAX_PREDICTOR = 200.0  # keeps the exponential finite


@kernel
def to_log_mass(table: Array, values: Array, sizes: Array) -> None:
    """Turn linear predictors into the terms of the log probability that they enter."""
    for k in range(len(table)):
        size = sizes[k] or 1.0
        inverse = 1 / size
        per_count = 1.0 * (sizes[k] > 0)
        for t in range(len(values)):
            eta = min(table[k, t], _MAX_PREDICTOR)
            cumulant = fast_exp(eta)
            if inverse:
                odds = cumulant * inverse
                rounded = 1 + odds
                log_1p = fast_log(rounded) + (odds - (rounded - 1)) / rounded
                cumulant = (size + per_count * values[t]) * log_1p
            table[k, t] = values[t] * eta - cumulant


@kernel
def to_derivatives(
    table: Array, values: Array, sizes: Array, proba: Array, curvature: Array
) -> None:
    """Turn linear predictors into slopes of the log probability, times `proba`."""
    for k in range(len(table)):
        inverse = 1 / (sizes[k] or 1.0)
        per_count = 1.0 * (sizes[k] > 0)
        for t in range(len(values)):
            rate = fast_exp(min(table[k, t], _MAX_PREDICTOR))
            failure = 1 / (1 + rate * inverse)
            fitted = (1 + per_count * values[t] * inverse) * rate * failure
            table[k, t] = proba[k, t] * (values[t] - fitted)
            curvature[k, t] = proba[k, t] * fitted * failure


@kernel
def draw_counts(
    states: Array,
    weights: Array,
    sizes: Array,
    conditions: tuple[Array, Array, Array],
    max_rate: float,
    rng: np.random.Generator,
) -> Array:
    """Draw ``(n_paths, n_rows, d)`` values, as `simulate.draw_values` does.

    Earlier counts enter as log(1 + count), and yes-or-no values as they are.
    """
    lags, exog, known = conditions
    n_channels = weights.shape[1]
    values = np.empty((*states.shape, n_channels))
    past = on_stack((lags.shape[1],))
    is_binary = sizes[0, 0] == 0
    for path in range(len(states)):
        for a in range(len(past)):
            value = lags[path % len(lags), a]
            past[a] = value if is_binary else math.log1p(value)
        for t in range(states.shape[1]):
            k = states[path, t]
            for i in range(n_channels):
                eta = linear_predictor(weights[k, i], past, exog[t])
                rate = math.exp(min(eta, _MAX_PREDICTOR))
                if t < len(known) and not math.isnan(known[t, i]):
                    values[path, t, i] = known[t, i]
                elif is_binary:
                    values[path, t, i] = rng.random() * (1 + rate) < rate
                else:
                    if sizes[k, i] < np.inf:
                        rate *= rng.standard_gamma(sizes[k, i]) / sizes[k, i]
                    values[path, t, i] = min(rng.poisson(min(rate, max_rate)), max_rate)
            for a in range(len(past) - 1, n_channels - 1, -1):
                past[a] = past[a - n_channels]
            for a in range(min(len(past), n_channels)):
                value = values[path, t, a]
                past[a] = value if is_binary else math.log1p(value)
    return values
