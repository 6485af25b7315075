"""The learned states of a segmentation, which can label any series.

A labeller gives each row a score for each state, called its evidence. That is a log
density, or a score that is used like one. The labels maximise the total evidence less a
penalty for each change, subject to a minimum segment length.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skregime._changepoint.dating import profile_by_rows
from skregime._changepoint.options import Options
from skregime._changepoint.runs import list_changes, run_edges
from skregime._changepoint.search.detectors import lower_penalty
from skregime._changepoint.search.dynamic_programming import most_changes
from skregime._core.input.series import Series
from skregime._core.limits import check_cells
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.changepoint.runs import decode_runs


class Evidence(NamedTuple):
    """A series in the form that a labeller needs to compute the evidence."""

    data: Any  # about the usable rows, in the form that `label` takes
    is_usable: Array  # for each row of the series
    bounds: Array  # of the sequences, among all rows

    def locate_rows(self) -> Array:
        """Return each row's index among the usable rows. A gap takes the one before."""
        seen = np.append(0, np.cumsum(self.is_usable))
        firsts = np.repeat(seen[self.bounds[:-1]], np.diff(self.bounds))
        return np.maximum(seen[1:] - 1, firsts).clip(max=seen[-1] - 1)


class Labelling(NamedTuple):
    """A state for each row, and the score of that path net of its penalties."""

    path: Array
    score: float


@dataclass(frozen=True, kw_only=True)
class Labeller(ABC):
    """Learned states. The fields are plain values, and their names are stored."""

    per_state: ClassVar[tuple[str, ...]]  # the fields that have a row for each state
    # For probabilities, the evidence and the penalty are scaled up together until the
    # penalty is at least this many nats.
    min_nats: ClassVar[float] = 0.0

    switch_cost: float  # the penalty for a change
    min_size: int

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(getattr(self, self.per_state[0]))

    def select(self, states: Array) -> Self:
        """Return the labeller with only these states, in this order."""
        fields = {name: getattr(self, name)[states] for name in self.per_state}
        return replace(self, **fields)

    @abstractmethod
    def read(self, series: Series) -> Evidence:
        """Extract what `weigh` and `label` need from a standardised series."""

    @abstractmethod
    def weigh(self, data: Any) -> tuple[Array, Array]:
        """Return the evidence by state and usable row, and the bounds of those rows."""

    def label(self, data: Any, count: int | None) -> Labelling:
        """Label the usable rows, with `count` changes unless that is None."""
        return self._decode_table(*self.weigh(data), count)

    def decode(self, evidence: Evidence, count: int | None) -> Labelling:
        """Label all rows: a gap continues the run before it, if there is one."""
        if not evidence.is_usable.any():
            return Labelling(np.zeros(len(evidence.is_usable), np.intp), 0.0)
        path, score = self.label(evidence.data, count)
        is_whole = len(path) == len(evidence.is_usable)
        return Labelling(path if is_whole else path[evidence.locate_rows()], score)

    def weigh_past(self, series: Series) -> Array:
        """Return the evidence by state and row, using no later row. NaN means none."""
        data, is_usable, _ = self.read(series)
        table = np.full((self.n_states, len(is_usable)), np.nan)
        if is_usable.any():
            table[:, is_usable] = self.weigh(data)[0]
        return table

    def score_past(self, series: Series) -> tuple[Array, Array]:
        """Return `weigh_past`, and the log density by state and row, or NaN.

        The two are the same unless the evidence is not a log density.
        """
        table = self.weigh_past(series)
        return table, table

    @property
    def max_nats(self) -> float | None:
        """A limit on a row's information about a change, if the evidence needs one."""
        return None

    def profile_changes(self, data: Any, path: Array) -> Iterator[tuple[int, Array]]:
        """Yield each change's earliest row, and its log-likelihood from that row on."""
        table, bounds = self.weigh(data)
        for start, change, stop in list_changes(path, bounds):
            differences = (
                table[path[start], start:stop] - table[path[change], start:stop]
            )
            yield start + 1, profile_by_rows(differences, change - start, self.max_nats)

    def use_all_states(
        self, data: Any, options: Options, floor: float
    ) -> tuple[Self, Array]:
        """Lower the penalty until the requested states all occur; return the path."""

        def find_path(penalty: float) -> Array:
            trial = replace(self, switch_cost=penalty)
            return trial.label(data, options.n_change_points).path

        start = self.switch_cost
        penalty, path = lower_penalty(find_path, options.n_states, start, floor)
        return replace(self, switch_cost=penalty), path

    def _decode_table(
        self, table: Array, bounds: Array, count: int | None
    ) -> Labelling:
        """Return the best runs through a table of scores by state and row."""
        checkpoint()
        n_states, n_rows = table.shape
        if count is None or n_states == 1:
            count = -1
        count = min(count, most_changes(bounds, self.min_size))
        n_cells = n_rows * (2 * n_states + (count + 1) * (n_states + 2) // 8)
        check_cells("the labelling tables", n_cells, "Ask for fewer states or changes.")
        path = decode_runs(table, bounds, self.min_size, self.switch_cost, count)
        n_changes = len(run_edges(path, bounds)) - len(bounds)
        total = np.take_along_axis(table, path[None], axis=0).sum()
        return Labelling(path, float(total - self.switch_cost * n_changes))
