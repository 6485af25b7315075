"""What the structures share whose noise has a constant scale in each state."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import (
    Conditions,
    RowDensity,
    Statistics,
    add_by_state,
)
from skregime._hmm.emissions.location_scale import (
    LOG_DEVIATION_UNIT,
    MAX_LOG_DEVIATION,
    NARROW,
    LocationScale,
)
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.protocols import FindsOutliers, Linear
from skregime._hmm.parameters import Block, Entry, name_channels, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import gaussian
from skregime._kernels.simulate import draw_values

# A narrow state has collapsed if it has fewer rows than this for each parameter.
_ROWS_PER_PARAMETER = 4

# EM approaches the floor from above, so a variance within this factor rests on it.
_NEAR_FLOOR = 5

# A covariance that differs by more than this from the fitted one has been edited.
_ROUNDING = 1e-12


def factorise_covariance(covariance: Array, name: str) -> Array:
    """Return the Cholesky factors of a user's covariances, or refuse them."""
    problem = f"{name} must be symmetric and positive definite in every state."
    if not np.allclose(covariance, covariance.swapaxes(1, 2), atol=0):
        raise ValueError(problem)
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError as error:
        raise ValueError(problem) from error


class ConstantScale(LocationScale, Linear, FindsOutliers):
    """Base of the structures with a constant scale.

    Subclasses compute Mahalanobis distances, and the noise turns them into densities.
    """

    collapse_advice = (
        "In every start a state collapsed onto a few rows or tied values, so its "
        "variance was given a lower bound. Ask for fewer states, or leave 'variance' "
        "out of switching."
    )

    @abstractmethod
    def measure(self, design: Design, out: Array) -> Array:
        """Write each row's squared Mahalanobis distance in each hidden state to `out`.

        Returns the normal log densities at a distance of zero, for each state or, if
        some rows are incomplete, for each state and row.
        """

    @property
    def _hidden_noise(self) -> Elliptical:
        """The noise of each hidden state."""
        return self.noise

    @property
    def _deviation_ratio(self) -> Array:
        """What turns the factor of the scale matrix into that of the covariance."""
        return np.sqrt(self.noise.variance_ratio)[:, None, None]

    def _find_distances(self, design: Design) -> Array:
        distances = np.empty((self.n_hidden, design.n_rows))
        self.measure(design, distances)
        return distances

    def log_density(self, design: Design, out: Array) -> None:
        self._hidden_noise.fill_log_density(out, design, self.measure(design, out))

    def find_extreme(self, design: Design, level: float) -> Array:
        dimensions, index = np.unique(design.dimension.clip(1), return_inverse=True)
        limits = self._hidden_noise.critical_distance(dimensions, level)[:, index]
        return np.asarray((self._find_distances(design) > limits).all(axis=0))

    def _bind_residuals(self) -> tuple[Callable[[Array], Array], Array]:
        """Return a function that whitens a row, and the constants of `measure`."""
        expanded: Any = self.expand()
        maps, constants = gaussian.whiten(expanded.weights, expanded.cholesky)
        return maps.__matmul__, constants

    def bind_row(self, outlier_level: float) -> RowDensity:
        whiten, constants = self._bind_residuals()
        noise = self._hidden_noise
        log_density = noise.bind_log_density(self.n_channels)
        limits = noise.critical_distance(np.array([self.n_channels]), outlier_level)

        def score(row: Array, variances: Array | None) -> tuple[Array, None] | None:
            residuals = whiten(row)
            distances = np.vecdot(residuals, residuals)[:, None]
            if outlier_level and all((distances > limits)[:, 0].tolist()):
                return None
            return constants + log_density(distances)[:, 0], None

        return score

    def collect(self, design: Design, proba: Array) -> Statistics:
        measure = partial(self._find_distances, design)
        weighted, by_hidden = self._hidden_noise.weigh(measure, design, proba)
        gradient = [add_by_state(block, self.n_states) for block in by_hidden]
        return Statistics(proba, *self.sum_rows(design, proba, weighted), gradient)

    def sum_rows(
        self, design: Design, proba: Array, weighted: Array
    ) -> tuple[Array, Any]:
        """Return each hidden state's size, and its Gram matrix of `weighted` rows."""
        gram = gaussian.weighted_gram(design.columns, weighted)
        if weighted is proba:
            return gram[:, 0, 0].copy(), gram
        return np.einsum("kt,t", proba, design.columns[0]), gram

    def _update_noise(
        self, training: TrainingSet, statistics: Statistics
    ) -> Elliptical:
        pooled = training.constraints.pooled
        return self.noise.maximise(
            statistics.noise_gradient, statistics.sizes, self.n_channels, pooled
        )

    def penalty(self, training: TrainingSet) -> float:
        lags = self.lag_columns
        maps = gaussian.whiten(self.weights, self.cholesky)[0][:, :, lags]
        return 0.5 * np.einsum("kaa,kia->", training.ridge[:, lags, lags], maps**2)

    def at_floor(self, floor: Array) -> Array:
        return self._deviations**2 < _NEAR_FLOOR * floor

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states on a few rows or tied ones, whose density has no bound."""
        # Most fits pass this first test, which is quicker on lists than on arrays.
        channels = zip(
            self._deviations.T.tolist(), training.floor.tolist(), strict=True
        )
        if training.constraints.pooled or all(
            min(scales) ** 2 >= max(NARROW * max(scales) ** 2, _NEAR_FLOOR * floor)
            for scales, floor in channels
        ):
            return np.zeros(self.n_states, dtype=bool)
        variances = self._deviations**2
        is_narrow = variances < NARROW * (sizes @ variances) / sizes.sum()
        at_floor = self.at_floor(training.floor)
        n_regressors = training.constraints.n_regressors
        is_small = sizes < _ROWS_PER_PARAMETER * (n_regressors + 1)
        # If all states fit exactly, none is narrow, but one may just interpolate.
        interpolates = at_floor.any(axis=1) & (sizes > 0) & (sizes < n_regressors)
        return (is_narrow & (is_small[:, None] | at_floor)).any(axis=1) | interpolates

    def find_safe_floor(self, collapsed: Array) -> Array:
        sound = self._deviations[collapsed if collapsed.all() else ~collapsed]
        return NARROW * sound.min(axis=0) ** 2

    @property
    def _diagonal(self) -> Array:
        """Where a state's `cholesky` holds the deviations."""
        return np.eye(self.n_channels, dtype=bool)

    def pack_scale(self, constraints: Constraints, floor: Array) -> Block:
        """Return the Cholesky factors with the logarithms of their diagonals."""
        deviations = self._deviations[:, :, None]
        diagonal = self._diagonal
        is_full = constraints.covariance_type == "full"
        return Block(
            np.where(diagonal, np.log(deviations), self.cholesky),
            free=np.tri(self.n_channels, dtype=bool) if is_full else diagonal,
            shared=constraints.pooled,
            unit=np.where(diagonal, LOG_DEVIATION_UNIT, deviations),
            low=np.where(diagonal, np.log(floor)[:, None] / 2, -np.inf),
            high=np.where(diagonal, MAX_LOG_DEVIATION, np.inf),
            on_boundary=self.at_floor(floor)[:, :, None],
        )

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        weights = self._pack_weights(constraints, self._deviations[:, :, None])
        scale = self.pack_scale(constraints, floor)
        return [weights, scale, *self.noise.pack(constraints.pooled)]

    def unpack(self, values: list[Array]) -> Self:
        weights, scale, *noise = values
        cholesky = np.exp(scale, out=scale.copy(), where=self._diagonal)
        return self.replace(
            weights=weights, cholesky=cholesky, noise=self.noise.unpack(noise)
        )

    def _to_state_weights(self, by_hidden: Array) -> Array:
        """Turn a gradient by the weights of `expand` into one by `weights`."""
        return by_hidden

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        gram = statistics.sums
        weights = self.expand().weights
        split = training.design.n_regressors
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
        diagonal = self._diagonal
        by_cholesky = (precision @ squares - sizes * diagonal) @ inverse.swapaxes(1, 2)
        by_scale = by_cholesky * np.where(diagonal, self.cholesky, 1.0)
        return [by_weights, by_scale, *statistics.noise_gradient]

    def as_regression(self) -> tuple[Array, Array]:
        if self.noise.is_normal:
            return self.weights, self.cholesky
        return self.weights, self.cholesky * self._deviation_ratio

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        noise = self.noise.draw(states, self.n_channels, rng)
        return draw_values(noise, states, self.weights, self.cholesky, *given)

    def to_attributes(self) -> dict[str, Array]:
        # A nearly singular covariance cannot be factored again, so its factor is kept.
        factor = self.cholesky * self._deviation_ratio
        return super().to_attributes() | {"_cholesky": factor}

    def _read_covariance(self, weights: Array, fitted: Mapping) -> tuple[Array, Array]:
        """Return `weights` and the factor of `covariance_`, as they are held here."""
        factor = np.array(fitted["_cholesky"], order="C")
        kept = factor @ factor.swapaxes(1, 2)
        covariance = as_finite(fitted["covariance_"], "covariance_", kept.shape)
        deviations = np.sqrt(kept.diagonal(axis1=1, axis2=2))
        tolerance = _ROUNDING * deviations[:, None] * deviations[:, :, None]
        if (np.abs(covariance - kept) > tolerance).any():
            factor = factorise_covariance(covariance, "covariance_")
        return weights, factor

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        emissions = super().from_attributes(weights, fitted)
        weights, factor = self._read_covariance(weights, fitted)
        cholesky = factor / emissions._deviation_ratio
        return emissions.replace(weights=weights, cholesky=cholesky)

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from self._summarise_weights(constraints, columns, *self.noise.row_names)
        covariance = self.covariance
        prefixes = name_channels(columns)
        shown = np.tri if constraints.covariance_type == "full" else np.eye
        for i, j in np.argwhere(shown(self.n_channels)).tolist():
            other = f"covariance.{columns.names[columns.channels[j]]}"
            name, kind = ("variance", "positive") if i == j else (other, "real")
            values = covariance[:, i, j]
            yield from per_state(prefixes[i] + name, values, kind, constraints.pooled)
        yield from self.noise.summarise(constraints.pooled, columns)
