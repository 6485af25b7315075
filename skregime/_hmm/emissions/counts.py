"""Counts and yes-or-no data, as generalised linear models of their lags and regressors.

Earlier counts enter the log of the rate as log(1 + count), as in Fokianos and Tjøstheim
(2011), and earlier yes-or-no values enter the log odds as they are. With no lags or
regressors, the weights are the means themselves.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, logit

from skregime._core.checks import as_finite
from skregime._core.design import Design, check_width
from skregime._core.input import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, find_uncentred
from skregime._hmm.emissions.one_parameter import CERTAIN, OneParameter
from skregime._hmm.family import Conditions, Frozen, Statistics, find_seen
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block, Entry, name_channels, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels import counts
from skregime._kernels.gaussian import weighted_gram
from skregime._kernels.regression import ABSENT, OWN, SHARED, update_weights

# Beyond this, a float holds too few digits for the log of a count's probability.
_MAX_COUNT = 1e12

# A start keeps its means this far from their bounds, where the link is infinite.
_START_MARGIN = 1e-3

# The scale of a random push to the weights of a twin state, on the link's scale.
_LINK_SCALE = 0.3

# Counts are overdispersed if their variance is this many times their mean, and this
# many standard errors above it.
_OVERDISPERSED, _SIGNIFICANT, _LEAST_RATE = 1.5, 4.0, 0.5

# The dispersion stays in this range: below it, counts cannot be told from Poisson's.
_LOG_DISPERSIONS = np.log([1e-6, 1e4])
_FIRST_DISPERSION = 0.1
# Its logarithm is differenced with this step, and moves at most this far at a time.
_STEP, _MAX_MOVE = 3e-4, 2.0


@dataclass(frozen=True)
class CountDesign(Design):
    """A design that knows its distinct values, for each of which work is done once."""

    @cached_property
    def distinct(self) -> list[tuple[Array, Array]]:
        """Each channel's values, and each row's place among them; a gap's is past the end."""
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
        return np.log(means)

    @staticmethod
    def inverse_link(eta: Array) -> Array:
        """Return the mean, within the bounds of a count."""
        return np.exp(eta.clip(np.log(1e-300), np.log(_MAX_COUNT)))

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
        has_spread = bool(cls.other_rows) and not constraints.pooled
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
        uncentred = set(find_uncentred(constraints.roles, series.columns)) - set(
            channels
        )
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
        regressors = design.columns[: design.n_regressors]
        return np.einsum("ka,at->kt", self._link_weights[:, channel], regressors)

    @property
    def _link_weights(self) -> Array:
        return self.link(self.weights) if self._is_constant else self.weights

    def _log_mass(self, design: Design, channel: int) -> Array:
        assert isinstance(design, CountDesign)
        (values, places), sizes = (
            design.distinct[channel],
            self._sizes[:, channel].copy(),
        )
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

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        design = training.design
        if design.n_regressors == 1 and not cls.other_rows:
            return training
        columns = np.vstack(
            [design.columns[: design.n_regressors], cls.transform_lags(design.targets)]
        )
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
        (values, places), slopes = (
            design.distinct[channel],
            self._predict(design, channel),
        )
        curvature, sizes = np.empty(slopes.shape), self._sizes[:, channel].copy()
        proba = proba * (places < len(values))
        counts.to_derivatives(slopes, design.targets[channel], sizes, proba, curvature)
        return np.einsum(
            "kt,at->ka", slopes, design.columns[: design.n_regressors]
        ), curvature

    @classmethod
    def is_m_step_exact(cls, training: TrainingSet) -> bool:
        return training.design.n_regressors == 1 and not cls.other_rows

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        """Take a Newton step, unless the means are simply averages."""
        design, constraints = training.design, training.constraints
        if self._is_constant and (
            constraints.roles[0, 0] == OWN or not self.other_rows
        ):
            return super().maximise(training, statistics)
        weights, width = self._link_weights.copy(), design.n_regressors
        ridge, unit = training.ridge[:, :width, :width], np.ones((self.n_states, 1, 1))
        for i in range(self.n_channels):
            gradient, curvature = self._differentiate(design, statistics.proba, i)
            # The normal equations of reweighted least squares.
            system = np.zeros((self.n_states, width + 1, width + 1))
            hessian = weighted_gram(design.columns[:width], curvature)
            system[:, :width, :width] = hessian + ridge
            system[:, :width, width] = gradient + np.einsum(
                "kab,kb->ka", hessian, weights[:, i]
            )
            roles = constraints.roles * constraints.used_by(i)
            shared, own = np.flatnonzero(roles[0] == SHARED), weights[:, [i]].copy()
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
        if self._is_constant and not self.other_rows:
            return super().draw(states, given, rng)
        model = self._link_weights, self._sizes
        return counts.draw_counts(states, *model, (*given,), _MAX_COUNT, rng)

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        if weights.shape[2] == 1:
            return super().from_attributes(weights, order, fitted)
        return cls.from_regression(weights, np.empty(0), order)


@dataclass(frozen=True)
class Poisson(GeneralisedLinear):
    """Counts whose variance equals their mean."""

    name = "poisson"
    support = 0, _MAX_COUNT

    @property
    def _sizes(self) -> Array:
        return np.full(self.weights.shape[:2], np.inf)

    def _log_base_measure(self, values: Array, channel: int) -> Array:
        return -gammaln(values + 1)

    @classmethod
    def variance(cls, means: Array) -> Array:
        return means

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.poisson, means)

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        """Look for overdispersion, by Pearson's statistic."""
        if self.other_rows:
            return None
        design, columns = (
            self.make_design(series, self.order, self.n_states, gaps),
            series.columns,
        )
        means, seen = (
            self.predict_moments(design.columns[: design.n_regressors])[0],
            find_seen(design),
        )
        means = np.take_along_axis(means, path[None, None], axis=0)[0]
        # A rate near zero would let a single count decide.
        squares = (design.targets - means) ** 2 / means.clip(_LEAST_RATE)
        n_rows = seen.sum(axis=1).clip(1)
        ratios = (squares * seen).sum(axis=1) / n_rows
        excess = ratios - np.maximum(
            _OVERDISPERSED, 1 + _SIGNIFICANT * np.sqrt(2 / n_rows)
        )
        if excess.max() <= 0:
            return None
        return (
            f"Within the states, column {columns.channel_names[excess.argmax()]!r} varies "
            f"{ratios[excess.argmax()]:.1f} times as much as Poisson counts do, so noise "
            "is taken for changes. Use family='negative-binomial'."
        )


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the variance ``mean + dispersion * mean**2``."""

    log_dispersion: Array  # (K, n_channels)

    name = "negative-binomial"
    other_rows = ("dispersion",)

    @property
    def _sizes(self) -> Array:
        return np.exp(-self.log_dispersion)

    def _log_base_measure(self, values: Array, channel: int) -> Array:
        size = self._sizes[:, [channel]]
        return -betaln(size, values + 1) - np.log(size + values) - values * np.log(size)

    @classmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        return cls(
            weights, order, np.full(weights.shape[:2], np.log(_FIRST_DISPERSION))
        )

    def _expect_around(self, design: Design, proba: Array) -> Array:
        """Return the expected log probabilities a step below, at and above the dispersion."""
        moved = [
            self.replace(log_dispersion=self.log_dispersion + step)
            for step in (-_STEP, 0, _STEP)
        ]
        channels = range(self.n_channels)
        return np.array(
            [
                [
                    np.einsum("kt,kt->k", own._log_mass(design, i), proba)
                    for i in channels
                ]
                for own in moved
            ]
        ).swapaxes(1, 2)

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        expected = self._expect_around(training.design, statistics.proba)
        low, middle, high = (
            expected.sum(axis=1) if training.constraints.pooled else expected
        )
        slope, curvature = (
            (high - low) / (2 * _STEP),
            (2 * middle - low - high) / _STEP**2,
        )
        move = slope / np.maximum(curvature, np.abs(slope) / _MAX_MOVE + 1e-300)
        update = super().maximise(training, statistics)
        return update.replace(log_dispersion=self.log_dispersion + move).clip(training)

    def clip(self, training: TrainingSet) -> Self:
        return (
            super()
            .clip(training)
            .replace(log_dispersion=self.log_dispersion.clip(*_LOG_DISPERSIONS))
        )

    def conform(self, training: TrainingSet) -> Self:
        own = super().conform(training)
        pooled = own.log_dispersion.mean(axis=0) + 0 * own.log_dispersion
        return (
            own.replace(log_dispersion=pooled) if training.constraints.pooled else own
        )

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        own, (low, high) = self.log_dispersion, _LOG_DISPERSIONS
        on_boundary = (own < low + _MAX_MOVE) | (own > high - _MAX_MOVE)
        spread = Block(own, True, constraints.pooled, _MAX_MOVE, low, high, on_boundary)
        return [*super().pack(constraints, floor), spread]

    def unpack(self, values: list[Array]) -> Self:
        return self.replace(weights=values[0], log_dispersion=values[1])

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        low, _, high = self._expect_around(training.design, statistics.proba)
        return [*super().gradient(training, statistics), (high - low) / (2 * _STEP)]

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        means = super().predict_moments(regressors)[0]
        return means, means + means**2 / self._sizes[:, :, None]

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        # Rounding may hide the excess variance of a tiny mean.
        excess = np.maximum(variances - means, 1e-12 * means)
        return Frozen(
            stats.nbinom,
            (means / excess * means).clip(1e-300),
            means / (means + excess),
        )

    def to_attributes(self) -> dict[str, Array]:
        return super().to_attributes() | {"dispersion_": np.exp(self.log_dispersion)}

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        dispersion = as_finite(fitted["dispersion_"], "dispersion_", weights.shape[:2])
        if dispersion.min() <= 0:
            raise ValueError(
                "dispersion_ must be positive. For none, use family='poisson'."
            )
        own = super().from_attributes(weights, order, fitted)
        return own.replace(log_dispersion=np.log(dispersion))

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from super().summarise(constraints, columns)
        for prefix, own in zip(
            name_channels(columns), np.exp(self.log_dispersion.T), strict=True
        ):
            yield from per_state(
                f"{prefix}dispersion", own, "positive", constraints.pooled
            )


@dataclass(frozen=True)
class Bernoulli(GeneralisedLinear):
    """Yes-or-no values."""

    name = "bernoulli"
    support = 0, 1
    collapse_advice = (
        "In every start a class came to hold only zeros or only ones, so the labels "
        "copy the data. Ask for fewer states, with the Viterbi decoder."
    )
    link = staticmethod(logit)
    inverse_link = staticmethod(expit)

    @property
    def _sizes(self) -> Array:
        return np.zeros(self.weights.shape[:2])

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        return values

    def _log_base_measure(self, values: Array, channel: int) -> Array:
        return np.zeros(len(values))

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        super().check_constraints(constraints, columns)
        if constraints.outliers == "ignore":
            raise ValueError(
                "No yes-or-no value is wild. With family='bernoulli', use outliers='keep'."
            )

    @classmethod
    def variance(cls, means: Array) -> Array:
        return means * (1 - means)

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.bernoulli, means)

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states that merely copy the data."""
        is_certain = (self.variance(self.weights) < CERTAIN).all(axis=(1, 2))
        return is_certain & (sizes > 0) & self._is_constant
