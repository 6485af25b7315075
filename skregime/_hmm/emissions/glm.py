"""A generalised linear model of each channel on the lags and regressors.

With no lags or regressors, the weights are the means themselves. Otherwise they are on
the scale of the link function.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from skregime._core.design import Design, check_width
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, scale_regressors
from skregime._hmm.emissions.base import Conditions, RowDensity, Statistics
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.exponential_family import (
    MAX_DISPERSION_STEP,
    NEGLIGIBLE_VARIANCE,
    ExponentialFamily,
)
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import (
    Diagnoses,
    FindsOutliers,
    HasMStep,
    Marginalises,
)
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.gaussian import weighted_gram
from skregime._kernels.emissions.regression import (
    ABSENT,
    SHARED,
    SWITCHING,
    update_weights,
)

# A mean keeps this far from the edges of the support, so that no value is impossible.
# A start keeps further away, because the link is infinite there.
_MARGIN = 1e-10
_START_MARGIN = 1e-3

# A state with less weight than this, in rows, keeps its means.
_EMPTY = 1e-8

# The scale of a random push to the intercept of a twin state, on the link's scale.
_SPLIT_SCALE = 0.3

# The step of the central differences by the logarithm of a dispersion.
_STEP = 3e-4


@dataclass(frozen=True)
class GeneralisedLinear(HasMStep, Marginalises, FindsOutliers, Diagnoses):
    """Independent channels, each a regression through a link function."""

    noise: ExponentialFamily

    name = "glm"
    priority = 2

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return issubclass(noise, ExponentialFamily)

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        check_width(constraints.order, columns)
        if constraints.roles.shape[1] == 1 and constraints.roles[0, 0] == ABSENT:
            raise ValueError(
                f"With no lags or regressors, family={noise.name!r} has only its "
                "intercept. Set fit_intercept=True."
            )
        dispersion_switches = bool(noise.start(1, 1).arrays) and not constraints.pooled
        mean_switches = (constraints.roles == SWITCHING).any()
        if constraints.n_states > 1 and not (dispersion_switches or mean_switches):
            raise ValueError(
                f"family={noise.name!r} has no variance of its own, so nothing in this "
                "model differs between states. Add 'intercept' to switching."
            )

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        assert isinstance(noise, ExponentialFamily)
        n_states, width = constraints.roles.shape
        weights = np.zeros((n_states, constraints.n_channels, width))
        return cls(weights, constraints.order, noise)

    @property
    def _is_constant(self) -> bool:
        return self.weights.shape[2] == 1

    @property
    def _has_dispersion(self) -> bool:
        return bool(vars(self.noise))

    @property
    def _link_weights(self) -> Array:
        return self.noise.link(self.weights) if self._is_constant else self.weights

    def _inside_support(self, means: Array, margin: float = _MARGIN) -> Array:
        low, high = self.noise.support
        return means.clip(low + margin, high - margin)

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        scaling = scale_regressors(series, constraints)
        # Through a log link, the units move each intercept by an amount of its own.
        is_free = constraints.roles[0, 0] == SWITCHING and not constraints.frozen
        if self.noise.has_units and (is_free or self._is_constant):
            scaling.scale[series.columns.channels] = np.nanmedian(series.values, axis=0)
        return scaling

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        units = scaling.scale[columns.channels]
        if self._is_constant:
            return self.replace(weights=self.weights * units[:, None])
        weights = self.weights.copy()
        exog = slice(self.lag_columns.stop, None)
        weights[:, :, exog] /= scaling.scale[columns.exog]
        weights[:, :, 0] -= weights[:, :, exog] @ scaling.centre[columns.exog]
        logs = np.log(units)
        weights[:, :, 0] += logs - weights[:, :, self.lag_columns] @ np.tile(
            logs, self.order
        )
        return self.replace(weights=weights)

    def make_design(self, series: Series, gaps: Gaps) -> Design:
        design = super().make_design(series, gaps)
        lags = design.columns[self.lag_columns]
        lags[:] = self.noise.transform_lags(lags)
        return design

    def _predict(self, design: Design, channel: int) -> Array:
        return np.einsum("ka,at->kt", self._link_weights[:, channel], design.regressors)

    def _log_channel_density(self, design: Design, channel: int) -> Array:
        """Return one channel's terms, with the costly ones once per distinct value."""
        values, indices = design.distinct[channel]
        by_value = np.zeros((self.n_states, len(values) + 1))
        by_value[:, :-1] = self.noise.log_base_measure(values, channel)
        if self._is_constant:
            table = self._link_weights[:, channel].repeat(len(values), axis=1)
            self.noise.fill_log_density(table, values, channel)
            by_value[:, :-1] += table
            return by_value.take(indices, axis=1)
        table = self._predict(design, channel)
        self.noise.fill_log_density(table, design.targets[channel], channel)
        table *= design.seen[channel]
        table += by_value.take(indices, axis=1)
        return table

    def log_density(self, design: Design, out: Array) -> None:
        out[:] = self._log_channel_density(design, 0)
        for channel in range(1, self.n_channels):
            out += self._log_channel_density(design, channel)

    def find_extreme(self, design: Design, level: float) -> Array:
        means, variances = self.predict_moments(design.regressors)
        shapes = np.reshape(self.noise.shapes, (-1, 1, 1))
        distribution = self.noise.distribution(means, variances, shapes)
        above = distribution.sf(design.targets - self.noise.is_discrete)
        tails = np.minimum(distribution.cdf(design.targets), above)
        is_extreme = (tails < level / (2 * self.n_channels)) & design.seen
        return np.asarray(is_extreme.any(axis=1).all(axis=0))

    def bind_row(self, outlier_level: float) -> RowDensity:
        noise = self.noise
        if not noise.is_discrete:  # the test for outliers below needs probabilities
            return super().bind_row(outlier_level)
        weights = self._link_weights.swapaxes(0, 1)
        split = weights.shape[2]
        lags = self.lag_columns
        low, high = noise.support

        def score(row: Array, variances: Array | None) -> tuple[Array, None] | None:
            if not all(
                low <= x <= high and x.is_integer() for x in row[split:].tolist()
            ):
                return None
            if self.order:
                row[lags] = noise.transform_lags(row[lags])
            total = np.zeros((weights.shape[1], 1))
            for channel in range(len(weights)):
                table = weights[channel] @ row[:split, None]
                value = row[split + channel : split + channel + 1]
                noise.fill_log_density(table, value, channel)
                total += table + noise.log_base_measure(value, channel)
            # A tail has at least the probability of its first value.
            if outlier_level and total.max() <= np.log(outlier_level):
                return None
            return total[:, 0], None

        return score

    def simplify(self, training: TrainingSet) -> TrainingSet:
        if self.is_m_step_exact(training):
            return training
        design = training.design
        targets = self.noise.transform_lags(design.targets)
        columns = np.vstack([design.regressors, targets])
        return TrainingSet(
            Design(columns, design.bounds, design.n_channels, design.order),
            replace(
                training.constraints,
                family=Normal.name,
                covariance_type="full",
                pooled=True,
            ),
        )

    def _average(self, training: TrainingSet, proba: Array) -> Array:
        """Return each state's weighted mean of each channel, ``(K, d, 1)``."""
        design = training.design
        if design.incomplete is None:
            sizes = np.einsum("kt,t", proba, design.columns[0])[:, None]
            totals = np.einsum("kt,it->ki", proba, design.targets)
        else:
            sizes = np.einsum("kt,it->ki", proba, design.seen)
            totals = np.einsum("kt,it->ki", proba, design.targets * design.seen)
        if training.constraints.roles[0, 0] == SHARED:
            sizes = sizes.sum(axis=0)
            totals = totals.sum(axis=0)
        means = np.where(
            sizes > _EMPTY, totals / sizes.clip(_EMPTY), self.weights[..., 0]
        )
        return self._inside_support(means[:, :, None])

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        """Return each state's average, with no weight on the lags and regressors."""
        means = self._average(training, proba)
        if self._is_constant:
            return self.replace(weights=means)
        weights = np.zeros(self.weights.shape)
        if training.constraints.roles[0, 0] != ABSENT:
            weights[:, :, :1] = self.noise.link(
                self._inside_support(means, _START_MARGIN)
            )
        return self.replace(weights=weights)

    def _differentiate(
        self, design: Design, proba: Array, channel: int
    ) -> tuple[Array, Array]:
        """Return the gradient by a channel's weights, and each row's curvature."""
        slopes, curvature = self.noise.differentiate(
            self._predict(design, channel),
            design.targets[channel],
            channel,
            proba * design.seen[channel],
        )
        return np.einsum("kt,at->ka", slopes, design.regressors), curvature

    def _expect_around(self, design: Design, proba: Array) -> Array:
        """Return the expected log density ``(3, K, d)`` around the log dispersions."""
        expected = np.empty((3, self.n_states, self.n_channels))
        for i, step in enumerate((-_STEP, 0.0, _STEP)):
            moved = self.replace(noise=self.noise.apply(partial(np.add, step)))
            for channel in range(self.n_channels):
                table = moved._log_channel_density(design, channel)
                expected[i, :, channel] = np.einsum("kt,kt->k", table, proba)
        return expected

    def _update_dispersion(self, training: TrainingSet, proba: Array) -> Noise:
        """Take a bounded Newton step, by central differences."""
        expected = self._expect_around(training.design, proba)
        is_shared = training.constraints.pooled
        low, middle, high = expected.sum(axis=1) if is_shared else expected
        slope = (high - low) / (2 * _STEP)
        curvature = (2 * middle - low - high) / _STEP**2
        step = slope / np.maximum(
            curvature, np.abs(slope) / MAX_DISPERSION_STEP + 1e-300
        )
        return self.noise.apply(partial(np.add, step))

    def _update_weights(self, training: TrainingSet, proba: Array) -> Array:
        """Take a step of iteratively reweighted least squares."""
        design = training.design
        weights = self._link_weights.copy()
        width = design.n_regressors
        unit_scale = np.ones((self.n_states, 1, 1))
        for i in range(self.n_channels):
            gradient, curvature = self._differentiate(design, proba, i)
            hessian = weighted_gram(design.regressors, curvature)
            fitted = np.einsum("kab,kb->ka", hessian, weights[:, i])
            system = np.zeros((self.n_states, width + 1, width + 1))
            system[:, :width, :width] = hessian + training.ridge[:, :width, :width]
            system[:, :width, width] = gradient + fitted
            roles = training.unfrozen.roles * training.constraints.used_by(i)
            shared = np.flatnonzero(roles[0] == SHARED)
            before = weights[:, [i]].copy()
            system = training.without_frozen(system, before)
            weights[:, i] = update_weights(
                system, hessian[:, 0, 0], roles, shared, before, unit_scale
            )[:, 0]
        return self.noise.inverse_link(weights) if self._is_constant else weights

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return self._is_constant and not self._has_dispersion

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        # A mean that states with different dispersions share is not a plain average.
        is_average = self._is_constant and (
            training.constraints.roles[0, 0] == SWITCHING or not self._has_dispersion
        )
        fit_weights = self._average if is_average else self._update_weights
        update = self.replace(weights=fit_weights(training, statistics.proba))
        if self._has_dispersion:
            noise = self._update_dispersion(training, statistics.proba)
            update = update.replace(noise=noise)
        return update.clip(training)

    def penalty(self, training: TrainingSet) -> float:
        lags = self.lag_columns
        squares = self.weights[:, :, lags] ** 2
        return 0.5 * np.einsum("kaa,kia->", training.ridge[:, lags, lags], squares)

    def clip(self, training: TrainingSet) -> Self:
        weights = (
            self._inside_support(self.weights) if self._is_constant else self.weights
        )
        return self.replace(weights=weights, noise=self.noise.clip())

    def conform(self, training: TrainingSet) -> Self:
        return self._share_parameters(training.constraints).clip(training)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        roles = constraints.find_roles(self.weights)
        weights = Block(self.weights, roles != ABSENT, roles == SHARED)
        if self._is_constant:
            variances = self.noise.variance_function(self.weights)
            weights = replace(
                weights,
                unit=np.sqrt(variances),
                low=self.noise.support[0] + _MARGIN,
                high=self.noise.support[1] - _MARGIN,
                on_boundary=variances < NEGLIGIBLE_VARIANCE,
            )
        return [weights, *self.noise.pack(constraints.pooled)]

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        width = self.weights.shape[2]
        by_weights = -self.weights @ training.ridge[:, :width, :width]
        for i in range(self.n_channels):
            by_weights[:, i] += self._differentiate(
                training.design, statistics.proba, i
            )[0]
        if self._is_constant:
            by_weights /= self.noise.variance_function(self.weights)
        if not self._has_dispersion:
            return [by_weights]
        low, _, high = self._expect_around(training.design, statistics.proba)
        return [by_weights, (high - low) / (2 * _STEP)]

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        if self._is_constant:
            return super().pull_apart(state, rng)
        weights = self.weights.copy()
        push = _SPLIT_SCALE * rng.standard_normal((2, self.n_channels))
        weights[[state, -1], :, 0] += push
        return self.replace(weights=weights)

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        predictors = np.einsum("kia,at->kit", self._link_weights, regressors)
        means = self.noise.inverse_link(predictors)
        return means, self.noise.variance(means)

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        if not self._is_constant or self._has_dispersion:
            return self.noise.draw(states, self._link_weights, (*given,), rng)
        means = self.weights[states, :, 0]
        variances = self.noise.variance_function(means)
        distribution = self.noise.distribution(means, variances, np.zeros(1))
        return distribution.rvs(size=means.shape, random_state=rng) * 1.0

    @property
    def collapse_advice(self) -> str:
        return self.noise.collapse_advice

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        is_judged = self._is_constant or not self.noise.is_discrete
        return self.noise.find_degenerate(self.weights) & (sizes > 0) & is_judged

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        if self._is_constant and self.noise.find_degenerate(self.weights).any():
            return None  # a constant mean may well lie on the edge of the support
        design = self.make_design(series, gaps)
        means = self.predict_moments(design.regressors)[0]
        means = np.take_along_axis(means, path[None, None], axis=0)[0]
        names = series.columns.channel_names
        return self.noise.find_misfit(design.targets, means, design.seen, names)

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        emissions = super().from_attributes(weights, fitted)
        if not self._is_constant:
            return emissions
        low, high = self.noise.support
        if not ((weights >= low) & (weights <= high)).all():
            raise ValueError(
                f"With family={self.noise.name!r}, intercept_ must lie between "
                f"{low:g} and {high:g}."
            )
        margin = 1e-300 if self.noise.has_units else _MARGIN
        return emissions.replace(weights=self._inside_support(weights, margin))
