"""The fast forward-backward pass, on probabilities rather than their logarithms.

One array is overwritten three times: log densities become densities, then filtered
and then smoothed probabilities. The pass gives up where underflow would make it
inexact, and the recursions in `chain` take over.
"""

import math
from collections.abc import Callable, Sized

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops
from skregime._kernels.compiler.lanes import (
    FEW_STATES,
    WIDTH,
    add_up,
    full,
    load,
    load_column,
    maximum,
    pad,
    store,
    unroll,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import exp_of_lanes

# A density under exp(-400) of the row's best is dropped. That cannot matter while
# every state keeps _LEAST_SHARE of the prediction.
_LEAST_SHARE = 1e-70
_RESCALE_BELOW = 1e-30

NO_ROWS = np.empty(0)


@in_place
def exponentiate(table: Array, bounds: Array, initial: Array, shifts: Array) -> float:
    """Turn log densities into shares of each row's largest; sum those largest.

    The first row of each sequence takes in the `initial` probabilities. `shifts` gets
    each row's largest in its one row, if it has one.
    """
    short_loops()
    n_states, n_rows = table.shape
    for k in range(n_states):
        log_initial = np.log(initial[k])
        for s in range(len(bounds) - 1):
            table[k, bounds[s]] += log_initial
    total = full(0.0)
    for t in range(0, n_rows, WIDTH):
        count, largest = n_rows - t, full(-np.inf)
        for k in range(n_states):
            largest = maximum(load(table, k, t, count), largest)
        for k in range(n_states):
            store(table, k, t, count, exp_of_lanes(load(table, k, t, count) - largest))
        if len(shifts):
            store(shifts, 0, t, count, largest)
        total += largest
    return add_up(total)


@in_place
def _forward_few(
    table: Array, bounds: Array, transition: Array, ratios: Array, states: Sized
) -> float:
    """Filter, each row up to a factor; return the log-likelihood, or NaN if unsafe.

    `ratios` gets each row's density given the earlier ones, unless it is empty. Of
    `states`, only the length is used.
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
            before, least = total, total * _LEAST_SHARE
            total = -0.0
            for k in range(n_states):
                if predicted[k] < least:
                    return np.nan
                filtered[k] = predicted[k] * table[k, t]
                total += filtered[k]
            if len(ratios):
                ratios[t] = total / before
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


@in_place
def _backward_few(
    table: Array,
    bounds: Array,
    transition: Array,
    moves: Array,
    first: Array,
    states: Sized,
) -> None:
    """Smooth, and fill in the expected counts of moves and of first states."""
    n_states = len(states)
    filtered, smoothed = on_stack((states,)), on_stack((states,))
    ratio, into = on_stack((states,)), on_stack((states, states))
    step, pairs = on_stack((states, states)), on_stack((states, states))
    for k in range(n_states):
        for j in range(n_states):
            step[k, j] = into[j, k] = transition[k, j]
            pairs[k, j] = first[k] = 0.0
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


@in_place
def _forward(
    table: Array, bounds: Array, transition: Array, ratios: Array, states: Sized
) -> float:
    """Do as `_forward_few`, for any number of states."""
    short_loops(states)
    n_states = len(states) if len(states) else len(table)
    size = (n_states + WIDTH - 1) // WIDTH * WIDTH
    step, work = on_stack((n_states, size)), on_stack((1, size))
    pad(transition, step)
    log_likelihood = 0.0
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            work[0, k] = 1.0
        total = 1.0
        for t in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            before, total = total, -0.0
            for k in range(n_states):
                if work[0, k] < before * _LEAST_SHARE:
                    return np.nan
                table[k, t] *= work[0, k]
                total += table[k, t]
            if len(ratios):
                ratios[t] = total / before
            if total < _RESCALE_BELOW:
                log_likelihood += np.log(total)
                for k in range(n_states):
                    table[k, t] /= total
                total = 1.0
            for j in range(0, size, WIDTH):
                inflow = table[0, t] * load(step, 0, j, WIDTH)
                for k in range(1, n_states):
                    inflow += table[k, t] * load(step, k, j, WIDTH)
                store(work, 0, j, WIDTH, inflow)
        log_likelihood += np.log(total)
    return log_likelihood


@in_place
def _backward(
    table: Array,
    bounds: Array,
    transition: Array,
    moves: Array,
    first: Array,
    states: Sized,
) -> None:
    """Do as `_backward_few`, for any number of states."""
    short_loops(states)
    n_states = len(states) if len(states) else len(table)
    size = (n_states + WIDTH - 1) // WIDTH * WIDTH
    step, into = on_stack((n_states, size)), on_stack((n_states, size))
    pairs, smoothed = on_stack((n_states, size)), on_stack((1, size))
    ratio = on_stack((1, size))
    for k in range(n_states):
        first[k] = 0.0
        for j in range(size):
            step[k, j] = transition[k, j] if j < n_states else 1.0
            into[k, j] = transition[j, k] if j < n_states else 0.0
            pairs[k, j] = smoothed[0, j] = 0.0
    for s in range(len(bounds) - 1):
        last, total = np.uint64(bounds[s + 1] - 1), 0.0
        for k in range(n_states):
            total += table[k, last]
        for k in range(n_states):
            table[k, last] = smoothed[0, k] = table[k, last] / total
        for row in range(bounds[s + 1] - 2, bounds[s] - 1, -1):
            t = np.uint64(row)
            for j in range(0, size, WIDTH):
                inflow = table[0, t] * load(step, 0, j, WIDTH)
                for k in range(1, n_states):
                    inflow += table[k, t] * load(step, k, j, WIDTH)
                store(ratio, 0, j, WIDTH, load(smoothed, 0, j, WIDTH) * (1.0 / inflow))
            for k in range(0, size, WIDTH):
                filtered, outflow = load_column(table, k, t), full(-0.0)
                for j in range(n_states):
                    outflow += ratio[0, j] * load(into, j, k, WIDTH)
                    flow = load(pairs, j, k, WIDTH) + ratio[0, j] * filtered
                    store(pairs, j, k, WIDTH, flow)
                store(smoothed, 0, k, WIDTH, filtered * outflow)
            for k in range(n_states):
                table[k, t] = smoothed[0, k]
        for k in range(n_states):
            first[k] += smoothed[0, k]
    for k in range(n_states):
        for j in range(n_states):
            moves[k, j] = pairs[j, k] * step[k, j]


def choose_passes(states: tuple) -> tuple[Callable, Callable]:
    """Return the forward and the backward kernel, given the result of `unroll`."""
    return (
        (_forward_few, _backward_few)
        if len(states) in FEW_STATES
        else (_forward, _backward)
    )


class Passes:
    """The passes over a table of log densities, which they overwrite."""

    def __init__(self, table: Array, bounds: Array) -> None:
        n_states, n_rows = table.shape
        self.table, self._bounds = table, bounds
        self.moves, self.first = np.empty((n_states, n_states)), np.empty(n_states)
        self._states = unroll(n_states, n_rows)
        self._forward, self._backward = choose_passes(self._states)

    def forward(self, initial: Array, transition: Array) -> float:
        """Filter up to a factor; return the log-likelihood, or NaN if unsafe."""
        table, bounds = self.table, self._bounds
        shift = exponentiate(table, bounds, initial, table[:0])
        return shift + self._forward(table, bounds, transition, NO_ROWS, self._states)

    def filter(self, initial: Array, transition: Array) -> Array | None:
        """Filter; return each row's log density given the earlier ones, if safe."""
        table, bounds = self.table, self._bounds
        shifts, ratios = np.empty(table.shape[1]), np.empty(table.shape[1])
        exponentiate(table, bounds, initial, shifts[None])
        if math.isnan(self._forward(table, bounds, transition, ratios, self._states)):
            return None
        shifts += np.log(ratios, out=ratios)
        table /= table.sum(axis=0, out=ratios)
        return shifts

    def smooth(self, initial: Array, transition: Array) -> float:
        """Smooth, fill in `moves` and `first`, and return what `forward` does."""
        if not math.isnan(log_likelihood := self.forward(initial, transition)):
            counts = self.moves, self.first
            self._backward(self.table, self._bounds, transition, *counts, self._states)
        return log_likelihood
