"""What a segmentation leaves behind: states, and rules that label any series."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skregime._changepoint.options import Options
from skregime._changepoint.search.detectors import lower_penalty
from skregime._changepoint.search.dynamic_programming import most_changes
from skregime._core.input.series import Series
from skregime._core.limits import check_cells
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.changepoint.runs import decode_runs


class Evidence(NamedTuple):
    """What a labeller reads in a series."""

    data: Any  # about the usable rows, in the form that `label` takes
    is_usable: Array  # for each row of the series
    bounds: Array  # of the sequences, among all rows


class Labelling(NamedTuple):
    """A state for each row, and the score of that path net of its penalties."""

    path: Array
    score: float


@dataclass(frozen=True, kw_only=True)
class Labeller(ABC):
    """Learned states. The fields are plain values, and their names are stored."""

    per_state: ClassVar[tuple[str, ...]]  # the fields that have a row for each state

    switch_cost: float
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
        """Return the evidence in a standardised series."""

    @abstractmethod
    def label(self, data: Any, count: int | None) -> Labelling:
        """Label the usable rows, with `count` changes unless that is None."""

    def decode(self, evidence: Evidence, count: int | None) -> Labelling:
        """Label all rows: a gap continues the run before it, if there is one."""
        data, is_usable, bounds = evidence
        if not is_usable.any():
            return Labelling(np.zeros(len(is_usable), np.intp), 0.0)
        path, score = self.label(data, count)
        if len(path) < len(is_usable):
            seen = np.append(0, np.cumsum(is_usable))
            firsts = np.repeat(seen[bounds[:-1]], np.diff(bounds))
            path = path[np.maximum(seen[1:] - 1, firsts).clip(max=len(path) - 1)]
        return Labelling(path, score)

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


def run_edges(path: Array, bounds: Array) -> Array:
    """Return where the runs of a path begin, and its end."""
    is_edge = np.zeros(len(path) + 1, dtype=bool)
    is_edge[1:-1] = path[1:] != path[:-1]
    is_edge[bounds] = True
    return np.flatnonzero(is_edge)
