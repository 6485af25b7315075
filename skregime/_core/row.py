"""One row of a series, as a stream receives it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.input import Columns, name_labels
from skregime._core.typing import Array, Data

Time = pd.Timestamp | pd.Period


def _pick(values: Array, labels: Any, names: list[str]) -> Array:
    """Return labelled values in the order of the model's columns."""
    given = name_labels(labels)
    if given == names or len(given) == len(names) == 1:
        return values
    if all(given.count(name) == 1 for name in names):
        return values[[given.index(name) for name in names]]
    plain = Columns.plain(len(names)).names
    if plain in (names, given):
        return values
    raise ValueError(f"The row needs the columns {names}, but has {given}.")


def read_row(row: Data, names: list[str]) -> tuple[Array, Any]:
    """Return a row's entries in the order of the columns, and any date of it."""
    time = None
    if type(row) is np.ndarray:
        entries = row
    elif isinstance(row, float):
        entries = np.array([row])
    elif isinstance(row, pd.Series):
        # It is a row of a frame, or else a slice of a lone series.
        times = row.name, *row.index[:1].tolist() * (len(names) == 1)
        time = next((own for own in times if isinstance(own, Time)), None)
        entries = _pick(row.to_numpy(), row.index.tolist(), names)
    elif isinstance(row, pd.DataFrame) and len(row) == 1:
        time = row.index[0] if isinstance(row.index[0], Time) else None
        entries = _pick(row.to_numpy(object)[0], row.columns, names)
    elif isinstance(row, Mapping) or hasattr(row, "_asdict"):
        named = row if isinstance(row, Mapping) else row._asdict()
        time = named.get("Index") if isinstance(named.get("Index"), Time) else None
        named = {
            name: own for name, own in named.items() if own is not time or own is None
        }
        entries = _pick(np.fromiter(named.values(), object, len(named)), named, names)
    elif np.ma.isMaskedArray(row):
        entries = np.ma.filled(row.astype(object), np.nan)
    else:  # NumPy would turn the numbers in a mixed list into text
        entries = np.array(row, dtype=object)
    if entries.shape == (len(names),):
        return entries, time
    if entries.size != len(names) or entries.shape[:-1] not in ((), (1,)):
        raise ValueError(
            f"update takes one row, with a value for each of {names}; got the shape "
            f"{entries.shape}. Pass several rows one at a time, and NaN for a gap."
        )
    return entries.ravel(), time
