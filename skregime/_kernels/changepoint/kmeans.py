"""Lloyd's algorithm."""

import numpy as np

from skregime._kernels.compiler.jit import in_place, short_loops
from skregime._kernels.typing import Array


@in_place
def assign(points: Array, centres: Array, labels: Array, squares: Array) -> float:
    """Write each point's nearest centre and squared distance; sum the distances."""
    short_loops()
    total = 0.0
    for t in range(len(points)):
        smallest, nearest = np.inf, 0
        for k in range(len(centres)):
            square = 0.0
            for i in range(points.shape[1]):
                difference = points[t, i] - centres[k, i]
                square += difference * difference
            nearest = k if square < smallest else nearest
            smallest = square if square < smallest else smallest
        labels[t], squares[t] = nearest, smallest
        total += np.sqrt(smallest)
    return total


@in_place
def move_centres(points: Array, labels: Array, centres: Array) -> int:
    """Write the means of the clusters that have members, and return their count."""
    short_loops()
    n_kept = 0
    for k in range(len(centres)):
        for i in range(points.shape[1]):
            total, size = 0.0, 0
            for t in range(len(points)):
                total += points[t, i] * (labels[t] == k)
                size += labels[t] == k
            centres[n_kept, i] = total / size
        n_kept += size > 0
    return n_kept
