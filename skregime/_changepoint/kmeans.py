"""Seeded k-means, for starts and for clustering segments."""

import numpy as np
from scipy.cluster import vq

from skregime._core.typing import Array


def kmeans(
    points: Array, n_clusters: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return at most `n_clusters` centres, and the nearest one to each point.

    SciPy's routine drops empty clusters without a warning, and costs a tenth of
    scikit-learn's on small input. It only lacks k-means++ seeding.
    """
    seeds = [points[rng.integers(len(points))]]
    distance = np.full(len(points), np.inf)
    for _ in range(n_clusters - 1):
        distance = np.minimum(distance, ((points - seeds[-1]) ** 2).sum(axis=1))
        if distance.any():
            seeds.append(points[rng.choice(len(points), p=distance / distance.sum())])
    if len(seeds) == 1:  # SciPy would read one number as the count of clusters
        return points.mean(axis=0, keepdims=True), np.zeros(len(points), np.intp)
    centres = vq.kmeans(points, np.array(seeds), thresh=1e-3, check_finite=False)[0]
    return centres, vq.vq(points, centres, check_finite=False)[0]
