"""Labelling by the states of each window's nearest neighbours."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skregime._changepoint.labeller import Evidence, Labeller, Labelling
from skregime._changepoint.methods.autoregressive import RegressionLabeller
from skregime._changepoint.methods.shape.graph import Library
from skregime._changepoint.methods.shape.resolution import Resolution
from skregime._changepoint.methods.shape.windows import Recording, View
from skregime._core.design import Design
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.changepoint.neighbours import add_votes


class Matches(NamedTuple):
    """The stored windows that resemble those of a recording."""

    design: Design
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
    resolution: dict[str, Any] = field(default_factory=dict)  # of a `Resolution`

    @property
    def n_states(self) -> int:
        return self.votes.shape[2]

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
        design = recording.lay_out(RegressionLabeller(**self.regression).order)
        return Matches(design, stretches, neighbours)

    def label(self, data: Matches, count: int | None) -> Labelling:
        scores = np.zeros((len(data.stretches) - 1, self.n_states))
        for view in zip(data.neighbours, self.window_states, self.votes, strict=True):
            add_votes(*view, scores)
        table = RegressionLabeller(**self.regression).log_density(data.design.columns)
        table *= self.regression_weight
        for row, votes in zip(table, scores.T, strict=True):
            row += np.repeat(votes, np.diff(data.stretches))
        return self._decode_table(table, data.design.bounds, count)
