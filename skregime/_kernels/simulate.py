"""Run a chain and its autoregressions forward."""

import math

import numpy as np

from skregime._kernels.compiler.jit import (
    Occasional,
    on_stack,
    short_loops,
    strict_subroutine,
)
from skregime._kernels.typing import Array


@strict_subroutine
def _pick(proba: Array, uniform: float) -> int:
    """Invert a distribution function, never at a value that has no probability."""
    chosen = 0
    for k in range(len(proba)):
        if proba[k] > 0:
            chosen = k
            uniform -= proba[k]
            if uniform < 0:
                break
    return chosen


@Occasional
def _draw_states(
    uniform: Array, first: Array, transitions: Array, edges: Array, out: Array
) -> None:
    short_loops()
    n_states = transitions.shape[1]
    for path in range(len(uniform)):
        age = hidden = 0
        for t in range(uniform.shape[1]):
            if t == 0:
                age = _pick(first, uniform[path, 0])
                while edges[hidden + 1] <= age:
                    hidden += 1
            elif age < edges[hidden + 1] - 1:
                age += 1
            else:
                proba = transitions[min(t, len(transitions) - 1), hidden % n_states]
                history = hidden * n_states % (len(edges) - 1)
                drawn = history + _pick(proba, uniform[path, t])
                if drawn != hidden:
                    age = edges[drawn]
                    hidden = drawn
            out[path, t] = hidden


def draw_states(
    uniform: Array, first: Array, transitions: Array, edges: Array | None = None
) -> Array:
    """Turn uniform draws ``(n_paths, n_rows)`` into paths that start from `first`.

    If `first` is over histories of states, as in `chain.logarithmic`, so is the result.
    With `edges`, it is over the ages of `chain.durations`, and the result is states.
    """
    edges = np.arange(len(first) + 1) if edges is None else edges
    hidden = np.empty(uniform.shape, np.intp)
    _draw_states(16 * uniform.size, uniform, first, transitions, edges, hidden)
    return hidden


@strict_subroutine
def linear_predictor(coef: Array, past: Array, exog: Array) -> float:
    """Apply coefficients to the constant, the lags and the regressors of one row."""
    value = coef[0]
    for a in range(len(past)):
        value += coef[1 + a] * past[a]
    for a in range(len(exog)):
        value += coef[1 + len(past) + a] * exog[a]
    return value


@Occasional
def _add_means(
    noise: Array, states: Array, weights: Array, cholesky: Array, conditions: tuple
) -> None:
    short_loops()
    lags, exog, known = conditions
    n_paths, n_rows, n_channels = noise.shape
    past = on_stack((lags.shape[1],))
    for path in range(n_paths):
        for a in range(len(past)):
            past[a] = lags[path % len(lags), a]
        for t in range(n_rows):
            k = states[path, t]
            # A channel reads the noise of earlier ones, so overwrite the last first.
            for i in range(n_channels - 1, -1, -1):
                value = linear_predictor(weights[k, i], past, exog[t])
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
    _add_means(work, noise, states, weights, cholesky, (lags, exog, known))
    return noise
