"""A predictive distribution on the scale of the raw series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.transform import Transform

# Integrals use this many cells, which widen like sinh(t) for t up to this: from a
# fraction of the narrowest component out to a thousand deviations.
_CELLS, _REACH = 600, 1000


@dataclass(frozen=True)
class Prediction:
    """A mixture of transformed values. It has the methods of `Mixture`."""

    mixture: Mixture
    transform: Transform

    is_discrete = False

    def take(self, rows: Array | slice, channels: Array | slice = slice(None)) -> Self:
        """Return the distribution of some rows and channels."""
        return replace(self, mixture=self.mixture.take(rows, channels))

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value up to `x`."""
        return self.mixture.cdf(self.transform.apply(x))

    def log_density(self, x: Array) -> Array:
        """Return the log density."""
        transformed = self.mixture.log_density(self.transform.apply(x))
        return transformed + self.transform.log_slope(x)

    def quantile(self, level: Array | float) -> Array:
        """Return the quantiles at some levels."""
        return self.transform.invert(self.mixture.quantile(level))

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Return the ascending middles of narrow cells, and their probabilities."""
        mixture = self.mixture
        narrowest = np.sqrt(mixture.variances.min(axis=1)) / 2
        end = np.arcsinh(_REACH * np.sqrt(mixture.variance()) / narrowest)
        t = np.linspace(-1, 1, 2 * _CELLS + 1)[:, None, None] * end
        points = mixture.mean() + narrowest * np.sinh(t)
        # The edges of the cells are the channels of one wide mixture.
        wide = mixture.take(slice(None), np.zeros(_CELLS + 1, np.intp))
        proba = np.diff(wide.cdf(points[::2, :, 0].T)).T[..., None]
        return self.transform.invert(points[1::2]), proba / proba.sum(axis=0)

    def mean(self) -> Array:
        """Return the mean."""
        values, proba = self._cells
        return (proba * values).sum(axis=0)

    def variance(self) -> Array:
        """Return the variance."""
        values, proba = self._cells
        return (proba * (values - self.mean()) ** 2).sum(axis=0)

    def distance_to(self, x: Array) -> Array:
        """Return E|X - x|."""
        values, proba = self._cells
        return (proba * abs(values - x)).sum(axis=0)

    def self_distance(self) -> Array:
        """Return E|X - X'| for two independent draws."""
        values, proba = self._cells
        below = proba.cumsum(axis=0)[:-1]
        return 2 * (below * (1 - below) * np.diff(values, axis=0)).sum(axis=0)
