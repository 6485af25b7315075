"""Standardisation, which frees fits and penalties from the data's units."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skregime._core.checks import check_not_all_missing
from skregime._core.input.layout import Layout
from skregime._core.input.series import Series
from skregime._core.limits import MAX_MAGNITUDE
from skregime._core.typing import Array

# Sums of squares keep too few digits this many deviations from zero.
_MAX_OFFSET = 1e5

# A gross value lies beyond the bulk of its column by this many times the bulk's range.
# The bulk lacks one value in a hundred at either end.
_GROSS = 10.0
_TRIMMED_SHARE = 0.01
_MIN_VALUES = 10
_SAMPLE_SIZE = 500


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each column of X."""

    centre: Array
    scale: Array

    def apply(self, series: Series) -> Series:
        """Return the standardised series."""
        return replace(series, table=(series.table - self.centre) / self.scale)

    def inverse(self) -> "Scaling":
        """Return the change of units that undoes this one."""
        return Scaling(-self.centre / self.scale, 1 / self.scale)


def _find_bulk(values: Array) -> tuple[float, float]:
    """Return the ends of some values without their most extreme ones."""
    n_trimmed = 1 + int(_TRIMMED_SHARE * len(values))
    places = [n_trimmed, len(values) - 1 - n_trimmed]
    low, high = np.partition(values, places)[places].tolist()
    return low, high


def find_gross(values: Array, factor: float = _GROSS) -> Array:
    """Return the positions of a few values that dwarf the others, as fill codes do."""
    known = values[~np.isnan(values)] if math.isnan(values.sum()) else values
    if len(known) >= _MIN_VALUES:
        # A sample shows quickly that most columns have none.
        low, high = _find_bulk(known[:: 1 + len(known) // _SAMPLE_SIZE])
        if (span := known.max() - known.min()) > factor * (high - low):
            low, high = _find_bulk(known)
            # A bulk that is constant, or as good as, gives no scale to judge by.
            margin = (
                factor * (high - low) if high - low > span / MAX_MAGNITUDE else np.inf
            )
            # The tail of a skewed column reaches that far too, but leaves no wide gap.
            ordinary = known[(known >= low - margin) & (known <= high + margin)]
            margin = max(margin, factor / 2 * np.ptp(ordinary))
            return np.flatnonzero((values < low - margin) | (values > high + margin))
    return np.zeros(0, np.intp)


def mark_gross_rows(table: Array, factor: float = _GROSS) -> Array:
    """Mark the rows in which some column has a gross value."""
    is_gross = np.zeros(len(table), dtype=bool)
    for column in table.T:
        is_gross[find_gross(column, factor)] = True
    return is_gross


def describe_gross(table: Array, names: list[str], layout: Layout) -> str | None:
    """Return a sentence that names a table's gross values, if it has any."""
    for name, column in zip(names, table.T, strict=True):
        if len(places := find_gross(column)):
            rows = layout.gather(np.arange(len(table)))[places]
            others = f" and {len(rows) - 1} more like it" * (len(rows) > 1)
            return (
                f"Column {name!r} holds {column[places[0]]:g} in row {rows[0]}"
                f"{others}, which dwarfs its other values and distorts the fit."
            )
    return None


def find_scaling(series: Series, uncentred: list[int] | None = None) -> Scaling:
    """Return each column's mean and deviation, without its gross values.

    The `uncentred` columns keep their origin.
    """
    table, columns = series.table, series.columns
    centre, scale = np.zeros(table.shape[1]), np.ones(table.shape[1])
    for i, name in enumerate(columns.names):
        known = table[~np.isnan(table[:, i]), i]
        check_not_all_missing(name, len(known))
        if len(gross := find_gross(known)):
            known = np.delete(known, gross)
        if known.max() - known.min() > 1 / MAX_MAGNITUDE:
            centre[i] = known.sum() / len(known)
            known -= centre[i]
            scale[i] = math.sqrt(np.square(known, out=known).sum() / len(known))
        elif i in columns.channels:
            raise ValueError(
                f"Column {name!r} is constant, or varies by under "
                f"{1 / MAX_MAGNITUDE:g}, so it has no regimes. Drop or rescale it."
            )
        else:
            centre[i], scale[i] = known[0], abs(known[0]) or 1.0
    if columns.intervals:  # rates keep the user's unit of time
        centre[-1], scale[-1] = 0.0, 1.0
    for i in uncentred or []:
        if abs(centre[i]) > _MAX_OFFSET * scale[i]:
            raise ValueError(
                f"Column {columns.names[i]!r} lies over {_MAX_OFFSET:g} deviations "
                "from zero, and without a switching intercept the model cannot move "
                "it. Subtract its level, or let the intercept switch."
            )
        centre[i] = 0.0
    return Scaling(centre, scale)
