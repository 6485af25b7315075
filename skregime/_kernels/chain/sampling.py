"""Paths from the posterior, by forward filtering and backward sampling.

The tables are the results of a filter. Each row of `uniform` becomes a row of `paths`.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, subroutine
from skregime._kernels.typing import Array


@subroutine
def pick(log_weights: Array, uniform: float) -> int:
    """Draw in proportion to some weights, and never where the weight is zero."""
    largest = -np.inf
    for value in log_weights:
        largest = max(largest, value)
    total = 0.0
    for value in log_weights:
        total += np.exp(value - largest)
    left = uniform * total
    chosen = 0
    for i in range(len(log_weights)):
        if left >= 0 and log_weights[i] > -np.inf:
            chosen = i
            left -= np.exp(log_weights[i] - largest)
    return chosen


@kernel
def sample_histories(
    log_filtered: Array, bounds: Array, log_moves: Array, uniform: Array, paths: Array
) -> None:
    """Draw paths of states, from a table over histories as in `logarithmic`."""
    n_hidden, n_states = len(log_filtered), log_moves.shape[1]
    last, weights = np.empty(n_hidden), np.empty(n_states)
    n_later = n_hidden // n_states  # the histories that share an oldest state
    for p in range(len(paths)):
        for s in range(len(bounds) - 1):
            for hidden in range(n_hidden):
                last[hidden] = log_filtered[hidden, bounds[s + 1] - 1]
            hidden = pick(last, uniform[p, bounds[s]])
            for t in range(bounds[s + 1] - 1, bounds[s], -1):
                state = paths[p, t] = hidden % n_states
                moves = log_moves[min(t, len(log_moves) - 1)]
                for oldest in range(n_states):
                    before = oldest * n_later + hidden // n_states
                    weights[oldest] = log_filtered[before, t - 1]
                    weights[oldest] += moves[before % n_states, state]
                hidden = pick(weights, uniform[p, t]) * n_later + hidden // n_states
            paths[p, bounds[s]] = hidden % n_states


@kernel
def sample_stays(
    filtered: Array,
    saved: Array,
    bounds: Array,
    log_moves: Array,
    minimum: Array,
    uniform: Array,
    paths: Array,
) -> None:
    """Draw paths whose stays have a minimum duration, after `durations.filter_rows`."""
    n_states = len(filtered)
    log_mature, just_matured, entered = saved[0], saved[1], saved[2]
    weights = np.empty(n_states)
    for p in range(len(paths)):
        for s in range(len(bounds) - 1):
            first, t = bounds[s], bounds[s + 1] - 1
            # One draw gives the last state, and then the row at which its stay began.
            left = uniform[p, first]
            state = 0
            for k in range(n_states):
                if left >= 0 and filtered[k, t] > 0:
                    state = k
                    left -= filtered[k, t]
            left += filtered[state, t] - np.exp(log_mature[t, state])
            is_mature = left < 0
            begun = t
            while not is_mature and begun > max(first, t + 2 - minimum[state]):
                if (left := left - entered[begun, state]) < 0:
                    break
                begun -= 1
            while t >= first:
                draw = uniform[p, t]
                if is_mature:
                    while t > first and uniform[p, t] >= just_matured[t, state]:
                        paths[p, t] = state
                        t -= 1
                    begun = max(t + 1 - minimum[state], first)
                    # What is left of the draw that ended the stay is uniform again.
                    draw = uniform[p, t] / just_matured[t, state]
                paths[p, begun : t + 1].fill(state)
                t = begun - 1
                if t >= first:
                    moves = log_moves[min(begun, len(log_moves) - 1)]
                    for k in range(n_states):
                        weights[k] = log_mature[t, k] + moves[k, state]
                    weights[state] = -np.inf
                    state = pick(weights, draw)
                    is_mature = True
