"""What a search needs of a cost, and a cost that is stored as a table."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.changepoint.segments import partition

# Takes `first`, `last` and a minimum size. Returns the costs of the segments that end
# at edge `last` and start at each edge from `first` on, with infinity if too short.
CostsEndingAt = Callable[[int, int, int], Array]


class Cost(ABC):
    """How poorly one state describes each segment of a series. Lower is better.

    A cost needs only `evaluate` and `describe`. It may override the others for speed.
    """

    bounds: Array  # where each sequence starts, and the last one ends
    min_size: int

    @abstractmethod
    def evaluate(self, starts: Array | int, stops: Array | int) -> Array:
        """Return the cost from each start to its stop. The arguments broadcast."""

    @abstractmethod
    def describe(self, edges: Array) -> Array:
        """Return a point for each segment, such that similar segments lie close."""

    @property
    def min_window(self) -> int:
        """The fewest rows that `describe` needs in a segment."""
        return self.min_size

    def snap(self, rows: Array) -> Array:
        """Round rows to those at which a change is allowed, and drop duplicates."""
        return rows

    def restrict_to(self, edges: Array) -> CostsEndingAt:
        """Return a function for the costs of segments that start and end at `edges`."""

        def ending_at(first: int, last: int, min_size: int) -> Array:
            costs = self.evaluate(edges[first:last], edges[last])
            return np.where(edges[last] - edges[first:last] < min_size, np.inf, costs)

        return ending_at

    def split(self, start: int, stop: int, low: int, high: int) -> tuple[int, float]:
        """Return the best change from `low` to `high` in a segment, and its gain."""
        places = self.snap(np.arange(low, high + 1))
        places = places[(low <= places) & (places <= high)]
        if not len(places):
            return low, -np.inf
        parts = self.evaluate(start, places) + self.evaluate(places, stop)
        return places[parts.argmin()], self.evaluate(start, stop).item() - parts.min()


def trace_back(edges: Array, previous: Array) -> Array:
    """Return the optimal changes, by backtracking from the last edge."""
    changes = [previous[-1]]
    while changes[-1]:
        changes.append(previous[changes[-1]])
    return edges[changes[-2::-1]]


@runtime_checkable
class CompiledPelt(Protocol):
    """A cost with a compiled search, which PELT uses in place of its Python loop."""

    def partition(self, start: int, stop: int, penalty: float) -> Array:
        """Return the changes that minimise the penalised cost of one sequence."""


@dataclass(frozen=True)
class GridCost(Cost):
    """A cost that is tabulated for the segments between the rows of a grid."""

    grid: Array
    table: Array  # [i, j] is the cost from grid[i] to grid[j]
    get_points: Callable[[], Array]  # one point for each step of the grid
    bounds: Array
    min_size: int

    def evaluate(self, starts: Array | int, stops: Array | int) -> Array:
        return self.table[self.grid.searchsorted(starts), self.grid.searchsorted(stops)]

    def describe(self, edges: Array) -> Array:
        """Return the mean of the points in each segment between `edges`."""
        places = np.searchsorted(self.grid, edges)
        totals = np.add.reduceat(self.get_points()[: places[-1]], places[:-1])
        return totals / np.diff(places)[:, None]

    def snap(self, rows: Array) -> Array:
        middles = (self.grid[1:] + self.grid[:-1]) / 2
        return self.grid[np.unique(np.searchsorted(middles, rows))]

    def partition(self, start: int, stop: int, penalty: float) -> Array:
        """Search by optimal partitioning, since pruning a table would save nothing."""
        span = slice(*np.searchsorted(self.grid, [start, stop + 1]))
        rows = self.grid[span]
        table = np.ascontiguousarray(self.table[span, span])
        return trace_back(rows, partition(table, rows, float(penalty), self.min_size))
