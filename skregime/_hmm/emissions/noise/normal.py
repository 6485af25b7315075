"""Normal noise."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.elliptical import Elliptical


class _Distribution(NamedTuple):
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


def _folded_mean(mean: Array, variance: Array) -> Array:
    z = mean / np.sqrt(variance)
    return mean * (2 * ndtr(z) - 1) + np.sqrt(2 * variance / np.pi) * np.exp(-z * z / 2)


class Normal(Elliptical):
    """The noise under which least squares maximises the likelihood."""

    name = "gaussian"
    is_normal = True
    has_compiled_em = True
    mean_absolute: ClassVar[Callable | None] = _folded_mean

    def bind_log_density(self, dimension: Array | int) -> Callable[[Array], Array]:
        return lambda distances: -0.5 * distances

    def weigh(
        self, measure: Callable[[], Array], design: Design, proba: Array
    ) -> tuple[Array, list[Array]]:
        return proba, []

    def draw(self, states: Array, n_channels: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((*states.shape, n_channels))

    def critical_distance(self, dimension: Array, level: float) -> Array:
        return np.atleast_2d(chdtri(dimension, level))

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return _Distribution(means, np.sqrt(variances))

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array:
        return (_folded_mean(means - x, variances) + x - means) / 2
