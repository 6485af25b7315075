"""The predictive distribution of each of some rows: a finite mixture."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import logsumexp, roots_legendre

from skregime._core.typing import Array
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.forecast.roots import find_roots

# A count's quantile is found this closely, and then rounded.
_COUNT_TOLERANCE = 0.25

# Of many rows, one in this many has its quantile found first.
_STRIDE = 16

# Counts are tabulated between the quantiles that leave this much in each tail.
_NEGLIGIBLE = 1e-13

# They are taken singly up to this far from the median, and beyond in growing runs.
_EXACT_COUNTS = 1000

# A tail is integrated at distances of sinh(t) hundredths of a deviation, for t up to
# this: finely near its start, and out to millions of deviations.
_QUADRATURE_END = 20.0
_QUADRATURE_NODES = 400


@dataclass(frozen=True)
class Mixture:
    """Each channel's distribution. Arguments and results are ``(n_rows, d)``."""

    weights: Array  # (n_rows, n_components)
    means: Array  # (n_rows, n_components, d)
    variances: Array  # (n_rows, n_components, d)
    family: str
    shapes: Array | None = None  # (n_rows, n_components), if the family has one more
    moments: Array | None = None  # (n_rows, 2, d), if known more exactly

    @property
    def _noise(self) -> type[Noise]:
        return NOISES[self.family]

    @property
    def _parameters(self) -> tuple[Array, Array, Array]:
        shapes = np.zeros(self.weights.shape) if self.shapes is None else self.shapes
        return self.means, self.variances, shapes[:, :, None]

    @property
    def _components(self) -> Any:
        return self._noise.distribution(*self._parameters)

    @property
    def is_discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self._noise.is_discrete

    def take(
        self, rows: Array | slice, channels: Array | slice = slice(None)
    ) -> "Mixture":
        """Return the distribution of some rows and channels."""
        moments = self.means[rows][:, :, channels], self.variances[rows][:, :, channels]
        shapes = None if self.shapes is None else self.shapes[rows]
        exact = None if self.moments is None else self.moments[rows][:, :, channels]
        return Mixture(self.weights[rows], *moments, self.family, shapes, exact)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""
        return dict(vars(self))

    def list_label_proba(self) -> list[Array]:
        """Return an empty list, since no channel holds labels."""
        return []

    def _average(self, values: Array) -> Array:
        return np.einsum("tc,tci->ti", self.weights, values)

    def mean(self) -> Array:
        """Return the mean."""
        return self._average(self.means) if self.moments is None else self.moments[:, 0]

    def variance(self) -> Array:
        """Return the variance."""
        if self.moments is not None:
            return self.moments[:, 1]
        return self._average(self.variances + (self.means - self.mean()[:, None]) ** 2)

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value up to `x`."""
        return self._average(self._components.cdf(x[:, None]))

    def survival(self, x: Array) -> Array:
        """Return the probability of a value above `x`."""
        return self._average(self._components.sf(x[:, None]))

    def log_density(self, x: Array) -> Array:
        """Return the log density, or for counts the log probability."""
        components = self._components
        evaluate = components.logpmf if self.is_discrete else components.logpdf
        return logsumexp(evaluate(x[:, None]), b=self.weights[:, :, None], axis=1)

    def mass(self, x: Array) -> Array:
        """Return the probability of exactly `x`."""
        return np.exp(self.log_density(x)) if self.is_discrete else np.zeros(x.shape)

    def quantile(self, level: Array | float) -> Array:
        """Return the quantile. A run of equal rows is solved once."""
        levels = np.broadcast_to(level, self.means[:, 0].shape)
        is_new = np.arange(len(levels)) == 0
        for part in levels, self.weights, *self._parameters:
            is_new[1:] |= (part[1:] != part[:-1]).any(axis=tuple(range(1, part.ndim)))
        return self.take(is_new)._solve(levels[is_new])[is_new.cumsum() - 1]

    def _solve(self, levels: Array) -> Array:
        """Search between the smallest and the largest quantile of the components."""
        by_component = self._components.ppf(levels[:, None])
        unused = self.weights[:, :, None] == 0
        # SciPy has no quantile for a huge count; ten deviations enclose it.
        margin = np.where(np.isnan(by_component), 10 * np.sqrt(self.variances), 0)
        by_component = np.where(np.isnan(by_component), self.means, by_component)
        low = np.where(unused, np.inf, by_component - margin).min(axis=1)
        high = np.where(unused, -np.inf, by_component + margin).max(axis=1)
        means, variances, shapes = self._parameters

        def excess(positions: Array, points: Array) -> Array:
            rows, channels = np.divmod(positions, levels.shape[1])
            moments = means[rows, :, channels], variances[rows, :, channels]
            components = self._noise.distribution(*moments, shapes[rows, :, 0])
            cdf = np.vecdot(self.weights[rows], components.cdf(points[:, None]))
            return cdf / levels[rows, channels] - 1

        guesses = []
        if (
            len(levels) > _STRIDE**2
        ):  # a row's quantile is likely between its neighbours'
            coarse = self.take(slice(0, None, _STRIDE))._solve(levels[::_STRIDE])
            before = np.arange(len(levels)) // _STRIDE
            guesses = [coarse.take(before + i, 0, mode="clip").ravel() for i in (0, 1)]
        tol = _COUNT_TOLERANCE * self.is_discrete
        roots = find_roots(excess, low.ravel(), high.ravel(), tol, guesses).reshape(
            low.shape
        )
        return roots.round() if self.is_discrete else roots

    def mean_deficit(self, x: Array) -> Array:
        """Return E max(x - X, 0)."""
        by_component = self._noise.mean_deficit(*self._parameters, x[:, None])
        if by_component is None:
            return (self.distance_to(x) + x - self.mean()) / 2
        return self._average(by_component)

    def _tabulate_counts(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield runs of the plausible counts: the first, the length and the cdf."""
        low, median, high = map(self.quantile, (_NEGLIGIBLE, 0.5, 1 - _NEGLIGIBLE))
        offsets = [0]
        reach = np.nan_to_num(np.maximum(median - low, high + 1 - median)).max()
        while offsets[-1] < reach:
            offsets.append(offsets[-1] + 1 + offsets[-1] // _EXACT_COUNTS)
        for ends in pairwise(np.union1d(offsets, np.negative(offsets))):
            first, stop = ((median + end).clip(low, high + 1) for end in ends)
            if (stop > first).any():
                yield first, stop - first, self.cdf((first + stop - 1) // 2)

    def _trace_tail(
        self, start: Array, sign: Array | int
    ) -> Iterator[tuple[Array, Array]]:
        """Yield quadrature weights from `start` outwards, each with the cdf."""
        nodes, weights = roots_legendre(_QUADRATURE_NODES)
        scale = np.sqrt(self.variance()) / 100
        half = _QUADRATURE_END / 2
        for t, weight in zip(half * (nodes + 1), half * weights, strict=True):
            points = start + sign * scale * np.sinh(t)
            yield weight * scale * np.cosh(t), self.cdf(points)

    def distance_to(self, x: Array) -> Array:
        """Return E|X - x|."""
        if (mean_absolute := self._noise.mean_absolute) is not None:
            return self._average(mean_absolute(self.means - x[:, None], self.variances))
        if self.is_discrete:
            below = np.zeros(x.shape)
            for first, length, cdf in self._tabulate_counts():
                below += cdf * (x - first).clip(0, length)
            return self.mean() - x + 2 * (below + (x - first - length).clip(0))
        is_above = x > self.mean()
        tail = self._trace_tail(x, np.where(is_above, 1, -1))
        beyond = sum(weight * np.abs(is_above - cdf) for weight, cdf in tail)
        return np.abs(x - self.mean()) + 2 * beyond

    def self_distance(self) -> Array:
        """Return E|X - X'| for two independent draws."""
        total = np.zeros(self.means[:, 0].shape)
        if (mean_absolute := self._noise.mean_absolute) is not None:
            for c in np.flatnonzero(self.weights.any(axis=0)):
                means = self.means - self.means[:, [c]]
                apart = mean_absolute(means, self.variances + self.variances[:, [c]])
                total += self.weights[:, [c]] * self._average(apart)
        elif self.is_discrete:
            for _, length, cdf in self._tabulate_counts():
                total += 2 * length * cdf * (1 - cdf)
        else:
            for sign in 1, -1:
                for weight, cdf in self._trace_tail(self.mean(), sign):
                    total += 2 * weight * cdf * (1 - cdf)
        return total


def stack(mixtures: list[Mixture]) -> Mixture:
    """Join the rows of several mixtures, padding each with components of no weight."""
    count = max(mixture.weights.shape[1] for mixture in mixtures)

    def join(name: str, mode: Any = "edge") -> Array:
        padded = []
        for mixture in mixtures:
            part = getattr(mixture, name)
            widths = [(0, 0), (0, count - part.shape[1]), (0, 0)][: part.ndim]
            padded.append(np.pad(part, widths, mode))
        return np.concatenate(padded)

    shapes = None if any(m.shapes is None for m in mixtures) else join("shapes")
    moments = np.concatenate([np.stack([m.mean(), m.variance()], 1) for m in mixtures])
    components = join("weights", "constant"), join("means"), join("variances")
    return Mixture(*components, mixtures[0].family, shapes, moments)
