"""Decoding under a minimum run length."""

import numpy as np

from skregime._kernels.compiler.jit import kernel
from skregime._kernels.typing import Array

# One row counts at most this much against a state, so that sums keep their digits.
_WORST = -1e5


@kernel
def _accumulate(table: Array) -> Array:
    n_states, n_rows = table.shape
    totals = np.zeros((n_rows + 1, n_states))
    for t in range(n_rows):
        largest = -np.inf
        for k in range(n_states):
            largest = max(largest, table[k, t])
        for k in range(n_states):
            totals[t + 1, k] = totals[t, k] + max(table[k, t] - largest, _WORST)
    return totals


@kernel
def decode_runs(
    table: Array, bounds: Array, min_size: int, switch_cost: float, n_changes: int
) -> Array:
    """Return the best path whose runs have `min_size` rows or fill their sequence.

    Each change costs `switch_cost`. If `n_changes` is not negative there are exactly
    that many, and layer m of the tables holds the paths with m changes so far.
    """
    n_states, n_rows = table.shape
    totals = _accumulate(table)
    counted = int(n_changes >= 0)
    n_layers = max(n_changes, 0) + 1
    # The two best states in which a run can end just before each row.
    leaders = np.zeros((n_layers, n_rows + 1, 2), np.int8)
    scores = np.full((2, n_rows + 1, 2), -np.inf)
    entered = np.zeros((n_layers, n_rows + 1, n_states), np.bool_)
    running = np.empty(n_states)
    for layer in range(n_layers):
        ending, source = scores[layer % 2], scores[(layer - counted) % 2]
        ending.fill(-np.inf)
        ending[0, 0] = 0.0 if layer == 0 else -np.inf
        for s in range(len(bounds) - 1):
            size = min(min_size, bounds[s + 1] - bounds[s])
            running.fill(-np.inf)
            for t in range(bounds[s] + size, bounds[s + 1] + 1):
                start = t - size
                for k in range(n_states):
                    if start == bounds[s]:
                        entry = ending[start, 0]
                    else:
                        other = int(leaders[layer - counted, start, 0] == k)
                        entry = source[start, other] - switch_cost
                    entry += totals[t, k] - totals[start, k]
                    running[k] += totals[t, k] - totals[t - 1, k]
                    if entry > running[k]:
                        running[k], entered[layer, t, k] = entry, True
                    if running[k] > ending[t, 0]:
                        ending[t, 1] = ending[t, 0]
                        leaders[layer, t, 1] = leaders[layer, t, 0]
                        ending[t, 0], leaders[layer, t, 0] = running[k], k
                    elif running[k] > ending[t, 1]:
                        ending[t, 1], leaders[layer, t, 1] = running[k], k

    path = np.empty(n_rows, np.intp)
    layer = n_layers - 1
    for s in range(len(bounds) - 2, -1, -1):
        t = bounds[s + 1]
        size = min(min_size, t - bounds[s])
        state = leaders[layer, t, 0]
        while t > bounds[s]:
            is_entry = entered[layer, t, state]
            start = t - size if is_entry else t - 1
            path[start:t].fill(state)
            t = start
            if is_entry and t > bounds[s]:
                layer -= counted
                state = leaders[layer, t, int(leaders[layer, t, 0] == state)]
    return path
