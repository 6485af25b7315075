"""Steps 1 and 2 under the shape cost, from two starts.

The penalty for a change is divided by the mean number of visits to a state. So a series
that is repeated is cut in the same places, however often it is repeated.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skregime._changepoint import clustering
from skregime._changepoint.labeller import Evidence
from skregime._changepoint.methods.autoregressive import RegressionLabeller
from skregime._changepoint.methods.base import Method, Segmentation
from skregime._changepoint.methods.shape.cost import ShapeCost
from skregime._changepoint.methods.shape.labeller import Matches, ShapeLabeller
from skregime._changepoint.methods.shape.merging import merge, merging_penalty, renumber
from skregime._changepoint.methods.shape.resolution import Resolution
from skregime._changepoint.methods.shape.separation import Separation
from skregime._changepoint.methods.shape.windows import MIN_ROWS, Recording
from skregime._changepoint.regression.calibration import exact_cost
from skregime._changepoint.regression.cost import min_rows
from skregime._changepoint.regression.order import highest_order, widest_sample
from skregime._changepoint.runs import label_segments, run_edges
from skregime._changepoint.search.detectors import MIN_PENALTY_SHARE, find_edges
from skregime._changepoint.search.dynamic_programming import check_room
from skregime._core.input.series import Series
from skregime._core.typing import Array

# A state that is visited once takes at least this share of the series.
MIN_SHARE = 0.04

# The order is lowered until the autoregression needs at most this share of the rows.
_REGRESSION_ROWS = 0.125

# Relabelling may cycle, so it ends after this many passes.
_MAX_PASSES = 3

# From this many segments, the penalty and the minimum length fall as more are found.
_MANY_SEGMENTS = 6

# Each row of a confusion matrix is smoothed by this many independent average windows.
_PRIOR_WINDOWS = 10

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
    is_nonparametric = True
    max_channels = 16

    @classmethod
    def suits(cls, sample: Series) -> bool:
        return bool(Recording.read(sample).list_views())

    def segment(self, rng: np.random.Generator) -> Segmentation:
        # The cost takes much of the time of a fit, so `calibrate` leaves it until now.
        recording = Recording.read(self.series)
        max_step = recording.n_rows
        if size := self.options.min_size:  # which must survive being rounded up
            n_segments = self.options.min_changes(1) + 1
            max_step = min(size, recording.n_rows // n_segments - size)
        self.resolution = Resolution.choose(recording, max_step)
        self.recording = self.resolution.apply(recording)
        self.cost = self._build_cost()
        stretches = self.recording.sample(self.cost.graph.stride)[0]
        neighbours = [layer.neighbours for layer in self.cost.graph.layers]
        self.matches = Matches(self.cost.regression.design, stretches, neighbours)
        best = self._find_states(rng)
        labeller = replace(self._learn(best.labels), baseline=self._fit_baseline())
        floor = MIN_PENALTY_SHARE * labeller.switch_cost
        labeller, path = labeller.use_all_states(self.matches, self.options, floor)
        if self.options.n_states is None:
            labeller = labeller.select(np.unique(path))
        warning = None if labeller.libraries else _NO_VIEWS
        data = Evidence(self.matches, self.recording.is_kept, self.series.layout.bounds)
        return Segmentation(labeller, data, best.n_iter, best.converged, None, warning)

    @property
    def _requested_size(self) -> int | None:
        """The user's minimum length, in averaged rows."""
        size = self.options.min_size
        return size and -(-size // self.resolution.step)

    def _fit_baseline(self) -> dict[str, Any]:
        """Return the fields of one autoregression for the whole series."""
        cost = exact_cost(widest_sample(self.series))
        return dict(vars(RegressionLabeller.learn(cost, cost.design.gram[None], 0.0)))

    def _build_cost(self) -> ShapeCost:
        options = self.options
        bounds = self.recording.bounds
        n_rows, n_channels = self.recording.series.table.shape
        n_changes = options.min_changes(len(bounds) - 1)
        room = max(n_rows // (2 * (n_changes + len(bounds) - 1)), 1)
        order = options.order
        if order is None:
            order = highest_order(self.recording.series)
            limit = self._requested_size or min(room, _REGRESSION_ROWS * n_rows)
            while order and min_rows(1 + (order + 1) * n_channels) > limit:
                order -= 1
        share = int(MIN_SHARE * n_rows / self._effective_sequences)
        needed = max(share, min_rows(1 + (order + 1) * n_channels))
        min_size = self._requested_size or min(needed, room)
        check_room(bounds, n_changes, min_size, 0)
        most_changes = options.n_change_points or options.n_states or 0
        return ShapeCost.build(self.recording, order, min_size, most_changes)

    def _find_states(self, rng: np.random.Generator) -> _Outcome:
        """Take the better of two initial segmentations, and try to split its states."""
        options = self.options
        separation = Separation(self.cost.graph, self.recording)
        is_free = options.may_merge and not options.n_states

        def join(outcome: _Outcome) -> _Outcome:
            if not is_free:
                return outcome
            labels = separation.join(outcome.labels, merging_penalty(options))
            return outcome._replace(labels=labels)

        # A segment's cohesion is low if its state recurs, but its likelihood is not.
        costs = self.cost, replace(self.cost, table=self.cost.regression_table)
        starts = dict.fromkeys(tuple(self._find_edges(cost)) for cost in costs)
        outcomes = (join(self._relabel(self._group(np.array(e), rng))) for e in starts)
        best = max(outcomes, key=self._rate)
        if options.clustering != "likelihood":
            return best
        penalty = options.state_penalty * max(options.penalty, 1)
        finer = separation.split(best.labels, penalty)
        if finer.max() == best.labels.max():
            return best
        if is_free:
            return join(self._relabel(finer, may_merge=False))
        finer = merge(self.cost, finer, replace(options, n_change_points=None))
        return max(best, self._relabel(finer), key=self._rate)

    def _rate(self, outcome: _Outcome) -> tuple[bool, bool, float]:
        """Return whether the states are enough and stable, and the penalised gain."""
        n_states = outcome.labels.max() + 1
        # The nth visit to a state costs 1/n of the penalty, which sums to about log n.
        n_visits = self._mean_visits(outcome.labels)
        n_penalties = n_states - 1 + n_states * np.log(n_visits)
        gain = self.cost.gain(outcome.labels) - self.options.penalty * n_penalties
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
        overall = counts.sum(axis=1, keepdims=True) / counts.sum(
            axis=(1, 2), keepdims=True
        )
        log_confusion = np.log(counts / counts.sum(axis=2, keepdims=True) / overall)
        lengths = np.diff(self._runs(labels))
        weights = cost.weights * graph.fits_into(np.median(lengths)) / len(labels)
        libraries = [layer.library for layer in graph.layers]
        regression = RegressionLabeller.learn(cost.regression, cost.grams(labels), 0.0)
        n_visits = max(self._mean_visits(labels), len(lengths) / _MANY_SEGMENTS)
        needed = max(int(MIN_SHARE * len(labels) / n_visits), regression.min_size)
        return ShapeLabeller(
            libraries=[((*lib.view,), lib.starts, lib.points) for lib in libraries],
            window_states=[labels[library.centres] for library in libraries],
            votes=(weights[:, None, None] * log_confusion).swapaxes(1, 2).copy(),
            stride=graph.stride,
            regression=vars(regression) | {"min_size": 1},
            regression_weight=cost.regression_weight,
            resolution=dict(vars(self.resolution)),
            vote_weight=float(cost.weights.sum() / len(labels)) or 1.0,
            switch_cost=self._penalty(n_visits),
            min_size=self._requested_size or min(needed, cost.min_size),
        )

    def _relabel(self, labels: Array, may_merge: bool = True) -> _Outcome:
        """Relabel by the states and merge them, until the labels stop changing."""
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
            if renumber(path).max() + 1 < (options.n_states or 0):
                return _Outcome(labels, n_iter, is_stable=False)
            if np.array_equal(path, labels):
                return _Outcome(renumber(path), n_iter)
            labels = renumber(path)
            if may_merge and options.may_merge:
                labels = merge(self.cost, labels, options)
        return _Outcome(labels, n_passes, converged=n_passes == _MAX_PASSES)
