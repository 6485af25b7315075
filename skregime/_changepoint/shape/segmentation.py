"""Steps 1 and 2 under the shape cost, from several starts.

The price of a change falls as the states recur: it is divided by their mean number of
visits. So a series that is repeated is cut in the same places, however often.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skregime._changepoint.autoregressive.calibration import widest_design
from skregime._changepoint.clustering import cluster_by_kmeans
from skregime._changepoint.cost import Cost, least_rows
from skregime._changepoint.kmeans import kmeans
from skregime._changepoint.labeller import Segmentation, run_edges
from skregime._changepoint.memory import centre_runs, first_zero_of_autocorrelation
from skregime._changepoint.options import DETECTORS, Options
from skregime._changepoint.search.dynamic_programming import check_room, find_counted
from skregime._changepoint.shape.cost import ShapeCost, embed, label_segments
from skregime._changepoint.shape.labeller import Matches, ShapeLabeller
from skregime._changepoint.shape.merging import merge, renumber
from skregime._changepoint.shape.windows import Recording
from skregime._core.input.series import Series
from skregime._core.typing import Array

# A state that is visited once takes at least this share of the series.
LEAST_SHARE = 0.04

# The autoregression may ask for more, but has too many lags if it asks for this share.
_REGRESSION_ROWS = 0.125

# Relabelling has settled once it moves no more than this share of the rows. It may
# cycle, so it also ends after this many passes.
_SETTLED, _MAX_PASSES = 0.002, 3

# A visit is only a passage if it lasts at most this many least segments.
_PASSING = 1.1

# A view votes only if the typical segment holds this many of its windows.
_WINDOWS_PER_SEGMENT = 2

# For many short visits, stretches of at most this many rows are clustered into groups.
_STRETCHES, _STRETCH_ROWS, _GROUPS = 100, 128, 10

# Any cycle falls into phases, and any noise into clusters. So such a start counts only
# if some view tells its states apart with this kappa, and if a typical visit lasts this
# many times the first zero of the autocorrelation: three periods of a wave.
_LEAST_KAPPA, _LEAST_MEMORIES = 0.9, 12

# While a state that was asked for goes unused, the price of a change is halved.
_MAX_HALVINGS = 12


class _Outcome(NamedTuple):
    labels: Array
    n_iter: int
    converged: bool
    is_stable: bool = True  # false if relabelling would lose a state that was asked for


@dataclass(frozen=True)
class _Search:
    """A recording under its cost, and the steps that label it."""

    cost: ShapeCost
    matches: Matches
    options: Options
    rng: np.random.Generator

    @property
    def bounds(self) -> Array:
        return self.matches.recording.bounds

    def _count_visits(self, labels: Array) -> float:
        return (len(run_edges(labels, self.bounds)) - 1) / (labels.max() + 1)

    def _typical_length(self, labels: Array) -> float:
        return float(np.median(np.diff(run_edges(labels, self.bounds))))

    def _price(self, n_visits: float) -> float:
        return self.options.penalty * max(1 / n_visits, self.cost.least_price)

    def _cut(self, cost: Cost) -> Array:
        """Return the edges of the segments that a search finds."""
        options, detect = self.options, DETECTORS[self.options.detector]
        price = self._price(_effective_count(self.bounds))
        count, changes = options.n_change_points, None
        if count is None:
            changes = detect(cost, price)
            count = (options.n_states or 0) - (len(cost.bounds) - 1)
        if changes is None or len(changes) < count:
            changes = find_counted(cost, count, detect, price)
        return np.union1d(changes, cost.bounds)

    def _group(self, edges: Array) -> Array:
        """Return a state for each row, from the edges of the segments."""
        options, labels = self.options, label_segments(edges)
        if options.clustering == "likelihood" or not self.cost.graph.layers:
            return merge(self.cost, labels, self.bounds, options)
        is_kept = ~np.isin(edges[1:], self.cost.bounds) & bool(options.n_change_points)
        # The points are means over the steps of the grid, so those are the sample.
        shortest = np.diff(np.searchsorted(self.cost.grid, edges)).min()
        settings = options.state_penalty, options.n_states, np.flatnonzero(is_kept)
        points = self.cost.describe(edges)
        return cluster_by_kmeans(points, shortest, *settings, self.rng)[labels]

    def learn(self, labels: Array) -> ShapeLabeller:
        """Return the labeller for the states of labelled rows."""
        n_visits, size = self._count_visits(labels), self.options.min_size
        if size is None:
            share = int(LEAST_SHARE * len(labels) / n_visits)
            least = self.cost.regression.min_size
            size = min(max(share, least), self.cost.min_size)
        widest = self._typical_length(labels) / _WINDOWS_PER_SEGMENT
        price = self._price(n_visits)
        return ShapeLabeller.learn(self.cost, labels, widest, price, size)

    def _list_lasting(self, path: Array, min_size: int) -> Array:
        """Return the states but those that only ever lead from one to another.

        The windows that straddle a change resemble each other, and nothing else.
        """
        edges = run_edges(path, self.bounds)
        states, is_change = path[edges[:-1]], ~np.isin(edges, self.bounds)
        is_passing = is_change[:-1] & is_change[1:]
        is_passing &= np.diff(edges) <= _PASSING * min_size
        is_passing &= np.roll(states, 1) != np.roll(states, -1)
        return np.unique(states[~is_passing])

    def _relabel(self, labels: Array) -> _Outcome:
        """Relabel by the states and merge them, until little moves."""
        options, n_passes = self.options, min(self.options.max_iter, _MAX_PASSES)
        may_merge = options.clustering == "likelihood" and not options.n_change_points
        # A window must not vote for the label that it already has.
        found = [layer.edges for layer in self.cost.graph.layers]
        matches = self.matches._replace(found=found)
        for n_iter in range(1, n_passes + 1):
            if not labels.max():
                return _Outcome(labels, n_iter, True)
            labeller = self.learn(labels)
            path = labeller.label(matches, options.n_change_points).path
            if may_merge and not options.n_states:
                lasting = self._list_lasting(path, labeller.min_size)
                if len(lasting) < np.count_nonzero(np.bincount(path)):
                    path = lasting[labeller.select(lasting).label(matches, None).path]
            if renumber(path).max() + 1 < (options.n_states or 0):
                return _Outcome(labels, n_iter, True, is_stable=False)
            if np.mean(path != labels) <= _SETTLED:
                return _Outcome(renumber(path), n_iter, True)
            labels = renumber(path)
            if may_merge:
                labels = merge(self.cost, labels, self.bounds, options)
        return _Outcome(labels, n_passes, n_passes == _MAX_PASSES)

    def _is_distinct(self, labels: Array, least_kappa: float) -> bool:
        """Tell whether a view that is narrow enough seldom confuses the states."""
        observed, expected = self.cost.graph.count(labels)
        right, by_chance = (own.trace(axis1=1, axis2=2) for own in (observed, expected))
        is_clear = right - by_chance > least_kappa * (1 - by_chance)
        widest = self._typical_length(labels) / _WINDOWS_PER_SEGMENT
        return bool(labels.max() and is_clear[self.cost.graph.widths <= widest].any())

    def _holds_repeats(self, labels: Array) -> bool:
        values = self.matches.recording.series.table
        centred = centre_runs(values, run_edges(labels, self.bounds))
        memory = first_zero_of_autocorrelation(centred)
        return self._typical_length(labels) >= _LEAST_MEMORIES * memory

    def _find_short_visits(self) -> Iterator[_Outcome]:
        """Cluster short stretches, which finds states that recur too often to cut."""
        recording = self.matches.recording
        rows = np.clip(recording.n_rows / _STRETCHES, 1, _STRETCH_ROWS)
        stretches = label_segments(recording.sample(rows)[0])
        points = embed(self.cost.graph, stretches)
        n_groups = max(_GROUPS, self.options.n_states or 0)
        groups = kmeans(points, n_groups, np.random.default_rng(0))[1][stretches]
        free = replace(self.options, n_change_points=None)
        labels = merge(self.cost, groups, self.bounds, free)
        # Stretches that straddle a change blur the states, until they are relabelled.
        if self._is_distinct(labels, _LEAST_KAPPA / 3):
            outcome = self._relabel(labels)
            labels = outcome.labels
            is_clear = outcome.is_stable and self._is_distinct(labels, _LEAST_KAPPA)
            if is_clear and self._holds_repeats(labels):
                yield outcome

    def list_outcomes(self) -> Iterator[_Outcome]:
        """Yield the labels that each start leads to."""
        edges = self._cut(self.cost)
        yield self._relabel(self._group(edges))
        # A segment's cohesion is low if its state recurs, but its likelihood is not.
        other = self._cut(replace(self.cost, table=self.cost.regression_table))
        if not np.array_equal(edges, other):
            yield self._relabel(self._group(other))
        if self.options.clustering == "likelihood" and self.cost.graph.layers:
            yield from self._find_short_visits()

    def rate(self, outcome: _Outcome) -> tuple[bool, bool, float]:
        """Return whether the states are enough and stable, and the gain less prices."""
        labels, options = outcome.labels, self.options
        n_states = labels.max() + 1
        # The prices of all further visits add up to a logarithm.
        n_prices = n_states - 1 + n_states * np.log(self._count_visits(labels))
        is_enough = n_states >= (options.n_states or 1)
        net_gain = self.cost.gain(labels) - options.penalty * n_prices
        return is_enough, outcome.is_stable, net_gain


def _effective_count(bounds: Array) -> float:
    """Return the number of sequences, with the short ones counting less."""
    shares = np.diff(bounds) / bounds[-1]
    return float(1 / (shares @ shares))


def _choose_sizes(recording: Recording, options: Options) -> tuple[int, int]:
    """Return the order of the autoregression, and the least segment of step 1."""
    n_rows, n_channels = recording.series.table.shape
    n_changes = options.n_change_points
    if n_changes is None:
        n_changes = max((options.n_states or 0) - (len(recording.bounds) - 1), 0)
    room = max(n_rows // (2 * (n_changes + len(recording.bounds) - 1)), 1)
    order = options.order
    if order is None:
        order = widest_design(recording.series, 0).order
        most = options.min_size or min(room, _REGRESSION_ROWS * n_rows)
        while order and least_rows(n_channels, order) > most:
            order -= 1
    share = int(LEAST_SHARE * n_rows / _effective_count(recording.bounds))
    min_size = options.min_size or min(max(share, least_rows(n_channels, order)), room)
    check_room(recording.bounds, n_changes, min_size, 0)
    return order, min_size


def segment_by_shape(
    series: Series, options: Options, rng: np.random.Generator
) -> Segmentation:
    """Find the changes and the states of a standardised series."""
    recording = Recording.read(series)
    order, min_size = _choose_sizes(recording, options)
    n_changes = options.n_change_points or options.n_states or 0
    cost = ShapeCost.build(recording, order, min_size, n_changes)
    matches = Matches(
        recording,
        cost.regression.design.columns,
        recording.sample(cost.graph.stride)[0],
        [layer.found for layer in cost.graph.layers],
    )
    search = _Search(cost, matches, options, rng)
    labels, n_iter, converged, _ = max(search.list_outcomes(), key=search.rate)

    labeller = search.learn(labels)
    for _ in range(_MAX_HALVINGS):
        used = np.unique(labeller.label(matches, options.n_change_points).path)
        if len(used) >= (options.n_states or 1):
            labeller = labeller.select(used)
            break
        labeller = replace(labeller, switch_cost=labeller.switch_cost / 2)
    return Segmentation(labeller, matches, n_iter, converged)
