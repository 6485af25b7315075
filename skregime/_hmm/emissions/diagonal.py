"""Channels that are uncorrelated within a state, each regressed on its own lags.

A pass costs as much as one for each channel. Only the fitted attributes and forecasts
go through the full matrices.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from sklearn.utils.extmath import randomized_svd

from skregime._core.checks import as_finite
from skregime._core.design import Design, add_features, has_nan
from skregime._core.input.series import Columns, Series
from skregime._core.limits import check_cells
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Statistics
from skregime._hmm.emissions.constant_scale import ConstantScale
from skregime._hmm.emissions.least_squares import fit_regression
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import HasMStep, Marginalises
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.missing import Gaps
from skregime._hmm.training import TrainingSet

# The starts see a few principal components. Those come from a short moving average, in
# which lasting regimes stand out from the noise.
_N_COMPONENTS = 4
_AVERAGED_ROWS = 5


class Diagonal(ConstantScale, HasMStep, Marginalises):
    """`weights` has only each channel's own regressors; `cholesky` is ``(K, d, 1)``."""

    name = "diagonal"
    priority = 1

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        has_cross_lags = constraints.order and not constraints.has_own_lags
        is_uncorrelated = constraints.covariance_type == "diag"
        return constraints.n_channels > 1 and is_uncorrelated and not has_cross_lags

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        d = constraints.n_channels
        n_cells = 2 * d * (constraints.roles.size + constraints.n_states * d)
        cure = "Use fewer states, lags or channels."
        check_cells("coef_ and covariance_", n_cells, cure)

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        single = super().blank(constraints.for_one_channel(), noise)
        return single.replace(
            weights=single.weights.repeat(constraints.n_channels, axis=1),
            cholesky=single.cholesky.repeat(constraints.n_channels, axis=1),
        )

    @property
    def _deviations(self) -> Array:
        return self.cholesky[:, :, 0]

    @property
    def _diagonal(self) -> Array:
        return np.ones((self.n_channels, 1), dtype=bool)

    @property
    def _used_columns(self) -> Array:
        """Where a design of all channels has each channel's regressors."""
        _, d, width = self.weights.shape
        lags = 1 + np.arange(d)[:, None] + d * np.arange(self.order)
        exog = 1 + d * self.order + np.arange(width - 1 - self.order)
        return np.hstack([np.zeros((d, 1), int), lags, np.tile(exog, (d, 1))])

    def _split(self) -> Iterator[Regression]:
        """Yield each channel's regression, without the noise that they all share."""
        for i in range(self.n_channels):
            weights = self.weights[:, i : i + 1].copy()
            cholesky = self.cholesky[:, i : i + 1].copy()
            yield Regression.normal(weights, self.order, cholesky)

    def _join(self, channels: list[Regression]) -> Self:
        return self.replace(
            weights=np.hstack([channel.weights for channel in channels]),
            cholesky=np.hstack([channel.cholesky for channel in channels]),
        )

    def make_design(self, series: Series, gaps: Gaps) -> Design:
        values = series.values
        exog = series.exog
        n_cells = values.size * (self.order + exog.shape[1] + 4)
        check_cells("the working tables", n_cells, "Use fewer rows, channels or lags.")
        if not gaps.marginalize:
            values = np.where(has_nan(values)[:, None], np.nan, values)
        columns = Columns.plain(1, exog.shape[1])
        parts = []
        for i, column in enumerate(values.T):
            channel = Series(np.column_stack([column, exog]), columns, series.layout)
            parts.append(gaps.for_channels([i]).make_design(channel, self.order, 1))
        observed = np.any([part.observed for part in parts], axis=0)
        design = Design(
            np.vstack([observed, *(part.targets for part in parts)]),
            parts[0].bounds,
            len(parts),
            self.order,
            by_channel=(*parts,),
            keeps_all_rows=gaps.marginalize,
        )
        return add_features(design, series, design.n_leading, self.n_states)

    def measure(self, design: Design, out: Array) -> Array:
        out[:] = 0.0
        distances = np.empty(out.shape)
        total = np.zeros(out.shape)
        for channel, part in zip(self._split(), design.by_channel, strict=True):
            constants = channel.measure(part, distances).reshape(len(out), -1)
            total += constants * part.columns[0]
            out += distances
        return total

    def log_density(self, design: Design, out: Array) -> None:
        if not self.noise.is_normal:
            return super().log_density(design, out)
        # Normal channels that are uncorrelated are independent.
        out[:] = 0.0
        table = np.empty(out.shape)
        for channel, part in zip(self._split(), design.by_channel, strict=True):
            channel.log_density(part, table)
            out += table

    def _bind_residuals(self) -> tuple[Callable[[Array], Array], Array]:
        d = self.n_channels
        deviations = self._deviations
        used = self._used_columns

        def whiten(row: Array) -> Array:
            return (row[-d:] - np.vecdot(self.weights, row[used])) / deviations

        return whiten, -np.log(np.sqrt(2 * np.pi) * deviations).sum(axis=1)

    def from_regression(self, weights: Array, cholesky: Array) -> Self:
        return self.replace(
            weights=np.take_along_axis(weights, self._used_columns[None], axis=2),
            cholesky=np.linalg.norm(cholesky, axis=2, keepdims=True),
        )

    def simplify(self, training: TrainingSet) -> TrainingSet:
        design = training.design
        order = design.order
        count = min(_N_COMPONENTS, design.n_channels, design.n_rows)
        smooth = uniform_filter1d(design.targets, _AVERAGED_ROWS)
        loadings = randomized_svd(smooth, count, random_state=0)[0]
        projected = np.zeros((count, *design.by_channel[0].columns.shape))
        exog = np.zeros(design.by_channel[0].columns[1 + order : -1].shape)
        for loading, part in zip(loadings, design.by_channel, strict=True):
            projected += loading[:, None, None] * part.columns
            exog = np.where(part.observed, part.columns[1 + order : -1], exog)
        lags = projected[:, 1 : 1 + order].swapaxes(0, 1).reshape(-1, design.n_rows)
        columns = np.vstack([design.columns[:1], lags, exog, projected[:, -1]])
        columns *= design.columns[0]
        single = training.constraints.for_one_channel()
        constraints = replace(
            single,
            roles=single.roles.repeat([1, *[count] * order, *[1] * len(exog)], axis=1),
            n_channels=count,
            family=Normal.name,
            covariance_type="full",
            coef_structure="full",
        )
        return TrainingSet(Design(columns, design.bounds, count, order), constraints)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        fits = [fit_regression(part, proba) for part in training.by_channel]
        weights, cholesky = map(np.hstack, zip(*fits, strict=True))
        return self.replace(weights=weights, cholesky=cholesky)

    def sum_rows(
        self, design: Design, proba: Array, weighted: Array
    ) -> tuple[Array, Any]:
        """Return the sizes, and the statistics of each channel's regression."""
        by_channel = [
            Statistics(proba, *channel.sum_rows(part, proba, weighted))
            for channel, part in zip(self._split(), design.by_channel, strict=True)
        ]
        return np.einsum("kt,t", proba, design.columns[0]), by_channel

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return self.noise.is_normal and not training.design.incomplete_share

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        parts = self._split(), training.by_channel, statistics.sums
        update = self._join(list(map(Regression.maximise, *parts)))
        return update.replace(noise=self._update_noise(training, statistics))

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        parts = self._split(), training.by_channel, statistics.sums
        by_block = zip(*map(Regression.gradient, *parts), strict=True)
        return [*map(np.hstack, by_block), *statistics.noise_gradient]

    def penalty(self, training: TrainingSet) -> float:
        return sum(map(Regression.penalty, self._split(), training.by_channel))

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        return self._join([channel.pull_apart(state, rng) for channel in self._split()])

    def clip(self, training: TrainingSet) -> Self:
        cholesky = np.maximum(np.abs(self.cholesky), np.sqrt(training.floor)[:, None])
        return self.replace(cholesky=cholesky, noise=self.noise.clip())

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        channels = [
            channel.rescale(scaling, columns.for_channels([i]))
            for i, channel in enumerate(self._split())
        ]
        return self._join(channels)

    @property
    def full_weights(self) -> Array:
        n_states, d, width = self.weights.shape
        full = np.zeros((n_states, d, width + self.order * (d - 1)))
        np.put_along_axis(full, self._used_columns[None], self.weights, axis=2)
        return full

    def expand(self) -> Regression:
        cholesky = self.cholesky * np.eye(self.n_channels)
        return Regression(self.full_weights, self.order, self.noise, cholesky)

    def as_regression(self) -> tuple[Array, Array]:
        return self.expand().as_regression()

    @property
    def covariance(self) -> Array:
        variances = self._deviations**2 * self.noise.variance_ratio[:, None]
        return variances[:, None] * np.eye(self.n_channels)

    def allow_for_missing_lags(
        self, design: Design, means: Array, variances: Array
    ) -> None:
        for i, channel in enumerate(self._split()):
            moments = means[:, :, i : i + 1], variances[:, :, i : i + 1]
            channel.allow_for_missing_lags(design.by_channel[i], *moments)

    def filter_lags(self, design: Design, last: int) -> tuple[Array, Array] | None:
        d = self.n_channels
        means = np.empty((self.n_states, self.order, d))
        covariances = np.zeros((self.n_states, self.order, d, self.order, d))
        for i, channel in enumerate(self._split()):
            part = design.by_channel[i]
            observed = part.columns[[-1, *range(1, self.order)], last][: self.order]
            moments = channel.filter_lags(part, last) or (observed, 0.0)
            means[:, :, i], covariances[:, :, i, :, i] = moments
        size = self.order * d
        return means.reshape(-1, size), covariances.reshape(-1, size, size)

    def _read_covariance(self, weights: Array, fitted: Mapping) -> tuple[Array, Array]:
        shape = self.n_states, self.n_channels, self.n_channels
        covariance = as_finite(fitted["covariance_"], "covariance_", shape)
        variances = covariance.diagonal(axis1=1, axis2=2)[:, :, None]
        used = np.take_along_axis(weights, self._used_columns[None], axis=2)
        n_entries = np.count_nonzero(weights) + np.count_nonzero(covariance)
        if variances.min() <= 0 or n_entries != np.count_nonzero(used) + variances.size:
            raise ValueError(
                "In this model coef_ and covariance_ must be diagonal, with positive "
                "variances. For other values, use from_parameters."
            )
        return used, np.sqrt(variances)
