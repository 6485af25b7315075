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

    def without_gaps(self) -> "Design":
        """Return the design of the rows that give evidence."""
        if self.n_observed == self.n_rows:
            return self
        return self.take(np.flatnonzero(self.observed))

    def stretches(self, max_rows: int, count: int) -> "Design":
        """Return `count` evenly spread stretches of a long design, end to end."""
        if self.n_observed <= max_rows:
            return self
        length = max_rows // count
        starts = np.linspace(0, self.n_observed - length, count).astype(int)
        picked = (starts[:, None] + np.arange(length)).ravel()
        return self.take(np.flatnonzero(self.observed)[picked])

    def take(self, rows: Array) -> "Design":
        """Return the design of some rows, given by ascending position."""
        bounds = np.unique(np.searchsorted(rows, self.bounds))
        return replace(self, columns=self.columns.take(rows, axis=1), bounds=bounds)


def has_nan(table: Array) -> Array:
    """Tell for each row whether it holds NaN."""
    return np.asarray(np.isnan(table).any(axis=1))


def count_leading(bounds: Array, order: int) -> Array:
    """Return how many rows of each sequence are conditioned on.

    A sequence with no row to model keeps its last as a gap, so it needs no special
    case further on.
    """
    return np.minimum(order, np.diff(bounds) - 1)


def _leading_rows(bounds: Array, order: int) -> Array:
    leading = count_leading(bounds, order)
    skipped = np.cumsum(leading) - leading
    return np.repeat(bounds[:-1] - skipped, leading) + np.arange(leading.sum())


def modelled_rows(bounds: Array, order: int) -> Array:
    """Return a mask of the rows that a design keeps."""
    kept = np.ones(bounds[-1], dtype=bool)
    kept[_leading_rows(bounds, order)] = False
    return kept


def spread(per_row: Array, bounds: Array, order: int) -> Array:
    """Extend a design's per-row values; leading rows copy the first modelled one."""
    leading = _leading_rows(bounds, order)
    following = leading - np.arange(len(leading))
    return np.insert(per_row, following, per_row[following], axis=0)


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

    is_kept = modelled_rows(bounds, order)
    columns = np.empty((width, np.count_nonzero(is_kept)))
    columns[0] = 1.0
    for channel, column in enumerate(values.T):
        columns[n_regressors + channel] = column[is_kept]
        for lag in range(1, order + 1):
            # What wraps around lands on leading rows and gaps alone.
            columns[1 + (lag - 1) * n_channels + channel] = np.roll(column, lag)[
                is_kept
            ]
    for position, column in enumerate(exog.T, start=1 + order * n_channels):
        columns[position] = column[is_kept]

    lengths = np.diff(bounds)
    kept = np.concatenate([[0], np.cumsum(lengths - count_leading(bounds, order))])
    gaps = has_nan(columns.T)
    gaps[kept[:-1][lengths <= order]] = True
    columns[:, gaps] = 0.0
    return Design(columns, kept, n_channels, order)


def check_enough_rows(series: Series, order: int, needed: int, purpose: str) -> None:
    """Refuse a series with fewer than `needed` complete rows after the lags."""
    bounds, n_rows = series.layout.bounds, len(series.table)
    missing = has_nan(series.values)
    spoilt = missing | has_nan(series.exog)
    for lag in range(1, min(order, n_rows) + 1):
        spoilt[lag:] |= missing[:-lag]
    spoilt[_leading_rows(bounds, order)] = True
    spoilt[bounds[1:][np.diff(bounds) <= order] - 1] = True
    usable = n_rows - np.count_nonzero(spoilt)
    if usable >= needed:
        return
    for name, column in zip(series.columns.names, series.table.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"Every value of column {name!r} is missing. Drop it.")
    message = (
        f"Too few rows: {purpose} needs at least {order + needed} rows, and X has "
        f"n_samples={n_rows}."
    )
    if n_rows >= order + needed:
        message += f" Gaps and lags leave {usable} usable, of the {needed} needed."
    if n_rows < series.table.shape[1]:
        message += " Each row must be one time point: is X transposed?"
    raise ValueError(f"{message} Give more data or a smaller model.")
