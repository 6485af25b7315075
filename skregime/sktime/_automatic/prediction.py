"""A predictive distribution on the scale of the raw series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.transform import Transform

# Moments are integrated numerically over this many cells. They widen like sinh, from a
# fraction of the narrowest component out to `_MAX_DEVIATIONS` standard deviations.
_CELLS, _MAX_DEVIATIONS = 600, 1000


@dataclass(frozen=True)
class Prediction:
    """A mixture of transformed values. It has the methods of `Mixture`.

    A value is zero with probability `zero_proba`, and else comes from the mixture. What
    would lie below `lower` is moved up to it.
    """

    mixture: Mixture
    transform: Transform
    zero_proba: Array  # (n_rows, 1)
    lower: float | None = None

    @property
    def is_discrete(self) -> bool:
        """Whether the distribution has a point mass anywhere."""
        has_mass = self.lower is not None or bool(self.zero_proba.any())
        return has_mass or self.mixture.is_discrete

    @property
    def _floor(self) -> float:
        return -np.inf if self.lower is None else self.lower

    def take(self, rows: Array | slice, channels: Array | slice = slice(None)) -> Self:
        """Return the distribution of some rows and channels."""
        mixture = self.mixture.take(rows, channels)
        return replace(
            self, mixture=mixture, zero_proba=self.zero_proba[rows][:, channels]
        )

    def _weigh(self, of_mixture: Array) -> Array:
        """Multiply a probability under the mixture by the mixture's own weight."""
        return np.where(self.zero_proba < 1, (1 - self.zero_proba) * of_mixture, 0.0)

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value up to `x`."""
        of_mixture = self._weigh(self.mixture.cdf(self.transform.apply(x)))
        return (x >= self._floor) * (of_mixture + self.zero_proba * (x >= 0))

    def log_density(self, x: Array) -> Array:
        """Return the log density, or the log probability at a point mass."""
        log_density = self.mixture.log_density(self.transform.apply(x))
        if not self.mixture.is_discrete:
            log_density = log_density + self.transform.log_jacobian(x)
        with np.errstate(divide="ignore"):
            log_density = log_density + np.log1p(-self.zero_proba)
            is_zero = (x == 0) & (self.zero_proba > 0)
            log_density = np.where(is_zero, np.log(self.zero_proba), log_density)
            return np.where(x <= self._floor, np.log(self.cdf(x)), log_density)

    def quantile(self, level: Array | float) -> Array:
        """Return the quantiles at some levels."""
        if not self.zero_proba.any():
            quantiles = self.transform.invert(self.mixture.quantile(level))
            return np.maximum(quantiles, self._floor)
        up_to_zero = self.cdf(np.zeros(self.zero_proba.shape))
        is_positive = level > up_to_zero
        inner = level - self.zero_proba * is_positive
        inner = (inner / (1 - self.zero_proba).clip(1e-12)).clip(1e-12, 1 - 1e-12)
        quantiles = self.transform.invert(self.mixture.quantile(inner))
        is_zero = ~is_positive & (level >= up_to_zero - self.zero_proba)
        return np.maximum(np.where(is_zero, 0.0, quantiles), self._floor)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Return the ascending middles of narrow cells, and their probabilities."""
        mixture = self.mixture
        narrowest = np.sqrt(mixture.variances.min(axis=1)) / 2
        end = np.arcsinh(_MAX_DEVIATIONS * np.sqrt(mixture.variance()) / narrowest)
        t = np.linspace(-1, 1, 2 * _CELLS + 1)[:, None, None] * end
        points = mixture.mean() + narrowest * np.sinh(t)
        # Treat the cells' edges as channels, to evaluate the CDF at all in one call.
        wide = mixture.take(slice(None), np.zeros(_CELLS + 1, np.intp))
        proba = np.diff(wide.cdf(points[::2, :, 0].T)).T[..., None]
        proba = np.vstack([self._weigh(proba / proba.sum(axis=0)), [self.zero_proba]])
        middles = points[1::2].round() if mixture.is_discrete else points[1::2]
        values = np.where(self.zero_proba < 1, self.transform.invert(middles), 0.0)
        values = np.maximum(np.vstack([values, [0 * self.zero_proba]]), self._floor)
        order = values.argsort(axis=0)
        return np.take_along_axis(values, order, 0), np.take_along_axis(proba, order, 0)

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
