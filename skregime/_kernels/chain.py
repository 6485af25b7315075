"""Filter, smoother and decoders of a hidden Markov chain, safe from underflow.

``transitions`` is ``(1, K, K)``, or ``(n_rows, K, K)`` with the matrix that leads
into each row. ``initial`` is ``(1, K)``, or has a row per sequence.
"""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import kernel

# Below this, a sum of probabilities is redone in logarithms.
_TINY = 1e-250


@kernel
def _log_inflow(
    table: Array, row: int, transitions: Array, step: int, state: int
) -> float:
    """Return the log probability of moving from `row` into `state`."""
    total = -np.inf
    for k in range(len(table)):
        if transitions[step, k, state] > 0:
            term = table[k, row] + np.log(transitions[step, k, state])
            total = np.logaddexp(total, term)
    return total


@kernel
def log_filter(
    table: Array, bounds: Array, initial: Array, transitions: Array
) -> Array:
    """Turn log densities into log filtered probabilities, in place.

    Returns the log density of each row given the earlier ones.
    """
    n_states, n_rows = table.shape
    log_evidence = np.empty(n_rows)
    filtered = np.empty(n_states)
    for s in range(len(bounds) - 1):
        for t in range(bounds[s], bounds[s + 1]):
            step = min(t, len(transitions) - 1)
            largest = -np.inf
            for j in range(n_states):
                if t == bounds[s]:
                    table[j, t] += np.log(initial[min(s, len(initial) - 1), j])
                else:
                    inflow = 0.0
                    for k in range(n_states):
                        inflow += filtered[k] * transitions[step, k, j]
                    if inflow > _TINY:
                        table[j, t] += np.log(inflow)
                    else:
                        table[j, t] += _log_inflow(table, t - 1, transitions, step, j)
                largest = max(largest, table[j, t])
            total = 0.0
            for j in range(n_states):
                table[j, t] -= largest
                filtered[j] = np.exp(table[j, t])
                total += filtered[j]
            log_total = np.log(total)
            for j in range(n_states):
                filtered[j] /= total
                table[j, t] -= log_total
            log_evidence[t] = largest + log_total
    return log_evidence


@kernel
def smooth(table: Array, bounds: Array, transitions: Array) -> Array:
    """Turn log filtered into smoothed probabilities, in place.

    Returns the expected counts of moves, in the shape of `transitions`.
    """
    n_states = len(table)
    moves = np.zeros(transitions.shape)
    filtered, smoothed = np.empty(n_states), np.empty(n_states)
    origin = np.empty(n_states)
    for s in range(len(bounds) - 1):
        last = bounds[s + 1] - 1
        for k in range(n_states):
            table[k, last] = np.exp(table[k, last])
        for t in range(last - 1, bounds[s] - 1, -1):
            step = min(t + 1, len(transitions) - 1)
            for k in range(n_states):
                filtered[k], smoothed[k] = np.exp(table[k, t]), 0.0
            for j in range(n_states):
                if table[j, t + 1] == 0:
                    continue
                inflow = 0.0
                for k in range(n_states):
                    origin[k] = filtered[k] * transitions[step, k, j]
                    inflow += origin[k]
                if inflow <= _TINY:
                    shift, inflow = _log_inflow(table, t, transitions, step, j), 0.0
                    for k in range(n_states):
                        log_move = np.log(transitions[step, k, j])
                        origin[k] = np.exp(table[k, t] + log_move - shift)
                        inflow += origin[k]
                factor = table[j, t + 1] / inflow
                for k in range(n_states):
                    smoothed[k] += origin[k] * factor
                    moves[step, k, j] += origin[k] * factor
            for k in range(n_states):
                table[k, t] = smoothed[k]
    return moves


@kernel
def viterbi(
    table: Array, bounds: Array, log_initial: Array, log_transitions: Array
) -> Array:
    """Return the most probable path, given the log densities."""
    n_states, n_rows = table.shape
    path = np.empty(n_rows, np.intp)
    previous = np.empty((n_rows, n_states), np.int16)
    score, extended = np.empty(n_states), np.empty(n_states)
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            score[k] = log_initial[min(s, len(log_initial) - 1), k]
            score[k] += table[k, bounds[s]]
        for t in range(bounds[s] + 1, bounds[s + 1]):
            step = min(t, len(log_transitions) - 1)
            largest = -np.inf
            for j in range(n_states):
                best, origin = -np.inf, 0
                for k in range(n_states):
                    if score[k] + log_transitions[step, k, j] > best:
                        best, origin = score[k] + log_transitions[step, k, j], k
                extended[j], previous[t, j] = best + table[j, t], origin
                largest = max(largest, extended[j])
            for j in range(n_states):
                # Or one wild row would leave no digits for the rest.
                score[j] = extended[j] - largest
        state = 0
        for k in range(n_states):
            if score[k] > score[state]:
                state = k
        for t in range(bounds[s + 1] - 1, bounds[s], -1):
            path[t] = state
            state = previous[t, state]
        path[bounds[s]] = state
    return path


@kernel
def count_moves(labels: Array, bounds: Array, n_states: int) -> Array:
    """Count the moves between labels, passing over negative ones."""
    moves = np.zeros((n_states, n_states))
    for s in range(len(bounds) - 1):
        for t in range(bounds[s] + 1, bounds[s + 1]):
            if labels[t - 1] >= 0 and labels[t] >= 0:
                moves[labels[t - 1], labels[t]] += 1
    return moves


@kernel
def greedy(
    table: Array, bounds: Array, log_initial: Array, log_transitions: Array
) -> Array:
    """Return the path that takes each row's best state, given the one before."""
    path = np.zeros(table.shape[1], np.intp)
    for s in range(len(bounds) - 1):
        for t in range(bounds[s], bounds[s + 1]):
            best = -np.inf
            for k in range(len(table)):
                if t == bounds[s]:
                    prior = log_initial[min(s, len(log_initial) - 1), k]
                else:
                    step = min(t, len(log_transitions) - 1)
                    prior = log_transitions[step, path[t - 1], k]
                if prior + table[k, t] > best:
                    best, path[t] = prior + table[k, t], k
    return path
