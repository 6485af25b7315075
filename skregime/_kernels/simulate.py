"""Run a chain and its autoregressions forward."""

import math

import numpy as np

from skregime._kernels.compiler.jit import Occasional, on_stack, short_loops
from skregime._kernels.typing import Array


@Occasional
def _draw_states(uniform: Array, first: Array, transitions: Array, out: Array) -> None:
    short_loops()
    n_states = transitions.shape[1]
    for path in range(len(uniform)):
        older, proba = 0, first
        for t in range(uniform.shape[1]):
            if t > 0:
                older = out[path, t - 1] * n_states % len(first)
                step = min(t, len(transitions) - 1)
                proba = transitions[step, out[path, t - 1] % n_states]
            rest = uniform[path, t]
            for k in range(len(proba)):
                if proba[k] > 0:  # rounding must never pick a forbidden move
                    out[path, t], rest = older + k, rest - proba[k]
                    if rest < 0:
                        break


def draw_states(uniform: Array, first: Array, transitions: Array) -> Array:
    """Turn uniform draws ``(n_paths, n_rows)`` into paths that start from `first`.

    If `first` is over histories of states, as in `chain`, so is the result.
    """
    hidden = np.zeros(uniform.shape, np.intp)
    _draw_states(16 * uniform.size, uniform, first, transitions, hidden)
    return hidden


@Occasional
def _add_means(
    noise: Array,
    states: Array,
    weights: Array,
    cholesky: Array,
    lags: Array,
    exog: Array,
    known: Array,
) -> None:
    short_loops()
    n_paths, n_rows, n_channels = noise.shape
    past = on_stack((lags.shape[1],))
    for path in range(n_paths):
        for a in range(len(past)):
            past[a] = lags[path % len(lags), a]
        for t in range(n_rows):
            k = states[path, t]
            for i in range(n_channels - 1, -1, -1):  # each needs the noise before it
                value = weights[k, i, 0]
                for a in range(len(past)):
                    value += weights[k, i, 1 + a] * past[a]
                for a in range(exog.shape[1]):
                    value += weights[k, i, 1 + len(past) + a] * exog[t, a]
                for j in range(i + 1):
                    value += cholesky[k, i, j] * noise[path, t, j]
                if t < len(known) and not math.isnan(known[t, i]):
                    value = known[t, i]
                noise[path, t, i] = value
            for a in range(len(past) - 1, -1, -1):
                past[a] = noise[path, t, a] if a < n_channels else past[a - n_channels]


def draw_values(
    noise: Array,
    states: Array,
    weights: Array,
    cholesky: Array,
    lags: Array,
    exog: Array,
    known: Array,
) -> Array:
    """Turn standardised draws ``(n_paths, n_rows, d)`` into series, in place.

    `lags` has a row for each path or one for all, with the latest values first. Entries
    of `known` that are not NaN replace the draws of the first rows.
    """
    work = 12 * noise.size * (weights.shape[2] + noise.shape[2])
    _add_means(work, noise, states, weights, cholesky, lags, exog, known)
    return noise
