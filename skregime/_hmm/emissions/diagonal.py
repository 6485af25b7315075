"""Gaussian channels that are independent within a state, each on its own lags.

A pass costs as much as one per channel. Only the fitted attributes and forecasts go
through the full matrices.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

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
from skregime._hmm.emissions.gaussian import Gaussian
from skregime._hmm.family import Statistics
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet

# The starts see this many principal components of a moving average of this many rows,
# in which lasting regimes stand out from the noise.
_COMPONENTS, _SMOOTHING = 4, 5


def _find_own_columns(n_channels: int, order: int, n_exog: int) -> Array:
    """Return where a design of all channels has each one's regressors."""
    lags = 1 + np.arange(n_channels)[:, None] + n_channels * np.arange(order)
    exog = np.tile(1 + n_channels * order + np.arange(n_exog), (n_channels, 1))
    return np.hstack([np.zeros((n_channels, 1), int), lags, exog])


@dataclass(frozen=True)
class Diagonal(Gaussian):
    """`weights` has each channel's own regressors; `cholesky` is ``(K, d, 1)``."""

    is_diagonal = True

    @property
    def _deviations(self) -> Array:
        return self.cholesky[:, :, 0]

    def _split(self) -> Iterator[Gaussian]:
        for i in range(self.n_channels):
            own = slice(i, i + 1)
            yield Gaussian(
                self.weights[:, own].copy(), self.order, self.cholesky[:, own].copy()
            )

    def _join(self, channels: list[Gaussian]) -> Self:
        weights = np.hstack([own.weights for own in channels])
        return self.replace(
            weights=weights, cholesky=np.hstack([own.cholesky for own in channels])
        )

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        n_cells = (
            2
            * constraints.n_channels
            * (constraints.roles.size + constraints.n_states * constraints.n_channels)
        )
        check_cells(
            "coef_ and covariance_", n_cells, "Use fewer states, lags or channels."
        )

    @classmethod
    def make_design(
        cls, series: Series, order: int, n_states: int, gaps: Gaps
    ) -> Design:
        columns, exog, parts = series.columns, series.exog, []
        n_cells = len(exog) * len(columns.channels) * (order + exog.shape[1] + 4)
        check_cells("the working tables", n_cells, "Use fewer rows, channels or lags.")
        values, plain = series.values, Columns.plain(1, exog.shape[1])
        if not gaps.marginalize:
            values = np.where(has_nan(values)[:, None], np.nan, values)
        for i, column in enumerate(values.T):
            own = Series(np.column_stack([column, exog]), plain, series.layout)
            prior = None if gaps.prior is None else gaps.prior[:, [i]].copy()
            parts.append(super().make_design(own, order, 1, replace(gaps, prior=prior)))
        observed = np.any([own.observed for own in parts], axis=0)
        stacked = np.vstack([observed, *(own.targets for own in parts)])
        design = Design(
            stacked,
            parts[0].bounds,
            len(parts),
            order,
            by_channel=(*parts,),
            keeps_all_rows=gaps.marginalize,
        )
        return add_features(design, series, design.n_leading, n_states)

    def log_density(self, design: Design, out: Array) -> None:
        out[:], table = 0.0, np.empty(out.shape)
        for own, part in zip(self._split(), design.by_channel, strict=True):
            own.log_density(part, table)
            out += table

    def measure(self, design: Design, out: Array) -> Array:
        out[:], table, total = 0.0, np.empty(out.shape), np.zeros(out.shape)
        for own, part in zip(self._split(), design.by_channel, strict=True):
            total += own.measure(part, table).reshape(len(out), -1) * part.columns[0]
            out += table
        return total

    def _bind_distances(self) -> tuple[Callable[[Array], Array], Array]:
        (_, d, width), deviations = self.weights.shape, self._deviations
        own = _find_own_columns(d, self.order, width - 1 - self.order)

        def measure(row: Array) -> Array:
            residuals = (row[-d:] - np.vecdot(self.weights, row[own])) / deviations
            return np.vecdot(residuals, residuals)

        return measure, -np.log(np.sqrt(2 * np.pi) * deviations).sum(axis=1)

    @classmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        d, width = weights.shape[1:]
        own = _find_own_columns(d, order, width - 1 - order * d)
        deviations = np.linalg.norm(cholesky, axis=2, keepdims=True)
        return cls._make(np.take_along_axis(weights, own[None], 2), order, deviations)

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        design, order = training.design, training.design.order
        count = min(_COMPONENTS, design.n_channels, design.n_rows)
        smooth = uniform_filter1d(design.targets, _SMOOTHING)
        loadings = randomized_svd(smooth, count, random_state=0)[0]
        projected = np.zeros((count, *design.by_channel[0].columns.shape))
        exog = np.zeros(design.by_channel[0].columns[1 + order : -1].shape)
        for loading, part in zip(loadings, design.by_channel, strict=True):
            projected += loading[:, None, None] * part.columns
            exog = np.where(part.observed, part.columns[1 + order : -1], exog)
        lags = projected[:, 1 : 1 + order].swapaxes(0, 1).reshape(-1, design.n_rows)
        columns = (
            np.vstack([design.columns[:1], lags, exog, projected[:, -1]])
            * design.columns[0]
        )
        own = training.constraints.for_one_channel()
        repeats = [1, *[count] * order, *[1] * len(exog)]
        constraints = replace(
            own,
            roles=own.roles.repeat(repeats, axis=1),
            n_channels=count,
            family=Gaussian.name,
            covariance_type="full",
            coef_structure="full",
        )
        return TrainingSet(Design(columns, design.bounds, count, order), constraints)

    @classmethod
    def initialise(cls, training: TrainingSet, proba: Array) -> Self:
        channels = [Gaussian.initialise(own, proba) for own in training.by_channel]
        first = channels[0]
        return cls._make(first.weights, first.order, first.cholesky)._join(channels)

    def _collect(self, design: Design, proba: Array, weighted: Array) -> Statistics:
        pairs = zip(self._split(), design.by_channel, strict=True)
        parts = [own._collect(part, proba, weighted) for own, part in pairs]
        sizes = np.einsum("kt,t", proba, design.columns[0])
        return Statistics(sizes, np.empty(0), proba, parts)

    def _by_channel(
        self, method: str, training: TrainingSet, found: Statistics
    ) -> list:
        return [
            getattr(own, method)(part, statistics)
            for own, part, statistics in zip(
                self._split(), training.by_channel, found.extra, strict=True
            )
        ]

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        return self._join(self._by_channel("maximise", training, statistics))

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        by_channel = self._by_channel("gradient", training, statistics)
        return list(map(np.hstack, zip(*by_channel, strict=True)))

    def penalty(self, training: TrainingSet) -> float:
        return sum(map(Gaussian.penalty, self._split(), training.by_channel))

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        return self._join([own.pull_apart(state, rng) for own in self._split()])

    def clip(self, training: TrainingSet) -> Self:
        least = np.sqrt(training.floor)[:, None]
        return self.replace(cholesky=np.maximum(np.abs(self.cholesky), least))

    def find_roles(self, constraints: Constraints) -> Array:
        return constraints.for_one_channel().roles[:, None]

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        own = constraints.for_one_channel()
        packed = [
            channel.pack(own, floor[[i]]) for i, channel in enumerate(self._split())
        ]
        return [
            Block(
                *(
                    np.hstack([block.spread(getattr(block, name)) for block in blocks])
                    for name in vars(blocks[0])
                )
            )
            for blocks in zip(*packed, strict=True)
        ]

    def unpack(self, values: list[Array]) -> Self:
        return self.replace(weights=values[0], cholesky=np.exp(values[1]))

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        pairs = enumerate(self._split())
        return self._join(
            [own.rescale(scaling, columns.for_channel(i)) for i, own in pairs]
        )

    def expand_weights(self) -> Array:
        (n_states, d, width), order = self.weights.shape, self.order
        full = np.zeros((n_states, d, width + order * (d - 1)))
        own = _find_own_columns(d, order, width - 1 - order)
        np.put_along_axis(full, own[None], self.weights, axis=2)
        return full

    def as_regression(self) -> tuple[Array, Array]:
        return self.expand_weights(), self.cholesky * np.eye(self.n_channels)

    @property
    def covariance(self) -> Array:
        return self._deviations[:, None] ** 2 * np.eye(self.n_channels)

    def by_history(self) -> Gaussian:
        return Gaussian(
            self.expand_weights(), self.order, self.cholesky * np.eye(self.n_channels)
        )

    def filter_lags(self, design: Design, last: int) -> tuple[Array, Array] | None:
        d = self.n_channels
        means = np.empty((self.n_states, self.order, d))
        covariances = np.zeros((self.n_states, self.order, d, self.order, d))
        for i, (own, part) in enumerate(
            zip(self._split(), design.by_channel, strict=True)
        ):
            known = (
                np.roll(part.columns[[*range(1, 1 + self.order), -1], last], 1)[:-1],
                0.0,
            )
            means[:, :, i], covariances[:, :, i, :, i] = (
                own.filter_lags(part, last) or known
            )
        size = self.order * d
        return means.reshape(-1, size), covariances.reshape(-1, size, size)

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        n_states, d, _ = weights.shape
        covariance = as_finite(fitted["covariance_"], "covariance_", (n_states, d, d))
        variances = covariance.diagonal(axis1=1, axis2=2)[:, :, None]
        own = Diagonal.from_regression(weights, np.sqrt(variances.clip(0)), order)
        n_entries = np.count_nonzero(weights) + np.count_nonzero(covariance)
        if (
            variances.min() <= 0
            or n_entries != np.count_nonzero(own.weights) + variances.size
        ):
            raise ValueError(
                "In this model coef_ and covariance_ must be diagonal, with positive "
                "variances. For other values, use from_parameters."
            )
        return cls._make(own.weights, order, own.cholesky)
