"""Steps 1 and 2 under the shape cost, from several starts.

The penalty for a change is divided by the mean number of visits to a state. So a series
that is repeated is cut in the same places, however often it is repeated.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skregime._changepoint import clustering
from skregime._changepoint.kmeans import kmeans
from skregime._changepoint.labeller import Evidence, run_edges
from skregime._changepoint.memory import centre_runs, correlation_time
from skregime._changepoint.methods.autoregressive import RegressionLabeller
from skregime._changepoint.methods.base import Method, Segmentation
from skregime._changepoint.methods.shape.cost import ShapeCost, label_segments
from skregime._changepoint.methods.shape.labeller import Matches, ShapeLabeller
from skregime._changepoint.methods.shape.merging import merge, renumber
from skregime._changepoint.methods.shape.windows import MIN_ROWS, Recording
from skregime._changepoint.regression.cost import min_rows
from skregime._changepoint.regression.order import highest_order
from skregime._changepoint.search.detectors import find_edges
from skregime._changepoint.search.dynamic_programming import check_room
from skregime._core.typing import Array

# A state that is visited once takes at least this share of the series.
MIN_SHARE = 0.04

# The order is lowered until the autoregression needs at most this share of the rows.
_REGRESSION_ROWS = 0.125

# Relabelling has settled once it moves no more than this share of the rows. It may
# cycle, so it also ends after this many passes.
_SETTLED, _MAX_PASSES = 0.002, 3

# A visit may be a mere transition if it lasts at most this many times `min_size`.
_PASSING = 1.1

# A view votes only if the median segment holds this many of its windows.
_WINDOWS_PER_SEGMENT = 2

# Each row of a confusion matrix is smoothed by this many independent average windows.
_PRIOR_WINDOWS = 10

# To find many short visits, the series is cut into at least this many stretches of at
# most this many rows, which are clustered into this many groups.
_STRETCHES, _STRETCH_ROWS, _GROUPS = 100, 128, 10

# Any cycle falls into phases, and any noise into clusters. So such a start counts only
# if some view tells its states apart with this kappa, and if the median visit lasts
# this many correlation times, which are three periods of a wave.
_MIN_KAPPA, _MIN_CORRELATION_TIMES = 0.9, 12

# While a requested state goes unused, the penalty is halved, down to this share.
_MIN_PENALTY_SHARE = 2**-12

_NO_VIEWS = (
    f"No shapes can be compared: that needs {MIN_ROWS} rows, mostly in unbroken runs "
    "of 8 or more. Only the autoregression was used, so set cost='autoregressive', or "
    "give more data."
)


class _Outcome(NamedTuple):
    labels: Array
    n_iter: int
    converged: bool = True
    is_stable: bool = True  # false if relabelling would lose a requested state


class Shape(Method):
    """Each state is a set of patterns that repeat."""

    name = "shape"
    labeller_type = ShapeLabeller
    max_channels = 16

    def segment(self, rng: np.random.Generator) -> Segmentation:
        # The cost takes much of the time of a fit, so `calibrate` leaves it until now.
        self.recording = Recording.read(self.series)
        self.cost = self._build_cost()
        stretches = self.recording.sample(self.cost.graph.stride)[0]
        neighbours = [layer.neighbours for layer in self.cost.graph.layers]
        self.matches = Matches(self.cost.regression.design, stretches, neighbours)
        best = max(self._list_outcomes(rng), key=self._rate)
        labeller = self._learn(best.labels)
        floor = _MIN_PENALTY_SHARE * labeller.switch_cost
        labeller, path = labeller.use_all_states(self.matches, self.options, floor)
        if self.options.n_states is None:
            labeller = labeller.select(np.unique(path))
        warning = None if labeller.libraries else _NO_VIEWS
        data = Evidence(self.matches, self.recording.is_kept, self.series.layout.bounds)
        return Segmentation(labeller, data, best.n_iter, best.converged, None, warning)

    def _build_cost(self) -> ShapeCost:
        options = self.options
        bounds = self.recording.bounds
        n_rows, n_channels = self.recording.series.table.shape
        n_changes = options.min_changes(len(bounds) - 1)
        room = max(n_rows // (2 * (n_changes + len(bounds) - 1)), 1)
        order = options.order
        if order is None:
            order = highest_order(self.recording.series)
            limit = options.min_size or min(room, _REGRESSION_ROWS * n_rows)
            while order and min_rows(1 + (order + 1) * n_channels) > limit:
                order -= 1
        share = int(MIN_SHARE * n_rows / self._effective_sequences)
        needed = max(share, min_rows(1 + (order + 1) * n_channels))
        min_size = options.min_size or min(needed, room)
        check_room(bounds, n_changes, min_size, 0)
        most_changes = options.n_change_points or options.n_states or 0
        return ShapeCost.build(self.recording, order, min_size, most_changes)

    def _list_outcomes(self, rng: np.random.Generator) -> Iterator[_Outcome]:
        """Yield the labels that each start leads to."""
        edges = self._find_edges(self.cost)
        yield self._relabel(self._group(edges, rng))
        # A segment's cohesion is low if its state recurs, but its likelihood is not.
        other = self._find_edges(replace(self.cost, table=self.cost.regression_table))
        if not np.array_equal(edges, other):
            yield self._relabel(self._group(other, rng))
        if self.options.clustering == "likelihood" and self.cost.graph.layers:
            yield from self._find_short_visits()

    def _rate(self, outcome: _Outcome) -> tuple[bool, bool, float]:
        """Return whether the states are enough and stable, and the penalised gain."""
        n_states = outcome.labels.max() + 1
        # The penalties for all further visits add up to a logarithm.
        units = n_states - 1 + n_states * np.log(self._mean_visits(outcome.labels))
        gain = self.cost.gain(outcome.labels) - self.options.penalty * units
        return n_states >= (self.options.n_states or 1), outcome.is_stable, gain

    @property
    def _effective_sequences(self) -> float:
        """The number of sequences, with the short ones counting less."""
        shares = np.diff(self.recording.bounds) / self.recording.n_rows
        return float(1 / (shares @ shares))

    def _runs(self, labels: Array) -> Array:
        return run_edges(labels, self.recording.bounds)

    def _mean_visits(self, labels: Array) -> float:
        return (len(self._runs(labels)) - 1) / (labels.max() + 1)

    def _median_length(self, labels: Array) -> float:
        return float(np.median(np.diff(self._runs(labels))))

    def _voting_views(self, labels: Array) -> Array:
        widest = self._median_length(labels) / _WINDOWS_PER_SEGMENT
        return self.cost.graph.widths <= widest

    def _penalty(self, n_visits: float) -> float:
        return self.options.penalty * max(1 / n_visits, self.cost.min_penalty)

    def _find_edges(self, cost: ShapeCost) -> Array:
        options = self.options
        penalty = self._penalty(self._effective_sequences)
        needed = options.min_changes(len(cost.bounds) - 1)
        requested = options.n_change_points
        return find_edges(cost, options.detector, penalty, requested, needed)

    def _group(self, edges: Array, rng: np.random.Generator) -> Array:
        """Return a state for each row, from the edges of the segments."""
        cost = self.cost
        options = self.options
        labels = label_segments(edges)
        if options.clustering == "likelihood" or not cost.graph.layers:
            return merge(cost, labels, options)
        is_kept = ~np.isin(edges[1:], cost.bounds) & bool(options.n_change_points)
        apart = np.flatnonzero(is_kept)
        # The points are means over the steps of the grid, so lengths are in steps.
        shortest = np.diff(np.searchsorted(cost.grid, edges)).min()
        points = cost.describe(edges)
        return clustering.by_kmeans(points, shortest, apart, options, rng)[labels]

    def _learn(self, labels: Array) -> ShapeLabeller:
        """Return the labeller for the states of labelled rows."""
        cost = self.cost
        graph = cost.graph
        counts = graph.count(labels, chance=False)[0]
        prior = _PRIOR_WINDOWS * graph.widths[:, None, None] / len(labels)
        counts = counts + prior * (counts.sum(axis=1, keepdims=True) + 1e-9)
        log_confusion = np.log(counts / counts.sum(axis=2, keepdims=True))
        weights = cost.weights * self._voting_views(labels) / len(labels)
        libraries = [layer.library for layer in graph.layers]
        regression = RegressionLabeller.learn(cost.regression, cost.grams(labels), 0.0)
        n_visits = self._mean_visits(labels)
        needed = max(int(MIN_SHARE * len(labels) / n_visits), regression.min_size)
        return ShapeLabeller(
            libraries=[((*lib.view,), lib.starts, lib.points) for lib in libraries],
            window_states=[labels[library.centres] for library in libraries],
            votes=(weights[:, None, None] * log_confusion).swapaxes(1, 2).copy(),
            stride=graph.stride,
            regression=vars(regression) | {"min_size": 1},
            regression_weight=cost.regression_weight,
            switch_cost=self._penalty(n_visits),
            min_size=self.options.min_size or min(needed, cost.min_size),
        )

    def _list_lasting(self, path: Array, min_size: int) -> Array:
        """Return all states except those that only ever lead from one to another.

        Such states arise because windows that straddle a change resemble each other.
        """
        edges = self._runs(path)
        states = path[edges[:-1]]
        is_change = ~np.isin(edges, self.recording.bounds)
        is_passing = is_change[:-1] & is_change[1:]
        is_passing &= np.diff(edges) <= _PASSING * min_size
        is_passing &= np.roll(states, 1) != np.roll(states, -1)
        return np.unique(states[~is_passing])

    def _relabel(self, labels: Array) -> _Outcome:
        """Relabel by the states and merge them, until little moves."""
        options = self.options
        n_passes = min(options.max_iter, _MAX_PASSES)
        # A window must not vote for the label that it already has.
        others = [layer.edges for layer in self.cost.graph.layers]
        matches = self.matches._replace(neighbours=others)
        for n_iter in range(1, n_passes + 1):
            if not labels.max():
                return _Outcome(labels, n_iter)
            labeller = self._learn(labels)
            path = labeller.label(matches, options.n_change_points).path
            if options.may_merge and not options.n_states:
                lasting = self._list_lasting(path, labeller.min_size)
                if len(lasting) < np.count_nonzero(np.bincount(path)):
                    path = lasting[labeller.select(lasting).label(matches, None).path]
            if renumber(path).max() + 1 < (options.n_states or 0):
                return _Outcome(labels, n_iter, is_stable=False)
            if np.mean(path != labels) <= _SETTLED:
                return _Outcome(renumber(path), n_iter)
            labels = renumber(path)
            if options.may_merge:
                labels = merge(self.cost, labels, options)
        return _Outcome(labels, n_passes, converged=n_passes == _MAX_PASSES)

    def _is_distinct(self, labels: Array, min_kappa: float) -> bool:
        """Tell whether a view that is narrow enough seldom confuses the states."""
        right, by_chance = np.trace(self.cost.graph.count(labels), axis1=2, axis2=3)
        is_clear = right - by_chance > min_kappa * (1 - by_chance)
        return bool(labels.max() and is_clear[self._voting_views(labels)].any())

    def _find_short_visits(self) -> Iterator[_Outcome]:
        """Cluster short stretches, which finds states that recur too often to cut."""
        rows = np.clip(self.recording.n_rows / _STRETCHES, 1, _STRETCH_ROWS)
        stretches = label_segments(self.recording.sample(rows)[0])
        points = self.cost.graph.embed(stretches)
        n_groups = max(_GROUPS, self.options.n_states or 0)
        groups = kmeans(points, n_groups, np.random.default_rng(0))[1][stretches]
        labels = merge(self.cost, groups, replace(self.options, n_change_points=None))
        # Stretches that straddle a change blur the states, until they are relabelled.
        if not self._is_distinct(labels, _MIN_KAPPA / 3):
            return
        outcome = self._relabel(labels)
        labels = outcome.labels
        if outcome.is_stable and self._is_distinct(labels, _MIN_KAPPA):
            centred = centre_runs(self.recording.series.table, self._runs(labels))
            needed = _MIN_CORRELATION_TIMES * correlation_time(centred)
            if self._median_length(labels) >= needed:
                yield outcome
