"""Labelling by the states of each window's nearest neighbours."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skregime._changepoint.labeller import Labeller, Labelling, fill_gaps
from skregime._changepoint.methods.autoregressive import RegressionLabeller
from skregime._changepoint.methods.shape.cost import ShapeCost
from skregime._changepoint.methods.shape.graph import Library
from skregime._changepoint.methods.shape.windows import Recording, View
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.changepoint.neighbours import add_votes

# Each row of a confusion matrix is smoothed by this many independent average windows.
_PRIOR_WINDOWS = 10


class Matches(NamedTuple):
    """A series, and the stored windows that resemble its windows."""

    recording: Recording
    columns: Array  # of its design
    stretches: Array  # the edges of the rows that each query stands for
    neighbours: list[Array]  # by view


@dataclass(frozen=True, kw_only=True)
class ShapeLabeller(Labeller):
    """States that each have some stored windows, and an autoregression."""

    libraries: list[tuple[tuple[int, bool], Array, Array]]
    window_states: list[Array]
    votes: Array  # [view, a neighbour's state, state]: a weighted log-likelihood
    stride: float
    regression: dict[str, Any]  # the fields of a `RegressionLabeller`
    regression_weight: float

    @classmethod
    def learn(
        cls,
        cost: ShapeCost,
        labels: Array,
        widest: float,
        switch_cost: float,
        min_size: int,
    ) -> Self:
        """Learn the states of labelled rows. Views beyond `widest` get no vote."""
        graph = cost.graph
        counts = graph.count(labels, chance=False)[0]
        average = counts.sum(axis=1, keepdims=True) + 1e-9
        prior = _PRIOR_WINDOWS * graph.widths[:, None, None] / len(labels)
        counts = counts + prior * average
        confusion = counts / counts.sum(axis=2, keepdims=True)
        weights = cost.weights * (graph.widths <= widest) / len(labels)
        votes = weights[:, None, None] * np.log(confusion).swapaxes(1, 2)
        libraries = [layer.library for layer in graph.layers]
        grams = cost.pool_grams(labels)
        regression = RegressionLabeller.learn(cost.regression, grams, 0.0)
        return cls(
            libraries=[((*view,), starts, points) for view, starts, points in libraries],
            window_states=[labels[library.centres] for library in libraries],
            votes=np.ascontiguousarray(votes),
            stride=graph.stride,
            regression=vars(regression) | {"min_size": 1},
            regression_weight=cost.regression_weight,
            switch_cost=switch_cost,
            min_size=min_size,
        )

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.votes.shape[2]

    def select(self, states: Array) -> Self:
        """Return the labeller with only these states, in this order."""
        regression = RegressionLabeller(**self.regression).select(states)
        votes = self.votes.take(states, axis=2)
        return replace(self, votes=votes, regression=dict(vars(regression)))

    def read(self, series: Series) -> Matches:
        """Match the windows of a standardised series with the stored ones."""
        recording = Recording.read(series)
        if not recording.n_rows:
            return Matches(recording, np.empty(0), np.empty(0), [])
        stretches, queries = recording.sample(self.stride)
        neighbours = [
            Library(View(*view), *parts).search(recording, queries)
            for view, *parts in self.libraries
        ]
        design = recording.lay_out(RegressionLabeller(**self.regression).order)
        return Matches(recording, design.columns, stretches, neighbours)

    def label(self, matches: Matches, count: int | None) -> Labelling:
        """Label the rows that the recording keeps."""
        scores = np.zeros((len(matches.stretches) - 1, self.n_states))
        for view in zip(
            matches.neighbours, self.window_states, self.votes, strict=True
        ):
            add_votes(*view, scores)
        table = RegressionLabeller(**self.regression).log_density(matches.columns)
        table *= self.regression_weight
        for row, votes in zip(table, scores.T, strict=True):
            row += np.repeat(votes, np.diff(matches.stretches))
        return self._decode_table(table, matches.recording.bounds, count)

    def decode(self, evidence: Matches, count: int | None) -> Labelling:
        """Label all rows of the series, with `count` changes unless that is None."""
        recording = evidence.recording
        if not recording.n_rows:
            return Labelling(np.zeros(len(recording.is_kept), np.intp), 0.0)
        path, score = self.label(evidence, count)
        path = fill_gaps(path, recording.is_kept, recording.whole_bounds)
        return Labelling(path, score)
