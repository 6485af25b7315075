"""k-medoids, on a distance that need not be symmetric."""

import numpy as np

from skregime._kernels.compiler.jit import kernel, reduction
from skregime._kernels.typing import Array


@reduction
def _cost(distances: Array, ceiling: Array) -> float:
    total = 0.0
    for point in range(len(distances)):
        total += min(distances[point], ceiling[point])
    return total


@kernel
def medoid_costs(distance: Array, max_clusters: int) -> Array:
    """Return the minimum mean ``distance[medoid, point]`` for each count of medoids.

    Medoids are added one at a time. Each is then replaced in turn by the best of all
    points, until no replacement gains.
    """
    n_points = len(distance)
    medoids = np.zeros(max_clusters, np.intp)
    costs = np.empty(max_clusters)
    for count in range(1, max_clusters + 1):
        best_cost = np.inf
        position = count - 1
        settled = 0
        while settled < count:
            others = np.full(n_points, np.inf)
            for m in range(count):
                for point in range(n_points if m != position else 0):
                    others[point] = min(others[point], distance[medoids[m], point])
            settled += 1
            for candidate in range(n_points):
                cost = _cost(distance[candidate], others)
                if cost < best_cost * (1 - 1e-12):
                    best_cost, medoids[position] = cost, candidate
                    settled = 1
            position = (position + 1) % count
        costs[count - 1] = best_cost / n_points
    return costs
