"""From any container to a table with named columns, and on to checked numbers."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from skregime._core.limits import MAX_MAGNITUDE
from skregime._core.time.text import looks_like_time
from skregime._core.typing import Array, Data

_NOT_NUMBERS = (
    str,
    bytes,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    pd.Interval,
    list,
    tuple,
    np.ndarray,
)


def _is_numeric_array(X: Data) -> bool:
    return type(X) is np.ndarray and X.dtype.kind in "fiub"


def as_table(X: Data, *, one_column: bool = True) -> Array | pd.DataFrame:
    """Return X as a pandas frame or an array; a 1-D input becomes one column."""
    if isinstance(X, pd.DataFrame) or (_is_numeric_array(X) and X.ndim == 2):
        return X
    if sparse.issparse(X):
        raise TypeError("Sparse data are not supported. Pass X.toarray().")
    names = getattr(X, "column_names", getattr(X, "columns", None))
    if isinstance(X, np.ndarray):
        names = X.dtype.names
    if names is not None:
        return pd.DataFrame({name: _as_column(X[name]) for name in names})
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float if X.dtype.kind in "fiub" else object), np.nan)
    if _list_declared_labels(X) is not None:
        X = pd.Series(_as_column(X))
    if not isinstance(X, pd.Series):
        X = _as_array(X)
    if X.ndim == 1 and not one_column:
        raise ValueError(
            "X is one-dimensional, but the model was fitted on several columns. "
            "Reshape your data to one row per time point, with those columns."
        )
    if isinstance(X, pd.Series):
        return X.to_frame()
    if X.ndim not in (1, 2):
        raise ValueError(
            f"X must have one row per time point, in 1 or 2 dimensions; got {X.ndim}. "
            "For several sequences, stack their rows and pass `groups`."
        )
    return X[:, None] if X.ndim == 1 else X


def _list_declared_labels(column: Data) -> list | None:
    """Return the categories of a polars Enum, or None for any other column."""
    is_enum = type(getattr(column, "dtype", None)).__name__ == "Enum"
    return list(column.dtype.categories) if is_enum else None


def _as_column(column: Data) -> Array | pd.Categorical:
    labels = _list_declared_labels(column)
    values = np.asarray(column)
    return values if labels is None else pd.Categorical(values, labels)


def _as_array(X: Data) -> Array:
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The rows of X differ in length. For several sequences, stack their rows "
            "and pass `groups`."
        ) from error
    # NumPy would turn the numbers and NaN in a mixed list into text.
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


def _check_separator(table: Array | pd.DataFrame) -> None:
    """Raise if a file with lines like ``2023-01-01;10,06`` was split at commas."""
    if not isinstance(table, pd.DataFrame) or not len(table):
        return
    label = table.index[0]
    label = label[0] if isinstance(label, tuple) else label
    is_unsplit = isinstance(table.index, pd.RangeIndex) and table.shape[1]
    entry = table.iat[0, 0] if is_unsplit else label
    if not isinstance(entry, str) or not (match := re.search(r"[;\t](?=.)", entry)):
        return
    start, separator = entry[: match.start()], match[0]
    header = "".join(map(str, [*table.index.names, *table.columns]))
    is_named = separator in header and any(map(str.isdigit, entry))
    if is_named or looks_like_time(pd.Index([start])):
        raise ValueError(
            f"X holds {entry!r}, so its file seems to have been read with the wrong "
            f"separator. Use pandas.read_csv(..., sep={separator!r}, index_col=0), "
            "with decimal=',' if the numbers have decimal commas."
        )


def name_labels(labels: Iterable) -> list[str]:
    """Return the names of columns with these labels."""
    return [f"x{label}" if isinstance(label, int) else str(label) for label in labels]


def read_table(
    estimator: BaseEstimator | None, X: Data, *, reset: bool
) -> tuple[Array | pd.DataFrame, list[str]]:
    """Return X as a table with its column names, checked against those of `fit`."""
    one_column = reset or getattr(estimator, "n_features_in_", 1) == 1
    table = as_table(X, one_column=one_column)
    _check_separator(table)
    # The name of a pandas Series is not a feature name, so it is not kept or checked.
    is_series = isinstance(X, pd.Series)
    has_names = isinstance(table, pd.DataFrame) or hasattr(
        estimator, "feature_names_in_"
    )
    if estimator is not None and not has_names and reset:
        estimator.n_features_in_ = table.shape[1]
    # Without names, the right width is all that scikit-learn would check.
    width = getattr(estimator, "n_features_in_", None)
    needs_check = has_names or table.shape[1] != width
    if estimator is not None and needs_check and (reset or not is_series):
        checked = np.empty((1, 1)) if is_series else table
        validate_data(estimator, checked, reset=reset, skip_check_array=True)
    return table, name_labels(getattr(table, "columns", range(table.shape[1])))


def _holds_header(entries: Array) -> bool:
    """Tell whether a column's first entries are header text, and the others numbers."""
    if len(entries) < 4 or not isinstance(entries[0], str):
        return False
    sample = pd.Series(entries[:50]).map(str)
    is_number = pd.to_numeric(sample, errors="coerce").notna().to_numpy()
    n_headers = int(is_number.argmax())
    has_letter = any(map(str.isalpha, entries[0]))
    return has_letter and 0 < n_headers <= 3 and bool(is_number[n_headers:].all())


def _numeric_column(column: pd.Series, name: str) -> Array:
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: see column {name!r}.")
    if column.dtype.kind in "fiub":
        return column.to_numpy(np.float64, na_value=np.nan)
    entries = column.to_numpy(object)
    missing = pd.isna(entries)
    if _holds_header(entries[~missing]):
        raise ValueError(
            f"Column {name!r} starts with {entries[~missing][0]!r} and goes on with "
            "numbers, so its file seems to have a title or a line of units at the top. "
            "Leave such lines out with pandas.read_csv(..., skiprows=...)."
        )
    for entry in entries[~missing]:
        if isinstance(entry, _NOT_NUMBERS):
            raise ValueError(
                f"Column {name!r} must hold numbers, but holds {entry!r}. Move dates "
                "to the index, pass ids as `groups`, and convert text to numbers "
                "(pandas.read_csv has `decimal` and `thousands` for that). To "
                "model labels, use MarkovSwitchingAR(family='categorical'), or "
                f"family={{{name!r}: 'categorical'}} beside other columns. "
                "GapStateSelector takes that as its estimator."
            )
    return np.where(missing, np.nan, entries).astype(np.float64)


def as_numbers(
    table: Array | pd.DataFrame, names: list[str], copy: bool = True
) -> Array:
    """Return a table as floats; raise if it has text, dates or infinite values."""
    kinds = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    is_numeric = all(isinstance(k, np.dtype) and k.kind in "fiub" for k in kinds)
    if table.shape[1] and not is_numeric:
        frame = pd.DataFrame(table)
        table = np.column_stack(
            [_numeric_column(frame.iloc[:, i], name) for i, name in enumerate(names)]
        )
    if not table.size:
        check_array(np.asarray(table))  # raises scikit-learn's usual error
    numbers = np.array(table, dtype=np.float64, copy=copy or None)
    if numbers.min() >= -MAX_MAGNITUDE and numbers.max() <= MAX_MAGNITUDE:
        return numbers
    if (too_large := np.abs(numbers) > MAX_MAGNITUDE).any():
        row, column = np.argwhere(too_large)[0]
        raise ValueError(
            f"Column {names[column]!r} holds {numbers[row, column]} in row {row}. "
            f"Infinite values, and any beyond {MAX_MAGNITUDE:g}, cannot be modelled. "
            "Rescale the column, or replace them with NaN to treat them as missing."
        )
    return numbers
