"""What a search needs of a cost, and the two ways in which costs supply it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels.changepoint.segments import (
    best_split,
    costs_ending_at,
    gram_costs,
    segment_grams,
)
from skregime._kernels.emissions.regression import least_squares

# The least dither, as a share of a column's variance.
LEAST_DITHER = 1e-11

# With fewer rows per column than this, a regression mostly fits the noise.
_ROWS_PER_COLUMN = 3


# Given `first`, `last` and a least size: the costs of the segments that end at edge
# `last` and start at each edge from `first` on. One that is too short costs infinity.
CostsEndingAt = Callable[[int, int, int], Array]


class Cost(ABC):
    """How poorly one state describes each segment of a series. Lower is better."""

    min_size: int

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """Where each sequence starts, and the last one ends."""

    @abstractmethod
    def among(self, edges: Array) -> CostsEndingAt:
        """Return the costs of all segments that start and end at `edges`."""

    @abstractmethod
    def describe(self, edges: Array) -> Array:
        """Return a point for each segment between `edges`; like segments lie close."""

    @abstractmethod
    def split(self, start: int, stop: int, low: int, high: int) -> tuple[int, float]:
        """Return the best change from `low` to `high` in a segment, and its gain."""

    def snap(self, rows: Array) -> Array:
        """Return the distinct rows, nearest to these, at which a change may fall."""
        return rows

    @property
    def least_window(self) -> int:
        """The fewest rows of a segment that is to be described."""
        return self.min_size


@dataclass(frozen=True)
class GridCost(Cost):
    """A cost that is tabulated for the segments between the rows of a grid."""

    grid: Array
    table: Array  # [i, j] is the cost from grid[i] to grid[j]
    points: Array  # one for each step of the grid
    is_bound: Array
    min_size: int

    @property
    def bounds(self) -> Array:
        """Where each sequence starts, and the last one ends."""
        return self.grid[self.is_bound]

    def among(self, edges: Array) -> CostsEndingAt:
        """Return the costs of all segments that start and end at `edges`."""
        places = np.searchsorted(self.grid, edges)

        def ending_at(first: int, last: int, min_size: int) -> Array:
            is_short = edges[last] - edges[first:last] < min_size
            costs = self.table[places[first:last], places[last]]
            return np.where(is_short, np.inf, costs)

        return ending_at

    def describe(self, edges: Array) -> Array:
        """Return the mean of the points in each segment between `edges`."""
        places = np.searchsorted(self.grid, edges)
        totals = np.add.reduceat(self.points[: places[-1]], places[:-1])
        return totals / np.diff(places)[:, None]

    def split(self, start: int, stop: int, low: int, high: int) -> tuple[int, float]:
        """Return the best change from `low` to `high` in a segment, and its gain."""
        i, j, first, last = np.searchsorted(self.grid, [start, stop, low, high + 1])
        parts = self.table[i, first:last] + self.table[first:last, j]
        if not np.isfinite(parts).any():
            return low, -np.inf
        return self.grid[first + parts.argmin()], self.table[i, j] - parts.min()

    def snap(self, rows: Array) -> Array:
        """Return the distinct rows of the grid that are nearest to these."""
        middles = (self.grid[1:] + self.grid[:-1]) / 2
        return self.grid[np.unique(np.searchsorted(middles, rows))]


@dataclass(frozen=True)
class RegressionCost(Cost):
    """The Gaussian likelihood of a regression, on a standardised design with no gaps.

    On lags it is the autoregressive cost, and on time the trend cost.
    """

    design: Design
    dither: Array  # a variance per column of the design
    min_size: int

    @classmethod
    def with_noise(
        cls, design: Design, noise: Array | float, min_size: int
    ) -> "RegressionCost":
        """Return the cost when each channel, and so each lag, has `noise` added."""
        d, per_channel = design.n_channels, np.maximum(noise, LEAST_DITHER)
        dither = np.full(len(design.columns), LEAST_DITHER)
        dither[0], dither[-d:] = 0.0, per_channel
        dither[1 : 1 + design.order * d] = np.tile(dither[-d:], design.order)
        return cls(design, dither, min_size)

    @property
    def bounds(self) -> Array:
        """Where each sequence starts, and the last one ends."""
        return self.design.bounds

    @property
    def least_window(self) -> int:
        """The fewest rows of a segment that is to be described."""
        return max(self.min_size, 2 * len(self.design.columns))

    @property
    def bic_penalty(self) -> float:
        """The price of one more segment by BIC, with its place counted twice."""
        d = self.design.n_channels
        n_parameters = d * self.design.n_regressors + d * (d + 1) // 2
        return (n_parameters + 2) / 2 * np.log(self.design.n_rows + 1)

    def grams(self, edges: Array) -> Array:
        """Return the Gram matrices of the segments between `edges`."""
        return segment_grams(self.design.columns, edges)

    def of(self, grams: Array) -> Array:
        """Return the cost of each Gram matrix."""
        return gram_costs(grams, self.dither, self.design.n_channels)

    def fit(self, grams: Array, fit_intercept: bool = True) -> tuple[Array, Array]:
        """Return the weights and the noise factor that attain each cost."""
        wanted = np.ones(self.design.n_regressors, dtype=bool)
        wanted[0] = fit_intercept
        dithered = grams + grams[:, :1, :1] * np.diag(self.dither)
        return least_squares(dithered, wanted, self.dither[len(wanted) :])

    def among(self, edges: Array) -> CostsEndingAt:
        """Return the costs of all segments that start and end at `edges`."""
        blocks, settings = self.grams(edges), (self.dither, self.design.n_channels)
        return lambda first, last, min_size: costs_ending_at(
            blocks, first, last, *settings, min_size
        )

    def describe(self, edges: Array) -> Array:
        """Return the coefficients of each segment between `edges`."""
        return self.fit(self.grams(edges))[0].reshape(len(edges) - 1, -1)

    def split(self, start: int, stop: int, low: int, high: int) -> tuple[int, float]:
        """Return the best change from `low` to `high` in a segment, and its gain."""
        segment = self.design.columns, start, stop
        settings = self.dither, self.design.n_channels
        stride = max(int(np.sqrt((high - low) / 2)), 1)
        place, _ = best_split(*segment, np.arange(low, high + 1, stride), *settings)
        low, high = max(low, place - 2 * stride), min(high, place + 2 * stride)
        return best_split(*segment, np.arange(low, high + 1), *settings)


def least_rows(n_channels: int, order: int, n_exog: int = 0) -> int:
    """Return the fewest rows from which a regression can be trusted."""
    return _ROWS_PER_COLUMN * (1 + (order + 1) * n_channels + n_exog) + 2


def least_size(design: Design) -> int:
    """Return the fewest rows from which a segment's fit can be trusted."""
    n_exog = design.n_regressors - 1 - design.order * design.n_channels
    return least_rows(design.n_channels, design.order, n_exog)


def pool(grams: Array, labels: Array) -> Array:
    """Add up the Gram matrices that share a label."""
    pooled = np.zeros((labels.max() + 1, *grams.shape[1:]))
    for label, gram in zip(labels.tolist(), grams, strict=True):
        pooled[label] += gram
    return pooled
