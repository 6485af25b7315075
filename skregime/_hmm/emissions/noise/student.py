"""Student-t noise: a normal whose precision is drawn afresh in every row."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import digamma, fdtri, gammaln, stdtr

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.base import Frozen
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.parameters import Block, Entry, per_state
from skregime._kernels.emissions import student

_FIRST_DF = 8.0

# Near the normal, a row has information 3.5 on the inverse of the degrees of freedom.
_INVERSE_DF_UNIT = 0.5


def _slope_of_constant(df: Array, dimension: Array | int) -> Array:
    return (digamma((df + dimension) / 2) - digamma(df / 2) - dimension / df) / 2


class _Distribution(Frozen):
    """SciPy's t, without its overhead in the bisection for a mixture's quantiles."""

    def cdf(self, x: Array) -> Array:
        df, mean, scale = self._parameters
        return stdtr(df, (x - mean) / scale)


@dataclass(frozen=True)
class Student(Elliptical):
    """Student's t distribution, with degrees of freedom for each state."""

    inverse_df: Array  # (K,); the likelihood is nearer a parabola in this than in df

    name = "student"
    is_robust = True
    has_compiled_em = True
    bounds = student.MIN_INVERSE_DF, student.MAX_INVERSE_DF
    row_names = ("df",)

    @property
    def shapes(self) -> Array:
        return 1 / self.inverse_df

    @property
    def variance_ratio(self) -> Array:
        return 1 / (1 - 2 * self.inverse_df)

    def differentiate_variance_ratio(self) -> list[Array]:
        return [2 * self.variance_ratio]

    def _log_constant(self, dimension: Array | int) -> Array:
        half_df = self.shapes[:, None] / 2
        log_ratio = gammaln(half_df + dimension / 2) - gammaln(half_df)
        return log_ratio - dimension / 2 * np.log(half_df)

    def bind_log_density(self, dimension: Array | int) -> Callable[[Array], Array]:
        df = self.shapes[:, None]
        constant = self._log_constant(dimension)
        power = (df + dimension) / 2
        return lambda distances: constant - power * np.log1p(distances / df)

    def fill_log_density(self, table: Array, design: Design, constants: Array) -> None:
        """Do as the default does, in a compiled pass."""
        complete = self._log_constant(design.n_channels)
        given = design.dimension[None], self.inverse_df
        if constants.ndim == 1:
            student.fill_log_density(table, *given, constants + complete[:, 0], table)
            return
        student.fill_log_density(table, *given, complete[:, 0], table)
        table += constants
        rows = design.partly_seen
        table[:, rows] += self._log_constant(design.dimension[rows]) - complete

    def weigh(
        self, measure: Callable[[], Array], design: Design, proba: Array
    ) -> tuple[Array, list[Array]]:
        df = self.shapes
        weighted = measure()
        sizes, by_df = np.empty((2, len(df)))
        given = design.dimension[None], self.inverse_df
        student.to_weights(weighted, *given, proba, sizes, by_df)
        complete = _slope_of_constant(df, design.n_channels)
        by_df += complete * sizes
        if len(rows := design.partly_seen):
            partial = _slope_of_constant(df[:, None], design.dimension[rows])
            by_df += ((partial - complete[:, None]) * proba[:, rows]).sum(axis=1)
        return weighted, [-by_df * df**2]

    def maximise(
        self, gradient: Sequence[Array], sizes: Array, n_channels: int, pooled: bool
    ) -> Self:
        """Take a step of Fisher scoring."""
        inverse_df = self.inverse_df.copy()
        student.improve_inverse_df(inverse_df, gradient[0], sizes, n_channels, pooled)
        return self.replace(inverse_df=inverse_df)

    def draw(self, states: Array, n_channels: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((*states.shape, n_channels))
        df = self.shapes[states]
        return normal / np.sqrt(rng.chisquare(df) / df)[..., None]

    def draw_standardised(self, states: Array, rng: np.random.Generator) -> Array:
        df = self.shapes[states]
        return rng.standard_t(df) * np.sqrt(1 - 2 / df)

    def critical_distance(self, dimension: Array, level: float) -> Array:
        return np.asarray(dimension * fdtri(dimension, self.shapes[:, None], 1 - level))

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return _Distribution(
            stats.t, shapes, means, np.sqrt(variances * (1 - 2 / shapes))
        )

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array:
        scale = np.sqrt(variances * (1 - 2 / shapes))
        z = (x - means) / scale
        tail = (shapes + z**2) / (shapes - 1) * stats.t.pdf(z, shapes)
        return scale * (z * stats.t.cdf(z, shapes) + tail)

    @classmethod
    def start(cls, n_states: int, n_channels: int) -> Self:
        return cls(np.full(n_states, 1 / _FIRST_DF))

    def pack(self, pooled: bool) -> list[Block]:
        low, high = self.bounds
        on_boundary = (self.inverse_df < 1.01 * low) | (self.inverse_df > 0.999 * high)
        unit = _INVERSE_DF_UNIT
        return [Block(self.inverse_df, True, pooled, unit, low, high, on_boundary)]

    def to_attributes(self) -> dict[str, Array]:
        return {"df_": self.shapes}

    def from_attributes(self, fitted: Mapping) -> Self:
        df = as_finite(fitted["df_"], "df_", self.inverse_df.shape)
        if df.min() <= 2:
            raise ValueError(
                f"df_ must be above 2, so that the variance exists; got {df}."
            )
        return self.replace(inverse_df=1 / df)

    def summarise(self, pooled: bool, columns: Columns) -> Iterator[Entry]:
        yield from per_state("df", self.shapes, "positive", pooled)
