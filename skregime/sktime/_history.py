"""The rows that a forecaster has seen, with their filtered probabilities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skregime._core.input import Columns, Series
from skregime._core.layout import Layout
from skregime._core.typing import Array
from skregime._hmm.forecast.origin import Origin, find_origin
from skregime._hmm.missing import LOOKBACK
from skregime._hmm.model import HMM
from skregime._hmm.outliers import find_outliers, mask_rows
from skregime._hmm.recursive import RecursiveEmissions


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

    def window(
        self, model: HMM, columns: Columns, start: int, stop: int
    ) -> tuple[Series, int]:
        """Return some rows with the earlier ones that they need, and the first's place.

        Rows that the model ignores are missing.
        """
        gaps = model.gaps
        lookback = LOOKBACK * (gaps.marginalize or gaps.ignore_outliers)
        first = max(start - model.order - lookback, 0)
        if isinstance(model.emissions, RecursiveEmissions):  # which forgets no row
            first = 0
        rows = self.series(first, stop, columns)
        return mask_rows(rows, find_outliers(model, rows, look_ahead=False)), first

    def refilter(self, model: HMM, columns: Columns, start: int) -> None:
        """Filter again from row `start`."""
        before = self.filtered[start - 1] if start > model.n_leading else None
        start = max(start, model.n_leading)
        if start < self.n_rows:
            rows, first = self.window(model, columns, start, self.n_rows)
            found = model.filter(
                model.design(rows), before, start - first - model.n_leading
            )
            self.filtered[start : self.n_rows] = found.proba.T

    def origin(self, model: HMM, columns: Columns, stop: int) -> Origin | None:
        """Return the origin of the first `stop` rows, looking back only as needed."""
        length = model.order + 2
        while stop:
            rows, first = self.window(model, columns, stop - length, stop)
            origin = find_origin(
                rows, model, self.filtered[first + model.n_leading : stop].T
            )
            if not first or (origin is not None and origin.proba is not None):
                return origin
            length *= 2
        return None
