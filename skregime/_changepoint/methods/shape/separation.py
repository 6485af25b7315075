"""How well the graph of windows separates two sets of rows, whatever their size.

The measure is Cohen's kappa: one minus the ratio of the observed to the expected number
of edges between the sets. The expectation holds each edge's time lag fixed. So neither
a slow drift, whose neighbours are close in time, nor the phases of a cycle, whose
neighbours are whole periods apart, count as separate states.
"""

from collections.abc import Iterator

import numpy as np

from skregime._changepoint.kmeans import kmeans
from skregime._changepoint.methods.shape.graph import Graph
from skregime._changepoint.methods.shape.merging import renumber
from skregime._changepoint.methods.shape.windows import MIN_ROWS, Recording
from skregime._changepoint.runs import find_changes, run_edges
from skregime._changepoint.statistics import lagged_products
from skregime._core.limits import MAX_STATES
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array

# Two adjacent states are joined if their kappa is below the first value. A state is
# split if the kappa between its halves is above the second.
JOIN_KAPPA, SPLIT_KAPPA = 0.06, 0.7

# A state is cut into at least this many stretches, of at most this many rows.
_STRETCHES = 64


class Separation:
    """The edges of a graph, as links between its queries."""

    def __init__(self, graph: Graph, recording: Recording) -> None:
        self.graph = graph
        self.recording = recording
        stretches = recording.sample(graph.stride)[0]
        self.sizes = np.diff(stretches)  # the rows that each query stands for
        self.links = []
        for library, _, edges, _ in graph.layers:
            sources, ranks = np.nonzero(edges >= 0)
            places = np.searchsorted(stretches, library.centres, side="right") - 1
            self.links.append(
                np.array([sources, places[edges[sources, ranks]]], np.int32)
            )

    def kappas(self, sides: Array) -> Array:
        """Return each view's kappa between the queries marked 1 and those marked -1."""
        checkpoint()
        # Lags count only the rows of the two sets, skipping any others between them.
        sides = sides.astype(np.int8)
        time = np.cumsum(sides != 0, dtype=np.int32)
        agreeing = lagged_products(sides[sides != 0], int(time[-1]) + 1)
        crossing_by_lag = (1 - agreeing[: time[-1]] / np.arange(time[-1], 0, -1)) / 2
        # A pseudo-count of one window shrinks a kappa that rests on few independent
        # windows.
        priors = self.graph.widths / self.recording.n_rows
        kappas = np.empty(len(self.links))
        for v, (sources, targets) in enumerate(self.links):
            products = sides[sources] * sides[targets]
            lags = abs(time[sources] - time[targets])[products != 0]
            expected = crossing_by_lag[lags].sum()
            missing = expected - np.count_nonzero(products < 0)
            kappas[v] = missing / (expected + priors[v] * max(len(sources), 1))
        return kappas

    def _rate_neighbours(self, labels: Array) -> Iterator[tuple[float, int, int]]:
        """Yield the kappa of each pair of adjacent states, and the pair."""
        states = labels[self.graph.queries]
        changes = find_changes(labels, self.recording.bounds)
        pairs = np.sort([labels[changes - 1], labels[changes]], axis=0)
        for i, j in np.unique(pairs, axis=1).T:
            kappas = np.sort(self.kappas(1 * (states == i) - (states == j)))
            # A difference may show in only one of the two kinds of view.
            yield kappas[len(kappas) // 2 :].mean(), i, j

    def join(self, labels: Array, penalty: float) -> Array:
        """Join adjacent states that the graph hardly separates."""
        while self.links and (pairs := list(self._rate_neighbours(labels))):
            kappa, i, j = min(pairs)
            if kappa >= JOIN_KAPPA * penalty:
                break
            labels = renumber(np.where(labels == j, i, labels))
        return labels

    def _bisect(self, is_member: Array) -> Array:
        """Mark some queries 1 or -1, by spectral clustering of their own edges."""
        count = np.count_nonzero(is_member)
        size = max(min(count // _STRETCHES, int(_STRETCHES / self.graph.stride)), 1)
        nodes = np.where(is_member, (np.cumsum(is_member) - 1) // size, -1)
        points = self.graph.embed(np.repeat(nodes, self.sizes))
        halves = kmeans(points, 2, np.random.default_rng(0))[1]
        return np.where(is_member, 2 * halves[nodes] - 1, 0)

    def _rate_halves(self, sides: Array) -> float:
        """Return the mean kappa of the two best views that fit into a typical run."""
        rows = np.repeat(sides, self.sizes)
        if not (rows.max() > 0 > rows.min()):
            return 0.0
        edges = run_edges(rows, self.recording.bounds)
        lengths = [np.diff(edges)[rows[edges[:-1]] == side] for side in (1, -1)]
        visit = min(own @ own / own.sum() for own in lengths)
        # The level drifts within most states, so an unnormalised view is discounted by
        # the fraction of the variance that the two halves' means explain.
        table = self.recording.series.table
        first, second = table[rows > 0], table[rows < 0]
        within = 2 * (first.var(axis=0) + second.var(axis=0)) + 1e-12
        between = (first.mean(axis=0) - second.mean(axis=0)) ** 2
        discount = np.min(within / (within + between)) ** 2
        is_normalised = [
            layer.library.view.is_normalised for layer in self.graph.layers
        ]
        weights = np.where(is_normalised, 1, discount) * self.graph.fits_into(visit)
        return float(np.sort(self.kappas(sides) * weights)[-2:].mean())

    def split(self, labels: Array, penalty: float) -> Array:
        """Split each state while its halves differ clearly.

        This finds what the penalty hides: a distinction within a small part of the
        series, or between states that recur too often to be cut one visit at a time.
        """
        labels = labels.copy()
        waiting = list(range(labels.max() + 1)) if self.links else []
        while waiting and labels.max() + 1 < MAX_STATES:
            state = waiting.pop()
            is_member = labels[self.graph.queries] == state
            if self.sizes[is_member].sum() < MIN_ROWS:
                continue
            sides = self._bisect(is_member)
            # The penalty multiplies the odds, so no penalty lets a kappa of 0 pass.
            odds = penalty * SPLIT_KAPPA / (1 - SPLIT_KAPPA)
            if self._rate_halves(sides) > odds / (1 + odds):
                waiting += [state, labels.max() + 1]
                is_moved = (labels == state) & (np.repeat(sides, self.sizes) > 0)
                labels[is_moved] = waiting[-1]
        return renumber(labels)
