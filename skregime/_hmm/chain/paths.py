"""The paths of states that a forecast keeps apart, and how the others are merged.

The exact distribution h steps ahead has a component for each of the K**h paths. Each
has a weight, and a mean and a covariance of the stacked lags. Merging components keeps
their overall mean and covariance.
"""

from typing import Protocol

import numpy as np

from skregime._core.typing import Array


class PathTracker(Protocol):
    """The components of a forecast, whose latest hidden state varies fastest."""

    first_weights: Array

    def extend(
        self, weights: Array, means: Array, covariances: Array, matrix: Array
    ) -> tuple[Array, Array, Array]:
        """Return the weights, means and covariances one move later."""


class RecentStates:
    """Paths that agree in their latest states are merged."""

    def __init__(self, first: Array, n_states: int, n_rows: int, limit: int) -> None:
        count = len(first)
        for _ in range(n_rows - 1):
            if count * n_states <= limit:
                count *= n_states
        self.first_weights = np.pad(first, (0, count - len(first)))

    def extend(
        self, weights: Array, means: Array, covariances: Array, matrix: Array
    ) -> tuple[Array, Array, Array]:
        """Add one state to each path and forget its oldest."""
        n_states = len(matrix)
        size = means.shape[-1]
        # The axes are the kept states, the new one and the forgotten one. If any state
        # is kept, the new one says nothing more about the forgotten one.
        joint = weights.reshape(n_states, -1).T[:, None]
        if len(joint) == 1:
            joint = joint * matrix.T
        totals = joint.sum(axis=2, keepdims=True)
        merged = totals if len(joint) == 1 else totals.reshape(-1, n_states, 1) * matrix
        # A path that cannot occur may have any finite moments.
        share = np.full(joint.shape, 1 / n_states)
        np.divide(joint, totals, out=share, where=totals > 0)
        means = means.reshape(n_states, -1, size).transpose(1, 0, 2)
        centre = share @ means
        offsets = means[:, None] - centre[:, :, None]
        within = share @ covariances.reshape(n_states, -1, size**2).transpose(1, 0, 2)
        between = (offsets * share[..., None]).swapaxes(2, 3) @ offsets
        spread = within.reshape(between.shape) + between
        n_copies = n_states // centre.shape[1]
        return merged, centre.repeat(n_copies, axis=1), spread.repeat(n_copies, axis=1)


def _rank_within_groups(groups: Array) -> Array:
    """Return each entry's place among the equal ones, in a sorted array."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


class StatesAndAges:
    """Once there are too many paths, those that agree in state and age are merged."""

    def __init__(self, first: Array, edges: Array, hazards: Array, limit: int) -> None:
        n_ages = np.diff(edges)
        self._hazards = hazards
        self._youngest = edges[:-1]
        self._last_age = n_ages - 1
        self._n_slots = max(limit, int(n_ages.max()))
        states = np.arange(len(n_ages)).repeat(n_ages)
        ages = _rank_within_groups(states)
        places = ages * len(n_ages) + states
        self.first_weights = np.zeros(self._n_slots * len(n_ages))
        self.first_weights[places] = first
        self._ages = np.zeros(len(self.first_weights), np.intp)
        self._ages[places] = ages

    def extend(
        self, weights: Array, means: Array, covariances: Array, matrix: Array
    ) -> tuple[Array, Array, Array]:
        """Let each path follow the matrix with its hazard, and else grow older."""
        n_states = len(matrix)
        size = means.shape[-1]
        states = np.arange(len(weights)) % n_states
        hazards = self._hazards[self._youngest[states] + self._ages, None]
        moves = hazards * matrix[states] + (1 - hazards) * np.eye(n_states)[states]
        flows = (weights[:, None] * moves).T
        targets, sources = np.nonzero(flows)
        flows = flows[targets, sources]
        older = np.minimum(self._ages[sources] + 1, self._last_age[targets])
        ages = older * (targets == states[sources])
        slots = _rank_within_groups(targets)
        places = (slots if slots.max() < self._n_slots else ages) * n_states + targets
        self._ages[places] = ages

        merged = np.bincount(places, flows, len(weights))
        share = (flows / merged[places])[:, None]
        means = means.reshape(-1, size)[sources]
        centre = np.zeros((len(weights), size))
        np.add.at(centre, places, share * means)
        offsets = means - centre[places]
        moments = covariances.reshape(-1, size, size)[sources]
        moments += offsets[:, :, None] * offsets[:, None]
        spread = np.zeros((len(weights), size, size))
        np.add.at(spread, places, share[:, :, None] * moments)
        return merged, centre, spread
