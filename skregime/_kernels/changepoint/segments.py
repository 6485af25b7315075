"""The Gaussian cost of a segment, and searches for the cheapest segmentation.

A segment's cost is its negative log-likelihood under the regression fitted to it,
less a constant per row, and comes from its Gram matrix alone. ``dither`` is a variance
added to each column, as if by independent noise. It keeps the cost finite, and
splitting a segment still never raises it.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, reduction
from skregime._kernels.typing import Array


@reduction
def _add_rows(gram: Array, columns: Array, start: int, stop: int, sign: float) -> None:
    """Add some rows to the lower triangle of a Gram matrix."""
    for a in range(len(columns)):
        for b in range(a + 1):
            total = 0.0
            for t in range(np.uint64(start), np.uint64(stop)):
                total += columns[a, t] * columns[b, t]
            gram[a, b] += sign * total


@reduction
def _cost(
    grams: Array, which: int, dither: Array, n_channels: int, work: Array
) -> float:
    """Return the cost of one of `grams`; with no channels, the quadratic loss."""
    width = len(dither)
    n_rows = grams[which, 0, 0]
    total = 0.0
    if n_channels == 0:
        for a in range(1, width):
            total += grams[which, a, a] - grams[which, a, 0] ** 2 / n_rows
        return 0.5 * total
    # An LDL factorisation: L below the diagonal, L D above, and 1 / D on it.
    product = 1.0
    for i in range(width):
        pivot = grams[which, i, i] + n_rows * dither[i]
        for j in range(i):
            entry = grams[which, i, j]
            for m in range(j):
                entry -= work[j, m] * work[m, i]
            work[j, i], work[i, j] = entry, entry * work[j, j]
            pivot -= entry * work[i, j]
        pivot = max(pivot, n_rows * dither[i])
        work[i, i] = 1.0 / pivot
        if i >= width - n_channels:
            product *= pivot / n_rows
            if not 1e-200 < product < 1e200:
                total, product = total + np.log(product), 1.0
    return 0.5 * n_rows * (total + np.log(product))


@kernel
def gram_costs(grams: Array, dither: Array, n_channels: int) -> Array:
    """Return the cost of each Gram matrix."""
    costs = np.empty(len(grams))
    work = np.empty(grams.shape[1:])
    for which in range(len(grams)):
        costs[which] = _cost(grams, which, dither, n_channels, work)
    return costs


@kernel
def segment_grams(columns: Array, edges: Array) -> Array:
    """Return the Gram matrix of the rows between each pair of edges."""
    width = len(columns)
    grams = np.zeros((len(edges) - 1, width, width))
    for i in range(len(grams)):
        _add_rows(grams[i], columns, edges[i], edges[i + 1], 1.0)
        for a in range(width):
            for b in range(a):
                grams[i, b, a] = grams[i, a, b]
    return grams


@kernel
def pelt_steps(
    columns: Array,
    edges: Array,
    first: int,
    last: int,
    dither: Array,
    n_channels: int,
    penalty: float,
    min_size: int,
    state: tuple[Array, Array, Array, Array, Array, Array],
    n_live: int,
) -> int:
    """Extend a PELT search from edge `first` to edge `last`; return the live count.

    `state` holds each edge's minimum cost and the edge before it, then for each live
    start its edge, Gram matrix, latest value and the row from which it is beaten. A
    start that edge t beats stays until a segment from t is long enough, or pruning
    would not be exact. If there is no room for a new start, the worst one goes.
    """
    minimum, previous, live, grams, values, expiry = state
    width = len(columns)
    block, work = np.empty((width, width)), np.empty((width, width))
    for t in range(first + 1, last + 1):
        if minimum[t - 1] < np.inf:
            slot = n_live if n_live < len(live) else int(np.argmax(values))
            n_live = max(n_live, slot + 1)
            live[slot] = t - 1
            values[slot] = -np.inf
            expiry[slot] = edges[-1] + 1
            grams[slot].fill(0.0)
        block.fill(0.0)
        _add_rows(block, columns, edges[t - 1], edges[t], 1.0)

        for i in range(n_live):
            for a in range(width):
                for b in range(a + 1):
                    grams[i, a, b] += block[a, b]
            if edges[t] - edges[live[i]] >= min_size:
                values[i] = minimum[live[i]] + _cost(grams, i, dither, n_channels, work)
                if values[i] + penalty < minimum[t]:
                    minimum[t], previous[t] = values[i] + penalty, live[i]

        for i in range(n_live - 1, -1, -1):
            if values[i] > minimum[t]:
                expiry[i] = min(expiry[i], edges[t] + min_size)
            if expiry[i] <= edges[t]:
                n_live -= 1
                live[i], values[i] = live[n_live], values[n_live]
                expiry[i] = expiry[n_live]
                for a in range(width):
                    for b in range(a + 1):
                        grams[i, a, b] = grams[n_live, a, b]
    return n_live


@kernel
def best_split(
    columns: Array, start: int, stop: int, dither: Array, n_channels: int, places: Array
) -> tuple[int, float]:
    """Return which of the ascending `places` best splits a segment, and the gain."""
    width = len(columns)
    grams = np.zeros((2, width, width))
    work = np.empty((width, width))
    _add_rows(grams[1], columns, start, stop, 1.0)
    whole = _cost(grams, 1, dither, n_channels, work)
    best, gain = places[0], -np.inf
    done = start
    for place in places:
        _add_rows(grams[0], columns, done, place, 1.0)
        _add_rows(grams[1], columns, done, place, -1.0)
        done = place
        parts = 0.0
        for side in range(2):
            parts += _cost(grams, side, dither, n_channels, work)
        if whole - parts > gain:
            best, gain = place, whole - parts
    return best, gain


@kernel
def costs_ending_at(
    blocks: Array, first: int, last: int, dither: Array, n_channels: int, min_size: int
) -> Array:
    """Return the cost of ``blocks[i:last]`` for each i from `first` to `last`."""
    width = len(dither)
    gram = np.zeros((1, width, width))
    work = np.empty((width, width))
    costs = np.full(last - first, np.inf)
    for i in range(last - 1, first - 1, -1):
        for a in range(width):
            for b in range(a + 1):
                gram[0, a, b] += blocks[i, a, b]
        if gram[0, 0, 0] >= min_size:
            costs[i - first] = _cost(gram, 0, dither, n_channels, work)
    return costs


@kernel
def partition(table: Array, rows: Array, penalty: float, min_size: int) -> Array:
    """Return where the best segment up to each of `rows` starts, from all costs."""
    minimum = np.full(len(rows), np.inf)
    previous = np.zeros(len(rows), np.intp)
    minimum[0] = 0.0
    for start in range(len(rows)):
        for stop in range(start + 1, len(rows)):
            value = minimum[start] + table[start, stop] + penalty
            if value < minimum[stop] and rows[stop] - rows[start] >= min_size:
                minimum[stop], previous[stop] = value, start
    return previous
