"""Step 2: which segments share a state."""

from typing import Protocol

import numpy as np

from skregime._changepoint.cost import RegressionCost, pool
from skregime._changepoint.kmeans import kmeans
from skregime._core.limits import MAX_STATES
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array

# Merging costs the square of the count, so many segments are merged in batches first.
_BATCH = 200
_KMEANS_STARTS = 10

# The price of joining neighbours whose change must stay: paid only as a last resort.
PROHIBITIVE = 1e12


class Groups(Protocol):
    """Groups of segments, which can be joined."""

    def losses(self, i: int, others: Array) -> Array:
        """Return what is lost by joining group i with each of the others."""

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""


class RegressionGroups:
    """Groups that lose likelihood when one regression has to serve them both."""

    def __init__(self, cost: RegressionCost, grams: Array) -> None:
        self.cost, self.grams, self.own = cost, grams.copy(), cost.of(grams)

    def losses(self, i: int, others: Array) -> Array:
        """Return what is lost by joining group i with each of the others."""
        pooled = self.cost.of(self.grams[i] + self.grams[others])
        return pooled - self.own[i] - self.own[others]

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""
        self.grams[i] += self.grams[j]
        self.own[i] = self.cost.of(self.grams[[i]])[0]


def agglomerate(
    groups: Groups,
    n_groups: int,
    penalty: float,
    fewest: int,
    most: int,
    savings: Array | None,
) -> Array:
    """Merge the cheapest pair while that costs under `penalty` or leaves too many."""
    labels, loss = np.arange(n_groups), np.full((n_groups, n_groups), np.inf)
    saved = np.zeros(loss.shape) if savings is None else savings + savings.T

    def update(i: int, others: Array) -> None:
        checkpoint()
        loss[i, others] = loss[others, i] = groups.losses(i, others) - saved[i, others]

    for i in range(1, n_groups):
        update(i, labels[:i])
    for count in range(n_groups, fewest, -1):
        i, j = divmod(int(loss.argmin()), n_groups)
        if loss[i, j] >= penalty and count <= most:
            break
        groups.join(i, j)
        labels[labels == j] = i
        saved[i] = saved[:, i] = saved[i] + saved[j]
        loss[j] = loss[:, j] = np.inf
        update(i, np.flatnonzero(np.isfinite(loss[i])))
    return np.unique(labels, return_inverse=True)[1]


def keep_apart(n_groups: int, firsts: Array) -> Array:
    """Return the savings that stop each of `firsts` from joining the next group."""
    savings = np.zeros((n_groups, n_groups))
    savings[firsts, firsts + 1] = -PROHIBITIVE
    return savings


def merge_by_likelihood(
    cost: RegressionCost,
    grams: Array,
    penalty: float,
    n_states: int | None,
    savings: Array | None = None,
) -> Array:
    """Label segments by merging those whose pooled likelihood is nearly as high.

    ``savings[i, j]`` is what else is saved if segments i and j come to share a state.
    """
    fewest = n_states or 1
    if len(grams) <= _BATCH or savings is not None:
        groups, most = RegressionGroups(cost, grams), n_states or MAX_STATES
        return agglomerate(groups, len(grams), penalty, fewest, most, savings)
    labels = np.empty(0, np.intp)
    for batch in np.array_split(grams, -(-len(grams) // _BATCH)):
        groups = RegressionGroups(cost, batch)
        own = agglomerate(groups, len(batch), penalty, fewest, MAX_STATES, None)
        labels = np.append(labels, own + labels.max(initial=-1) + 1)
    return merge_by_likelihood(cost, pool(grams, labels), penalty, n_states)[labels]


def _best_kmeans(
    points: Array, count: int, rng: np.random.Generator
) -> tuple[float, Array]:
    checkpoint()
    runs = [kmeans(points, count, rng) for _ in range(_KMEANS_STARTS)]
    losses = [((points - centres[labels]) ** 2).sum() for centres, labels in runs]
    return min(losses), np.unique(runs[np.argmin(losses)][1], return_inverse=True)[1]


def cluster_by_kmeans(
    points: Array,
    shortest: float,
    multiple: float,
    n_states: int | None,
    apart: Array,
    rng: np.random.Generator,
) -> Array:
    """Label segments by penalised k-means on their coefficients: Algorithm 1.

    The penalty per state is ``2 log(T) / T``, for the `shortest` segment's length T.
    """
    if n_states is not None:
        return _best_kmeans(points, n_states, rng)[1]
    penalty, least = multiple * 2 * np.log(max(shortest, 2)) / shortest, np.inf
    for count in range(1, min(len(points), MAX_STATES) + 1):
        if count > 1 and count * penalty >= least:
            break
        loss, labels = _best_kmeans(points, count, rng)
        loss += count * penalty + PROHIBITIVE * np.sum(
            labels[apart] == labels[apart + 1]
        )
        if count == 1 or loss < least:
            least, best = loss, labels
    return best
