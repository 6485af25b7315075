"""Step 2 under the shape cost: which segments share a state."""

import numpy as np

from skregime._changepoint import clustering
from skregime._changepoint.methods.shape.cost import ShapeCost
from skregime._changepoint.methods.shape.graph import cohesion
from skregime._changepoint.options import Options
from skregime._changepoint.runs import find_changes
from skregime._core.typing import Array


class _ShapeGroups:
    """Groups of rows, with losses in units of the penalty for a state."""

    def __init__(self, cost: ShapeCost, labels: Array) -> None:
        self.cost = cost
        self.size = labels.max() + 1
        self.observed, self.expected = cost.graph.count(labels)
        self.totals = self.observed.sum(axis=2)
        grams = cost.grams(labels)
        self.regression = clustering.RegressionGroups(cost.regression, grams)

    def losses(self, i: int, others: Array) -> Array:
        # Each array is by the two groups of a pair, then by layer and pair.
        pairs = np.stack([np.full_like(others, i), others])
        inside = self.observed[:, pairs, pairs].swapaxes(0, 1)
        across = self.observed[:, pairs, pairs[::-1]].swapaxes(0, 1)
        inside_chance = self.expected[:, pairs, pairs].swapaxes(0, 1)
        across_chance = self.expected[:, pairs, pairs[::-1]].swapaxes(0, 1)
        totals = self.totals[:, pairs].swapaxes(0, 1)
        within, by_chance = inside + across, inside_chance + across_chance
        joined = cohesion(within.sum(axis=0), by_chance.sum(axis=0), totals.sum(axis=0))
        apart = cohesion(inside, inside_chance, totals).sum(axis=0)
        loss = self.cost.weights @ (apart - joined)
        loss += self.cost.regression_weight * self.regression.losses(i, others)
        return loss / clustering.STATE_SHARE

    def join(self, i: int, j: int) -> None:
        self.regression.join(i, j)
        self.totals[:, i] += self.totals[:, j]
        for counts in self.observed, self.expected:
            counts[..., i, :] += counts[..., j, :]
            counts[..., i] += counts[..., j]


def merge(cost: ShapeCost, labels: Array, options: Options) -> Array:
    """Return the labels of the rows, once those that are alike have been merged."""
    labels = renumber(labels)
    groups = _ShapeGroups(cost, labels)
    savings = np.zeros((groups.size, groups.size))
    if options.n_change_points:  # requested changes must stay
        changes = find_changes(labels, cost.regression.bounds)
        savings[labels[changes - 1], labels[changes]] = -clustering.PROHIBITIVE
    penalty = merging_penalty(options)
    return clustering.agglomerate(groups, penalty, options.n_states, savings)[labels]


def merging_penalty(options: Options) -> float:
    """Return the penalty for a state, which falls with that for a change.

    A lower penalty for changes would be pointless if merging removed them again.
    """
    return options.state_penalty * min(options.penalty, 1)


def renumber(labels: Array) -> Array:
    """Renumber labels consecutively from 0, keeping their order."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
