"""Validation of a user's table, and its conversion to a form that sktime accepts."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from skregime._core.input.layout import index_of, positions_in_sequence, read_layout
from skregime._core.input.table import as_numbers, read_table
from skregime._core.time.numeric import decode, find_code
from skregime._core.time.reading import DATES, read_times
from skregime._core.typing import Data


class NonNumericDataError(ValueError, TypeError):
    """A column holds text or other values that are not numbers.

    Our estimators raise a `ValueError` for this, and sktime's checks expect a
    `TypeError`, so it is both.
    """


def _read_times(index: pd.Index) -> pd.Index | None:
    """Return an index's last level as dates or integers, or None if it is neither."""
    last = index.get_level_values(-1)
    if isinstance(last, DATES) or (
        isinstance(last.dtype, np.dtype) and last.dtype.kind in "iu"
    ):
        return last
    reading = read_times(index)
    times = reading.times
    if reading.error:
        return None
    if isinstance(times, DATES):
        return times
    if times.dtype.kind in "iuf" and (times % 1 == 0).all():
        return times.astype(np.int64)
    code = find_code(times)
    return decode(times.to_numpy(), code).rename(times.name) if code else None


def lacks_times(data: Data) -> bool:
    """Tell whether a container has no time index, so that its rows get numbers."""
    if (index := index_of(data)) is not None:
        return _read_times(index) is None
    if type(data).__module__.startswith("polars"):
        names = getattr(data, "columns", [])
        return not any(name.startswith("__index__") for name in names)
    return isinstance(data, np.ndarray)


def _read_values(data: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    table, names = read_table(None, data, reset=True)
    if all(dtype.kind in "fiub" for dtype in pd.DataFrame(table).dtypes):
        return data
    try:
        numbers = as_numbers(table, names)
    except ValueError as error:
        message = f"{error} The sktime adapters do not support categorical columns."
        raise NonNumericDataError(message) from None
    if isinstance(data, pd.Series):
        return pd.Series(numbers[:, 0], data.index, name=data.name)
    return pd.DataFrame(numbers, data.index, data.columns)


def _read_index(data: pd.Series | pd.DataFrame) -> tuple[pd.Index, list[str]]:
    """Return the index for sktime, and the messages of any warnings."""
    layout = read_layout(data, None, len(data))
    notes = [str(warning) for warning in layout.warnings]
    times = _read_times(data.index)
    if times is None:
        if data.index.get_level_values(-1).dtype.kind == "f":
            notes.append(
                "sktime does not support fractional times, so the rows of X are "
                "numbered from 0. To keep its times, give X an index of dates or "
                "periods."
            )
        times = pd.Index(layout.restore(positions_in_sequence(layout.bounds)))
    if data.index.nlevels == 1:
        return times, notes
    ids = map(data.index.get_level_values, range(data.index.nlevels - 1))
    return pd.MultiIndex.from_arrays([*ids, times], names=data.index.names), notes


def check_has_rows(data: Data, name: str) -> None:
    """Raise a `ValueError` if an array or a table is empty."""
    n_rows, *_ = getattr(data, "shape", None) or [None]
    if isinstance(n_rows, int) and not n_rows:
        raise ValueError(
            f"{name} has no rows (0 samples). Pass one row per time point. If it was "
            "read from a file, check that the file has data below its header."
        )


def read_pandas(data: Data, name: str) -> Data:
    """Validate a pandas argument and parse its text; return other types unchanged."""
    if index_of(data) is None:
        return data
    if not len(data):
        # sktime accepts an empty slice, but not the untyped columns of an empty file.
        dtypes = data.index.get_level_values(-1).dtype, *pd.DataFrame(data).dtypes
        if any(map(pd.api.types.is_object_dtype, dtypes)):
            check_has_rows(data, name)
        return data
    first_row = data.iloc[:1].to_numpy().ravel()
    if any(isinstance(cell, pd.Series | np.ndarray) for cell in first_row):  # nested
        return data

    def rename(message: object) -> str:
        return re.sub(r"\bX\b(?!')", name, str(message))

    try:
        data = _read_values(data)
        index, notes = _read_index(data)
    except ValueError as error:
        error.args = (rename(error),)
        raise
    for note in notes:
        warnings.warn(rename(note), stacklevel=3)
    is_same = index is data.index or index.identical(data.index)
    return data if is_same else data.set_axis(index)


@contextmanager
def plain_column_names(y: Data, X: Data) -> Iterator[None]:
    """Remove the internal prefixes "y " and "X " from column names in an error."""
    try:
        yield
    except ValueError as error:
        for prefix, data in ("y", y), ("X", X):
            for label in getattr(data, "columns", [getattr(data, "name", None) or 0]):
                inner, plain = repr(f"{prefix} {label}"), repr(str(label))
                if inner in str(error):
                    error.args = (str(error).replace(inner, plain),)
        raise
