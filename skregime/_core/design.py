"""An autoregression laid out as a regression on its lags."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skregime._core.checks import check_not_all_missing
from skregime._core.input import Columns, Series
from skregime._core.limits import MAX_WIDTH, check_cells, check_limit
from skregime._core.typing import Array
from skregime._kernels.gaussian import weighted_gram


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
    # What drives the transitions: in each row, and from the start of each sequence to
    # its first modelled row.
    features: Array = field(default_factory=lambda: np.empty((0, 0)))
    opening: Array = field(default_factory=lambda: np.empty((0, 0, 0)))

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

    @cached_property
    def gram(self) -> Array:
        """The Gram matrix of all rows."""
        return weighted_gram(self.columns, self.columns[:1])[0]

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


def stack_lags(values: Array, exog: Array, order: int, rows: Array) -> Array:
    """Return the columns of a design for some `rows`, given as a mask or positions.

    Missing values stay NaN, and the lags of the first rows wrap around.
    """
    n_channels, first_exog = values.shape[1], 1 + order * values.shape[1]
    n_rows = np.count_nonzero(rows) if rows.dtype == bool else len(rows)
    columns = np.empty((first_exog + exog.shape[1] + n_channels, n_rows))
    columns[0] = 1.0
    for channel, column in enumerate(values.T):
        columns[channel - n_channels] = column[rows]
        for lag in range(1, order + 1):
            columns[1 + (lag - 1) * n_channels + channel] = np.roll(column, lag)[rows]
    for position, column in enumerate(exog.T, start=first_exog):
        columns[position] = column[rows]
    return columns


def make_design(
    series: Series,
    order: int,
    n_states: int = 1,
    exog: Array | None = None,
    n_hidden: int | None = None,
) -> Design:
    """Lay out the lags of a series, if there is room for a table of its states.

    `exog` replaces the series' regressors, and `n_hidden` the height of that table.
    """
    exog, bounds = series.exog if exog is None else exog, series.layout.bounds
    width = (
        check_width(order, series.columns) + exog.shape[1] - len(series.columns.exog)
    )
    n_cells = len(exog) * (width + (n_hidden or n_states))
    check_cells("the working tables", n_cells, "Use fewer rows, states or lags.")

    is_kept, leading = modelled_rows(bounds, order), count_leading(bounds, order)
    columns = stack_lags(series.values, exog, order, is_kept)
    kept = np.concatenate([[0], np.cumsum(np.diff(bounds) - leading)])
    gaps = has_nan(columns.T)
    gaps[kept[:-1][np.diff(bounds) <= order]] = True
    columns[:, gaps] = 0.0
    design = Design(columns, kept, len(series.columns.channels), order)
    if not series.columns.transition:
        return design
    check_cells("the transitions", 4 * len(exog) * n_states**2, "Use fewer states.")
    features = series.table[:, series.columns.transition]
    opening = bounds[:-1, None] + np.minimum(np.arange(order + 1), leading[:, None])
    return replace(design, features=features[is_kept], opening=features[opening])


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
        check_not_all_missing(name, int(np.count_nonzero(~np.isnan(column))))
    message = (
        f"Too few rows: {purpose} needs at least {order + needed} rows, and X has "
        f"n_samples={n_rows}."
    )
    if n_rows >= order + needed:
        message += f" Gaps and lags leave {usable} usable, of the {needed} needed."
    if n_rows < series.table.shape[1]:
        message += " Each row must be one time point: is X transposed?"
    raise ValueError(f"{message} Give more data or a smaller model.")
