"""An autoregression laid out as a regression on its lags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skregime._core.input import Columns, Series
from skregime._core.limits import MAX_WIDTH, check_cells, check_limit
from skregime._core.typing import Array


@dataclass(frozen=True)
class Design:
    """The modelled rows: all but the first `order` of each sequence.

    `columns` stacks a constant, the lags (latest first), the regressors and the
    targets. A gap is zero throughout, constant included, so it drops out of every
    sum with no further test.
    """

    columns: Array  # (n_regressors + n_channels, n_rows)
    bounds: Array
    n_channels: int
    order: int

    @property
    def n_rows(self) -> int:
        """The number of rows, gaps included."""
        return self.columns.shape[1]

    @property
    def n_regressors(self) -> int:
        """The number of columns before the targets."""
        return len(self.columns) - self.n_channels

    @property
    def targets(self) -> Array:
        """The modelled values, ``(n_channels, n_rows)``."""
        return self.columns[self.n_regressors :]

    @property
    def observed(self) -> Array:
        """Which rows give evidence."""
        return self.columns[0] > 0

    @cached_property
    def n_observed(self) -> int:
        """How many rows give evidence."""
        return int(np.count_nonzero(self.columns[0]))

    def take(self, rows: Array) -> "Design":
        """Return the design of some rows, given by ascending position."""
        bounds = np.unique(np.searchsorted(rows, self.bounds))
        return replace(self, columns=self.columns.take(rows, axis=1), bounds=bounds)


def count_leading(bounds: Array, order: int) -> Array:
    """Return how many rows of each sequence are conditioned on.

    A sequence with no row to model keeps its last as a gap, so it needs no special
    case further on.
    """
    return np.minimum(order, np.diff(bounds) - 1)


def _row_in_sequence(bounds: Array) -> Array:
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds))


def modelled_rows(bounds: Array, order: int) -> Array:
    """Return a mask of the rows that a design keeps."""
    leading = np.repeat(count_leading(bounds, order), np.diff(bounds))
    return _row_in_sequence(bounds) >= leading


def spread(per_row: Array, bounds: Array, order: int) -> Array:
    """Extend a design's per-row values; leading rows copy the first modelled one."""
    kept = modelled_rows(bounds, order)
    return per_row[np.cumsum(kept) - kept]


def check_width(order: int, columns: Columns) -> int:
    """Return the number of columns in a design, or refuse too many."""
    width = 1 + (int(order) + 1) * len(columns.channels) + len(columns.exog)
    what = "The count of channels, lags and regressors"
    check_limit(what, width - 1, MAX_WIDTH, "Lower the order, or use fewer columns.")
    return width


def make_design(series: Series, order: int, n_states: int = 1) -> Design:
    """Lay out the lags of a series, leaving room for a table of `n_states`."""
    values, exog, bounds = series.values, series.exog, series.layout.bounds
    n_channels = values.shape[1]
    width = check_width(order, series.columns)
    n_regressors = width - n_channels
    cure = "Use fewer rows, states or lags."
    check_cells("the working tables", len(values) * (width + n_states), cure)

    rows = np.flatnonzero(modelled_rows(bounds, order))
    columns = np.ones((width, len(rows)))
    for lag in range(1, order + 1):
        first = 1 + (lag - 1) * n_channels
        columns[first : first + n_channels] = values.take(rows - lag, 0, mode="clip").T
    columns[1 + order * n_channels : n_regressors] = exog[rows].T
    columns[n_regressors:] = values[rows].T

    lengths = np.diff(bounds)
    kept = np.concatenate([[0], np.cumsum(lengths - count_leading(bounds, order))])
    gaps = np.isnan(columns).any(axis=0)
    gaps[kept[:-1][lengths <= order]] = True
    columns[:, gaps] = 0.0
    return Design(columns, kept, n_channels, order)


def check_enough_rows(series: Series, order: int, needed: int, purpose: str) -> None:
    """Refuse a series with fewer than `needed` complete rows after the lags."""
    bounds, n_rows = series.layout.bounds, len(series.table)
    missing = np.isnan(series.values).any(axis=1)
    last_missing = np.maximum.accumulate(np.where(missing, np.arange(n_rows), -1))
    run = np.minimum(np.arange(n_rows) - last_missing, _row_in_sequence(bounds) + 1)
    usable = np.count_nonzero((run > order) & ~np.isnan(series.exog).any(axis=1))
    if usable < needed:
        raise ValueError(
            f"Too few rows: {purpose} needs at least {order + needed} rows, that is "
            f"{needed} with no missing value in them or in the {order} before. X has "
            f"{usable} such (n_samples={n_rows}). Give more data or a smaller model."
        )
