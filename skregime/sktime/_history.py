"""The rows that a forecaster has seen, and the forecast origin after them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.forecast.online import ChainFilter
from skregime._hmm.forecast.origin import Origin, find_origin
from skregime._hmm.model import HMM
from skregime._hmm.outliers import find_outliers

# Filtering a row on its own costs about this many times as much as in a batch.
_STREAM_COST = 100


def to_ticks(index: pd.Index) -> Array:
    """Return the times of an index as integers in the same order."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.as_unit("us")
    return index.asi8 if index.dtype.kind not in "iu" else index.to_numpy(np.int64)


@dataclass
class History:
    """The rows so far, in arrays with spare capacity so that appending is cheap."""

    ticks: Array
    table: Array
    n_rows: int
    origin: dict[str, Any] | None = None  # after the first `n_filtered` rows
    n_filtered: int = 0

    def locate(self, ticks: Array) -> Array:
        """Return the position of each tick, or -1 if it was never seen."""
        places = np.searchsorted(self.ticks[: self.n_rows], ticks)
        places = places.clip(max=self.n_rows - 1)
        return np.where(self.ticks[places] == ticks, places, -1)

    def add_gaps(self, ticks: Array) -> None:
        """Add a row of NaN at each of some later times."""
        start = self.n_rows
        self.n_rows += len(ticks)
        if self.n_rows > len(self.ticks):
            self.ticks = np.resize(self.ticks, 2 * self.n_rows)
            self.table = np.resize(self.table, (2 * self.n_rows, self.table.shape[1]))
        self.ticks[start : self.n_rows] = ticks
        self.table[start : self.n_rows] = np.nan

    def to_state(self) -> dict[str, Any]:
        """Return the fields, with copies of the arrays that have no spare capacity."""
        ticks = np.array(self.ticks[: self.n_rows])
        table = np.array(self.table[: self.n_rows])
        return vars(self) | {"ticks": ticks, "table": table}

    def series(self, start: int, stop: int, columns: Columns) -> Series:
        """Return some of the rows."""
        return Series(self.table[start:stop], columns, Layout.single(stop - start))

    def find_origin(self, model: HMM, columns: Columns, stop: int) -> Origin | None:
        """Return the origin after `stop` rows, from the cached one if possible."""
        n_new = stop - self.n_filtered
        cached = None if self.origin is None else Origin(**self.origin)
        if cached and cached.suits(model) and 0 <= n_new <= 1 + stop // _STREAM_COST:
            if not n_new:
                return cached
            stream = ChainFilter(model, columns)
            stream.resume(cached)
            for row in self.table[self.n_filtered : stop]:
                stream.update(row, is_complete=not np.isnan(row).any())
            return stream.find_origin(Layout.single(stop).end)
        if not stop:
            return None
        series = self.series(0, stop, columns)
        return find_origin(
            series, model, find_outliers(model, series, look_ahead=False)
        )

    def advance(self, model: HMM, columns: Columns, stop: int) -> Origin | None:
        """Return the origin after `stop` rows, and cache it."""
        origin = self.find_origin(model, columns, stop)
        self.origin = None if origin is None else dict(vars(origin))
        self.n_filtered = stop
        return origin
