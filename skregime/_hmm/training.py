"""What an M-step is given besides the posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skregime._core.design import Design
from skregime._core.scaling import find_gross
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._kernels.emissions.regression import SHARED

# The smallest noise variance, as a share of the channel's. Below it, rounding errors
# would decide the likelihood.
VARIANCE_FLOOR = 1e-13

# The same as a share of the mean square, for a channel that cannot be centred.
_ROUNDING = 1e-14

# Shared coefficients and switching covariances depend on one another. Updating them in
# turn this many times is enough.
_ALTERNATIONS = 3


@dataclass(frozen=True)
class TrainingSet:
    """Standardised data, and the constraints on a model of them."""

    design: Design
    constraints: Constraints
    min_variance: Array | float = VARIANCE_FLOOR

    @cached_property
    def floor(self) -> Array:
        """The smallest variance of each channel, above the rounding in its sums."""
        if self.design.by_channel:
            parts = self.by_block if self.constraints.blocks else self.by_channel
            return np.concatenate([part.floor for part in parts])
        gram = self.design.gram
        squares = gram.diagonal()[self.design.n_regressors :] / gram[0, 0]
        # The mean square is near 1, unless a channel is uncentred or has gross values.
        for channel in np.flatnonzero(_ROUNDING * squares > VARIANCE_FLOOR):
            values = self.design.targets[channel, self.design.observed]
            squares[channel] = np.mean(np.delete(values, find_gross(values)) ** 2)
        return np.maximum(self.min_variance, _ROUNDING * squares)

    @cached_property
    def by_channel(self) -> list["TrainingSet"]:
        """The training set of each channel, if each is modelled on its own."""
        designs = self.design.by_channel
        constraints = self.constraints.for_one_channel()
        floors = np.broadcast_to(self.min_variance, len(designs))
        return [
            TrainingSet(design, constraints, floor)
            for design, floor in zip(designs, floors, strict=True)
        ]

    @cached_property
    def by_block(self) -> list["TrainingSet"]:
        """The training set of each block of channels."""
        return list(map(TrainingSet, self.design.by_channel, self.constraints.split()))

    @cached_property
    def ridge(self) -> Array:
        """What the ridge penalty adds to each state's Gram matrix."""
        constraints = self.constraints
        width = len(self.design.columns)
        lags = np.arange(1, 1 + constraints.order * constraints.n_channels)
        is_shared = constraints.roles[:, lags] == SHARED
        ridge = np.zeros((constraints.n_states, width, width))
        ridge[:, lags, lags] = constraints.alpha / np.where(is_shared, len(ridge), 1)
        return ridge

    @cached_property
    def unfrozen(self) -> Constraints:
        """The constraints on the regression that is left, if some of it is frozen."""
        constraints = self.constraints
        if not constraints.frozen:
            return constraints
        return replace(
            constraints, roles=constraints.roles * ~constraints.frozen_regressors
        )

    def without_frozen(self, gram: Array, weights: Array) -> Array:
        """Return normal equations whose targets lack what frozen `weights` explain."""
        if not self.constraints.frozen:
            return gram
        reduced = gram.copy()
        split = weights.shape[2]
        explained = (
            weights * self.constraints.frozen_regressors @ gram[:, :split, :split]
        )
        reduced[:, split:, :split] -= explained
        reduced[:, :split, split:] -= explained.swapaxes(1, 2)
        return reduced

    @cached_property
    def shared(self) -> Array:
        """The positions of the free regressors whose coefficients all states share."""
        return np.flatnonzero(self.unfrozen.roles[0] == SHARED)

    @cached_property
    def n_alternations(self) -> int:
        """How many M-steps it takes to fit known labels."""
        is_coupled = len(self.shared) > 0 and not self.constraints.pooled
        is_coupled |= self.constraints.coef_structure == "diagonal"
        return _ALTERNATIONS if is_coupled else 1
