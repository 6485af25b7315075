"""Labelling by the states of each window's nearest neighbours."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skregime._changepoint.labeller import Evidence, Labeller
from skregime._changepoint.methods.autoregressive import RegressionLabeller
from skregime._changepoint.methods.shape.graph import Library
from skregime._changepoint.methods.shape.resolution import Resolution
from skregime._changepoint.methods.shape.windows import LONGEST_FILLED, Recording, View
from skregime._core.design import Design
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.changepoint.neighbours import add_votes

# The information that a typical window gives about the position of a change. It was set
# by simulation.
_NATS_PER_WINDOW = 2.5


class Matches(NamedTuple):
    """The stored windows that resemble those of a recording."""

    design: Design
    stretches: Array  # the edges of the rows that each query stands for
    neighbours: list[Array]  # by view


@dataclass(frozen=True, kw_only=True)
class ShapeLabeller(Labeller):
    """States that each have some stored windows, and an autoregression."""

    min_nats = 20.0

    libraries: list[tuple[tuple[int, bool], Array, Array]]
    window_states: list[Array]
    votes: Array  # [view, a neighbour's state, state]: a weighted log-likelihood ratio
    stride: float
    regression: dict[str, Any]  # the fields of a `RegressionLabeller`
    regression_weight: float
    resolution: dict[str, Any] = field(default_factory=dict)  # of a `Resolution`
    vote_weight: float = 1.0  # the sum of the views' weights
    baseline: dict[str, Any] = field(default_factory=dict)  # a regression of one state

    @property
    def n_states(self) -> int:
        return self.votes.shape[2]

    @property
    def max_nats(self) -> float:
        """The limit that counts overlapping windows as a single observation."""
        widths = np.array([width for (width, _), *_ in self.libraries] or [1])
        strengths = (
            np.ptp(self.votes, axis=2).mean(axis=1) + 1e-300 if self.libraries else None
        )
        return float(_NATS_PER_WINDOW / np.average(widths, weights=strengths))

    def select(self, states: Array) -> Self:
        regression = RegressionLabeller(**self.regression).select(states)
        votes = self.votes.take(states, axis=2)
        return replace(self, votes=votes, regression=dict(vars(regression)))

    def read(self, series: Series) -> Evidence:
        recording = Recording.read(series)
        if not recording.n_rows:
            return Evidence(None, recording.is_kept, series.layout.bounds)
        recording = Resolution(**self.resolution).apply(recording)
        return Evidence(self._match(recording), recording.is_kept, series.layout.bounds)

    def _match(self, recording: Recording) -> Matches:
        stretches, queries = recording.sample(self.stride)
        libraries = [Library(View(*view), *parts) for view, *parts in self.libraries]
        neighbours = [library.search(recording, queries) for library in libraries]
        design = recording.make_design(RegressionLabeller(**self.regression).order)
        return Matches(design, stretches, neighbours)

    def _weigh_regression(self, design: Design) -> Array:
        table = RegressionLabeller(**self.regression).log_density(design.columns)
        table *= self.regression_weight
        return table

    def weigh(self, data: Matches) -> tuple[Array, Array]:
        scores = np.zeros((len(data.stretches) - 1, self.n_states))
        for view in zip(data.neighbours, self.window_states, self.votes, strict=True):
            add_votes(*view, scores)
        table = self._weigh_regression(data.design)
        for row, votes in zip(table, scores.T, strict=True):
            row += np.repeat(votes, np.diff(data.stretches))
        return table, data.design.bounds

    def _delay_evidence(self, series: Series) -> tuple[Array, Array]:
        """Return the evidence of the votes, and of the autoregressions, for all rows.

        Each term is delayed to the first row at which all its inputs have been
        observed.
        """
        tables = np.zeros((2, len(series.table), self.n_states))
        recording = Recording.read(series)
        if not recording.n_rows:
            return tables[0].T, tables[1].T
        resolution = Resolution(**self.resolution)
        recording = resolution.apply(recording)
        positions = np.flatnonzero(recording.is_kept)
        bounds = series.layout.bounds
        ends = bounds[bounds.searchsorted(positions, side="right")]
        # An average of rows is known once the next has begun, and an interpolated value
        # once its gap has ended.
        step = resolution.step
        ahead = -(-resolution.reach // step) if resolution.drifting else 0
        ahead += 2 * (step > 1)
        margin = 2 * step + LONGEST_FILLED

        def add(table: Array, rows: Array, last_needed: Array, values: Array) -> None:
            is_seen = last_needed + ahead < len(positions)
            known = positions[last_needed[is_seen] + ahead] + margin
            is_inside = known < ends[rows[is_seen]]
            np.add.at(table, known[is_inside], values[is_seen][is_inside])

        design, stretches, neighbours = self._match(recording)
        queries = recording.sample(self.stride)[1]
        views = zip(
            self.libraries, neighbours, self.window_states, self.votes, strict=True
        )
        for ((width, _), *_), nearest, states, votes in views:
            scores = np.zeros((len(queries), self.n_states))
            add_votes(nearest, states, votes, scores)
            stops = np.maximum(
                recording.place_windows(queries, width) + width, stretches[1:]
            )
            add(tables[0], queries, stops - 1, scores * np.diff(stretches)[:, None])
        rows = np.arange(recording.n_rows)
        add(tables[1], rows, rows, self._weigh_regression(design).T)
        return tables[0].T, tables[1].T

    def weigh_past(self, series: Series) -> Array:
        return np.add(*self._delay_evidence(series))

    def score_past(self, series: Series) -> tuple[Array, Array]:
        """Add the votes' log-likelihood ratio to one autoregression's log density.

        That autoregression is the same at any penalty, so only the neighbours make
        scores differ.
        """
        votes, regression = self._delay_evidence(series)
        baseline = RegressionLabeller(**self.baseline).weigh_past(series)
        return votes + regression, baseline + votes / self.vote_weight
