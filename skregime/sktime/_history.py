"""The rows that a forecaster has seen, with their filtered probabilities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skregime._core.input import Columns, Series
from skregime._core.layout import Layout
from skregime._core.typing import Array
from skregime._hmm.forecast.origin import Origin, find_origin
from skregime._hmm.model import HMM


def to_ticks(index: pd.Index) -> Array:
    """Return integers that rise with an index."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.as_unit("us")
    return index.asi8 if index.dtype.kind not in "iu" else index.to_numpy(np.int64)


@dataclass
class History:
    """Arrays with spare rows at the end, so that adding a row takes constant time."""

    ticks: Array
    table: Array
    filtered: Array
    n_rows: int

    def locate(self, ticks: Array) -> Array:
        """Return the position of each tick, or -1 if it was never seen."""
        found = np.searchsorted(self.ticks[: self.n_rows], ticks).clip(
            max=self.n_rows - 1
        )
        return np.where(self.ticks[found] == ticks, found, -1)

    def append(self, ticks: Array, rows: Array) -> None:
        """Add rows, to be filtered afterwards."""
        start, self.n_rows = self.n_rows, self.n_rows + len(ticks)
        if self.n_rows > len(self.ticks):
            for name in "ticks", "table", "filtered":
                old = getattr(self, name)[:start]
                setattr(
                    self, name, np.zeros((2 * self.n_rows, *old.shape[1:]), old.dtype)
                )
                getattr(self, name)[:start] = old
        self.ticks[start : self.n_rows], self.table[start : self.n_rows] = ticks, rows

    def trimmed(self) -> "History":
        """Return a copy without the spare rows."""
        arrays = self.ticks, self.table, self.filtered
        ticks, table, filtered = (np.array(array[: self.n_rows]) for array in arrays)
        return History(ticks, table, filtered, self.n_rows)

    def series(self, start: int, stop: int, columns: Columns) -> Series:
        """Return some of the rows."""
        return Series(self.table[start:stop], columns, Layout.single(stop - start))

    def refilter(self, model: HMM, columns: Columns, start: int) -> None:
        """Filter again from row `start`."""
        before = self.filtered[start - 1] if start > model.order else None
        start = max(start, model.order)
        if start < self.n_rows:
            rows = self.series(start - model.order, self.n_rows, columns)
            design = model.design(rows)
            self.filtered[start : self.n_rows] = model.filter(design, before).proba.T

    def origin(self, model: HMM, columns: Columns, stop: int) -> Origin | None:
        """Return the origin of the first `stop` rows, looking back only as needed."""
        length = 2 * model.order + 2
        while stop:
            start = max(stop - length, 0)
            proba = self.filtered[start + model.order : stop].T
            origin = find_origin(self.series(start, stop, columns), model, proba)
            if not start or (origin is not None and origin.proba is not None):
                return origin
            length *= 2
        return None
