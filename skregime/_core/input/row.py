"""One row of a series, as a stream receives it."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.input.series import Columns
from skregime._core.input.table import as_table, name_labels
from skregime._core.typing import Array, Data


def _pick(values: Array, labels: Any, names: list[str]) -> Array:
    """Return labelled values in the order of the model's columns."""
    row_names = name_labels(labels)
    if row_names == names:
        return values
    if all(row_names.count(name) == 1 for name in names):
        return values[[row_names.index(name) for name in names]]
    plain = Columns.plain(len(names)).names
    if plain in (names, row_names):
        return values
    raise ValueError(f"The row needs the columns {names}, but has {row_names}.")


def _find_time(*labels: Any) -> Any:
    """Return the first of some labels of a row that is a date or a period."""
    for label in labels:
        label = label[-1] if isinstance(label, tuple) else label
        if isinstance(label, pd.Period | datetime.date) and label is not pd.NaT:
            return label if isinstance(label, pd.Period) else pd.Timestamp(label)
    return None


def _has_text(labels: list) -> bool:
    return any(isinstance(label, str) for label in labels)


def _read_fields(fields: Mapping, names: list[str]) -> Array:
    return _pick(np.fromiter(fields.values(), object, len(fields)), fields, names)


def read_row(row: Data, names: list[str]) -> tuple[Array, Any]:
    """Return a row's entries in the order of the columns, and any date of it."""
    time = None
    if type(row) is np.ndarray and not row.dtype.names:
        entries = row
    elif isinstance(row, float | np.integer):
        entries = np.array([row])
    elif isinstance(row, pd.Series):
        # It is a row of a frame, or else a slice of a univariate series.
        labels = row.index.tolist()
        time = _find_time(row.name, *labels[:1] * (len(names) == 1))
        entries = row.to_numpy()
        if len(names) > 1 or (name_labels([row.name]) != names and _has_text(labels)):
            entries = _pick(entries, labels, names)
    elif isinstance(row, Mapping):
        entries = _read_fields(row, names)
    elif hasattr(row, "_asdict"):
        fields = row._asdict()
        if "Index" not in names:  # itertuples renames invalid identifiers to _1, _2...
            time = _find_time(fields.pop("Index", None))
        if len(fields) == len(names):
            pairs = zip(fields.items(), names, strict=True)
            fields = {name if key[0] == "_" else key: x for (key, x), name in pairs}
        entries = _read_fields(fields, names)
    elif hasattr(row, "columns") or getattr(getattr(row, "dtype", None), "names", None):
        row = np.atleast_1d(row) if isinstance(row, np.void) else row
        frame = pd.DataFrame(as_table(row))
        entries = frame.to_numpy(object)
        time = _find_time(*frame.index[:1])
        entries = _pick(entries.T, frame.columns, names).T
    elif np.ma.isMaskedArray(row):
        entries = np.ma.filled(row.astype(object), np.nan)
    else:  # NumPy would turn the numbers in a mixed list into text
        entries = np.array(row, dtype=object)
    if entries.shape == (len(names),):
        return entries, time
    if entries.size != len(names) or entries.shape[:-1] not in ((), (1,)):
        raise ValueError(
            f"update takes one row, with a value for each of {names}; got the shape "
            f"{entries.shape}. Pass several rows one at a time, and for a gap a NaN in "
            "each column."
        )
    return entries.ravel(), time
