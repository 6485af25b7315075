"""A vector autoregression with normal noise in each state."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from skregime._core.checks import as_finite
from skregime._core.design import Design, Incomplete
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, find_uncentred
from skregime._hmm.family import (
    Conditions,
    Emissions,
    RowDensity,
    Statistics,
    add_by_state,
)
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block, Entry, name_channels, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import gaussian, kalman, regression
from skregime._kernels.emissions.regression import ABSENT, SHARED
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

# How far the noise of twin states is pulled apart.
_SPLIT_SCALE = 1.1

# A covariance that differs by more than this from the fitted one has been edited.
_ROUNDING = 1e-12


class _Normal(NamedTuple):
    """What we use of `scipy.stats.norm`, at a tenth of its overhead."""

    mean: Array
    deviation: Array

    def cdf(self, x: Array) -> Array:
        return ndtr((x - self.mean) / self.deviation)

    def sf(self, x: Array) -> Array:
        return ndtr((self.mean - x) / self.deviation)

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
    is_linear = is_closed_under_sums = True
    collapse_advice = (
        "In every start a state collapsed onto a few rows or tied values, so its "
        "variance was held up. Ask for fewer states, or leave 'variance' out of "
        "switching."
    )
    mean_absolute: ClassVar[Callable | None] = _folded_normal_mean

    @property
    def _deviations(self) -> Array:
        """Each channel's noise deviation, given the channels before it."""
        return self.cholesky.diagonal(axis1=1, axis2=2)

    @classmethod
    def least_rows(cls, constraints: Constraints) -> int:
        n_covarying = (
            constraints.n_channels if constraints.covariance_type == "full" else 1
        )
        return max(super().least_rows(constraints), n_covarying + 1)

    @classmethod
    def _find_uncentred(cls, constraints: Constraints, columns: Columns) -> list[int]:
        return find_uncentred(constraints, columns)

    @classmethod
    def find_scaling(cls, series: Series, constraints: Constraints) -> Scaling:
        uncentred = cls._find_uncentred(constraints, series.columns)
        return find_scaling(series, uncentred)

    def _filter(
        self, incomplete: Incomplete, keep_tape: bool = False
    ) -> kalman.Filtered:
        model = self.weights, self.cholesky, self.order
        return kalman.run_filter(*incomplete[1:], *model, keep_tape=keep_tape)

    def log_density(self, design: Design, out: Array) -> None:
        gaussian.log_density(design.columns, self.weights, self.cholesky, out)
        if design.incomplete is not None:
            found = self._filter(design.incomplete)
            out[:, design.incomplete.positions] = found.constants - found.distances / 2

    def measure(self, design: Design, out: Array) -> Array:
        """Write each row's squared Mahalanobis distance from each state to `out`.

        Returns the normal log densities at a distance of zero, for each state or, if
        some rows are incomplete, for each state and row.
        """
        constants = gaussian.distances(design.columns, self.weights, self.cholesky, out)
        if design.incomplete is None:
            return constants
        found, rows = self._filter(design.incomplete), design.incomplete.positions
        constants = constants[:, None] * design.columns[0]
        out[:, rows], constants[:, rows] = found.distances, found.constants
        return constants

    def _find_wild_distance(self, dimensions: Array, level: float) -> Array:
        return np.atleast_2d(chdtri(dimensions, level))

    def find_wild(self, design: Design, level: float) -> Array:
        distances = np.empty((self.n_hidden, design.n_rows))
        self.measure(design, distances)
        dimensions, kind = np.unique(design.dimension.clip(1), return_inverse=True)
        is_wild = distances > self._find_wild_distance(dimensions, level)[:, kind]
        return np.asarray(is_wild.all(axis=0))

    def _bind_distances(self) -> tuple[Callable[[Array], Array], Array]:
        """Return what `measure` does for one complete row, and its constants."""
        own = self.by_history()
        maps, constants = gaussian.whiten(own.weights, own.cholesky)
        return lambda row: np.vecdot(residuals := maps @ row, residuals), constants

    def _bind_noise(self, constants: Array) -> Callable[[Array], Array]:
        """Return the function from a complete row's distances to its log densities."""
        return lambda distances: constants - 0.5 * distances

    def bind_row(self, level: float) -> RowDensity:
        measure, constants = self._bind_distances()
        log_density, dimension = (
            self._bind_noise(constants),
            np.array([self.n_channels]),
        )
        limits = self._find_wild_distance(dimension, level)[:, 0]

        def score(row: Array, variances: Array | None) -> tuple[Array, None] | None:
            distances = measure(row)
            if level and all((distances > limits).tolist()):
                return None
            return log_density(distances), None

        return score

    @classmethod
    def _make(cls, weights: Array, order: int, cholesky: Array) -> Self:
        return cls(weights, order, cholesky)

    @classmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        return cls._make(weights, order, cholesky)

    @classmethod
    def initialise(cls, training: TrainingSet, proba: Array) -> Self:
        """Return least squares, whatever the noise."""
        (n_states, width), d = (
            training.constraints.roles.shape,
            training.design.n_channels,
        )
        noise = np.zeros((n_states, d, d))
        noise.reshape(n_states, -1)[:, :: d + 1] = np.sqrt(
            np.maximum(training.floor, 1)
        )
        own = Gaussian(np.zeros((n_states, d, width)), training.design.order, noise)
        statistics = own.collect(training.design, proba)
        for _ in range(training.n_alternations):
            own = own.maximise(training, statistics)
        return cls._make(own.weights, own.order, own.cholesky)

    def collect(self, design: Design, proba: Array) -> Statistics:
        return self._collect(design, proba, proba)

    def _collect(self, design: Design, proba: Array, weighted: Array) -> Statistics:
        """Return the statistics of a regression in which the rows are `weighted`."""
        if design.incomplete is None:
            gram = gaussian.weighted_gram(design.columns, weighted)
            is_plain = weighted is proba
            sizes = (
                gram[:, 0, 0].copy()
                if is_plain
                else np.einsum("kt,t", proba, design.columns[0])
            )
            return Statistics(sizes, gram, proba)
        rows = design.incomplete.positions
        found = self._collect(design.complete_part, proba, weighted)
        own = (
            proba[:, rows],
            np.where(design.columns[0, rows], weighted[:, rows], proba[:, rows]),
        )
        tape = self._filter(design.incomplete, keep_tape=True).tape
        gram = found.gram + kalman.find_gram(
            design.incomplete.rows, self.weights, self.cholesky, tape, *own
        )
        return Statistics(found.sizes + own[0].sum(axis=1), gram, proba)

    @classmethod
    def is_m_step_exact(cls, training: TrainingSet) -> bool:
        return not training.design.incomplete_share

    @classmethod
    def is_least_squares(cls, training: TrainingSet) -> bool:
        is_complete = training.design.incomplete is None
        return cls is Gaussian and is_complete and not training.constraints.has_own_lags

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        constraints = training.constraints
        gram = statistics.gram
        sizes = statistics.sizes
        if constraints.alpha:
            gram = gram + training.ridge
        rest = training.without_frozen(gram, self.weights)
        current = self.weights, self.cholesky
        if constraints.has_own_lags:
            weights = regression.update_restricted(
                rest, sizes, training.free.weight_roles, *current
            )
        else:
            weights = regression.update_weights(
                rest, sizes, training.free.roles, training.shared, *current
            )
        if constraints.frozen:
            weights = np.where(constraints.frozen_regressors, self.weights, weights)
        options = constraints.pooled, constraints.covariance_type == "diag"
        cholesky = regression.update_cholesky(
            gram, sizes, weights, self.cholesky, training.floor, *options
        )
        return self.replace(weights=weights, cholesky=cholesky)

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
        cholesky = self.cholesky
        if training.constraints.covariance_type == "diag" and not self.is_diagonal:
            cholesky = np.linalg.norm(cholesky, axis=2)[:, None] * np.eye(
                self.n_channels
            )
        if training.constraints.pooled:
            cholesky = np.tile(cholesky.mean(axis=0), (self.n_states, 1, 1))
        return Emissions.conform(self.replace(cholesky=cholesky), training)

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        cholesky = self.cholesky.copy()
        cholesky[state] *= _SPLIT_SCALE
        cholesky[-1] *= _SPLIT_SCALE**-1
        return super().pull_apart(state, rng).replace(cholesky=cholesky)

    def at_floor(self, floor: Array) -> Array:
        return self._deviations**2 < _NEAR_FLOOR * floor

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states on a few rows or tied ones, whose density has no bound."""
        by_channel = zip(
            self._deviations.T.tolist(), training.floor.tolist(), strict=True
        )
        if training.constraints.pooled or all(
            min(own) ** 2 >= max(_NARROW * max(own) ** 2, _NEAR_FLOOR * floor)
            for own, floor in by_channel
        ):
            return super().find_collapsed(training, sizes)
        variances = self._deviations**2
        least = _NARROW * (sizes @ variances) / sizes.sum()
        narrow, at_floor = variances < least, self.at_floor(training.floor)
        n_regressors = training.constraints.n_regressors
        few = sizes < _ROWS_PER_PARAMETER * (n_regressors + 1)
        # If all states fit exactly, none is narrow, but one may just interpolate.
        interpolates = at_floor.any(axis=1) & (sizes > 0) & (sizes < n_regressors)
        return (narrow & (few[:, None] | at_floor)).any(axis=1) | interpolates

    def find_safe_floor(self, collapsed: Array) -> Array | None:
        sound = self._deviations[collapsed if collapsed.all() else ~collapsed]
        return _NARROW * sound.min(axis=0) ** 2

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        """Return the weights, and the Cholesky factors with a logarithmic diagonal."""
        roles, deviations = self.find_roles(constraints), self._deviations[:, :, None]
        unit = np.where(roles == SHARED, deviations.min(axis=0), deviations)
        diagonal = np.eye(self.n_channels, dtype=bool)
        noise = Block(
            np.where(diagonal, np.log(deviations), self.cholesky),
            free=diagonal
            if constraints.covariance_type == "diag"
            else np.tri(self.n_channels, dtype=bool),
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
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return _Normal(means, np.sqrt(variances))

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array:
        return (_folded_normal_mean(means - x, variances) + x - means) / 2

    def filter_lags(self, design: Design, last: int) -> tuple[Array, Array] | None:
        incomplete = design.incomplete
        if incomplete is None or last not in incomplete.positions:
            return None
        count = np.searchsorted(incomplete.positions, last) + 1
        lags = slice(self.order * self.n_channels)
        rows, is_fresh = incomplete.rows[:count], incomplete.is_fresh[:count]
        found = self._filter(incomplete._replace(rows=rows, is_fresh=is_fresh))
        return found.means[:, lags], found.covariances[:, lags, lags]

    def by_history(self) -> "Gaussian":
        return self

    def _draw_noise(self, states: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal((*states.shape, self.n_channels))

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        noise = self._draw_noise(states, rng)
        past = given.lags, given.exog, given.known
        return draw_values(noise, states, self.weights, self.cholesky, *past)

    def to_attributes(self) -> dict[str, Array]:
        return super().to_attributes() | {"_cholesky": self.cholesky}

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        # A nearly singular covariance cannot be factored again, so the factor is kept.
        cholesky = np.array(fitted["_cholesky"], order="C")
        kept = cholesky @ cholesky.swapaxes(1, 2)
        covariance = as_finite(fitted["covariance_"], "covariance_", kept.shape)
        variances = kept.diagonal(axis1=1, axis2=2)
        scale = np.sqrt(variances[:, None]) * np.sqrt(variances[:, :, None])
        if (np.abs(covariance - kept) > _ROUNDING * scale).any():
            cholesky = factorise_covariance(covariance, "covariance_")
        return cls._make(weights, order, cholesky)

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        """Look for a column of two values that the states merely copy."""
        columns, deviations = series.columns, self._deviations.min(axis=0)
        for name, i, least in zip(
            columns.channel_names, columns.channels, deviations, strict=True
        ):
            values = series.table[:, i]
            values = values[~np.isnan(values)]
            low, high = values.min(), values.max()
            is_binary = self.n_channels > 1 or (low, high) == (0, 1)
            if (
                is_binary
                and not ((low < values) & (values < high)).any()
                and least**2 < _NARROW * values.var()
            ):
                return (
                    f"Column {name!r} has only two values, and the states follow it. "
                    "Name it in exog_features, drop it, or model it alone with "
                    "family='bernoulli'."
                )
        return None

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from super().summarise(constraints, columns)
        covariance, prefixes = self.covariance, name_channels(columns)
        d, is_full = self.n_channels, constraints.covariance_type == "full"
        for i, j in np.argwhere(np.tri(d) if is_full else np.eye(d)).tolist():
            other = f"covariance.{columns.names[columns.channels[j]]}"
            name, kind = ("variance", "positive") if i == j else (other, "real")
            values = covariance[:, i, j]
            yield from per_state(prefixes[i] + name, values, kind, constraints.pooled)
