"""The forward-backward pass on eight stretches of a long series at once.

Each row of the usual pass waits for the one before. Here each lane follows a different
stretch. A first pass multiplies the steps of each stretch, which gives the exact
probabilities where stretches join. That takes a matrix product for each row.
"""

import math
from collections.abc import Sized

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops, subroutine
from skregime._kernels.compiler.lanes import (
    MAX_ALIGNED,
    WIDTH,
    add_up,
    aligned,
    full,
    load,
    store,
)
from skregime._kernels.typing import Array

# With more states, the matrix products cost what the lanes gain.
_MAX_STATES = 4

# Fewer rows would hardly repay a second compilation for their count of states.
_MIN_ROWS = 4000

# While no move is less likely than _MIN_MOVE, the product of this many rows' densities
# cannot underflow, so they share one logarithm.
_MIN_MOVE = 1e-15
_ROWS_PER_LOG = 16


def is_worthwhile(columns: Array, allowed: Array) -> bool:
    """Tell whether a design and the mask of its chain suit this pass."""
    has_size = columns.shape[1] >= _MIN_ROWS and columns.size <= MAX_ALIGNED
    return has_size and 1 < len(allowed) <= _MAX_STATES and bool(allowed.all())


def interleave(columns: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """Return a design in which consecutive rows come from the eight stretches in turn.

    Also returns the new position of each sequence's first row, followed by the count of
    rows, and a table that is one where a row continues a sequence. Padding is a gap.
    """
    width, n_rows = columns.shape
    length = -(-n_rows // WIDTH) | 1  # odd, as in `align_rows`
    table = aligned(width, length, WIDTH)
    continues = aligned(length, WIDTH)
    for lane in range(WIDTH):
        stretch = columns[:, lane * length : (lane + 1) * length]
        size = stretch.shape[1]
        table[:, :size, lane] = stretch
        continues[:size, lane] = 1.0
        table[:, size:, lane] = continues[size:, lane] = 0.0
    lanes, steps = np.divmod(bounds[:-1], length)
    continues[steps, lanes] = 0.0
    starts = np.append(steps * WIDTH + lanes, n_rows)
    return table.reshape(width, -1), starts, continues.reshape(1, -1)


@subroutine
def _multiply_steps(
    table: Array, continues: Array, transition: Array, products: Array, states: Sized
) -> None:
    """Write each stretch's product of steps, unnormalised and flat, to its lane."""
    n_states = len(states)
    row = on_stack((n_states, WIDTH))
    for i in range(n_states):
        for j in range(n_states):
            store(products, i * n_states + j, 0, WIDTH, full(1.0 * (i == j)))
    scale = full(1.0)
    for t in range(0, table.shape[1], WIDTH):
        goes_on = load(continues, 0, t, WIDTH)
        total = full(-0.0)
        for i in range(n_states):
            restart = full(-0.0)
            for k in range(n_states):
                before = load(products, i * n_states + k, 0, WIDTH) * scale
                store(row, k, 0, WIDTH, before)
                restart += before
            restart = restart * (1.0 - goes_on)
            for j in range(n_states):
                inflow = full(-0.0)
                for k in range(n_states):
                    inflow += load(row, k, 0, WIDTH) * transition[k, j]
                after = (goes_on * inflow + restart) * load(table, j, t, WIDTH)
                store(products, i * n_states + j, 0, WIDTH, after)
                total += after
        scale = 1.0 / total


@subroutine
def _join(products: Array, before: Array, ahead: Array) -> None:
    """Write the forward message before each stretch, and the backward one after it."""
    short_loops()
    n_states = len(before)
    for k in range(n_states):
        before[k, 0] = ahead[k, WIDTH - 1] = 1 / n_states
    for lane in range(1, WIDTH):
        back = WIDTH - lane
        total = total_ahead = 0.0
        for j in range(n_states):
            inflow = outflow = 0.0
            for k in range(n_states):
                inflow += before[k, lane - 1] * products[k * n_states + j, lane - 1]
                outflow += products[j * n_states + k, back] * ahead[k, back]
            before[j, lane], ahead[j, back - 1] = inflow, outflow
            total, total_ahead = total + inflow, total_ahead + outflow
        for j in range(n_states):
            before[j, lane] /= total
            ahead[j, back - 1] /= total_ahead


@subroutine
def _forward(
    table: Array, continues: Array, transition: Array, before: Array, states: Sized
) -> float:
    """Filter, from a uniform prior in each sequence; return the log-likelihood."""
    n_states = len(states)
    log_likelihood = 0.0
    filtered, joint = on_stack((n_states, WIDTH)), on_stack((n_states, WIDTH))
    densities = on_stack((1, WIDTH))
    for k in range(n_states):
        store(filtered, k, 0, WIDTH, load(before, k, 0, WIDTH))
    for first in range(0, table.shape[1], _ROWS_PER_LOG * WIDTH):
        density = full(1.0)
        stop = min(first + _ROWS_PER_LOG * WIDTH, table.shape[1])
        for t in range(first, stop, WIDTH):
            goes_on = load(continues, 0, t, WIDTH)
            total = full(-0.0)
            restart = (1.0 - goes_on) * (1 / n_states)
            for j in range(n_states):
                inflow = full(-0.0)
                for k in range(n_states):
                    inflow += load(filtered, k, 0, WIDTH) * transition[k, j]
                proba = (goes_on * inflow + restart) * load(table, j, t, WIDTH)
                store(joint, j, 0, WIDTH, proba)
                total += proba
            density = density * total
            scale = 1.0 / total
            for j in range(n_states):
                proba = load(joint, j, 0, WIDTH) * scale
                store(filtered, j, 0, WIDTH, proba)
                store(table, j, t, WIDTH, proba)
        store(densities, 0, 0, WIDTH, density)
        for lane in range(WIDTH):
            log_likelihood += math.log(densities[0, lane])
    return log_likelihood


@subroutine
def _backward(
    table: Array,
    continues: Array,
    transition: Array,
    before: Array,
    ahead: Array,
    moves: Array,
    states: Sized,
) -> None:
    """Smooth, and fill in the expected counts of moves."""
    n_states = len(states)
    last = table.shape[1] - WIDTH
    smoothed, ratio = on_stack((n_states, WIDTH)), on_stack((n_states, WIDTH))
    pairs = on_stack((n_states * n_states, WIDTH))
    total = full(-0.0)
    for k in range(n_states):
        total += load(table, k, last, WIDTH) * load(ahead, k, 0, WIDTH)
    for k in range(n_states):
        proba = load(table, k, last, WIDTH) * load(ahead, k, 0, WIDTH) / total
        store(smoothed, k, 0, WIDTH, proba)
        for j in range(n_states):
            store(pairs, k * n_states + j, 0, WIDTH, full(0.0))
    for t in range(last, -1, -WIDTH):
        goes_on = load(continues, 0, t, WIDTH)
        filtered, row = (table, t - WIDTH) if t else (before, 0)
        for j in range(n_states):
            proba = load(smoothed, j, 0, WIDTH)
            inflow = full(-0.0)
            store(table, j, t, WIDTH, proba)
            for k in range(n_states):
                inflow += load(filtered, k, row, WIDTH) * transition[k, j]
            store(ratio, j, 0, WIDTH, proba * (goes_on / inflow))
        for k in range(n_states):
            proba = load(filtered, k, row, WIDTH)
            outflow = 1.0 - goes_on
            for j in range(n_states):
                gain = load(ratio, j, 0, WIDTH)
                pair = k * n_states + j
                outflow += transition[k, j] * gain
                store(pairs, pair, 0, WIDTH, load(pairs, pair, 0, WIDTH) + proba * gain)
            store(smoothed, k, 0, WIDTH, proba * outflow)
    for k in range(n_states):
        for j in range(n_states):
            flow = add_up(load(pairs, k * n_states + j, 0, WIDTH))
            moves[k, j] = flow * transition[k, j]


@in_place
def smooth(
    table: Array,
    starts: Array,
    continues: Array,
    transition: Array,
    counts: Array,
    states: Sized,
) -> float:
    """Smooth the result of `exponentiate`; return the log-likelihood, NaN on underflow.

    `counts` gets the expected counts of moves, and below them those of first states.
    """
    n_states, n_sequences = len(states), len(starts) - 1
    for k in range(n_states):
        for j in range(n_states):
            if not transition[k, j] >= _MIN_MOVE:
                return np.nan
    products = on_stack((n_states * n_states, WIDTH))
    before, ahead = on_stack((n_states, WIDTH)), on_stack((n_states, WIDTH))
    _multiply_steps(table, continues, transition, products, states)
    _join(products, before, ahead)
    log_likelihood = _forward(table, continues, transition, before, states)
    _backward(table, continues, transition, before, ahead, counts, states)
    for k in range(n_states):
        counts[n_states, k] = 0.0
        for s in range(n_sequences):
            counts[n_states, k] += table[k, starts[s]]
    # The first densities hold the initial probabilities, so undo the uniform prior.
    return log_likelihood + n_sequences * math.log(n_states)
