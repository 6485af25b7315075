"""The shape cost: a good segment is one whose windows find their neighbours in it.

The likelihood of a long autoregression is added to it. That sees changes of spectrum
and amplitude in windows that have no close match, and places a change to the row. Both
parts are in units of their own price, so a change costs 1.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from skregime._changepoint.autoregressive.calibration import recording_cost
from skregime._changepoint.autoregressive.slope_heuristic import slope_on_grid
from skregime._changepoint.cost import GridCost, RegressionCost, least_size, pool
from skregime._changepoint.labeller import run_edges
from skregime._changepoint.search.pelt import pelt
from skregime._changepoint.shape.graph import Graph, cohesion
from skregime._changepoint.shape.windows import Recording
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array

# Step 1 runs on a grid of this many steps, or of this many for each change asked for.
_STEPS, _STEPS_PER_CHANGE = 128, 3

# A view's price is this multiple of the root of all that it could gain. So faint
# differences count in a series that has no others, and not beside clear ones.
PRICE = 0.014

# To that is added what chance gains: this many nats per independent window.
NOISE_PRICE = 0.2

# The share of the evidence that comes from the autoregression.
REGRESSION_SHARE = 0.3

# The graph of stretches is embedded in this many dimensions, by this many iterations.
_DIMENSIONS, _ITERATIONS = 8, 12


def _make_grid(bounds: Array, n_changes: int) -> tuple[Array, Array]:
    """Return an even grid, and which of its rows are bounds.

    Sequences that are too many to have their bounds on it are searched as one.
    """
    n_steps = max(_STEPS, _STEPS_PER_CHANGE * (n_changes + 1))
    bounds = bounds if len(bounds) <= n_steps // 2 else bounds[[0, -1]]
    grid = np.union1d(np.arange(n_steps) * bounds[-1] // n_steps, bounds)
    return grid, np.isin(grid, bounds)


def label_segments(edges: Array) -> Array:
    """Give the rows of each segment its number."""
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))


def _cohesion_table(observed: Array, expected: Array) -> Array:
    """Return the cohesion of every segment, from one layer's edges between steps."""

    def inside(counts: Array) -> Array:
        sums = np.zeros((len(counts) + 1,) * 2)
        sums[1:, 1:] = counts.cumsum(axis=0).cumsum(axis=1)
        return sums.diagonal()[:, None] + sums.diagonal() - sums - sums.T

    totals = np.append(0, observed.sum(axis=1).cumsum())
    return cohesion(inside(observed), inside(expected), abs(totals - totals[:, None]))


def _regression_table(cost: RegressionCost, grid: Array) -> Array:
    table, ending_at = np.zeros((len(grid), len(grid))), cost.among(grid)
    for last in range(1, len(grid)):
        checkpoint()
        table[:last, last] = ending_at(0, last, 1)
    return np.where(np.isfinite(table), table, 0.0)


def embed(graph: Graph, labels: Array) -> Array:
    """Return a point for each label, by spectral embedding of their edges."""
    n_labels, sources = labels.max() + 1, labels[graph.queries]
    pairs, weights = [np.empty(0, np.intp)], [np.empty(0)]
    for library, _, edges, _ in graph.layers:
        targets = labels[library.centres][edges]
        pairs.append((sources[:, None] * n_labels + targets)[edges >= 0])
        weights.append(np.full(len(pairs[-1]), library.view.width**-0.5))
    ends, values = np.concatenate(pairs), np.concatenate(weights)
    if n_labels**2 <= len(ends):
        links = np.bincount(ends, values, n_labels**2).reshape(n_labels, n_labels)
    else:
        links = sparse.csr_array((values, np.divmod(ends, n_labels)), (n_labels,) * 2)
    links = links + links.T
    degrees = links.sum(axis=1)[:, None] + 1e-9
    root = np.sqrt(degrees)
    points = np.random.RandomState(0).normal(size=(n_labels, _DIMENSIONS))
    for _ in range(_ITERATIONS):
        points = np.linalg.qr(links @ (points / root) / root)[0]
    # Two steps of a random walk shrink the directions that only hold noise.
    points = links @ (links @ (points / root) / degrees) / degrees
    return points / (points.std() + 1e-12)


@dataclass(frozen=True)
class ShapeCost(GridCost):
    """The cost of segments on a grid, and the gain of any labelling of the rows."""

    graph: Graph
    weights: Array  # of each layer's cohesion
    regression: RegressionCost
    regression_weight: float
    regression_table: Array
    least_price: float  # the part of a change's price that chance can pay

    @classmethod
    def build(
        cls, recording: Recording, order: int, min_size: int, n_changes: int
    ) -> Self:
        """Return the cost of a recording, on a grid with room for `n_changes`."""
        graph = Graph.build(recording)
        grid, is_bound = _make_grid(recording.bounds, n_changes)
        steps = label_segments(grid)
        blank = GridCost(grid, np.empty(0), embed(graph, steps), is_bound, min_size)

        # A wide window gives fewer independent looks at the series.
        shares = graph.widths**-0.5 / np.sum(graph.widths**-0.5)
        noise = NOISE_PRICE * graph.widths / recording.n_rows
        weights, table = np.empty(len(shares)), np.zeros((len(grid), len(grid)))
        for v, counts in enumerate(zip(*graph.count(steps), strict=True)):
            checkpoint()
            gains = _cohesion_table(*counts)
            changes = pelt(replace(blank, table=-gains), 0.0)
            places = np.searchsorted(grid, np.union1d(changes, blank.bounds))
            price = PRICE * np.sqrt(gains[places[:-1], places[1:]].sum()) + noise[v]
            weights[v] = (1 - REGRESSION_SHARE) * shares[v] / price
            table -= weights[v] * gains

        design = recording.lay_out(order)
        regression = recording_cost(design, least_size(design))
        costs = _regression_table(regression, grid)
        size = max(regression.min_size, recording.n_rows // _STEPS + 2)
        whole = np.isin(grid, grid[[0, -1]])
        alone = replace(blank, table=costs, is_bound=whole, min_size=size)
        price = slope_on_grid(alone, grid).penalty
        weight = REGRESSION_SHARE / price
        return cls(
            **vars(replace(blank, table=table + weight * costs)),
            graph=graph,
            weights=weights,
            regression=regression,
            regression_weight=weight,
            regression_table=costs / price,
            least_price=float(weights @ noise + weight * np.log(recording.n_rows)),
        )

    def pool_grams(self, labels: Array) -> Array:
        """Return the Gram matrix of each label, with a trace of all rows in it."""
        edges = run_edges(labels, self.bounds)
        grams = pool(self.regression.grams(edges), labels[edges[:-1]])
        return grams + 1e-6 * grams.sum(axis=0) / len(labels)

    def gain(self, labels: Array) -> float:
        """Return what a labelling gains over a single state."""
        observed, expected = self.graph.count(labels)
        inside, by_chance = observed.diagonal(0, 1, 2), expected.diagonal(0, 1, 2)
        cohesions = cohesion(inside, by_chance, observed.sum(axis=2)).sum(axis=1)
        grams = self.pool_grams(labels)
        together = self.regression.of(grams.sum(axis=0, keepdims=True))[0]
        likelihood = together - self.regression.of(grams).sum()
        return float(self.weights @ cohesions + self.regression_weight * likelihood)
