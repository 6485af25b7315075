"""What the families share whose distribution follows from its mean alone."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from skregime._core.design import Design
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.family import Conditions, Emissions, Statistics, find_seen
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT, SHARED

# A mean keeps this far from its bounds, so that no later value is impossible.
_MARGIN = 1e-10

# A mean with less variance than this lies on a bound.
CERTAIN = 1e-6

# A state with less weight than this, in rows, keeps its means.
_EMPTY = 1e-8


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
        if constraints.order or columns.exog:
            raise ValueError(
                f"family={cls.name!r} takes no lags or regressors. Use order=0."
            )
        cls._check_intercept(constraints)

    @classmethod
    def _check_intercept(cls, constraints: Constraints) -> None:
        if constraints.roles.shape[1] == 1 and constraints.roles[0, 0] == ABSENT:
            raise ValueError(
                f"With no lags or regressors, family={cls.name!r} has only its "
                "intercept. Set fit_intercept=True."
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
        seen = find_seen(design)
        for state, means in enumerate(self.weights):
            own = self.distribution(means, self.variance(means), self.shapes[state])
            by_channel = (own.logpmf if self.is_discrete else own.logpdf)(
                design.targets
            )
            out[state] = np.where(seen, by_channel, 0.0).sum(axis=0)

    @classmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        return cls(weights, order)

    def collect(self, design: Design, proba: Array) -> Statistics:
        return Statistics(
            np.einsum("kt,t", proba, design.columns[0]), np.empty(0), proba
        )

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        design, proba = training.design, statistics.proba
        sizes, targets = statistics.sizes[:, None], design.targets
        if design.incomplete is not None:
            seen = find_seen(design)
            sizes, targets = np.einsum("kt,it->ki", proba, seen), targets * seen
        totals = np.einsum("kt,it->ki", proba, targets)
        if training.constraints.roles[0, 0] == SHARED:
            sizes, totals = sizes.sum(axis=0), totals.sum(axis=0)
        means = np.where(
            sizes > _EMPTY, totals / sizes.clip(_EMPTY), self.weights[:, :, 0]
        )
        return self.replace(weights=means[:, :, None]).clip(training)

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states of a density that has piled up on the edge of its support."""
        on_edge = (self.weights < self.support[0] + 2 * _MARGIN).any(axis=(1, 2))
        return on_edge & (sizes > 0) & (not self.is_discrete)

    def clip(self, training: TrainingSet) -> Self:
        low, high = self.support
        return self.replace(weights=self.weights.clip(low + _MARGIN, high - _MARGIN))

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        (low, high), unit = self.support, np.sqrt(self.variance(self.weights))
        shared, is_certain = constraints.roles[0, 0] == SHARED, unit**2 < CERTAIN
        return [
            Block(
                self.weights,
                True,
                shared,
                unit,
                low + _MARGIN,
                high - _MARGIN,
                is_certain,
            )
        ]

    def unpack(self, values: list[Array]) -> Self:
        return self.replace(weights=values[0])

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        return self

    def as_regression(self) -> tuple[Array, Array]:
        deviations = np.sqrt(self.variance(self.weights))
        return self.weights, deviations * np.eye(self.n_channels)

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        means = self.weights[states, :, 0]
        distribution = self.distribution(means, self.variance(means), self.shapes)
        return distribution.rvs(size=means.shape, random_state=rng) * 1.0

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        low, high = cls.support
        if not ((weights >= low) & (weights <= high)).all():
            raise ValueError(
                f"With family={cls.name!r}, intercept_ must lie between "
                f"{low:g} and {high:g}."
            )
        return cls.from_regression(
            weights.clip(low + _MARGIN, high - _MARGIN), np.empty(0), order
        )
