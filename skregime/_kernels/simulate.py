"""Run a chain and its autoregressions forward."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import kernel


@kernel
def _pick(proba: Array, uniform: float) -> int:
    picked = 0
    for k in range(len(proba)):
        if proba[k] > 0:  # rounding must never pick a forbidden move
            picked, uniform = k, uniform - proba[k]
            if uniform < 0:
                break
    return picked


@kernel
def draw_states(uniform: Array, first: Array, transitions: Array) -> Array:
    """Turn uniform draws ``(n_paths, n_rows)`` into paths that start from `first`.

    If `first` is over histories of states, as in `chain`, so is the result.
    """
    hidden, n_states = np.empty(uniform.shape, np.intp), transitions.shape[1]
    for path in range(len(uniform)):
        hidden[path, 0] = _pick(first, uniform[path, 0])
        for t in range(1, uniform.shape[1]):
            before = hidden[path, t - 1]
            moves = transitions[min(t, len(transitions) - 1), before % n_states]
            hidden[path, t] = before * n_states % len(first) + _pick(
                moves, uniform[path, t]
            )
    return hidden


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
