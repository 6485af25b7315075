"""The fast forward-backward pass, on probabilities rather than their logarithms.

One array is overwritten three times: log densities become densities, then filtered
and then smoothed probabilities. The pass gives up where underflow would make it
inexact, and the recursions in `logarithmic` take over.
"""

import math
from collections.abc import Sized

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops
from skregime._kernels.compiler.lanes import (
    WIDTH,
    add_up,
    full,
    group_width,
    load,
    load_column,
    load_group,
    maximum,
    store,
    store_group,
    unroll,
    zero_group,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp

# A density below exp(-400) times the row's largest becomes zero. That cannot change a
# result while every state's predicted probability is at least this.
_MIN_PREDICTED = 1e-70
_RESCALE_BELOW = 1e-30

NO_ROWS = np.empty(0)


@in_place
def exponentiate(table: Array, bounds: Array, initial: Array, shifts: Array) -> float:
    """Exponentiate log densities, less each row's largest; return the sum of those.

    The first row of each sequence is multiplied by the `initial` probabilities.
    `shifts` is ``(1, n_rows)`` to receive what was subtracted, or else empty.
    """
    short_loops()
    n_states, n_rows = table.shape
    for k in range(n_states):
        log_initial = np.log(initial[k])
        for s in range(len(bounds) - 1):
            table[k, bounds[s]] += log_initial
    total = full(0.0)
    for t in range(0, n_rows, WIDTH):
        count = n_rows - t
        largest = full(-np.inf)
        for k in range(n_states):
            largest = maximum(load(table, k, t, count), largest)
        for k in range(n_states):
            store(table, k, t, count, fast_exp(load(table, k, t, count) - largest))
        if len(shifts):
            store(shifts, 0, t, count, largest)
        total += largest
    return add_up(total)


@in_place
def forward(
    table: Array, bounds: Array, transition: Array, evidence: Array, states: Sized
) -> float:
    """Filter, without normalising; return the log-likelihood, or NaN on underflow.

    `evidence` gets each row's density given the earlier rows, unless it is empty.
    `states` is a result of `unroll`.
    """
    short_loops(states)
    n_states = len(states) if len(states) else len(table)
    width = group_width(states)
    size = (n_states + width - 1) // width * width
    step = on_stack((n_states, size))
    predicted, filtered = on_stack((1, size)), on_stack((n_states,))
    for k in range(n_states):
        for j in range(size):
            step[k, j] = transition[k, j] if j < n_states else 0.0
    log_likelihood = 0.0
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            predicted[0, k] = 1.0  # the first densities hold the initial probabilities
        total = 1.0
        for t in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            previous_total = total
            total = -0.0  # unlike 0.0, this lets the compiler drop the first addition
            for k in range(n_states):
                if predicted[0, k] < previous_total * _MIN_PREDICTED:
                    return np.nan
                table[k, t] = filtered[k] = predicted[0, k] * table[k, t]
                total += filtered[k]
            if len(evidence):
                evidence[t] = total / previous_total
            if total < _RESCALE_BELOW:
                log_likelihood += np.log(total)
                for k in range(n_states):
                    table[k, t] = filtered[k] = filtered[k] / total
                total = 1.0
            for j in range(0, size, width):
                inflow = filtered[0] * load_group(step, 0, j, states)
                for k in range(1, n_states):
                    inflow += filtered[k] * load_group(step, k, j, states)
                store_group(predicted, 0, j, states, inflow)
        log_likelihood += np.log(total)
    return log_likelihood


@in_place
def backward(
    table: Array,
    bounds: Array,
    transition: Array,
    moves: Array,
    first: Array,
    states: Sized,
) -> None:
    """Smooth, and fill in the expected counts of moves and of first states."""
    short_loops(states)
    n_states = len(states) if len(states) else len(table)
    width = group_width(states)
    size = (n_states + width - 1) // width * width
    step, transposed = on_stack((n_states, size)), on_stack((n_states, size))
    smoothed, ratio = on_stack((1, size)), on_stack((1, size))
    pairs = on_stack((n_states, size))
    for k in range(n_states):
        first[k] = 0.0
        for j in range(size):
            step[k, j] = transition[k, j] if j < n_states else 1.0
            transposed[k, j] = transition[j, k] if j < n_states else 0.0
            pairs[k, j] = smoothed[0, j] = 0.0
    for s in range(len(bounds) - 1):
        last = np.uint64(bounds[s + 1] - 1)
        total = 0.0
        for k in range(n_states):
            total += table[k, last]
        for k in range(n_states):
            table[k, last] = smoothed[0, k] = table[k, last] / total
        for row in range(bounds[s + 1] - 2, bounds[s] - 1, -1):
            t = np.uint64(row)
            for j in range(0, size, width):
                inflow = table[0, t] * load_group(step, 0, j, states)
                for k in range(1, n_states):
                    inflow += table[k, t] * load_group(step, k, j, states)
                # Unlike a quotient, the reciprocal need not wait for the next row.
                quotient = load_group(smoothed, 0, j, states) * (1.0 / inflow)
                store_group(ratio, 0, j, states, quotient)
            for k in range(0, size, width):
                filtered = load_column(table, k, t, states)
                outflow = zero_group(states)
                for j in range(n_states):
                    outflow += ratio[0, j] * load_group(transposed, j, k, states)
                    flow = load_group(pairs, j, k, states) + ratio[0, j] * filtered
                    store_group(pairs, j, k, states, flow)
                store_group(smoothed, 0, k, states, filtered * outflow)
            for k in range(n_states):
                table[k, t] = smoothed[0, k]
        for k in range(n_states):
            first[k] += smoothed[0, k]
    for k in range(n_states):
        for j in range(n_states):
            moves[k, j] = pairs[j, k] * step[k, j]


@in_place
def normalise_columns(table: Array, out: Array) -> None:
    """Write the columns of a table divided by their sums; `out` may be `table`."""
    short_loops()
    for t in range(0, table.shape[1], WIDTH):
        count = table.shape[1] - t
        total = full(0.0)
        for k in range(len(table)):
            total += load(table, k, t, count)
        for k in range(len(table)):
            store(out, k, t, count, load(table, k, t, count) / total)


class Passes:
    """The passes over a table of log densities, which they overwrite."""

    def __init__(self, table: Array, bounds: Array) -> None:
        n_states, n_rows = table.shape
        self.table = table
        self.moves = np.empty((n_states, n_states))
        self.first = np.empty(n_states)
        self._bounds = bounds
        self._states = unroll(n_states, n_rows)

    def forward(self, initial: Array, transition: Array) -> float:
        """Filter without normalising; return the log-likelihood, NaN on underflow."""
        table, bounds = self.table, self._bounds
        shift = exponentiate(table, bounds, initial, table[:0])
        return shift + forward(table, bounds, transition, NO_ROWS, self._states)

    def filter(self, initial: Array, transition: Array) -> Array | None:
        """Filter; return each row's log evidence, or None on underflow."""
        table, bounds = self.table, self._bounds
        shifts, evidence = np.empty(table.shape[1]), np.empty(table.shape[1])
        exponentiate(table, bounds, initial, shifts[None])
        if math.isnan(forward(table, bounds, transition, evidence, self._states)):
            return None
        shifts += np.log(evidence, out=evidence)
        table /= table.sum(axis=0, out=evidence)
        return shifts

    def smooth(self, initial: Array, transition: Array) -> float:
        """Smooth, fill in `moves` and `first`, and return what `forward` does."""
        if not math.isnan(log_likelihood := self.forward(initial, transition)):
            counts = self.moves, self.first
            backward(self.table, self._bounds, transition, *counts, self._states)
        return log_likelihood
