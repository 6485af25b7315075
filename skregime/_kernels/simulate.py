"""Run a chain and its autoregressions forward."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import kernel


@kernel
def draw_states(uniform: Array, first: Array, transitions: Array) -> Array:
    """Turn uniform draws ``(n_paths, n_rows)`` into paths that start from `first`."""
    states = np.empty(uniform.shape, np.intp)
    for path in range(len(uniform)):
        state = 0
        for t in range(uniform.shape[1]):
            step, before, rest = min(t, len(transitions) - 1), state, uniform[path, t]
            for k in range(len(first)):
                proba = first[k] if t == 0 else transitions[step, before, k]
                if proba > 0:  # rounding must never pick a forbidden move
                    state, rest = k, rest - proba
                    if rest < 0:
                        break
            states[path, t] = state
    return states


@kernel
def draw_values(
    noise: Array,
    states: Array,
    weights: Array,
    cholesky: Array,
    lags: Array,
    exog: Array,
    known: Array,
) -> Array:
    """Turn standard normal draws ``(n_paths, n_rows, d)`` into series.

    `lags` is flat, with the latest row first. Entries of `known` that are not NaN
    replace the draws of the first rows.
    """
    n_paths, n_rows, n_channels = noise.shape
    values = np.empty(noise.shape)
    for path in range(n_paths):
        past = lags.copy()
        for t in range(n_rows):
            k = states[path, t]
            for i in range(n_channels):
                value = weights[k, i, 0]
                for a in range(len(past)):
                    value += weights[k, i, 1 + a] * past[a]
                for a in range(exog.shape[1]):
                    value += weights[k, i, 1 + len(past) + a] * exog[t, a]
                for j in range(i + 1):
                    value += cholesky[k, i, j] * noise[path, t, j]
                if t < len(known) and not np.isnan(known[t, i]):
                    value = known[t, i]
                values[path, t, i] = value
            for a in range(len(past) - 1, -1, -1):
                past[a] = values[path, t, a] if a < n_channels else past[a - n_channels]
    return values
