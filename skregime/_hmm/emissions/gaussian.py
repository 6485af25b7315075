"""A vector autoregression with normal noise in each state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.family import Emissions, Given, Statistics, add_by_state
from skregime._hmm.parameters import Block, Entry, name_channels, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels import gaussian, regression
from skregime._kernels.regression import ABSENT, OWN, SHARED
from skregime._kernels.simulate import draw_values

# A state has collapsed if its variance is under this share of the usual one, and it
# rests on fewer rows than this many per parameter.
_NARROW = 0.05
_ROWS_PER_PARAMETER = 4

# EM approaches the floor from above, so a variance within this factor rests on it.
_NEAR_FLOOR = 5

# One row has information 2 on a log standard deviation, so its error is 1 / sqrt(2).
_LOG_DEVIATION_UNIT = 0.7
# Far beyond any fit to standardised data, yet safe from overflow.
_MAX_LOG_DEVIATION = 20.0


class _Normal(NamedTuple):
    """What we use of `scipy.stats.norm`, at a tenth of its overhead."""

    mean: Array
    deviation: Array

    def cdf(self, x: Array) -> Array:
        return ndtr((x - self.mean) / self.deviation)

    def ppf(self, level: Array) -> Array:
        return self.mean + self.deviation * ndtri(level)

    def logpdf(self, x: Array) -> Array:
        z = (x - self.mean) / self.deviation
        return -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * self.deviation)


def _folded_normal_mean(mean: Array, variance: Array) -> Array:
    z = mean / np.sqrt(variance)
    return mean * (2 * ndtr(z) - 1) + np.sqrt(2 * variance / np.pi) * np.exp(-z * z / 2)


def factorise_covariance(covariance: Array, name: str) -> Array:
    """Return the Cholesky factors of a user's covariances, or refuse them."""
    problem = f"{name} must be symmetric and positive definite in every state."
    if not np.allclose(covariance, covariance.swapaxes(1, 2), atol=0):
        raise ValueError(problem)
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError as error:
        raise ValueError(problem) from error


@dataclass(frozen=True)
class Gaussian(Emissions):
    """Each state regresses a row on its lags and regressors, with normal noise."""

    cholesky: Array  # (K, n_channels, n_channels), of the noise covariance

    name = "gaussian"
    collapse_advice = (
        "In every start a state collapsed onto a few rows or tied values, so its "
        "variance was held up. Ask for fewer states, or leave 'variance' out of "
        "switching."
    )
    mean_absolute = _folded_normal_mean

    @property
    def _deviations(self) -> Array:
        """Each channel's noise deviation, given the channels before it."""
        return self.cholesky.diagonal(axis1=1, axis2=2)

    @classmethod
    def least_rows(cls, constraints: Constraints) -> int:
        return max(super().least_rows(constraints), constraints.n_channels + 1)

    @classmethod
    def _find_uncentred(cls, roles: Array, columns: Columns) -> list[int]:
        """Return the columns whose origin is part of the model.

        An intercept absorbs a shift only if it switches wherever the slope does.
        """
        if roles[0, 0] != SHARED:
            return columns.channels + columns.exog if roles[0, 0] == ABSENT else []
        lags, exog = np.split(
            roles == OWN, [roles.shape[1] - len(columns.exog)], axis=1
        )
        return columns.channels * int(lags.any()) + columns.exog * int(exog.any())

    @classmethod
    def find_scaling(cls, series: Series, constraints: Constraints) -> Scaling:
        uncentred = cls._find_uncentred(constraints.roles, series.columns)
        return find_scaling(series, uncentred)

    def log_density(self, design: Design, out: Array) -> None:
        gaussian.log_density(design.columns, self.weights, self.cholesky, out)

    @classmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        return cls(weights, order, cholesky)

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        constraints = training.constraints
        gram = statistics.gram
        sizes = statistics.sizes
        if constraints.alpha:
            gram = gram + training.ridge
        weights = regression.update_weights(
            gram, sizes, constraints.roles, training.shared, self.weights, self.cholesky
        )
        cholesky = regression.update_cholesky(
            gram, sizes, weights, self.cholesky, training.floor, constraints.pooled
        )
        return type(self)(weights, self.order, cholesky)

    def penalty(self, training: TrainingSet) -> float:
        lags = self.lag_columns
        maps = gaussian.whiten(self.weights, self.cholesky)[0][:, :, lags]
        return 0.5 * np.einsum("kaa,kia->", training.ridge[:, lags, lags], maps**2)

    def clip(self, training: TrainingSet) -> Self:
        cholesky = self.cholesky.copy()
        diagonal = cholesky.reshape(self.n_states, -1)[:, :: self.n_channels + 1]
        np.maximum(np.abs(diagonal), np.sqrt(training.floor), out=diagonal)
        return self.replace(cholesky=cholesky)

    def conform(self, training: TrainingSet) -> Self:
        if not training.constraints.pooled:
            return super().conform(training)
        pooled = np.tile(self.cholesky.mean(axis=0), (self.n_states, 1, 1))
        return Emissions.conform(self.replace(cholesky=pooled), training)

    def at_floor(self, floor: Array) -> Array:
        return self._deviations**2 < _NEAR_FLOOR * floor

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states on a few rows or tied ones, whose density has no bound."""
        if training.constraints.pooled:
            return super().find_collapsed(training, sizes)
        variances = self._deviations**2
        narrow = variances < _NARROW * (sizes @ variances) / sizes.sum()
        if not narrow.any():
            return narrow[:, 0]
        n_parameters = (training.constraints.roles != ABSENT).sum(axis=1) + 1
        few = sizes < _ROWS_PER_PARAMETER * n_parameters
        return (narrow & (few[:, None] | self.at_floor(training.floor))).any(axis=1)

    def find_safe_floor(self, collapsed: Array) -> Array:
        sound = self._deviations[collapsed if collapsed.all() else ~collapsed]
        return _NARROW * sound.min(axis=0) ** 2

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        """Return the weights, and the Cholesky factors with a logarithmic diagonal."""
        roles, deviations = constraints.roles[:, None], self._deviations[:, :, None]
        unit = np.where(roles == SHARED, deviations.min(axis=0), deviations)
        diagonal = np.eye(self.n_channels, dtype=bool)
        noise = Block(
            np.where(diagonal, np.log(deviations), self.cholesky),
            free=np.tri(self.n_channels, dtype=bool),
            shared=constraints.pooled,
            unit=np.where(diagonal, _LOG_DEVIATION_UNIT, deviations),
            low=np.where(diagonal, np.log(floor) / 2, -np.inf),
            high=np.where(diagonal, _MAX_LOG_DEVIATION, np.inf),
            on_boundary=self.at_floor(floor)[:, :, None],
        )
        return [Block(self.weights, roles != ABSENT, roles == SHARED, unit), noise]

    def unpack(self, values: list[Array]) -> Self:
        cholesky = values[1].copy()
        diagonal = cholesky.reshape(self.n_states, -1)[:, :: self.n_channels + 1]
        np.exp(diagonal, out=diagonal)
        return self.replace(weights=values[0], cholesky=cholesky)

    def _to_state_weights(self, by_history: Array) -> Array:
        """Turn a gradient by the weights of `by_history` into one by `weights`."""
        return by_history

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        gram, weights = statistics.gram, self.by_history().weights
        split, identity = training.design.n_regressors, np.eye(self.n_channels)
        cross = gram[:, split:] - weights @ gram[:, :split]
        squares = cross[:, :, split:] - cross[:, :, :split] @ weights.swapaxes(1, 2)
        squares = add_by_state(squares, self.n_states)
        inverse = np.linalg.inv(self.cholesky)
        precision = inverse.swapaxes(1, 2) @ inverse
        latest = np.arange(len(gram)) % self.n_states
        by_weights = self._to_state_weights(precision[latest] @ cross[:, :, :split])
        if training.constraints.alpha:
            width = self.weights.shape[2]
            shrunk = self.weights @ training.ridge[:, :width, :width]
            by_weights = by_weights - precision @ shrunk
            squares = squares + shrunk @ self.weights.swapaxes(1, 2)
        sizes = add_by_state(statistics.sizes, self.n_states)[:, None, None]
        by_cholesky = (precision @ squares - sizes * identity) @ inverse.swapaxes(1, 2)
        return [by_weights, by_cholesky * np.where(identity, self.cholesky, 1.0)]

    def _shift_of_intercept(self, by_regressor: Array) -> Array:
        return by_regressor.sum(axis=2)

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        regressors = columns.channels * self.order + columns.exog
        centre, scale = scaling.centre, scaling.scale
        target_scale = scale[columns.channels, None]
        weights = self.weights * target_scale / np.append(1.0, scale[regressors])
        shift = self._shift_of_intercept(weights[:, :, 1:] * centre[regressors])
        weights[:, :, 0] += centre[columns.channels] - shift
        return self.replace(weights=weights, cholesky=self.cholesky * target_scale)

    def as_regression(self) -> tuple[Array, Array]:
        return self.weights, self.cholesky

    @classmethod
    def distribution(cls, means: Array, variances: Array) -> Any:
        return _Normal(means, np.sqrt(variances))

    def draw(self, states: Array, given: Given, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((*states.shape, self.n_channels))
        past = given.lags.ravel(), given.exog, given.known
        return draw_values(noise, states, self.weights, self.cholesky, *past)

    def to_attributes(self) -> dict[str, Array]:
        return super().to_attributes() | {"_cholesky": self.cholesky}

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        # A nearly singular covariance cannot be factored again, so the factor is kept.
        emissions = cls(weights, order, np.array(fitted["_cholesky"], order="C"))
        kept = emissions.covariance
        covariance = as_finite(fitted["covariance_"], "covariance_", kept.shape)
        if (np.abs(covariance - kept) <= 1e-12 * np.abs(kept)).all():
            return emissions
        return cls(weights, order, factorise_covariance(covariance, "covariance_"))

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from super().summarise(constraints, columns)
        covariance, prefixes = self.covariance, name_channels(columns)
        for i, j in np.transpose(np.tril_indices(self.n_channels)).tolist():
            other = f"covariance.{columns.channel_names[j]}"
            name, kind = ("variance", "positive") if i == j else (other, "real")
            values = covariance[:, i, j]
            yield from per_state(prefixes[i] + name, values, kind, constraints.pooled)
