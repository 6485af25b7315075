"""A regression whose noise is a mixture of normals, in each state.

The components of a state share its lags and regressors, and are drawn afresh in every
row. So they give the noise a shape, and say nothing about the rows that follow.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np
from scipy.special import softmax

from skregime._core.checks import as_finite
from skregime._core.design import Design, check_width
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_COMPONENT_WEIGHTS, MAX_COMPONENTS, check_limit
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, check_probabilities
from skregime._hmm.emissions.base import Conditions, RowDensity, Statistics
from skregime._hmm.emissions.constant_scale import ConstantScale, factorise_covariance
from skregime._hmm.emissions.least_squares import cluster_residuals, fit_regression
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import (
    Diagnoses,
    FindsOutliers,
    HasComponents,
    HasMStep,
    Linear,
    Marginalises,
)
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block, Entry, name_channels, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.chain.scaled import exponentiate
from skregime._kernels.emissions.regression import SHARED, SWITCHING, update_cholesky

# No component's deviation falls below this share of that of the state's heaviest one.
# Otherwise it could close in on a few rows, where the likelihood has no bound.
_MIN_RELATIVE_DEVIATION = 0.01

_MIN_SHARE = 1e-8

_NO_SEQUENCE = np.zeros(1, np.intp)  # so that `exponentiate` treats no row as a first


@lru_cache(maxsize=32)
def _map_parameters(
    roles: bytes, shape: tuple[int, int, int, int], offset_role: int
) -> tuple[Array, Array]:
    """Return how each free mean parameter moves the weights, and how it moves offsets.

    The first offset of each state stays, since the intercept can stand in for it.
    """
    n_states, n_components, d, width = shape
    weight_roles = np.frombuffer(roles, np.int8).reshape(n_states, d, width)
    offset_roles = np.full((n_states, n_components, d), offset_role)
    offset_roles[:, 0] = 0
    keys = []
    for first, block in (1, weight_roles), (1 + weight_roles.size, offset_roles):
        numbers = first + np.arange(block.size).reshape(block.shape)
        keys.append(np.where(block == SHARED, numbers[0], numbers) * (block != 0))
    parameters = np.setdiff1d(np.concatenate(keys, axis=None), 0)
    to_weights, to_offsets = (1.0 * (key[..., None] == parameters) for key in keys)
    return to_weights, to_offsets


@dataclass(frozen=True)
class Components(
    HasComponents, Linear, HasMStep, Marginalises, FindsOutliers, Diagnoses
):
    """The intercept is a state's overall mean, so its weighted offsets sum to zero."""

    offsets: Array  # (K, M, d), of each component's mean
    cholesky: Array  # (K, M, d, d)
    shares: Array  # (K, M)

    name = "components"
    priority = 5
    collapse_advice = ConstantScale.collapse_advice

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return constraints.n_components > 1

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        name = f"n_components={constraints.n_components}"
        check_limit(
            "n_components", constraints.n_components, MAX_COMPONENTS, "Use fewer."
        )
        check_width(constraints.order, columns)
        if not noise.is_normal:
            raise ValueError(
                f"{name} makes the noise a mixture of normals, which family="
                f"{noise.name!r} is not. Use family='gaussian' or 'lognormal'."
            )
        if constraints.form != "intercept" or constraints.volatility != "constant":
            raise ValueError(
                f"{name} gives each component a constant mean and variance, which "
                "form='mean' and volatility do not have. Use family='student' instead."
            )
        if constraints.roles[0, 0] != SWITCHING or "intercept" in constraints.frozen:
            raise ValueError(
                f"{name} gives each component a mean of its own, so the intercept must "
                "be fitted, be listed in switching, and not be frozen."
            )
        if constraints.alpha:
            raise ValueError(
                f"The ridge penalty is scaled by one variance, and {name} has several. "
                "Set alpha=0, and lower the order instead."
            )
        size = (
            constraints.n_components * constraints.roles.size * constraints.n_channels
        )
        what = f"With {name}, the count of coefficients in all components"
        check_limit(what, size, MAX_COMPONENT_WEIGHTS, "Use fewer lags or channels.")

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        single = Regression.blank(constraints, noise)
        shape = constraints.n_states, constraints.n_components
        return cls(
            single.weights,
            constraints.order,
            noise,
            offsets=np.zeros((*shape, constraints.n_channels)),
            cholesky=single.cholesky[:, None].repeat(shape[1], axis=1),
            shares=np.full(shape, 1 / shape[1]),
        )

    @property
    def _flat(self) -> Regression:
        """A regression with one state for each component of each state."""
        weights = self.weights.repeat(self.shares.shape[1], axis=0)
        weights[:, :, 0] += self.offsets.reshape(len(weights), -1)
        cholesky = self.cholesky.reshape(len(weights), self.n_channels, -1)
        return Regression.normal(weights, self.order, cholesky)

    @property
    def _overall(self) -> Regression:
        """The regression with normal noise that has the same mean and covariance."""
        # Stacking the factors, rather than adding their squares, keeps all the digits.
        parts = np.concatenate([self.cholesky, self.offsets[..., None]], axis=3)
        parts = parts * np.sqrt(self.shares)[:, :, None, None]
        stacked = parts.swapaxes(2, 3).reshape(self.n_states, -1, self.n_channels)
        factor = np.asarray(np.linalg.qr(stacked, mode="r")).swapaxes(1, 2)
        factor = factor * np.sign(factor.diagonal(axis1=1, axis2=2))[:, None]
        return Regression.normal(self.weights, self.order, np.ascontiguousarray(factor))

    def _centre(self) -> Self:
        """Move the mean of each state's offsets into its intercept."""
        mean = np.einsum("km,kmi->ki", self.shares, self.offsets)
        weights = self.weights.copy()
        weights[:, :, 0] += mean
        return self.replace(weights=weights, offsets=self.offsets - mean[:, None])

    def list_components(self) -> tuple[Array, Array, Array]:
        return self.shares, self.offsets, (self.cholesky**2).sum(axis=3)

    def _weigh_components(self, design: Design) -> tuple[Array, Array]:
        """Return each component's term of the density, and the log factor taken out."""
        table = np.empty((self.shares.size, design.n_rows))
        self._flat.log_density(design, table)
        terms = table.reshape(*self.shares.shape, -1)
        terms += np.log(self.shares)[:, :, None]
        largest = np.empty((self.n_states, 1, design.n_rows))
        for of_state, shares, out in zip(terms, self.shares, largest, strict=True):
            exponentiate(of_state, _NO_SEQUENCE, shares, out)
        return terms, largest[:, 0]

    def log_density(self, design: Design, out: Array) -> None:
        terms, largest = self._weigh_components(design)
        np.log(terms.sum(axis=1, out=out), out=out)
        out += largest
        out *= design.columns[0]

    def bind_row(self, outlier_level: float) -> RowDensity:
        score_components = self._flat.bind_row(outlier_level)
        log_shares = np.log(self.shares)

        def score(row: Array, variances: Array | None) -> tuple[Array, None] | None:
            if (scored := score_components(row, None)) is None:
                return None
            terms = scored[0].reshape(log_shares.shape) + log_shares
            return np.logaddexp.reduce(terms, axis=1), None

        return score

    def find_extreme(self, design: Design, level: float) -> Array:
        return self._flat.find_extreme(design, level)

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Return, as the sums, the statistics of the components."""
        terms, _ = self._weigh_components(design)
        totals = terms.sum(axis=1)
        terms *= np.divide(proba, totals, out=totals)[:, None]
        by_component = self._flat.collect(design, terms.reshape(-1, design.n_rows))
        sizes = by_component.sizes.reshape(self.shares.shape).sum(axis=1)
        return Statistics(proba, sizes, by_component)

    def simplify(self, training: TrainingSet) -> TrainingSet:
        plain = replace(training.constraints, family=Normal.name, n_components=1)
        return TrainingSet(training.design, plain)

    def from_regression(self, weights: Array, cholesky: Array) -> Self:
        """Spread the components along the first channel, keeping the covariance."""
        steps = np.linspace(-1, 1, self.shares.shape[1])
        offsets = 0.6 / steps.std() * steps[:, None] * cholesky[:, None, :, 0]
        narrowed = cholesky[:, None].repeat(len(steps), axis=1)
        narrowed[..., 0] *= 0.8
        return self.replace(weights=weights, offsets=offsets, cholesky=narrowed)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        """Cut each state's residuals of least squares into groups, by k-means."""
        start = self.from_regression(*fit_regression(training, proba))
        design = training.design.without_gaps()
        proba = proba[:, training.design.observed]
        residuals = design.targets - start.weights @ design.regressors
        cluster = partial(cluster_residuals, n_groups=self.shares.shape[1])
        groups = np.concatenate(list(map(cluster, residuals, proba)))
        by_component = start._flat.collect(design, groups)
        return start.maximise(
            training, Statistics(proba, proba.sum(axis=1), by_component)
        )

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return not training.design.incomplete_share

    def _update_means(self, training: TrainingSet, gram: Array) -> Self:
        """Return the best weights and offsets, by generalised least squares."""
        constraints = training.constraints
        flat = self._flat
        n_flat, d, width = flat.weights.shape
        offset_role = SHARED if constraints.pooled else SWITCHING
        to_weights, to_offsets = _map_parameters(
            training.unfrozen.weight_roles.astype(np.int8).tobytes(),
            (*self.shares.shape, d, width),
            0 if "variance" in constraints.frozen else offset_role,
        )
        moves = to_weights.repeat(self.shares.shape[1], axis=0)
        moves[:, :, 0] += to_offsets.reshape(n_flat, d, -1)
        inverse = np.linalg.inv(flat.cholesky)
        precision = inverse.swapaxes(1, 2) @ inverse
        products = gram[:, :width, :width]
        slopes = precision @ (gram[:, width:, :width] - flat.weights @ products)
        curvature = precision @ (products[:, None] @ moves).reshape(n_flat, d, -1)
        moves = moves.reshape(slopes.size, -1)
        hessian = moves.T @ curvature.reshape(moves.shape)
        # An empty component, or a regressor that repeats others, must not stop the fit.
        hessian += np.diag(1e-11 * hessian.diagonal() + 1e-9)
        step = np.linalg.solve(hessian, slopes.ravel() @ moves)
        return self.replace(
            weights=self.weights + to_weights @ step,
            offsets=self.offsets + to_offsets @ step,
        )

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        constraints = training.constraints
        _, sizes, gram, _ = statistics.sums
        update = self._update_means(training, gram)
        if "variance" in constraints.frozen:
            return update
        flat = update._flat
        n_components = self.shares.shape[1]
        cholesky = flat.cholesky.copy()
        # States that share their noise pool each component with its counterparts.
        stride = n_components if constraints.pooled else 1
        for first in range(stride):
            group = np.arange(first, len(gram), stride)
            cholesky[group] = update_cholesky(
                gram[group],
                sizes[group],
                flat.weights[group],
                flat.cholesky[group],
                training.floor,
                constraints.pooled,
                constraints.covariance_type == "diag",
            )
        counts = sizes.reshape(self.shares.shape) + 1e-300
        if constraints.pooled:
            counts = np.full(counts.shape, counts.sum(axis=0))
        shares = counts / counts.sum(axis=1, keepdims=True)
        cholesky = cholesky.reshape(self.cholesky.shape)
        return update.replace(cholesky=cholesky, shares=shares).clip(training)

    def _find_floor(self, floor: Array) -> Array:
        """Return the smallest deviations, ``(K, 1, d)``."""
        heaviest = self.cholesky[np.arange(self.n_states), self.shares.argmax(axis=1)]
        deviations = np.abs(heaviest.diagonal(axis1=1, axis2=2))
        return np.maximum(_MIN_RELATIVE_DEVIATION * deviations, np.sqrt(floor))[:, None]

    def clip(self, training: TrainingSet) -> Self:
        cholesky = self.cholesky.copy()
        diagonal = cholesky.reshape(*self.shares.shape, -1)[..., :: self.n_channels + 1]
        np.maximum(np.abs(diagonal), self._find_floor(training.floor), out=diagonal)
        shares = self.shares.clip(_MIN_SHARE)
        shares /= shares.sum(axis=1, keepdims=True)
        return self.replace(cholesky=cholesky, shares=shares)._centre()

    def conform(self, training: TrainingSet) -> Self:
        constraints = training.constraints
        noise = {
            name: getattr(self, name) for name in ("offsets", "cholesky", "shares")
        }
        if constraints.covariance_type == "diag":
            deviations = np.linalg.norm(self.cholesky, axis=3, keepdims=True)
            noise["cholesky"] = deviations * np.eye(self.n_channels)
        if constraints.pooled:
            noise = {
                name: np.full(a.shape, a.mean(axis=0)) for name, a in noise.items()
            }
        return self._share_parameters(constraints).replace(**noise).clip(training)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        """Return the weights, the offsets, the scales and the logits of the shares."""
        pooled = constraints.pooled
        flat = self._flat.pack_scale(constraints, floor)
        scale = Block(
            *(
                flat.spread(field).reshape(self.cholesky.shape)
                for field in vars(flat).values()
            )
        )
        deviations = self.cholesky.diagonal(axis1=2, axis2=3)
        is_rare = self.shares[:, :, None] < 100 * _MIN_SHARE
        is_held = is_rare | (deviations < 1.01 * self._find_floor(floor))
        is_free = np.arange(self.shares.shape[1]) != self.shares.argmax(
            1, keepdims=True
        )
        return [
            self._overall.pack(constraints, floor)[0],
            Block(
                self.offsets,
                is_free[..., None],
                pooled,
                deviations,
                on_boundary=is_rare,
            ),
            replace(scale, on_boundary=is_held[..., None]),
            Block(
                np.log(self.shares), is_free, pooled, 3.0, on_boundary=is_rare[..., 0]
            ),
        ]

    def unpack(self, values: list[Array]) -> Self:
        weights, offsets, scale, logits = values
        shares = softmax(logits, axis=1)
        is_diagonal = np.eye(self.n_channels, dtype=bool)
        return self.replace(
            weights=weights,
            offsets=offsets - np.einsum("km,kmi->ki", shares, offsets)[:, None],
            cholesky=np.exp(scale, out=scale.copy(), where=is_diagonal),
            shares=shares,
        )

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        by_flat, by_scale = self._flat.gradient(training, statistics.sums)
        by_component = by_flat.reshape(*self.shares.shape, *by_flat.shape[1:])
        by_weights = by_component.sum(axis=1)
        # Centring makes every offset, and every share, move all the state's components.
        by_mean = by_weights[:, None, :, 0]
        by_offsets = by_component[..., 0] - self.shares[..., None] * by_mean
        expected = statistics.sizes[:, None] + (self.offsets * by_mean).sum(axis=2)
        by_logits = (
            statistics.sums.sizes.reshape(expected.shape) - self.shares * expected
        )
        return [
            by_weights,
            by_offsets,
            by_scale.reshape(self.cholesky.shape),
            by_logits,
        ]

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        return self._flat.find_scaling(series, constraints)

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        scale = scaling.scale[columns.channels]
        means = Regression.normal(self.weights, self.order, self.cholesky[:, 0])
        return self.replace(
            weights=means.rescale(scaling, columns).weights,
            offsets=self.offsets * scale,
            cholesky=self.cholesky * scale[:, None],
        )

    def at_floor(self, floor: Array) -> Array:
        at_floor = self._flat.at_floor(floor).reshape(self.offsets.shape)
        return np.asarray(at_floor.any(axis=1))

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        at_floor = self.at_floor(training.floor).any(axis=1)
        return self._overall.find_collapsed(training, sizes) | at_floor

    def find_safe_floor(self, collapsed: Array) -> Array:
        return self._overall.find_safe_floor(collapsed)

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        return self._overall.find_misfit(series, path, gaps)

    def as_regression(self) -> tuple[Array, Array]:
        return self._overall.as_regression()

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        return self._overall.predict_moments(regressors)

    def allow_for_missing_lags(
        self, design: Design, means: Array, variances: Array
    ) -> None:
        self._overall.allow_for_missing_lags(design, means, variances)

    def filter_lags(self, design: Design, last: int) -> tuple[Array, Array] | None:
        return self._overall.filter_lags(design, last)

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        edges = self.shares.cumsum(axis=1)[:, :-1]
        components = (rng.random(states.shape)[..., None] > edges[states]).sum(axis=-1)
        return self._flat.draw(states * self.shares.shape[1] + components, given, rng)

    def to_attributes(self) -> dict[str, Array]:
        return super().to_attributes() | {
            "component_weights_": self.shares.copy(),
            "component_offsets_": self.offsets.copy(),
            "component_covariances_": self.cholesky @ self.cholesky.swapaxes(2, 3),
            "_cholesky": self.cholesky,
        }

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        name = "component_covariances_"
        covariances = as_finite(fitted[name], name, self.cholesky.shape)
        cholesky = np.array(fitted["_cholesky"], order="C")
        if not np.array_equal(covariances, cholesky @ cholesky.swapaxes(2, 3)):
            flat = covariances.reshape(-1, self.n_channels, self.n_channels)
            cholesky = factorise_covariance(flat, name).reshape(cholesky.shape)
        name = "component_weights_"
        shares = check_probabilities(fitted[name], self.shares.shape, name).clip(1e-300)
        name = "component_offsets_"
        offsets = as_finite(fitted[name], name, self.offsets.shape)
        read = self.replace(
            weights=weights, offsets=offsets, cholesky=cholesky, shares=shares
        )
        return read._centre()

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from self._overall.summarise(constraints, columns)
        pooled = constraints.pooled
        shares, offsets, variances = self.list_components()
        for m in range(shares.shape[1]):
            yield from per_state(
                f"component{m}.weight", shares[:, m], "probability", pooled
            )
            for i, prefix in enumerate(name_channels(columns)):
                name = f"{prefix}component{m}"
                yield from per_state(f"{name}.offset", offsets[:, m, i], "real", pooled)
                yield from per_state(
                    f"{name}.variance", variances[:, m, i], "positive", pooled
                )
