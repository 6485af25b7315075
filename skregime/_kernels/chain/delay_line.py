"""The forward-backward algorithm under minimum durations, at any length in equal time.

A stay that begins in a row is *mature* ``minimum - 1`` rows later, and has no choice
until then. So only mature stays need a recursion, in which an entry arrives with that
delay, times the densities in between. The values are logarithms that are never
normalised. `saved` has a table, by row and state, for each of the constants below.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, subroutine
from skregime._kernels.typing import Array

MATURE = 0  # the log density of the rows so far and of a mature stay
ENTRY = 1  # the log density of the earlier rows and of a stay that begins in this one
NEW = 2  # the share of the mature stays that have just matured
BEGUN = 3  # the probability that a stay begins in the row, given all rows
N_SAVED = 4

# A term that lies this far below another in logarithms is lost in rounding.
_LOST = -37.0
# A possible state's log density counts as at most this far below the row's highest, so
# that a gross value cannot swallow the digits of all later rows.
_LOWEST = -1e6


@subroutine
def _add(left: float, right: float) -> tuple[float, float]:
    """Return the logarithm of the sum of two terms, and the first one's share."""
    if left > right:
        if right - left < _LOST:
            return left, 1.0
        total = 1 + np.exp(right - left)
        return left + np.log(total), 1 / total
    if not left - right > _LOST:
        return right, 0.0
    ratio = np.exp(left - right)
    return right + np.log(1 + ratio), ratio / (1 + ratio)


@subroutine
def _subtract_highest(table: Array) -> float:
    """Make each row's log densities relative to its highest; sum the highest."""
    total = 0.0
    for t in range(table.shape[1]):
        highest = table[0, t]
        for k in range(1, len(table)):
            highest = max(highest, table[k, t])
        total += highest
        for k in range(len(table)):
            if table[k, t] > -np.inf:
                table[k, t] = max(table[k, t] - highest, _LOWEST)
    return total


@subroutine
def _sum_windows(values: Array, width: int, out: Array) -> None:
    """Sum the `width` values up to each one. A running sum would cancel infinities."""
    for start in range(0, len(values), width):
        total = 0.0
        for t in range(start, min(start + width, len(values))):
            total += values[t]
            out[t] = total
        total = 0.0
        for t in range(start - 1, max(start - width, 0), -1):
            total += values[t]
            if t + width - 1 < len(values):
                out[t + width - 1] += total


@subroutine
def _finish(
    table: Array, start: int, stop: int, young: Array, minimum: Array, saved: Array
) -> float:
    """Smooth a sequence's last row and its last entries; return its log density.

    `young` is for first stays that never matured.
    """
    total = -np.inf
    for k in range(len(table)):
        total = _add(_add(total, young[k])[0], saved[MATURE, stop - 1, k])[0]
        since = 0.0
        for t in range(stop - 1, max(stop - minimum[k], start), -1):
            since += table[k, t]
            saved[BEGUN, t, k] = saved[ENTRY, t, k] + since
            total = _add(total, saved[BEGUN, t, k])[0]
    for k in range(len(table)):
        saved[MATURE, stop - 1, k] = np.exp(saved[MATURE, stop - 1, k] - total)
        table[k, stop - 1] = saved[MATURE, stop - 1, k] + np.exp(young[k] - total)
        for t in range(stop - 1, max(stop - minimum[k], start), -1):
            saved[BEGUN, t, k] = np.exp(saved[BEGUN, t, k] - total)
            table[k, stop - 1] += saved[BEGUN, t, k]
    return total


@kernel
def run_forward(
    table: Array,
    bounds: Array,
    log_first: Array,
    first_age: int,
    log_transitions: Array,
    minimum: Array,
    saved: Array,
) -> float:
    """Fill `saved`, given the log densities, and return the log-likelihood.

    In the last row of a sequence, `table` and ``saved[MATURE]`` get probabilities.
    """
    n_states = len(table)
    total = _subtract_highest(table)
    for k in range(n_states):
        _sum_windows(table[k], minimum[k], saved[NEW, :, k])
    young = np.empty(n_states)
    for s in range(len(bounds) - 1):
        start = bounds[s]
        young[:] = log_first[min(s, len(log_first) - 1)]
        for t in range(start, bounds[s + 1]):
            step = min(t, len(log_transitions) - 1)
            for k in range(n_states):
                entry, staying, new = -np.inf, -np.inf, -np.inf
                for j in range(n_states if t > start else 0):
                    value = saved[MATURE, t - 1, j] + log_transitions[step, j, k]
                    if j == k:
                        staying = value + table[k, t]
                    else:
                        entry = _add(value, entry)[0]
                saved[ENTRY, t, k] = entry
                begun = t + 1 - minimum[k]
                if begun > start:
                    new = saved[ENTRY, begun, k] + saved[NEW, t, k]
                else:
                    young[k] += table[k, t]
                    if begun + first_age >= start:
                        new, young[k] = young[k], -np.inf
                saved[MATURE, t, k], saved[NEW, t, k] = _add(new, staying)
        total += _finish(table, start, bounds[s + 1], young, minimum, saved)
    return total


@kernel
def run_backward(
    table: Array, bounds: Array, log_transitions: Array, minimum: Array, saved: Array
) -> Array:
    """Write the smoothed probabilities, and count the moves of mature stays."""
    moves = np.zeros(log_transitions.shape)
    n_states = len(table)
    mature, immature = np.empty(n_states), np.empty(n_states)
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            mature[k] = saved[MATURE, bounds[s + 1] - 1, k]
            immature[k] = table[k, bounds[s + 1] - 1] - mature[k]
        for t in range(bounds[s + 1] - 1, bounds[s], -1):
            step = min(t, len(log_transitions) - 1)
            for k in range(n_states):
                new = mature[k] * saved[NEW, t, k]
                begun = t + 1 - minimum[k]
                if begun > bounds[s]:
                    saved[BEGUN, begun, k] = new
                # Tiny floats are slow.
                mature[k] = mature[k] - new if mature[k] > 1e-100 else 0.0
                immature[k] += new - saved[BEGUN, t, k]
                moves[step, k, k] += mature[k]
            for k in range(n_states):
                for j in range(n_states if saved[BEGUN, t, k] > 0 else 0):
                    value = saved[MATURE, t - 1, j] + log_transitions[step, j, k]
                    log_share = value - saved[ENTRY, t, k]
                    if j != k and log_share > _LOST:
                        flow = saved[BEGUN, t, k]
                        flow *= np.exp(log_share) if log_share < 0 else 1.0
                        mature[j] += flow
                        moves[step, j, k] += flow
            for k in range(n_states):
                table[k, t - 1] = max(mature[k] + immature[k], 0.0)
    return moves
