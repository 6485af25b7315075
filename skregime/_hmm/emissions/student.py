"""Student-t noise: a normal whose precision is drawn afresh in every row."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import digamma, fdtri, gammaln, zeta

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.diagonal import Diagonal
from skregime._hmm.emissions.gaussian import Gaussian
from skregime._hmm.emissions.hamilton import Hamilton
from skregime._hmm.family import Frozen, Statistics, add_by_state
from skregime._hmm.parameters import Block, Entry, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import student

# Above 2 the variance exists, and at 1000 no series tells the noise from normal.
_LEAST_DF, _MOST_DF = 2.05, 1000.0
_FIRST_DF = 8.0

# Near the normal, a row has information 3.5 on the inverse of the degrees of freedom.
_INVERSE_DF_UNIT = 0.5


def _log_gamma_ratio(df: Array, dimension: Array | float) -> Array:
    """Return the log density at the centre, less that of a normal of that scale."""
    return (
        gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * np.log(df / 2)
    )


def _slope_of_ratio(df: Array, dimension: Array | float) -> Array:
    return (digamma((df + dimension) / 2) - digamma(df / 2) - dimension / df) / 2


def _information(df: Array, d: int) -> Array:
    """Return one row's Fisher information on the inverse of the degrees of freedom."""
    curvature = (zeta(2, df / 2) - zeta(2, (df + d) / 2)) / 4
    return df**4 * (curvature - d * (df + d + 4) / (2 * df * (df + d) * (df + d + 2)))


def pack_tails(inverse_df: Array, constraints: Constraints) -> Block:
    """Return the inverse degrees of freedom as parameters to optimise."""
    low, high = 1 / _MOST_DF, 1 / _LEAST_DF
    on_boundary = (inverse_df < 1.01 * low) | (inverse_df > 0.999 * high)
    limits = _INVERSE_DF_UNIT, low, high, on_boundary
    return Block(inverse_df, True, constraints.pooled, *limits)


def read_df(fitted: Mapping, n_states: int) -> Array:
    """Return the attribute `df_`, or refuse a bad edit of it."""
    df = as_finite(fitted["df_"], "df_", (n_states,))
    if df.min() <= 2:
        raise ValueError(f"df_ must be above 2, so that the variance exists; got {df}.")
    return df


@dataclass(frozen=True)
class Student(Gaussian):
    """`cholesky` factors the scale matrix, which is the covariance times 1 - 2 / df."""

    inverse_df: Array  # (K,); the likelihood is nearer a parabola in this than in df

    name = "student"
    other_rows = ("df",)
    is_closed_under_sums = False
    mean_absolute = None

    @property
    def shapes(self) -> Array:
        return 1 / self.inverse_df

    @property
    def _inflation(self) -> Array:
        """The covariance over the scale matrix."""
        return 1 / (1 - 2 * self.inverse_df[:, None, None])

    def log_density(self, design: Design, out: Array) -> None:
        constants, df = self.measure(design, out), np.resize(self.shapes, len(out))
        at_centre = _log_gamma_ratio(df, self.n_channels)
        if constants.ndim == 1:
            student.to_log_density(out, design.dimension, df, constants + at_centre)
            return
        student.to_log_density(out, design.dimension, df, at_centre)
        out += constants
        rows = design.partly_seen
        out[:, rows] += (
            _log_gamma_ratio(df[:, None], design.dimension[rows]) - at_centre[:, None]
        )

    def _bind_noise(self, constants: Array) -> Callable[[Array], Array]:
        df = np.resize(self.shapes, len(constants))
        at_centre = constants + _log_gamma_ratio(df, self.n_channels)
        power = (df + self.n_channels) / 2
        return lambda distances: at_centre - power * np.log1p(distances / df)

    def _find_wild_distance(self, dimensions: Array, level: float) -> Array:
        df = np.resize(self.shapes, self.n_hidden)[:, None]
        return np.asarray(dimensions * fdtri(dimensions, df, 1 - level))

    @classmethod
    def _make(cls, weights: Array, order: int, cholesky: Array) -> Self:
        return cls(weights, order, cholesky, np.full(len(weights), 1 / _FIRST_DF))

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        simple = super().simplify(training)
        return TrainingSet(
            simple.design, replace(simple.constraints, family=Gaussian.name)
        )

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Weigh rows by their expected precision; find the slope by `inverse_df`."""
        weighted, slopes = np.empty(proba.shape), np.empty(len(proba))
        df, rows = np.resize(self.shapes, len(proba)), design.partly_seen
        self.measure(design, weighted)
        student.to_weights(weighted, design.dimension, df, proba, slopes)
        found = self._collect(design, proba, weighted)
        whole = _slope_of_ratio(df, self.n_channels)
        slopes += whole * np.einsum("kt,t", proba, design.columns[0])
        if len(rows):
            own = _slope_of_ratio(df[:, None], design.dimension[rows]) - whole[:, None]
            slopes += (own * proba[:, rows]).sum(axis=1)
        return found._replace(
            extra=(found.extra, add_by_state(-slopes * df**2, self.n_states))
        )

    @classmethod
    def is_m_step_exact(cls, training: TrainingSet) -> bool:
        return False

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        """Take EM's step for the regression, and a scoring step for the tails."""
        extra, slopes = statistics.extra
        sizes = add_by_state(statistics.sizes, self.n_states)
        information = (sizes + 1e-8) * _information(self.shapes, self.n_channels)
        if training.constraints.pooled:
            slopes, information = slopes.sum(), information.sum()
        update = super().maximise(training, statistics._replace(extra=extra))
        return update._with_inverse_df(self.inverse_df + slopes / information)

    def _with_inverse_df(self, inverse_df: Array) -> Self:
        return self.replace(inverse_df=inverse_df.clip(1 / _MOST_DF, 1 / _LEAST_DF))

    def clip(self, training: TrainingSet) -> Self:
        return super().clip(training)._with_inverse_df(self.inverse_df)

    def conform(self, training: TrainingSet) -> Self:
        pooled = np.full(self.n_states, self.inverse_df.mean())
        inverse_df = pooled if training.constraints.pooled else self.inverse_df
        return super().conform(training)._with_inverse_df(inverse_df)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        tails = pack_tails(self.inverse_df, constraints)
        return [*super().pack(constraints, floor), tails]

    def unpack(self, values: list[Array]) -> Self:
        return super().unpack(values[:-1]).replace(inverse_df=values[-1])

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        extra, slopes = statistics.extra
        return [*super().gradient(training, statistics._replace(extra=extra)), slopes]

    def by_history(self) -> Any:
        if (own := super().by_history()) is self:
            return self
        inverse_df = np.resize(self.inverse_df, own.n_states)
        return Student(own.weights, own.order, own.cholesky, inverse_df)

    def as_regression(self) -> tuple[Array, Array]:
        weights, cholesky = super().as_regression()
        return weights, cholesky * np.sqrt(self._inflation)

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.t, shapes, means, np.sqrt(variances * (1 - 2 / shapes)))

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array:
        scale = np.sqrt(variances * (1 - 2 / shapes))
        z = (x - means) / scale
        tail = (shapes + z**2) / (shapes - 1) * stats.t.pdf(z, shapes)
        return scale * (z * stats.t.cdf(z, shapes) + tail)

    def _draw_noise(self, states: Array, rng: np.random.Generator) -> Array:
        noise, df = super()._draw_noise(states, rng), self.shapes[states]
        return noise / np.sqrt(rng.chisquare(df) / df)[:, :, None]

    def to_attributes(self) -> dict[str, Array]:
        # The kept factor is that of `covariance_`, as it is for normal noise.
        kept = {
            "df_": self.shapes,
            "_cholesky": self.cholesky * np.sqrt(self._inflation),
        }
        return super().to_attributes() | kept

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        df = read_df(fitted, len(weights))
        own = super().from_attributes(weights, order, fitted).replace(inverse_df=1 / df)
        return own.replace(cholesky=own.cholesky / np.sqrt(own._inflation))

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from super().summarise(constraints, columns)
        yield from per_state("df", self.shapes, "positive", constraints.pooled)


@dataclass(frozen=True)
class HamiltonStudent(Student, Hamilton):
    """Hamilton's form with Student-t noise."""


@dataclass(frozen=True)
class DiagonalStudent(Student, Diagonal):
    """Uncorrelated channels on their own lags, which share each row's precision."""

    @property
    def covariance(self) -> Array:
        return super().covariance * self._inflation
