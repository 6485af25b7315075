"""The step of SQUAREM (Varadhan and Roland, 2008), which speeds up EM."""

import numpy as np

from skregime._kernels.compiler.jit import in_place, short_loops, subroutine
from skregime._kernels.typing import Array

# Iterations per round: two plain ones, and one from the extrapolated point.
ROUND = 3

# The bound on a step's length starts here. A length of one is plain EM.
FIRST_MAX_LENGTH, _LAST_MAX_LENGTH = 4.0, 1e3


@subroutine
def adapt_bound(max_length: float, length: float, has_gained: bool) -> float:
    """Return the next bound: twice a successful length, or half a failed one."""
    if has_gained:
        return min(max(max_length, 2 * length), _LAST_MAX_LENGTH)
    return max(length / 2, 1.0)


@in_place
def extrapolate(points: Array, split: int, max_length: float) -> float:
    """Overwrite the first of three points with one further along their curve.

    Returns the length of that step, from 1 to `max_length`. The entries from `split` on
    are probabilities. They move as square roots, which keeps them positive, and zeros
    at zero.
    """
    short_loops()
    moves, bends = 0.0, 1e-200
    for i in range(points.shape[1]):
        for row in range(3 if i >= split else 0):
            points[row, i] = np.sqrt(points[row, i])
        move = points[1, i] - points[0, i]
        bend = points[2, i] - points[1, i] - move
        points[1, i], points[2, i] = move, bend
        moves += move * move
        bends += bend * bend
    length = np.sqrt(moves / bends)
    length = 1.0 if length < 1 else max_length if length > max_length else length
    for i in range(points.shape[1]):
        move, bend = points[1, i], points[2, i]
        value = points[0, i] + 2 * length * move + length * length * bend
        points[0, i] = value * value if i >= split else value
    return length
