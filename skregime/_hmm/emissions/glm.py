"""Generalised linear models of counts and yes-or-no data on their lags and regressors.

Earlier counts enter the log of the rate as log(1 + count), as in Fokianos and Tjøstheim
(2011), and earlier yes-or-no values enter the log odds as they are. With no lags or
regressors, the weights are the means themselves.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from skregime._core.design import Design, check_width
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, find_uncentred
from skregime._hmm.emissions.one_parameter import OneParameter
from skregime._hmm.family import Conditions, RowDensity, Statistics, find_seen
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import counts
from skregime._kernels.emissions.gaussian import weighted_gram
from skregime._kernels.emissions.regression import ABSENT, OWN, SHARED, update_weights

# Beyond this, a float holds too few digits for the log of a count's probability.
MAX_COUNT = 1e12

# A start keeps its means this far from their bounds, where the link is infinite.
_START_MARGIN = 1e-3

# The scale of a random push to the weights of a twin state, on the link's scale.
_LINK_SCALE = 0.3


@dataclass(frozen=True)
class CountDesign(Design):
    """A design that knows its distinct values, for each of which work is done once."""

    @cached_property
    def distinct(self) -> list[tuple[Array, Array]]:
        """Each channel's values, and each row's place among them or past them."""
        found = []
        for targets, seen in zip(self.targets, find_seen(self), strict=True):
            values = np.unique(targets[seen])
            found.append(
                (values, np.where(seen, np.searchsorted(values, targets), len(values)))
            )
        return found


@dataclass(frozen=True)
class GeneralisedLinear(OneParameter):
    """Independent channels, each a regression through a link function."""

    is_discrete = True
    has_dispersion: ClassVar[bool] = False

    @property
    def _is_constant(self) -> bool:
        return self.weights.shape[2] == 1

    @property
    @abstractmethod
    def _sizes(self) -> Array:
        """What tells the kernels the distribution of each state and channel."""

    @staticmethod
    def link(means: Array) -> Array:
        """Return the linear predictor of a mean."""
        with np.errstate(divide="ignore", invalid="ignore"):  # checked elsewhere
            return np.log(means)

    @staticmethod
    def inverse_link(eta: Array) -> Array:
        """Return the mean, within the bounds of a count."""
        return np.exp(eta.clip(np.log(1e-300), np.log(MAX_COUNT)))

    @classmethod
    def variance(cls, means: Array) -> Array:
        """Return the variance without any dispersion."""
        return means

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        return np.log1p(values)

    @abstractmethod
    def _log_base_measure(self, values: Array, channel: int) -> Array:
        """Return the terms of the log probability that the mean does not enter."""

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        check_width(constraints.order, columns)
        cls._check_intercept(constraints)
        has_spread = cls.has_dispersion and not constraints.pooled
        if constraints.n_states > 1 and not (
            has_spread or (constraints.roles == OWN).any()
        ):
            raise ValueError(
                f"family={cls.name!r} has no variance of its own, so nothing in this "
                "model differs between states. Add 'intercept' to switching."
            )

    @classmethod
    def find_scaling(cls, series: Series, constraints: Constraints) -> Scaling:
        channels = series.columns.channels
        uncentred = set(find_uncentred(constraints, series.columns)) - set(channels)
        scaling = find_scaling(series, list(uncentred))
        scaling.centre[channels], scaling.scale[channels] = 0.0, 1.0
        return scaling

    @classmethod
    def make_design(
        cls, series: Series, order: int, n_states: int, gaps: Gaps
    ) -> Design:
        design = super().make_design(series, order, n_states, gaps)
        lags = design.columns[1 : 1 + order * design.n_channels]
        lags[:] = cls.transform_lags(lags)
        return CountDesign(
            **{field.name: getattr(design, field.name) for field in fields(design)}
        )

    def _predict(self, design: Design, channel: int) -> Array:
        return np.einsum("ka,at->kt", self._link_weights[:, channel], design.regressors)

    @property
    def _link_weights(self) -> Array:
        return self.link(self.weights) if self._is_constant else self.weights

    def _log_mass(self, design: Design, channel: int) -> Array:
        assert isinstance(design, CountDesign)
        values, places = design.distinct[channel]
        sizes = self._sizes[:, channel].copy()
        by_value = np.zeros((self.n_states, len(values) + 1))
        by_value[:, :-1] = self._log_base_measure(values, channel)
        if self._is_constant:
            table = self._link_weights[:, channel].repeat(len(values), axis=1)
            counts.to_log_mass(table, values, sizes)
            by_value[:, :-1] += table
            return by_value.take(places, axis=1)
        table = self._predict(design, channel)
        counts.to_log_mass(table, design.targets[channel], sizes)
        table *= places < len(values)
        table += by_value.take(places, axis=1)
        return table

    def log_density(self, design: Design, out: Array) -> None:
        out[:] = self._log_mass(design, 0)
        for channel in range(1, self.n_channels):
            out += self._log_mass(design, channel)

    def bind_row(self, level: float) -> RowDensity:
        weights, sizes = self._link_weights.swapaxes(0, 1), self._sizes.T.copy()
        (d, _, split), lags, most = weights.shape, self.lag_columns, self.support[1]
        least = (
            np.log(level) if level else -np.inf
        )  # a tail holds at least its own mass

        def score(row: Array, variances: Array | None) -> tuple[Array, None] | None:
            if not all(
                0 <= own <= most and own.is_integer() for own in row[split:].tolist()
            ):
                return None
            if self.order:
                row[lags] = self.transform_lags(row[lags])
            total = np.zeros((sizes.shape[1], 1))
            for i in range(d):
                table, value = (
                    weights[i] @ row[:split, None],
                    row[split + i : split + i + 1],
                )
                counts.to_log_mass(table, value, sizes[i])
                total += table + self._log_base_measure(value, i)
            return (total[:, 0], None) if not level or total.max() > least else None

        return score

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        design = training.design
        if design.n_regressors == 1 and not cls.has_dispersion:
            return training
        columns = np.vstack([design.regressors, cls.transform_lags(design.targets)])
        plain = Design(columns, design.bounds, design.n_channels, design.order)
        changes: Any = {"family": "gaussian", "covariance_type": "full", "pooled": True}
        return TrainingSet(plain, replace(training.constraints, **changes))

    @classmethod
    def initialise(cls, training: TrainingSet, proba: Array) -> Self:
        """Return each state's average, with no weight on the lags and regressors."""
        constraints, design = training.constraints, training.design
        weights = np.zeros(
            (constraints.n_states, design.n_channels, design.n_regressors)
        )
        blank = cls.from_regression(weights[:, :, :1], np.empty(0), design.order)
        average = OneParameter.maximise(blank, training, blank.collect(design, proba))
        if design.n_regressors == 1:
            return average
        means = average.weights.clip(_START_MARGIN, cls.support[1] - _START_MARGIN)
        weights[:, :, :1] = cls.link(means) * (constraints.roles[0, 0] != ABSENT)
        return average.replace(weights=weights)

    def _differentiate(
        self, design: Design, proba: Array, channel: int
    ) -> tuple[Array, Array]:
        """Return the gradient by a channel's weights, and each row's curvature."""
        assert isinstance(design, CountDesign)
        values, places = design.distinct[channel]
        slopes = self._predict(design, channel)
        curvature, sizes = np.empty(slopes.shape), self._sizes[:, channel].copy()
        proba = proba * (places < len(values))
        counts.to_derivatives(slopes, design.targets[channel], sizes, proba, curvature)
        return np.einsum("kt,at->ka", slopes, design.regressors), curvature

    @classmethod
    def is_m_step_exact(cls, training: TrainingSet) -> bool:
        return training.design.n_regressors == 1 and not cls.has_dispersion

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        """Take a Newton step, unless the means are simply averages."""
        design, constraints = training.design, training.constraints
        if self._is_constant and (
            constraints.roles[0, 0] == OWN or not self.has_dispersion
        ):
            return super().maximise(training, statistics)
        weights, width = self._link_weights.copy(), design.n_regressors
        ridge, unit = training.ridge[:, :width, :width], np.ones((self.n_states, 1, 1))
        for i in range(self.n_channels):
            gradient, curvature = self._differentiate(design, statistics.proba, i)
            # The normal equations of reweighted least squares.
            system = np.zeros((self.n_states, width + 1, width + 1))
            hessian = weighted_gram(design.regressors, curvature)
            system[:, :width, :width] = hessian + ridge
            system[:, :width, width] = gradient + np.einsum(
                "kab,kb->ka", hessian, weights[:, i]
            )
            roles = training.free.roles * constraints.used_by(i)
            shared, own = np.flatnonzero(roles[0] == SHARED), weights[:, [i]].copy()
            system = training.without_frozen(system, own)
            weights[:, i] = update_weights(
                system, hessian[:, 0, 0], roles, shared, own, unit
            )[:, 0]
        return self.replace(
            weights=self.inverse_link(weights) if self._is_constant else weights
        ).clip(training)

    def penalty(self, training: TrainingSet) -> float:
        lags = self.lag_columns
        squares = self.weights[:, :, lags] ** 2
        return 0.5 * np.einsum("kaa,kia->", training.ridge[:, lags, lags], squares)

    def clip(self, training: TrainingSet) -> Self:
        return super().clip(training) if self._is_constant else self

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        if self._is_constant:
            return super().pack(constraints, floor)
        roles = self.find_roles(constraints)
        return [Block(self.weights, roles != ABSENT, roles == SHARED)]

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        design, width = training.design, self.weights.shape[2]
        by_channel = [
            self._differentiate(design, statistics.proba, i)[0]
            for i in range(self.n_channels)
        ]
        gradient = (
            np.stack(by_channel, axis=1)
            - self.weights @ training.ridge[:, :width, :width]
        )
        # The slope of a canonical link's inverse is the variance function.
        return [
            gradient / self.variance(self.weights) if self._is_constant else gradient
        ]

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        weights, exog = self.weights.copy(), slice(self.lag_columns.stop, None)
        weights[:, :, exog] /= scaling.scale[columns.exog]
        weights[:, :, 0] -= weights[:, :, exog] @ scaling.centre[columns.exog]
        return self.replace(weights=weights)

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        means = self.inverse_link(
            np.einsum("kia,at->kit", self._link_weights, regressors)
        )
        return means, self.variance(means)

    def as_regression(self) -> tuple[Array, Array]:
        """Return the weights, and the deviations where lags and regressors are zero."""
        variances = self.predict_moments(np.eye(self.weights.shape[2], 1))[1]
        return self.weights, np.sqrt(variances) * np.eye(self.n_channels)

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        if self._is_constant:
            return super().pull_apart(state, rng)
        weights = self.weights.copy()
        weights[[state, -1], :, 0] += _LINK_SCALE * rng.standard_normal(
            (2, self.n_channels)
        )
        return self.replace(weights=weights)

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        if self._is_constant and not self.has_dispersion:
            return super().draw(states, given, rng)
        model = self._link_weights, self._sizes
        return counts.draw_counts(states, *model, (*given,), MAX_COUNT, rng)

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        if weights.shape[2] == 1:
            return super().from_attributes(weights, order, fitted)
        return cls.from_regression(weights, np.empty(0), order)
