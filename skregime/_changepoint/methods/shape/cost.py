"""The shape cost: a good segment is one whose windows find their neighbours in it.

The likelihood of a long autoregression is added to it. That sees changes of spectrum
and amplitude in windows that have no close match, and places a change to the row. Each
part is divided by its penalty, so the penalty for a change is 1.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from skregime._changepoint.cost import GridCost
from skregime._changepoint.methods.shape.graph import Graph, cohesion
from skregime._changepoint.methods.shape.windows import Recording
from skregime._changepoint.regression.calibration import approximate_cost, slope_on_grid
from skregime._changepoint.regression.cost import RegressionCost, min_rows, pool
from skregime._changepoint.runs import label_segments, run_edges
from skregime._changepoint.search.detectors import find_edges
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array

# Step 1 runs on a grid of this many steps, or of this many for each requested change.
_STEPS, _STEPS_PER_CHANGE = 128, 3

# A view's penalty is this multiple of the square root of its highest possible gain. So
# small differences count only in a series that has no large ones.
PENALTY = 0.014

# The gain expected by chance is added to it: this many nats per independent window.
_NOISE_PENALTY = 0.2

# The share of the evidence that comes from the autoregression.
REGRESSION_SHARE = 0.2


def _make_grid(bounds: Array, n_changes: int) -> tuple[Array, Array]:
    """Return an even grid, and the bounds of the sequences on it.

    Sequences that are too many to have their bounds on it are searched as one.
    """
    n_steps = max(_STEPS, _STEPS_PER_CHANGE * (n_changes + 1))
    bounds = bounds if len(bounds) <= n_steps // 2 else bounds[[0, -1]]
    return np.union1d(np.arange(n_steps) * bounds[-1] // n_steps, bounds), bounds


def _cohesion_table(observed: Array, expected: Array) -> Array:
    """Return the cohesion of every segment, from one layer's edges between steps."""

    def inside(counts: Array) -> Array:
        sums = np.zeros((len(counts) + 1,) * 2)
        sums[1:, 1:] = counts.cumsum(axis=0).cumsum(axis=1)
        return sums.diagonal()[:, None] + sums.diagonal() - sums - sums.T

    totals = np.append(0, observed.sum(axis=1).cumsum())
    return cohesion(inside(observed), inside(expected), abs(totals - totals[:, None]))


def _regression_table(cost: RegressionCost, grid: Array) -> Array:
    table = np.zeros((len(grid), len(grid)))
    ending_at = cost.restrict_to(grid)
    for last in range(1, len(grid)):
        checkpoint()
        table[:last, last] = ending_at(0, last, 1)
    return np.where(np.isfinite(table), table, 0.0)


@dataclass(frozen=True)
class ShapeCost(GridCost):
    """The cost of segments on a grid, and the gain of any labelling of the rows."""

    graph: Graph
    weights: Array  # of each layer's cohesion
    regression: RegressionCost
    regression_weight: float
    regression_table: Array
    min_penalty: float  # what a change gains by chance alone

    @classmethod
    def build(
        cls, recording: Recording, order: int, min_size: int, n_changes: int
    ) -> Self:
        """Return the cost of a recording, on a grid with room for `n_changes`."""
        graph = Graph.build(recording)
        grid, bounds = _make_grid(recording.bounds, n_changes)
        steps = label_segments(grid)
        get_points = cache(lambda: graph.embed(steps))
        table = np.zeros((len(grid), len(grid)))
        grid_cost = GridCost(grid, table, get_points, bounds, min_size)

        # A series holds fewer independent windows of a large width, so those weigh
        # less.
        shares = graph.widths**-0.5 / np.sum(graph.widths**-0.5)
        noise = _NOISE_PENALTY * graph.widths / recording.n_rows
        weights = np.empty(len(shares))
        for v, counts in enumerate(zip(*graph.count(steps), strict=True)):
            checkpoint()
            gains = _cohesion_table(*counts)
            edges = find_edges(replace(grid_cost, table=-gains), "pelt", 0.0, None)
            places = np.searchsorted(grid, edges)
            penalty = PENALTY * np.sqrt(gains[places[:-1], places[1:]].sum()) + noise[v]
            weights[v] = (1 - REGRESSION_SHARE) * shares[v] / penalty
            table -= weights[v] * gains

        design = recording.make_design(order)
        regression = approximate_cost(design, min_rows(len(design.columns)))
        costs = _regression_table(regression, grid)
        size = max(regression.min_size, recording.n_rows // _STEPS + 2)
        alone = replace(grid_cost, table=costs, bounds=grid[[0, -1]], min_size=size)
        penalty = slope_on_grid(alone, grid).penalty
        weight = REGRESSION_SHARE / penalty
        return cls(
            **vars(replace(grid_cost, table=table + weight * costs)),
            graph=graph,
            weights=weights,
            regression=regression,
            regression_weight=weight,
            regression_table=costs / penalty,
            min_penalty=float(weights @ noise + weight * np.log(recording.n_rows)),
        )

    def grams(self, labels: Array) -> Array:
        """Return the Gram matrix of each label, never singular for want of rows."""
        edges = run_edges(labels, self.bounds)
        grams = pool(self.regression.grams(edges), labels[edges[:-1]])
        return grams + 1e-6 * grams.sum(axis=0) / len(labels)

    def gain(self, labels: Array) -> float:
        """Return what a labelling gains over a single state."""
        observed, expected = self.graph.count(labels)
        inside, by_chance = observed.diagonal(0, 1, 2), expected.diagonal(0, 1, 2)
        cohesions = cohesion(inside, by_chance, observed.sum(axis=2)).sum(axis=1)
        grams = self.grams(labels)
        together = self.regression.of_grams(grams.sum(axis=0, keepdims=True))[0]
        likelihood = together - self.regression.of_grams(grams).sum()
        return float(self.weights @ cohesions + self.regression_weight * likelihood)
