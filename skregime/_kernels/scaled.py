"""The fast forward-backward pass, on probabilities rather than their logarithms.

One array is overwritten three times: log densities become densities, then filtered
and then smoothed probabilities. The pass gives up where underflow would make it
inexact, and the recursions in `chain` take over.
"""

import math
from collections.abc import Sized

import numpy as np

from skregime._kernels.jit import BLOCK, kernel, on_stack, reduction
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp, fast_sum

# A density under exp(-400) of the row's best is dropped. That cannot matter while
# every state keeps _LEAST_SHARE of the prediction.
_LEAST_SHARE = 1e-70
_RESCALE_BELOW = 1e-30

# A version with the loops over states unrolled takes about a second to compile for each
# count of states. On fewer rows than this it would save little beside Python's share.
_MAX_UNROLLED = 8
_LEAST_UNROLLED_ROWS = 500


@kernel
def _exponentiate(table: Array, bounds: Array, initial: Array) -> float:
    """Turn log densities into shares of each row's largest; sum those largest.

    The first row of each sequence takes in the `initial` probabilities.
    """
    n_states, n_rows = table.shape
    for k in range(n_states):
        log_initial = np.log(initial[k])
        for s in range(len(bounds) - 1):
            table[k, bounds[s]] += log_initial
    total = 0.0
    largest, spare = on_stack((BLOCK,)), on_stack((BLOCK,))
    for start in range(0, n_rows, BLOCK):
        # Unsigned positions spare the test for a negative index.
        first, size = np.uint64(start), np.uint64(min(BLOCK, n_rows - start))
        for k in range(n_states):
            for t in range(size):
                value = table[k, first + t]
                spare[t] = value if k == 0 or value > largest[t] else largest[t]
            largest, spare = spare, largest  # in place would need slow masked stores
        half = size >> np.uint64(1)
        for k in range(n_states):
            for t in range(half):  # two at a time, so that one fills the other's waits
                low = table[k, first + t] - largest[t]
                high = table[k, first + half + t] - largest[half + t]
                table[k, first + t] = fast_exp(low)
                table[k, first + half + t] = fast_exp(high)
            if size > half + half:
                last = half + half
                table[k, first + last] = fast_exp(
                    table[k, first + last] - largest[last]
                )
        total += fast_sum(largest[:size])
    return total


def _forward(table: Array, bounds: Array, transition: Array, states: Sized) -> float:
    """Filter, each row up to a factor; return the log-likelihood, or NaN if unsafe.

    Of `states`, only the length is used.
    """
    n_states = len(states)
    filtered, predicted = on_stack((states,)), on_stack((states,))
    into = on_stack((states, states))
    for k in range(n_states):
        for j in range(n_states):
            into[j, k] = transition[k, j]
    log_likelihood = 0.0
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            predicted[k] = 1.0  # the first densities hold the initial probabilities
        total = 1.0
        for t in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            least = total * _LEAST_SHARE
            total = -0.0
            for k in range(n_states):
                if predicted[k] < least:
                    return np.nan
                filtered[k] = predicted[k] * table[k, t]
                total += filtered[k]
            if total < _RESCALE_BELOW:
                log_likelihood += np.log(total)
                for k in range(n_states):
                    filtered[k] /= total
                total = 1.0
            for j in range(n_states):
                inflow = -0.0
                for k in range(n_states):
                    inflow += filtered[k] * into[j, k]
                predicted[j], table[j, t] = inflow, filtered[j]
        log_likelihood += np.log(total)
    return log_likelihood


def _backward(
    table: Array,
    bounds: Array,
    transition: Array,
    states: Sized,
    moves: Array,
    first: Array,
) -> None:
    """Smooth, and fill in the expected counts of moves and of first states."""
    n_states = len(states)
    filtered, smoothed = on_stack((states,)), on_stack((states,))
    ratio, into = on_stack((states,)), on_stack((states, states))
    step, pairs = on_stack((states, states)), on_stack((states, states))
    for k in range(n_states):
        for j in range(n_states):
            step[k, j] = into[j, k] = transition[k, j]
            pairs[k, j] = 0.0
    for s in range(len(bounds) - 1):
        last = bounds[s + 1] - 1
        total = 0.0
        for k in range(n_states):
            total += table[k, last]
        for k in range(n_states):
            smoothed[k] = table[k, last] / total
            table[k, last] = smoothed[k]
        for row in range(last - 1, bounds[s] - 1, -1):
            t = np.uint64(row)
            for k in range(n_states):
                filtered[k] = table[k, t]
            for j in range(n_states):
                inflow = -0.0
                for k in range(n_states):
                    inflow += filtered[k] * into[j, k]
                # The reciprocal does not wait for the row after; a division would.
                ratio[j] = smoothed[j] * (1.0 / inflow)
            for k in range(n_states):
                total = -0.0
                for j in range(n_states):
                    total += step[k, j] * ratio[j]
                    pairs[k, j] += filtered[k] * ratio[j]
                table[k, t] = smoothed[k] = filtered[k] * total
        for k in range(n_states):
            first[k] += smoothed[k]
    for k in range(n_states):
        for j in range(n_states):
            moves[k, j] = pairs[k, j] * step[k, j]


# Sums in any order let long loops over states vectorise, but slow the unrolled ones.
_UNROLLED = kernel(_forward), kernel(_backward)
_GENERAL = reduction(_forward), reduction(_backward)


def forward_backward(
    table: Array, bounds: Array, initial: Array, transition: Array
) -> tuple[float, Array, Array]:
    """Turn log densities into smoothed probabilities, in place.

    Returns the log-likelihood and the expected counts of moves and of first states.
    The log-likelihood is NaN, and the rest meaningless, if the pass gave up.
    """
    n_states, n_rows = table.shape
    # A tuple's length is part of its type, so Numba compiles one version per count.
    is_unrolled = n_states <= _MAX_UNROLLED and n_rows >= _LEAST_UNROLLED_ROWS
    states = (0,) * n_states if is_unrolled else initial
    forward, backward = _UNROLLED if is_unrolled else _GENERAL
    moves, first = np.zeros(transition.shape), np.zeros(len(initial))
    log_likelihood = _exponentiate(table, bounds, initial)
    log_likelihood += forward(table, bounds, transition, states)
    if not math.isnan(log_likelihood):
        backward(table, bounds, transition, states, moves, first)
    return log_likelihood, moves, first
