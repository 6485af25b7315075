"""The fast Viterbi algorithm, for a chain with one matrix and no histories.

The forward pass overwrites each log density with the best score of a path that ends
there. It stores no back pointers: the backward pass works out those of the best path.
"""

from collections.abc import Sized

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops
from skregime._kernels.compiler.lanes import (
    WIDTH,
    add_up,
    full,
    group_width,
    load,
    load_group,
    maximum,
    store_group,
    unroll,
)
from skregime._kernels.typing import Array

# Scores beyond this size are shifted back to zero, so that they keep their precision.
_SHIFT_ABOVE = 1e3

# Scores this close are compared one by one, so that a tie goes to the lower state.
_TIE = 1e-9


@in_place
def _score(
    table: Array, bounds: Array, log_initial: Array, log_moves: Array, states: Sized
) -> None:
    short_loops(states)
    n_states = len(states) if len(states) else len(table)
    width = group_width(states)
    size = (n_states + width - 1) // width * width
    step = on_stack((n_states, size))
    best, scores = on_stack((1, size)), on_stack((n_states,))
    for k in range(n_states):
        for j in range(size):
            step[k, j] = log_moves[k, j] if j < n_states else 0.0
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            best[0, k] = log_initial[k]
        for t in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            largest = -np.inf
            for k in range(n_states):
                table[k, t] = scores[k] = table[k, t] + best[0, k]
                largest = maximum(scores[k], largest)
            if abs(largest) > _SHIFT_ABOVE:
                for k in range(n_states):
                    table[k, t] = scores[k] = scores[k] - largest
            for j in range(0, size, width):
                entry = scores[0] + load_group(step, 0, j, states)
                for k in range(1, n_states):
                    entry = maximum(scores[k] + load_group(step, k, j, states), entry)
                store_group(best, 0, j, states, entry)


@in_place
def _trace_back(table: Array, bounds: Array, log_moves: Array, path: Array) -> None:
    short_loops()
    for s in range(len(bounds) - 1):
        stop = bounds[s + 1]
        state = np.uint64(0)
        while stop > bounds[s]:
            first = max(stop - WIDTH, bounds[s])
            may_switch = True
            # Switches are rare, so test eight rows at once for any that may have one.
            if first + WIDTH == stop < bounds[s + 1]:
                log_stay = log_moves[state, state] - _TIE
                staying = load(table, state, first, WIDTH) + log_stay
                excess = full(0.0)
                for k in range(len(table)):
                    if k != np.intp(state):
                        switching = load(table, k, first, WIDTH) + log_moves[k, state]
                        excess += maximum(full(0.0), switching - staying)
                may_switch = add_up(excess) != 0
            for row in range(stop - 1, first - 1, -1):
                t = np.uint64(row)
                after = state
                largest = -np.inf
                for k in range(len(table) if may_switch else 0):
                    move = log_moves[k, after] if row + 1 < bounds[s + 1] else 0.0
                    if table[k, t] + move > largest:
                        largest, state = table[k, t] + move, np.uint64(k)
                path[t] = state
            stop = first


def decode(table: Array, bounds: Array, log_initial: Array, log_moves: Array) -> Array:
    """Return the most probable path, given log densities, which are overwritten."""
    _score(table, bounds, log_initial, log_moves, unroll(*table.shape))
    path = np.empty(table.shape[1], np.intp)
    _trace_back(table, bounds, log_moves, path)
    return path
