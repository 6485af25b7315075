"""The fast forward-backward pass, on probabilities rather than their logarithms.

One array is overwritten three times: log densities become densities, then filtered
and then smoothed probabilities. The pass gives up where underflow would make it
inexact, and the recursions in `chain` take over.
"""

from collections.abc import Sized
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, overload

from skregime._core.typing import Array
from skregime._kernels.jit import BLOCK, kernel
from skregime._kernels.vector import fast_exp, fast_sum

# A density under exp(-400) of the row's best is dropped. That cannot matter while
# every state keeps _LEAST_SHARE of the prediction.
_LEAST_SHARE = 1e-70
_RESCALE_BELOW = 1e-30

_MAX_UNROLLED = 8


def state_range(n_states: int) -> Sized:
    """Return a value of length `n_states`, to pass as `states`.

    A tuple's length is part of its type, so Numba compiles one version per small
    count, with the loops over states unrolled.
    """
    return (0,) * n_states if n_states <= _MAX_UNROLLED else np.empty(n_states)


def _scratch(states: Sized) -> Array:
    """Return an uninitialised square matrix with one row per state."""
    return np.empty((len(states), len(states)))


@intrinsic
def _allocate_on_stack(typing_context: Any, states: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = context.get_data_type(numba.float64)
        return cgutils.alloca_once(builder, double, size=len(states) ** 2)

    return numba.types.CPointer(numba.float64)(states), generate


@overload(_scratch, inline="always")
def _compile_scratch(states):  # type: ignore[no-untyped-def]
    # Stack memory of a known size ends up in registers.
    if isinstance(states, numba.types.UniTuple):
        return lambda states: numba.carray(
            _allocate_on_stack(states), (len(states), len(states))
        )
    return lambda states: np.empty((len(states), len(states)))


@kernel
def _exponentiate(table: Array) -> float:
    """Turn log densities into shares of each row's largest; sum those largest."""
    total = 0.0
    largest, spare = np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, table.shape[1], BLOCK):
        row = table[0, start : start + BLOCK]
        size = len(row)
        for t in range(size):
            largest[t] = row[t]
        for k in range(1, len(table)):
            row = table[k, start : start + BLOCK]
            for t in range(size):
                spare[t] = row[t] if row[t] > largest[t] else largest[t]
            largest, spare = spare, largest  # in place would need slow masked stores
        for k in range(len(table)):
            row = table[k, start : start + BLOCK]
            half = size // 2
            upper, top = row[half:], largest[half:]
            for t in range(half):  # two at a time, so that one fills the other's waits
                low, high = row[t] - largest[t], upper[t] - top[t]
                row[t], upper[t] = fast_exp(low), fast_exp(high)
            if size % 2:
                upper[half] = fast_exp(upper[half] - top[half])
        total += fast_sum(largest[:size])
    return total


@kernel
def _forward(table: Array, bounds: Array, transition: Array, states: Sized) -> float:
    """Filter, each row up to a factor; return the log-likelihood, or NaN if unsafe."""
    n_states = len(states)
    filtered, predicted = _scratch(states)[0], _scratch(states)[0]
    step = _scratch(states)
    for k in range(n_states):
        for j in range(n_states):
            step[k, j] = transition[k, j]
    log_likelihood = 0.0
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            predicted[k] = 1.0  # the first densities hold the initial probabilities
        total = 1.0
        # Unsigned positions spare the test for a negative index.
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
                predicted[j] = filtered[0] * step[0, j]
            for k in range(1, n_states):
                for j in range(n_states):
                    predicted[j] += filtered[k] * step[k, j]
            for k in range(n_states):
                table[k, t] = filtered[k]
        log_likelihood += np.log(total)
    return log_likelihood


@kernel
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
    filtered, smoothed = _scratch(states)[0], _scratch(states)[0]
    ratio, step, pairs = _scratch(states)[0], _scratch(states), _scratch(states)
    for k in range(n_states):
        for j in range(n_states):
            step[k, j], pairs[k, j] = transition[k, j], 0.0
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
                ratio[j] = filtered[0] * step[0, j]
            for k in range(1, n_states):
                for j in range(n_states):
                    ratio[j] += filtered[k] * step[k, j]
            for j in range(n_states):
                # The reciprocal does not wait for the row after; a division would.
                ratio[j] = smoothed[j] * (1.0 / ratio[j])
            for k in range(n_states):
                total = step[k, 0] * ratio[0]
                for j in range(1, n_states):
                    total += step[k, j] * ratio[j]
                smoothed[k] = filtered[k] * total
            for k in range(n_states):
                table[k, t] = smoothed[k]
                for j in range(n_states):
                    pairs[k, j] += filtered[k] * ratio[j]
        for k in range(n_states):
            first[k] += smoothed[k]
    for k in range(n_states):
        for j in range(n_states):
            moves[k, j] = pairs[k, j] * step[k, j]


@kernel
def _both_passes(
    table: Array,
    bounds: Array,
    initial: Array,
    transition: Array,
    states: Sized,
    moves: Array,
    first: Array,
) -> float:
    for k in range(len(states)):
        log_initial = np.log(initial[k])
        for s in range(len(bounds) - 1):
            table[k, bounds[s]] += log_initial
    log_likelihood = _exponentiate(table)
    log_likelihood += _forward(table, bounds, transition, states)
    if not np.isnan(log_likelihood):
        _backward(table, bounds, transition, states, moves, first)
    return log_likelihood


def forward_backward(
    table: Array, bounds: Array, initial: Array, transition: Array, states: Sized
) -> tuple[float, Array, Array]:
    """Turn log densities into smoothed probabilities, in place.

    Returns the log-likelihood and the expected counts of moves and of first states.
    The log-likelihood is NaN, and the rest meaningless, if the pass gave up.
    """
    counts = np.zeros(transition.shape), np.zeros(len(initial))
    return _both_passes(table, bounds, initial, transition, states, *counts), *counts
