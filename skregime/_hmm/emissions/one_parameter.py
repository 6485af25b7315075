"""What the families share whose distribution follows from its mean alone."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from skregime._core.design import Design
from skregime._core.input import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.family import Emissions, Given, Statistics
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet
from skregime._kernels.regression import update_weights

# A mean keeps this far from its bounds, so that no later value is impossible.
_MARGIN = 1e-10


@dataclass(frozen=True)
class OneParameter(Emissions):
    """Independent channels from an exponential family, with no lags.

    The weights are the means, whose maximum-likelihood estimates are weighted averages.
    A subclass gives the class variables, `variance` and `distribution`.
    """

    support: ClassVar[tuple[float, float]]  # the least and the greatest value

    @classmethod
    @abstractmethod
    def variance(cls, means: Array) -> Array:
        """Return the variance that goes with each mean."""

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        if constraints.order or columns.exog or not constraints.pooled:
            raise ValueError(
                f"family={cls.name!r} has neither lags nor a variance of its own. Use "
                "order=0, and leave 'variance' out of switching."
            )

    @classmethod
    def check_values(cls, series: Series) -> None:
        values, (low, high) = series.values, cls.support
        wrong = (values < low) | (values > high) | (cls.is_discrete & (values % 1 > 0))
        if wrong.any():
            row, channel = np.argwhere(wrong)[0]
            raise ValueError(
                f"family={cls.name!r} needs {'whole ' * cls.is_discrete}numbers from "
                f"{low:g} to {high:g}, but column "
                f"{series.columns.channel_names[channel]!r} holds "
                f"{values[row, channel]}. Recode it, or use 'gaussian'."
            )

    @classmethod
    def find_scaling(cls, series: Series, constraints: Constraints) -> Scaling:
        n_columns = len(find_scaling(series).scale)  # which refuses constant columns
        return Scaling(np.zeros(n_columns), np.ones(n_columns))

    def log_density(self, design: Design, out: Array) -> None:
        for state, means in enumerate(self.weights):
            own = self.distribution(means, self.variance(means))
            by_channel = (own.logpmf if self.is_discrete else own.logpdf)(
                design.targets
            )
            out[state] = np.where(design.observed, by_channel.sum(axis=0), 0.0)

    @classmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        return cls(weights, order)

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        roles, given = training.constraints.roles, self.as_regression()
        means = update_weights(
            statistics.gram, statistics.sizes, roles, training.shared, *given
        )
        return self.replace(weights=means).clip(training)

    def clip(self, training: TrainingSet) -> Self:
        low, high = self.support
        return self.replace(weights=self.weights.clip(low + _MARGIN, high - _MARGIN))

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        (low, high), unit = self.support, np.sqrt(self.variance(self.weights))
        return [Block(self.weights, unit=unit, low=low + _MARGIN, high=high - _MARGIN)]

    def unpack(self, values: list[Array]) -> Self:
        return self.replace(weights=values[0])

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        return self

    def as_regression(self) -> tuple[Array, Array]:
        deviations = np.sqrt(self.variance(self.weights))
        return self.weights, deviations * np.eye(self.n_channels)

    def draw(self, states: Array, given: Given, rng: np.random.Generator) -> Array:
        means = self.weights[states, :, 0]
        distribution = self.distribution(means, self.variance(means))
        return distribution.rvs(size=means.shape, random_state=rng) * 1.0

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        low, high = cls.support
        if not ((weights >= low) & (weights <= high)).all():
            raise ValueError(
                f"With family={cls.name!r}, intercept_ must lie between "
                f"{low:g} and {high:g}."
            )
        return cls(weights.clip(low + _MARGIN, high - _MARGIN), order)
