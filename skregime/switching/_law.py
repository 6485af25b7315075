"""The law of each of some rows: a mixture over paths of states."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from skregime._core.typing import Array
from skregime.switching._counts import LAWS

_BISECTIONS = 60
_NEGLIGIBLE = 1e-13


def _mean_size(mean: Array, variance: Array) -> Array:
    """Return E|Z| for a normal Z."""
    z = mean / np.sqrt(variance)
    return mean * (2 * ndtr(z) - 1) + np.sqrt(2 * variance / np.pi) * np.exp(
        -(z**2) / 2
    )


@dataclass(frozen=True)
class Law:
    """Each channel's marginal law. Arguments and results are ``(n_rows, d)``."""

    weights: Array  # (n_rows, n_components)
    means: Array  # (n_rows, n_components, d)
    variances: Array  # (n_rows, n_components, d)
    family: str

    def take(self, rows: Array | slice, channels: Array | slice = slice(None)) -> "Law":
        """Return the law of some rows and channels."""
        moments = self.means[rows][:, :, channels], self.variances[rows][:, :, channels]
        return Law(self.weights[rows], *moments, self.family)

    def _average(self, values: Array) -> Array:
        return (self.weights[:, :, None] * values).sum(axis=1)

    def mean(self) -> Array:
        """Return the mean."""
        return self._average(self.means)

    def variance(self) -> Array:
        """Return the variance."""
        return self._average(self.variances + (self.means - self.mean()[:, None]) ** 2)

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value up to `x`."""
        if self.family in LAWS:
            return self._average(LAWS[self.family].cdf(x[:, None], self.means))
        return self._average(ndtr((x[:, None] - self.means) / np.sqrt(self.variances)))

    def log_density(self, x: Array) -> Array:
        """Return the log density, or for counts the log probability."""
        if self.family in LAWS:
            terms = LAWS[self.family].logpmf(x[:, None], self.means)
        else:
            squares = (x[:, None] - self.means) ** 2 / self.variances
            terms = -(squares + np.log(2 * np.pi * self.variances)) / 2
        return logsumexp(terms, b=self.weights[:, :, None], axis=1)

    def quantile(self, level: Array | float) -> Array:
        """Bisect between the least and the greatest quantile of the components."""
        law, levels = (
            LAWS.get(self.family),
            np.broadcast_to(level, self.means[:, 0].shape),
        )
        if law:
            own = law.ppf(levels[:, None], self.means)
        else:
            own = self.means + np.sqrt(self.variances) * ndtri(levels[:, None])
        unused = self.weights[:, :, None] == 0
        low = np.where(unused, np.inf, own).min(axis=1)
        high = np.where(unused, -np.inf, own).max(axis=1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self.cdf(middle) < levels
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return high.round() if law else high

    def _tabulate_counts(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the lowest plausible count, and each from there on with its cdf."""
        low = np.nan_to_num(self.quantile(_NEGLIGIBLE))
        span = int(np.nan_to_num(self.quantile(1 - _NEGLIGIBLE) - low).max())
        return low, [(low + step, self.cdf(low + step)) for step in range(span + 1)]

    def distance_to(self, x: Array) -> Array:
        """Return E|X - x|."""
        if self.family not in LAWS:
            return self._average(_mean_size(self.means - x[:, None], self.variances))
        low, table = self._tabulate_counts()
        below = sum(cdf * (x - count).clip(0, 1) for count, cdf in table)
        return self.mean() - x + 2 * (below + (x - low - len(table)).clip(0))

    def self_distance(self) -> Array:
        """Return E|X - X'| for two independent draws."""
        if self.family in LAWS:
            return 2 * np.sum(
                [cdf * (1 - cdf) for _, cdf in self._tabulate_counts()[1]], axis=0
            )
        total = np.zeros(self.means[:, 0].shape)
        for c in np.flatnonzero(self.weights.any(axis=0)):
            apart = (
                self.means - self.means[:, [c]],
                self.variances + self.variances[:, [c]],
            )
            total += self.weights[:, [c]] * self._average(_mean_size(*apart))
        return total


def stack(laws: list[Law]) -> Law:
    """Join the rows of several laws, padding each with components of no weight."""
    count = max(law.weights.shape[1] for law in laws)
    parts = []
    for law in laws:
        padding = (0, 0), (0, count - law.weights.shape[1]), (0, 0)
        moments = (
            np.pad(own, padding, mode="edge") for own in (law.means, law.variances)
        )
        parts.append((np.pad(law.weights, padding[:2]), *moments))
    weights, means, variances = map(np.concatenate, zip(*parts, strict=True))
    return Law(weights, means, variances, laws[0].family)
