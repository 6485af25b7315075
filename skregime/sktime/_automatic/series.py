"""Operations on a series with missing values, which all the models share.

A `table` holds the values in its first column and the regressors in the others.
`time` holds each row's integer time, from which its seasonal phase follows.
"""

import numpy as np

from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array

# This many values are enough to estimate a spectrum over several octaves.
_MIN_LONG_ROWS = 256

ONE_CHANNEL = Columns.plain(1)


def complete_values(table: Array) -> Array:
    """Return a table's values, with NaN in the rows where a regressor is missing."""
    return np.where(np.isnan(table).any(axis=1), np.nan, table[:, 0])


def count_known(values: Array) -> int:
    """Return the number of values that are not missing."""
    return int(np.count_nonzero(~np.isnan(values)))


def is_long(values: Array) -> bool:
    """Tell whether a series has enough values for the spectral models."""
    return count_known(values) >= _MIN_LONG_ROWS


def set_missing(values: Array, rows: Array | slice) -> Array:
    """Return a copy with NaN in some rows."""
    masked = values.copy()
    masked[rows] = np.nan
    return masked


def trim(values: Array) -> Array:
    """Return a series from its first known value to its last."""
    known = np.flatnonzero(~np.isnan(values))
    return values[known[0] : known[-1] + 1] if len(known) else values[:0]


def extend(values: Array, n_rows: int) -> Array:
    """Return the values followed by `n_rows` missing ones."""
    return np.append(values, np.full(n_rows, np.nan))


def interpolate(values: Array) -> Array:
    """Fill missing values by linear interpolation."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def index_by_time(values: Array, time: Array) -> Array:
    """Return a value for each time from 0 on, with NaN where no row has that time."""
    by_time = np.full(time.max() + 1, np.nan)
    by_time[time] = values
    return by_time


def as_series(values: Array, is_differenced: bool = False) -> Series:
    """Return the values, or their differences, as a `Series` of one channel."""
    modelled = np.diff(values) if is_differenced else values
    return Series(modelled[:, None], ONE_CHANNEL, Layout.single(len(modelled)))
