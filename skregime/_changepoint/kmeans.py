"""Seeded k-means, for starts and for clustering segments."""

import numpy as np

from skregime._core.parallel import draw_index
from skregime._core.typing import Array
from skregime._kernels.changepoint.kmeans import assign, move_centres

# The centres have converged once the mean squared distance to them changes by less than
# this.
_TOLERANCE = 1e-3
# With a huge value among the points, rounding can prevent convergence.
_MAX_ITER = 300


def find_nearest(points: Array, centres: Array) -> Array:
    """Return the nearest centre to each point."""
    labels = np.empty(len(points), np.intp)
    assign(np.ascontiguousarray(points), centres, labels, np.empty(len(points)))
    return labels


def kmeans(
    points: Array, n_clusters: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return at most `n_clusters` centres, and the nearest one to each point.

    The seeds are those of k-means++, and empty clusters are dropped. On the small
    inputs of a start, SciPy and scikit-learn would spend most of their time in Python.
    """
    points = np.array(points, float, order="C")
    labels = np.empty(len(points), np.intp)
    squares = np.empty(len(points))
    seeds = [int(rng.integers(len(points)))]
    total = assign(points, points[seeds], labels, squares)
    while len(seeds) < n_clusters and total > 0:
        seeds.append(draw_index(squares, rng))
        total = assign(points, points[seeds], labels, squares)
    centres = points[seeds]
    before = np.inf
    for _ in range(_MAX_ITER):
        centres = centres[: move_centres(points, labels, centres)]
        has_converged = not abs(before - total) > _TOLERANCE * len(points)
        before, total = total, assign(points, centres, labels, squares)
        if has_converged:
            break
    return centres, labels
