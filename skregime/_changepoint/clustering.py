"""Step 2: which segments share a state."""

from typing import Protocol

import numpy as np
from numpy.random import Generator

from skregime._changepoint.cost import Cost
from skregime._changepoint.kmeans import kmeans
from skregime._changepoint.options import Options
from skregime._changepoint.regression.cost import RegressionCost, pool
from skregime._core.limits import MAX_STATES
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array

# Merging takes quadratic time, so many segments are merged in batches first, or
# only the longest are merged.
_BATCH = 200
_KMEANS_STARTS = 10

# The penalty for merging two adjacent segments whose change must be kept. It is finite,
# so that they can still be merged if nothing else can.
PROHIBITIVE = 1e12

# The penalty for a change also covers its position, so that for a state is only this
# share of it. The share was chosen on labelled recordings.
STATE_SHARE = 0.7


class Groups(Protocol):
    """Groups of segments, which can be joined."""

    size: int  # the number of groups before any are joined

    def losses(self, i: int, others: Array) -> Array:
        """Return what is lost by joining group i with each of the others."""

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""


class RegressionGroups:
    """Groups whose loss is the fall in log-likelihood from pooling two regressions."""

    def __init__(self, cost: RegressionCost, grams: Array) -> None:
        self.cost = cost
        self.size = len(grams)
        self.grams = grams.copy()
        self.costs = cost.of_grams(grams)

    def losses(self, i: int, others: Array) -> Array:
        pooled = self.cost.of_grams(self.grams[i] + self.grams[others])
        return pooled - self.costs[i] - self.costs[others]

    def join(self, i: int, j: int) -> None:
        self.grams[i] += self.grams[j]
        self.costs[i] = self.cost.of_grams(self.grams[[i]])[0]


def agglomerate(
    groups: Groups,
    penalty: float,
    n_states: int | None,
    savings: Array | None = None,
    max_groups: int | None = None,
) -> Array:
    """Merge the cheapest pair until `n_states` are left, or it would lose `penalty`.

    ``savings[i, j]`` is what else is saved if groups i and j come to share a state.
    """
    n_groups = groups.size
    labels = np.arange(n_groups)
    loss = np.full((n_groups, n_groups), np.inf)
    saved = np.zeros(loss.shape) if savings is None else savings + savings.T

    def update(i: int, others: Array) -> None:
        checkpoint()
        loss[i, others] = loss[others, i] = groups.losses(i, others) - saved[i, others]

    for i in range(1, n_groups):
        update(i, labels[:i])
    for count in range(n_groups, n_states or 1, -1):
        i, j = divmod(int(loss.argmin()), n_groups)
        if loss[i, j] >= penalty and count <= (max_groups or n_states or MAX_STATES):
            break
        groups.join(i, j)
        labels[labels == j] = i
        saved[i] = saved[:, i] = saved[i] + saved[j]
        loss[j] = loss[:, j] = np.inf
        update(i, np.flatnonzero(np.isfinite(loss[i])))
    return np.unique(labels, return_inverse=True)[1]


def pick_longest(edges: Array, cost: Cost) -> tuple[Array, Array]:
    """Return the segments to learn states from, and which of them adjoin the next."""
    lengths = np.diff(edges)
    # A very short sequence would fit any state.
    n_usable = np.count_nonzero(lengths >= min(cost.min_size, lengths.max()))
    used = np.sort(np.argsort(-lengths, kind="stable")[:n_usable][:_BATCH])
    follows = (np.diff(used) == 1) & ~np.isin(edges[used[1:]], cost.bounds)
    return used, np.flatnonzero(follows)


def keep_apart(n_groups: int, firsts: Array) -> Array:
    """Return the savings that stop each of `firsts` from joining the next group."""
    savings = np.zeros((n_groups, n_groups))
    savings[firsts, firsts + 1] = -PROHIBITIVE
    return savings


def by_likelihood(
    cost: RegressionCost,
    grams: Array,
    penalty: float,
    n_states: int | None,
    savings: Array | None = None,
) -> Array:
    """Label segments by merging those whose pooled likelihood is nearly as high."""
    if len(grams) <= _BATCH or savings is not None:
        return agglomerate(RegressionGroups(cost, grams), penalty, n_states, savings)
    labels = np.empty(0, np.intp)
    for batch in np.array_split(grams, -(-len(grams) // _BATCH)):
        groups = RegressionGroups(cost, batch)
        merged = agglomerate(groups, penalty, n_states, None, MAX_STATES)
        labels = np.append(labels, merged + labels.max(initial=-1) + 1)
    return by_likelihood(cost, pool(grams, labels), penalty, n_states)[labels]


def _best_kmeans(points: Array, count: int, rng: Generator) -> tuple[float, Array]:
    checkpoint()
    runs = [kmeans(points, count, rng) for _ in range(_KMEANS_STARTS)]
    losses = [((points - centres[labels]) ** 2).sum() for centres, labels in runs]
    return min(losses), np.unique(runs[np.argmin(losses)][1], return_inverse=True)[1]


def by_kmeans(
    points: Array, shortest: int, apart: Array, options: Options, rng: Generator
) -> Array:
    """Label segments by penalised k-means on their coefficients: Algorithm 1.

    The penalty per state is ``2 log(T) / T``, for the `shortest` segment's length T.
    Each segment in `apart` should get another state than the next.
    """
    if options.n_states is not None:
        return _best_kmeans(points, options.n_states, rng)[1]
    penalty = options.state_penalty * 2 * np.log(max(shortest, 2)) / shortest
    best_loss = np.inf
    for count in range(1, min(len(points), MAX_STATES) + 1):
        if count > 1 and count * penalty >= best_loss:
            break
        loss, labels = _best_kmeans(points, count, rng)
        n_joined = np.sum(labels[apart] == labels[apart + 1])
        loss += count * penalty + PROHIBITIVE * n_joined
        if count == 1 or loss < best_loss:
            best_loss, best_labels = loss, labels
    return best_labels
