"""The paths of states that a forecast tells apart, and how the others are merged.

A component has a weight, and the mean and covariance of the stacked lags. Components
are laid out as ``(rest, n_hidden)``, by their latest hidden state.
"""

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.forecast.origin import Horizon

# The exact distribution at step h has K**h components. Paths that agree in their latest
# states are merged, keeping mean and covariance, so that the count stays within these.
MAX_COMPONENTS = 256
_MAX_MOMENT_CELLS = 200_000


class Paths:
    """A component's index is its latest states, written as the histories in `chain`."""

    def __init__(self, horizon: Horizon, size: int, most: int, has_past: bool) -> None:
        count, n_states = len(horizon.first), horizon.transitions.shape[1]
        limit = min(most, _MAX_MOMENT_CELLS // (size**2 * n_states))
        for _ in range(len(horizon.exog) - 1 if has_past else 0):
            if count * n_states <= limit:
                count *= n_states
        self.count, self._first = count, horizon.first

    def begin(self) -> Array:
        """Return the weights in the first row."""
        return np.pad(self._first, (0, self.count - len(self._first)))

    def extend(
        self, weights: Array, means: Array, covariances: Array, transition: Array
    ) -> tuple[Array, Array, Array]:
        """Add one state to each path and forget its oldest."""
        n_states, size = len(transition), means.shape[-1]
        joint = weights[:, None] * np.tile(transition, (len(weights) // n_states, 1))
        joint = joint.reshape(n_states, -1, n_states).transpose(1, 2, 0)
        merged = joint.sum(axis=2)
        # A path that cannot occur takes any finite moments.
        share = np.where(merged[:, :, None] > 0, joint, 1.0)
        share /= share.sum(axis=2, keepdims=True)
        means = means.reshape(n_states, -1, size).transpose(1, 0, 2)
        centre = share @ means
        offsets = means[:, None] - centre[:, :, None]
        within = share @ covariances.reshape(n_states, -1, size**2).transpose(1, 0, 2)
        between = (offsets * share[..., None]).swapaxes(2, 3) @ offsets
        return merged, centre, within.reshape(between.shape) + between


def _count_within(groups: Array) -> Array:
    """Return each entry's place among the equal ones, which are adjacent."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


class Stays:
    """Paths under minimum durations. Too many are merged by state and age."""

    def __init__(self, horizon: Horizon, size: int, most: int, has_past: bool) -> None:
        assert horizon.min_duration is not None
        self._horizon, n_states = horizon, len(horizon.min_duration)
        self._last_age = horizon.min_duration - 1
        room = min(most, _MAX_MOMENT_CELLS // (size**2 * n_states)) * has_past
        self._n_slots = max(room, int(horizon.min_duration.max()))
        self.count = self._n_slots * n_states
        self._ages = np.zeros(self.count, np.intp)

    def begin(self) -> Array:
        """Return the weights in the first row."""
        owners, weights = self._horizon.owners, np.zeros(self.count)
        ages = _count_within(owners)
        places = ages * len(self._last_age) + owners
        weights[places], self._ages[places] = self._horizon.first, ages
        return weights

    def extend(
        self, weights: Array, means: Array, covariances: Array, transition: Array
    ) -> tuple[Array, Array, Array]:
        """Let each free path branch, and each of the others grow older."""
        n_states, size = len(transition), means.shape[-1]
        states = np.arange(self.count) % n_states
        is_free = self._ages == self._last_age[states]
        moves = np.where(is_free[:, None], transition[states], np.eye(n_states)[states])
        flows = (weights[:, None] * moves).T
        targets, sources = np.nonzero(flows)
        older = np.minimum(self._ages[sources] + 1, self._last_age[targets])
        ages, slots = older * (targets == states[sources]), _count_within(targets)
        places = (slots if slots.max() < self._n_slots else ages) * n_states + targets
        self._ages[places], flows = ages, flows[targets, sources]

        merged = np.bincount(places, flows, self.count)
        share = (flows / merged[places])[:, None]
        means = means.reshape(-1, size)[sources]
        centre = np.zeros((self.count, size))
        np.add.at(centre, places, share * means)
        offsets = means - centre[places]
        own = covariances.reshape(-1, size, size)[sources]
        own += offsets[:, :, None] * offsets[:, None]
        spread = np.zeros((self.count, size, size))
        np.add.at(spread, places, share[:, :, None] * own)
        return merged, centre, spread
