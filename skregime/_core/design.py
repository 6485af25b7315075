"""An autoregression laid out as a regression on its lags."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skregime._core import scratch
from skregime._core.checks import check_not_all_missing
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_WIDTH, check_cells, check_limit
from skregime._core.scaling import mark_gross_rows
from skregime._core.typing import Array
from skregime._kernels.emissions.gaussian import weighted_gram


class Incomplete(NamedTuple):
    """The rows of a design in which a missing value or lag has been filled in."""

    positions: Array
    rows: Array  # (n_incomplete, width), with NaN where they were filled
    is_fresh: Array  # whether the row before is not among them, or in another sequence
    prior: Array  # (2, n_channels): the mean and variance of values before a sequence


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
    incomplete: Incomplete | None = None
    # If each channel is modelled on its own: their designs. `columns` then has no lags.
    by_channel: tuple["Design", ...] = ()
    # If some states are known: the hidden states that they rule out in each row.
    excluded: Array | None = None
    keeps_all_rows: bool = False  # whether the first `order` are modelled too
    log_jacobian: Array | None = None  # of each row, if its values were transformed
    memory: int = 0  # on how many earlier states a row's density depends

    @property
    def n_rows(self) -> int:
        """The number of rows, gaps included."""
        return self.columns.shape[1]

    @property
    def n_leading(self) -> int:
        """How many rows at the start of a sequence serve only as lags."""
        return 0 if self.keeps_all_rows else self.order

    @property
    def n_regressors(self) -> int:
        """The number of columns before the targets."""
        return len(self.columns) - self.n_channels

    @property
    def regressors(self) -> Array:
        """The constant, the lags and the given columns, ``(n_regressors, n_rows)``."""
        return self.columns[: self.n_regressors]

    @property
    def targets(self) -> Array:
        """The modelled values, ``(n_channels, n_rows)``."""
        return self.columns[self.n_regressors :]

    @property
    def observed(self) -> Array:
        """Which rows enter the likelihood."""
        return self.columns[0] > 0

    @cached_property
    def n_observed(self) -> int:
        """How many rows enter the likelihood."""
        return int(np.count_nonzero(self.observed))

    @cached_property
    def gram(self) -> Array:
        """The Gram matrix of all rows."""
        return weighted_gram(self.columns, self.columns[:1])[0]

    @cached_property
    def dimension(self) -> Array:
        """How many values of each row enter the likelihood."""
        if self.by_channel:
            return np.asarray(sum(part.dimension for part in self.by_channel))
        dimension = self.n_channels * self.columns[0]
        if self.incomplete is not None:
            missing = np.isnan(self.incomplete.rows[:, self.n_regressors :])
            dimension[self.incomplete.positions] = (~missing).sum(axis=1)
        return dimension

    @cached_property
    def seen(self) -> Array:
        """Which values enter the likelihood, ``(n_channels, n_rows)``."""
        seen = np.tile(self.observed, (self.n_channels, 1))
        if self.incomplete is not None:
            targets = self.incomplete.rows[:, self.n_regressors :]
            seen[:, self.incomplete.positions] = ~np.isnan(targets.T)
        return seen

    @cached_property
    def distinct(self) -> list[tuple[Array, Array]]:
        """Each channel's distinct values, and each row's index among them.

        A missing value gets the index after the last.
        """
        by_channel = []
        for targets, seen in zip(self.targets, self.seen, strict=True):
            values = np.unique(targets[seen])
            indices = np.where(seen, np.searchsorted(values, targets), len(values))
            by_channel.append((values, indices))
        return by_channel

    @cached_property
    def partly_seen(self) -> Array:
        """The rows in the likelihood that lack some of their values."""
        return np.flatnonzero(self.dimension % self.n_channels)

    @cached_property
    def incomplete_share(self) -> float:
        """The count of incomplete rows, over that of the rows in the likelihood."""
        if self.by_channel:
            return max(part.incomplete_share for part in self.by_channel)
        if self.incomplete is None:
            return 0.0
        return float(len(self.incomplete.positions) / max(self.n_observed, 1))

    @cached_property
    def complete_part(self) -> Self:
        """The design with its incomplete rows as gaps."""
        return self.as_complete(keep_filled=False)

    def as_complete(self, keep_filled: bool) -> Self:
        """Return the design with its incomplete rows taken as filled, or as gaps."""
        parts = tuple(part.as_complete(keep_filled) for part in self.by_channel)
        columns = self.columns
        if self.incomplete is not None and not keep_filled:
            columns = columns.copy()
            columns[:, self.incomplete.positions] = 0.0
        return replace(self, columns=columns, incomplete=None, by_channel=parts)

    def without_gross_rows(self) -> Self:
        """Return the design with a gap in each row that holds a gross value."""
        rows = np.flatnonzero(self.observed)
        rows = rows[mark_gross_rows(self.columns[1:, rows].T)]
        if not len(rows):
            return self
        columns = self.columns.copy()
        columns[:, rows] = 0.0
        parts = tuple(part.without_gross_rows() for part in self.by_channel)
        return replace(self, columns=columns, by_channel=parts)

    def without_gaps(self) -> "Design":
        """Return the design of the rows in the likelihood."""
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
        """Return the design of some rows, given by ascending position, as filled."""
        bounds = np.unique(np.searchsorted(rows, self.bounds))
        columns = self.columns.take(rows, axis=1)
        parts = tuple(part.take(rows) for part in self.by_channel)
        return replace(
            self,
            columns=columns,
            bounds=bounds,
            incomplete=None,
            by_channel=parts,
            excluded=None,
            log_jacobian=None,
        )

    def without_known_states(self) -> Self:
        """Return the design in which any row may be in any state."""
        return self if self.excluded is None else replace(self, excluded=None)


def has_nan(table: Array) -> Array:
    """Tell for each row whether it holds NaN."""
    return np.asarray(np.isnan(table).any(axis=1))


def count_leading(bounds: Array, order: int) -> Array:
    """Return how many rows of each sequence are conditioned on.

    A sequence with no row to model keeps its last as a gap, so it needs no special
    case further on.
    """
    return np.minimum(order, bounds[1:] - bounds[:-1] - 1)


def _leading_rows(bounds: Array, order: int) -> Array:
    if len(bounds) == 2 or not order:
        return np.arange(min(order, bounds[1] - 1))
    leading = count_leading(bounds, order)
    skipped = np.cumsum(leading) - leading
    return np.repeat(bounds[:-1] - skipped, leading) + np.arange(leading.sum())


def modelled_rows(bounds: Array, order: int) -> Array:
    """Return a mask of the rows that a design keeps."""
    kept = np.ones(bounds[-1], dtype=bool)
    kept[_leading_rows(bounds, order)] = False
    return kept


def spread(
    per_row: Array, bounds: Array, order: int, fill: Array | float | None = None
) -> Array:
    """Extend a design's per-row values to the leading rows.

    Those get `fill`, or else copy the first modelled row.
    """
    leading = _leading_rows(bounds, order)
    if not len(leading):
        return per_row
    extended = np.empty_like(per_row, shape=(bounds[-1], *per_row.shape[1:]))
    rows = (
        slice(len(leading), None) if len(bounds) == 2 else modelled_rows(bounds, order)
    )
    extended[rows] = per_row
    extended[leading] = (
        per_row[leading - np.arange(len(leading))] if fill is None else fill
    )
    return extended


def check_width(order: int, columns: Columns) -> int:
    """Return the number of columns in a design, or refuse too many."""
    width = 1 + (int(order) + 1) * len(columns.channels) + len(columns.exog)
    what = "The count of channels, lags and regressors"
    cure = "Lower the order, or use fewer columns."
    if len(columns.channels) > 1:
        cure += " Or set covariance_type='diag' and coef_structure='diagonal'."
    check_limit(what, width - 1, MAX_WIDTH, cure)
    return width


def stack_lags(values: Array, exog: Array, order: int, rows: Array | slice) -> Array:
    """Return the columns of a design for some `rows`: a mask, positions or a slice.

    Missing values stay NaN, and the lags of the first rows wrap around.
    """
    d = values.shape[1]
    targets = values[rows].T
    columns = scratch.empty(1 + order * d + exog.shape[1] + d, targets.shape[1])
    columns[0] = 1.0
    columns[1 + order * d : -d] = exog[rows].T
    columns[-d:] = targets
    for lag in range(1, order + 1):
        if isinstance(rows, slice) and rows.start >= lag:
            earlier = values[rows.start - lag : rows.stop - lag]
        else:
            earlier = np.roll(values, lag, axis=0)[rows]
        columns[1 + (lag - 1) * d : 1 + lag * d] = earlier.T
    return columns


def lag_exog(exog: Array, memory: int) -> Array:
    """Return the regressors of each row beside those of its `memory` latest lags."""
    if not memory:
        return exog
    return np.hstack([np.roll(exog, lag, axis=0) for lag in range(memory + 1)])


def make_design(
    series: Series,
    order: int,
    n_states: int = 1,
    memory: int = 0,
    exog: Array | None = None,
) -> Design:
    """Lay out the lags of a series, if there is room for a table of its states.

    If a row depends on `memory` earlier states, it needs their regressors too. `exog`
    replaces the series' regressors.
    """
    bounds = series.layout.bounds
    exog = lag_exog(series.exog, memory) if exog is None else exog
    width = (
        check_width(order, series.columns) - len(series.columns.exog) + exog.shape[1]
    )
    n_cells = len(series.table) * (width + n_states ** (memory + 1))
    check_cells("the working tables", n_cells, "Use fewer rows, states or lags.")

    n_rows = len(series.table)
    if len(bounds) == 2 or not order:  # the modelled rows lie in one stretch
        first = min(order, n_rows - 1)
        rows: Array | slice = slice(first, n_rows)
        kept = np.maximum(bounds - first, 0)
    else:
        rows = np.flatnonzero(modelled_rows(bounds, order))
        kept = np.append(0, (np.diff(bounds) - count_leading(bounds, order)).cumsum())
    columns = stack_lags(series.values, exog, order, rows)
    shortest = n_rows if len(bounds) == 2 else np.diff(bounds).min()
    if shortest <= order or math.isnan(series.table.min()):
        gaps = has_nan(columns.T)
        gaps[kept[:-1][np.diff(bounds) <= order]] = True
        columns[:, gaps] = 0.0
    design = Design(columns, kept, len(series.columns.channels), order, memory=memory)
    return add_features(design, series, order, n_states)


def add_features(
    design: Design, series: Series, n_leading: int, n_states: int
) -> Design:
    """Give a design the transition features of all but each sequence's leading rows."""
    if not series.columns.transition:
        return design
    check_cells("the transitions", 4 * design.n_rows * n_states**2, "Use fewer states.")
    features, bounds = series.table[:, series.columns.transition], series.layout.bounds
    steps = np.minimum(
        np.arange(n_leading + 1), count_leading(bounds, n_leading)[:, None]
    )
    opening = features[bounds[:-1, None] + steps]
    return replace(
        design, features=features[modelled_rows(bounds, n_leading)], opening=opening
    )


def complete_rows(series: Series, order: int) -> Array:
    """Mark the rows that have all their values, regressors and lags."""
    bounds, missing = series.layout.bounds, has_nan(series.values)
    spoilt = missing | has_nan(series.exog)
    for lag in range(1, min(order, len(missing)) + 1):
        spoilt[lag:] |= missing[:-lag]
    spoilt[_leading_rows(bounds, order)] = True
    spoilt[bounds[1:][np.diff(bounds) <= order] - 1] = True
    return ~spoilt


def partly_seen_rows(series: Series) -> Array:
    """Mark the rows that have their regressors and some value."""
    return ~np.isnan(series.values).all(axis=1) & ~has_nan(series.exog)


def usable_rows(series: Series, order: int, missing: str | None) -> Array:
    """Mark the rows in the likelihood, under a treatment of missing values."""
    if missing == "marginalize":
        return partly_seen_rows(series)
    return complete_rows(series, order)


def check_enough_rows(
    series: Series, order: int, needed: int, purpose: str, missing: str | None = None
) -> None:
    """Refuse a series with under `needed` usable rows.

    `missing` is the argument of that name, if the model has a choice.
    """
    n_rows = len(series.table)
    n_usable = np.count_nonzero(usable_rows(series, order, missing))
    if n_usable >= needed:
        return
    for name, column in zip(series.columns.names, series.table.T, strict=True):
        check_not_all_missing(name, int(np.count_nonzero(~np.isnan(column))))
    message = (
        f"Too few rows: {purpose} needs at least {order + needed} rows, and X has "
        f"n_samples={n_rows}."
    )
    if n_rows >= order + needed:
        message += f" Gaps and lags leave {n_usable} usable, of the {needed} needed."
        if missing == "skip" and partly_seen_rows(series).sum() >= needed:
            raise ValueError(f"{message} Use missing='marginalize' or fewer lags.")
    if n_rows < series.table.shape[1]:
        message += " Each row must be one time point: is X transposed?"
    raise ValueError(f"{message} Give more data or a smaller model.")
