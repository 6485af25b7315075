"""Columns of labels: finding their categories, and numbering them."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.checks import check_not_all_missing
from skregime._core.limits import MAX_LABELS, check_limit
from skregime._core.typing import Array


def split_columns(table: Array | pd.DataFrame, names: list[str]) -> list[pd.Series]:
    """Return the named columns of a table; raise if an entry cannot be a label."""
    if not table.size:
        kind = "feature(s)" if len(table) else "sample(s)"
        raise ValueError(
            f"X has 0 {kind} (shape={table.shape}) while a minimum of 1 is required. "
            "Pass one row of labels per time point."
        )
    frame = pd.DataFrame(table)
    columns = [
        frame.iloc[:, i].infer_objects().rename(name) for i, name in enumerate(names)
    ]
    for column in columns:
        if column.dtype.kind == "c":
            raise ValueError(f"Complex data not supported: see column {column.name!r}.")
        if column.dtype.kind == "f" and np.isinf(column).any():
            raise ValueError(
                f"Column {column.name!r} holds an infinite value. Replace it with NaN "
                "to treat it as missing."
            )
        if column.dtype == object and not all(isinstance(v, Hashable) for v in column):
            raise TypeError(
                "Each label in this argument must be a string, a number or another "
                f"hashable value, but column {column.name!r} holds a list or the like."
            )
    return columns


def as_label_array(values: Any) -> Array:
    """Return labels as an array, in which a tuple stays one label."""
    return pd.Index(list(values), tupleize_cols=False).to_numpy(copy=True)


def find_observed(column: pd.Series, cure: str) -> Array:
    """Return a pandas categorical's categories, or else the sorted labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_label_array(column.cat.categories)
    values = column.dropna().unique()
    if len(values) > max(column.count() / 2, 5) and (
        column.dtype.kind in "mM" or (column.dtype.kind == "f" and (values % 1).any())
    ):
        raise ValueError(
            f"Column {column.name!r} looks continuous, with {len(values):,} distinct "
            f"values; {cure}"
        )
    try:
        return as_label_array(sorted(values))
    except TypeError:
        return as_label_array(sorted(values, key=lambda v: (type(v).__name__, str(v))))


def find_lookalikes(categories: list[Array], names: list[str]) -> list[Warning]:
    """Return a warning for each set of labels that differ only in case or spaces."""
    alike = defaultdict(list)
    for labels, name in zip(categories, names, strict=True):
        for label in labels.tolist():
            alike[name, str(label).strip().casefold()].append(label)
    return [
        UserWarning(
            f"Column {name!r} has the labels {labels}, which differ only in case, "
            "outer spaces or type. They are treated as different. "
            "Merge them if they mean the same."
        )
        for (name, _), labels in alike.items()
        if len(labels) > 1
    ]


def number_labels(labels: Array) -> dict[Hashable, int]:
    """Return the code of each of a column's categories."""
    known = pd.Index(labels, tupleize_cols=False).astype(object)
    return {label: code for code, label in enumerate(known)}


class UnknownLabelError(ValueError):
    """A label is not among the categories of its column."""


def encode(
    columns: list[pd.Series], categories: list, strict: bool, cure: str
) -> Array:
    """Return each label's code, or -1 if it is missing or unknown.

    If `strict`, an unknown label raises an error that ends with `cure`.
    """
    codes = np.empty((len(columns[0]), len(columns)), np.intp)
    for i, (column, labels) in enumerate(zip(columns, categories, strict=True)):
        indices, distinct = pd.factorize(column)
        positions = number_labels(labels)
        unknown = [label for label in distinct.tolist() if label not in positions]
        if strict and unknown:
            raise UnknownLabelError(
                f"Column {column.name!r} holds {unknown[0]!r}, which is not among its "
                f"categories {list(positions)}. {cure}"
            )
        lookup = [positions.get(label, -1) for label in distinct]
        codes[:, i] = np.array([*lookup, -1])[indices]
    return codes


def _select(
    table: Array | pd.DataFrame, names: list[str], positions: list[int]
) -> list[pd.Series]:
    return split_columns(
        pd.DataFrame(table).iloc[:, positions], [names[i] for i in positions]
    )


def find_labels(
    table: Array | pd.DataFrame, names: list[str], positions: list[int]
) -> dict[int, list]:
    """Return the labels of the columns at some positions."""
    labels = {}
    for position in positions:
        [column] = _select(table, names, [position])
        check_not_all_missing(column.name, column.count())
        cure = "bin it, or give it another family."
        found = find_observed(column, cure)
        if found.dtype.kind == "f" and not (found % 1).any():  # integers with a gap
            found = found.astype(np.int64)
        labels[position] = pd.Index(found, tupleize_cols=False).tolist()
        what = f"The count of labels in column {column.name!r}"
        cure = "Merge rare ones, and pass ids as `groups`."
        check_limit(what, len(labels[position]), MAX_LABELS, cure)
    return labels


def number_table(
    table: Array | pd.DataFrame,
    names: list[str],
    labels: dict[int, list],
    is_strict: bool,
) -> pd.DataFrame:
    """Return a table with the numbers of some columns' labels, and NaN in a gap."""
    cure = "Fit on a pandas categorical that lists it, or replace it by NaN."
    codes = encode(
        _select(table, names, list(labels)), list(labels.values()), is_strict, cure
    )
    frame = pd.DataFrame(table).set_axis(range(len(names)), axis=1)
    numbered = dict(zip(labels, np.where(codes < 0, np.nan, codes).T, strict=True))
    return pd.DataFrame(
        {i: numbered.get(i, column.array) for i, column in frame.items()}
    )


def restore_labels(numbers: Array, labels: dict[int, list]) -> Array:
    """Undo `number_table`, for an array that has the columns on its last axis."""
    arrays = {position: as_label_array(names) for position, names in labels.items()}
    is_numeric = all(array.dtype.kind in "iuf" for array in arrays.values())
    restored = numbers if is_numeric else numbers.astype(object)
    for position, array in arrays.items():
        restored[..., position] = array[numbers[..., position].astype(np.intp)]
    return restored
