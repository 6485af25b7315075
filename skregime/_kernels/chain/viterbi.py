"""The fast Viterbi algorithm, for a chain with one matrix and no histories.

The way forward overwrites each log density with the best score of a path that ends
there. Which state came before is found only along the best path, on the way back.
"""

from collections.abc import Sized

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops
from skregime._kernels.compiler.lanes import (
    FEW_STATES,
    WIDTH,
    add_up,
    full,
    load,
    maximum,
    pad,
    store,
    unroll,
)
from skregime._kernels.typing import Array

# Scores are moved back to zero from this size, so that they keep their digits.
_SHIFT_ABOVE = 1e3

# Scores this close are compared one by one, so that a tie goes to the lower state.
_TIE = 1e-9


@in_place
def _score_few(
    table: Array, bounds: Array, log_initial: Array, log_moves: Array, states: Sized
) -> None:
    n_states = len(states)
    scores, best = on_stack((states,)), on_stack((states,))
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            best[k] = log_initial[k]
        for t in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            largest = -np.inf
            for k in range(n_states):
                table[k, t] = scores[k] = table[k, t] + best[k]
                largest = scores[k] if scores[k] > largest else largest
            if abs(largest) > _SHIFT_ABOVE:
                for k in range(n_states):
                    table[k, t] = scores[k] = scores[k] - largest
            for j in range(n_states):
                best[j] = scores[0] + log_moves[0, j]
                for k in range(1, n_states):
                    score = scores[k] + log_moves[k, j]
                    best[j] = score if score > best[j] else best[j]


@in_place
def _score(
    table: Array, bounds: Array, log_initial: Array, log_moves: Array, states: Sized
) -> None:
    short_loops(states)
    n_states = len(states) if len(states) else len(table)
    size = (n_states + WIDTH - 1) // WIDTH * WIDTH
    step, best = on_stack((n_states, size)), on_stack((1, size))
    pad(log_moves, step)
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            best[0, k] = log_initial[k]
        for t in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            largest = -np.inf
            for k in range(n_states):
                table[k, t] = score = table[k, t] + best[0, k]
                largest = score if score > largest else largest
            if abs(largest) > _SHIFT_ABOVE:
                for k in range(n_states):
                    table[k, t] -= largest
            for j in range(0, size, WIDTH):
                scores = table[0, t] + load(step, 0, j, WIDTH)
                for k in range(1, n_states):
                    scores = maximum(table[k, t] + load(step, k, j, WIDTH), scores)
                store(best, 0, j, WIDTH, scores)


@in_place
def _trace_back(table: Array, bounds: Array, log_moves: Array, path: Array) -> None:
    short_loops()
    for s in range(len(bounds) - 1):
        stop, state = bounds[s + 1], np.uint64(0)
        while stop > bounds[s]:
            first, lead = max(stop - WIDTH, bounds[s]), 1.0
            # Most rows just stay, which can be seen of several at once.
            if first + WIDTH == stop < bounds[s + 1]:
                own = load(table, state, first, WIDTH) + (
                    log_moves[state, state] - _TIE
                )
                leads = full(0.0)
                for k in range(len(table)):
                    if k != np.intp(state):
                        rival = load(table, k, first, WIDTH) + log_moves[k, state]
                        leads += maximum(full(0.0), rival - own)
                lead = add_up(leads)
            for row in range(stop - 1, first - 1, -1):
                t, after, largest = np.uint64(row), state, -np.inf
                for k in range(len(table) if lead != 0 else 0):
                    move = log_moves[k, after] if row + 1 < bounds[s + 1] else 0.0
                    if table[k, t] + move > largest:
                        largest, state = table[k, t] + move, np.uint64(k)
                path[t] = state
            stop = first


def decode(table: Array, bounds: Array, log_initial: Array, log_moves: Array) -> Array:
    """Return the most probable path, given log densities, which are overwritten."""
    states, path = unroll(*table.shape), np.empty(table.shape[1], np.intp)
    score = _score_few if len(states) in FEW_STATES else _score
    score(table, bounds, log_initial, log_moves, states)
    _trace_back(table, bounds, log_moves, path)
    return path
