"""The Poisson, negative binomial and Bernoulli families."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, logit

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.glm import MAX_COUNT, GeneralisedLinear
from skregime._hmm.emissions.one_parameter import CERTAIN
from skregime._hmm.family import Frozen, Statistics, find_seen
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block, Entry, name_channels, per_state
from skregime._hmm.training import TrainingSet

# Counts are overdispersed if their variance is this many times their mean, and this
# many standard errors above it.
_OVERDISPERSED, _SIGNIFICANT, _LEAST_RATE = 1.5, 4.0, 0.5

# The dispersion stays in this range: below it, counts cannot be told from Poisson's.
_LOG_DISPERSIONS = np.log([1e-6, 1e4])
_FIRST_DISPERSION = 0.1
# Its logarithm is differenced with this step, and moves at most this far at a time.
_STEP, _MAX_MOVE = 3e-4, 2.0


@dataclass(frozen=True)
class Poisson(GeneralisedLinear):
    """Counts whose variance equals their mean."""

    name = "poisson"
    support = 0, MAX_COUNT

    @property
    def _sizes(self) -> Array:
        return np.full(self.weights.shape[:2], np.inf)

    def _log_base_measure(self, values: Array, channel: int) -> Array:
        return -gammaln(values + 1)

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.poisson, means)

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        """Look for overdispersion, by Pearson's statistic."""
        design = self.make_design(series, self.order, self.n_states, gaps)
        columns = series.columns
        means = self.predict_moments(design.regressors)[0]
        seen = find_seen(design)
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
        worst = excess.argmax()
        return (
            f"Within the states, column {columns.channel_names[worst]!r} varies "
            f"{ratios[worst]:.1f} times as much as Poisson counts do, so noise is "
            "taken for changes. Use family='negative-binomial'."
        )


@dataclass(frozen=True)
class NegativeBinomial(GeneralisedLinear):
    """Counts with the variance ``mean + dispersion * mean**2``."""

    log_dispersion: Array  # (K, n_channels)

    name = "negative-binomial"
    support = 0, MAX_COUNT
    has_dispersion = True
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
        """Return the expected log probability around the present dispersion."""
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
        slope = (high - low) / (2 * _STEP)
        curvature = (2 * middle - low - high) / _STEP**2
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
                "With family='bernoulli' no value is wild. Use outliers='keep'."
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
