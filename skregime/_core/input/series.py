"""The one path from a user's data to the value that the algorithms work on."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from skregime._core.checks import as_floats
from skregime._core.input.layout import Layout, read_layout
from skregime._core.limits import MAX_MAGNITUDE
from skregime._core.time.text import looks_like_time
from skregime._core.typing import Array, Data

ROLES = ("exog_features", "transition_features")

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


@dataclass(frozen=True)
class Columns:
    """The names of the columns of X, and the positions of those with each role."""

    names: list[str]
    channels: list[int]
    exog: list[int]
    transition: list[int]

    @classmethod
    def plain(cls, n_channels: int, n_exog: int = 0) -> "Columns":
        """Return unnamed channels followed by regressors."""
        positions = list(range(n_channels + n_exog))
        names = [f"x{position}" for position in positions]
        return cls(names, positions[:n_channels], positions[n_channels:], [])

    @property
    def given(self) -> list[int]:
        """The columns that the model takes as given, regressors first."""
        return list(dict.fromkeys(self.exog + self.transition))

    @property
    def channel_names(self) -> list[str]:
        """The names of the modelled channels."""
        return self.named(self.channels)

    def for_channel(self, channel: int) -> "Columns":
        """Return the roles in a model of one of the channels."""
        return Columns(self.names, [self.channels[channel]], self.exog, [])

    def named(self, positions: Sequence[int]) -> list[str]:
        """Return the names at some positions."""
        return [self.names[position] for position in positions]


def _take_columns(table: Array, positions: list[int]) -> Array:
    first, count = positions[0] if positions else 0, len(positions)
    is_run = positions == list(range(first, first + count))  # which needs no copy
    taken = table[:, first : first + count] if is_run else table[:, positions]
    taken.flags.writeable = False
    return taken


@dataclass(frozen=True)
class Series:
    """One or more sequences of numbers, with NaN for what is missing."""

    table: Array  # (n_rows, n_features), in the order of `layout`
    columns: Columns
    layout: Layout
    states: Array | None = None  # that the user knows, with -1 for the others

    @property
    def values(self) -> Array:
        """The modelled channels, read-only."""
        return _take_columns(self.table, self.columns.channels)

    @property
    def exog(self) -> Array:
        """The regressors, read-only."""
        return _take_columns(self.table, self.columns.exog)

    def last_sequence(self, n_rows: int | None = None) -> "Series":
        """Return the last sequence, or its first rows."""
        first = self.layout.bounds[-2]
        rows = slice(first, None if n_rows is None else first + n_rows)
        table, states = self.table[rows], self.states
        layout = Layout.single(len(table))
        return Series(
            table, self.columns, layout, None if states is None else states[rows]
        )


def _is_numeric_array(X: Data) -> bool:
    return type(X) is np.ndarray and X.dtype.kind in "fiub"


def as_table(X: Data, *, one_column: bool = True) -> Array | pd.DataFrame:
    """Return X as a pandas frame or an array, with a lone series as one column."""
    if isinstance(X, pd.DataFrame) or (_is_numeric_array(X) and X.ndim == 2):
        return X
    if sparse.issparse(X):
        raise TypeError("Sparse data are not supported. Pass X.toarray().")
    names = getattr(X, "column_names", getattr(X, "columns", None))
    if isinstance(X, np.ndarray):
        names = X.dtype.names
    if names is not None:
        return pd.DataFrame({name: np.asarray(X[name]) for name in names})
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float if X.dtype.kind in "fiub" else object), np.nan)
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


def has_rows(X: Data) -> bool:
    """Tell whether X is other than empty."""
    return len(as_table(X)) > 0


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
    """Refuse lines such as ``2023-01-01;10,06`` that were split at their commas."""
    if not isinstance(table, pd.DataFrame) or not len(table):
        return
    label = table.index[0]
    label = label[0] if isinstance(label, tuple) else label
    is_unsplit = isinstance(table.index, pd.RangeIndex) and table.shape[1]
    entry = table.iat[0, 0] if is_unsplit else label
    if not isinstance(entry, str) or not (found := re.search(r"[;\t](?=.)", entry)):
        return
    start, separator = entry[: found.start()], found[0]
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
    # The name of a lone series is a caption, and binds nobody.
    is_lone = isinstance(X, pd.Series)
    is_plain = isinstance(table, np.ndarray) and not hasattr(
        estimator, "feature_names_in_"
    )
    if estimator is not None and is_plain and reset:
        estimator.n_features_in_ = table.shape[1]
    # Without names, the right width is all that scikit-learn would check.
    is_checked = is_plain and table.shape[1] == getattr(
        estimator, "n_features_in_", None
    )
    if estimator is not None and not is_checked and (reset or not is_lone):
        checked = np.empty((1, 1)) if is_lone else table
        validate_data(estimator, checked, reset=reset, skip_check_array=True)
    return table, name_labels(getattr(table, "columns", range(table.shape[1])))


def _numeric_column(column: pd.Series, name: str) -> Array:
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: see column {name!r}.")
    if column.dtype.kind in "fiub":
        return column.to_numpy(np.float64, na_value=np.nan)
    entries = column.to_numpy(object)
    missing = pd.isna(entries)
    for entry in entries[~missing]:
        if isinstance(entry, _NOT_NUMBERS):
            raise ValueError(
                f"Column {name!r} must hold numbers, but holds {entry!r}. Move dates "
                "to the index, pass ids as `groups`, and convert text to numbers "
                "(pandas.read_csv has `decimal` and `thousands` for that)."
            )
    return np.where(missing, np.nan, entries).astype(np.float64)


def as_numbers(
    table: Array | pd.DataFrame, names: list[str], copy: bool = True
) -> Array:
    """Return a table as floats; refuse text, dates and infinite values."""
    kinds = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if (
        not all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in kinds)
        and table.shape[1]
    ):
        frame = pd.DataFrame(table)
        table = np.column_stack(
            [_numeric_column(frame.iloc[:, i], name) for i, name in enumerate(names)]
        )
    if not table.size:
        check_array(np.asarray(table))  # which refuses it in scikit-learn's words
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


def locate_columns(features: Any, names: list[str], argument: str) -> list[int]:
    """Return the positions of the columns that a constructor argument names."""
    if features is None:
        return []
    positions = []
    for feature in [features] if isinstance(features, str | Integral) else features:
        is_position = isinstance(feature, Integral) and not isinstance(feature, bool)
        if is_position and feature in range(-len(names), len(names)):
            positions.append(int(feature) % len(names))
        elif isinstance(feature, str | tuple) and names.count(str(feature)) == 1:
            positions.append(names.index(str(feature)))
        else:
            raise ValueError(
                f"{argument} holds {feature!r}, which is neither the name nor the "
                f"position of one column of X. The columns are {names}."
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} names a column twice. List each one once.")
    return positions


def _assign_roles(names: list[str], estimator: BaseEstimator | None) -> Columns:
    exog, transition = (
        locate_columns(getattr(estimator, argument, None), names, argument)
        for argument in ROLES
    )
    channels = [i for i in range(len(names)) if i not in exog + transition]
    if not channels:
        raise ValueError(
            f"All {len(names)} feature(s) of X are named as regressors, which leaves "
            "nothing to model. Put the series itself in X as well."
        )
    return Columns(names, channels, exog, transition)


def _check_numbered_columns(table: Array | pd.DataFrame, columns: Columns) -> None:
    """Refuse a position that is also the label of another column."""
    labels = list(getattr(table, "columns", []))
    for position in columns.given:
        if position in labels and labels[position] != position:
            raise ValueError(
                f"The regressor at position {position} is ambiguous, since another "
                f"column has the label {position}. Use X.rename(columns=str), and name "
                "the regressors."
            )


def read_series(
    X: Data,
    groups: Data = None,
    *,
    estimator: BaseEstimator | None = None,
    columns: Columns | None = None,
) -> Series:
    """Check and convert a user's data.

    `columns` are those seen in `fit`. Without them this is `fit`: the estimator's
    arguments give the roles, and it records the number and names of the features.
    """
    fitting = columns is None
    table, names = read_table(estimator, X, reset=fitting)
    if not len(table):
        raise ValueError("X has no rows (0 samples). Pass one row per time point.")
    numbers = as_numbers(table, names, copy=fitting)  # only a fit may keep it
    if columns is None:
        columns = _assign_roles(names, estimator)
        _check_numbered_columns(table, columns)
    layout = read_layout(X, groups, len(numbers), fitting=fitting)
    return Series(layout.gather(numbers), columns, layout)


def read_future(exog: Data, n_rows: int, columns: Columns) -> Array:
    """Return rows in the layout of X that hold the given regressors, and else NaN."""
    table = np.full((n_rows, len(columns.names)), np.nan)
    needed = columns.named(columns.given)
    if exog is None and not needed:
        return table
    if not needed:
        raise ValueError("exog was given, but the model has no regressors. Omit it.")
    if exog is None:
        raise ValueError(f"The model needs {n_rows} rows of {needed}. Pass `exog`.")

    if isinstance(exog, list | tuple):
        exog = as_floats(exog, "exog")
    if np.ndim(exog) not in (1, 2):
        raise ValueError(f"exog needs {n_rows} rows of {needed}, got {exog!r}.")
    given, names = read_table(None, exog, reset=True)
    has_names = names != Columns.plain(len(names)).names
    if has_names and set(needed) <= set(names):
        given, names = pd.DataFrame(given).set_axis(names, axis=1)[needed], needed
    elif has_names and columns.names != Columns.plain(len(columns.names)).names:
        raise ValueError(f"exog needs the columns {needed}, but has {names}.")
    if given.shape != (n_rows, len(needed)):
        raise ValueError(
            f"exog needs {n_rows} rows of {needed}, but its shape is {given.shape}."
        )
    numbers = as_numbers(given, names)
    if np.isnan(numbers).any():
        raise ValueError("exog has missing values. Give a value for every step.")
    table[:, columns.given] = numbers
    return table
