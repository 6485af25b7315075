"""Pandas objects as built-in values and NumPy arrays, and back again.

One version of pandas cannot always open the pickles of another. So each such object is
stored as a dict that holds its kind and the arguments that rebuild it.
"""

import contextlib
import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.typing import Array

_KIND = "__kind__"

_SCALARS = {type(None), bool, int, float, str, bytes}


def _describe_zone(zone: Any) -> Any:
    """Return the name of a time zone, or else its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name  # of zoneinfo or of pytz
    if "zoneinfo/" in (file := getattr(zone, "_filename", "")):
        return f"dateutil/{file.rpartition('zoneinfo/')[2]}"
    offset = zone.utcoffset(None)
    return zone if offset is None else int(offset.total_seconds())


def _localise(utc: Any, zone: Any) -> Any:
    if isinstance(zone, int):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)


def _describe_offset(offset: Any) -> tuple:
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        options["holidays"] = calendar.holidays
        if (np.busdaycalendar(offset.weekmask).weekmask != calendar.weekmask).any():
            options["weekmask"] = calendar.weekmask.tolist()
    return "offset", type(offset).__name__, offset.n, offset.normalize, options


def _make_offset(name: str, n: int, normalize: bool, options: dict) -> Any:
    if "holidays" in options:
        options = options | {"holidays": list(options["holidays"])}
    return getattr(pd.offsets, name)(n, normalize, **options)


def _describe_index(index: pd.Index) -> tuple:
    if isinstance(index, pd.MultiIndex):
        return "levels", list(index.levels), list(index.codes), list(index.names)
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.PeriodIndex):
        return "periods", index.asi8, index.freq, index.name
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = _describe_zone(getattr(index, "tz", None))
        return "times", index.values, zone, index.freq, index.name
    if isinstance(index, pd.CategoricalIndex):
        return "categorical", index.codes, index.categories, index.ordered, index.name
    if isinstance(index.dtype, np.dtype):
        return "index", index.to_numpy(), None, index.name
    return "index", index.to_numpy(object), str(index.dtype), index.name


def _make_times(utc: Array, zone: Any, freq: Any, name: Any) -> pd.Index:
    times = _localise(pd.Index(utc, name=name), zone)
    with contextlib.suppress(ValueError):  # versions differ on days with clock changes
        times = type(times)(times, freq=freq)
    return times


def _make_index(values: Array, dtype: str | None, name: Any) -> pd.Index:
    if dtype in (None, "str") and pd.api.types.infer_dtype(values) == "string":
        return pd.Index(values, name=name)  # in this version's own type for text
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    with contextlib.suppress(ImportError, TypeError, ValueError):  # as without pyarrow
        index = index if dtype is None else index.astype(dtype)
    return index


def _as_index(values: Any) -> pd.Index:
    dtype = np.float32 if values.dtype == np.float16 else values.dtype
    return pd.Index(values, dtype, tupleize_cols=False)


def _make_frame(values: list[pd.Index], index: pd.Index, names: pd.Index) -> Any:
    columns = [pd.Series(column, dtype=column.dtype, copy=True) for column in values]
    frame = pd.DataFrame(dict(enumerate(columns)), range(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


def _make_objects(entries: list, shape: tuple[int, ...]) -> Array:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _describe(value: Any) -> tuple | None:
    """Return the kind of a value and its parts, or None if it can stay as it is."""
    match value:
        case _ if value is pd.NA or value is pd.NaT:
            return "missing", "NA" if value is pd.NA else "NaT"
        case pd.Timestamp():
            return "timestamp", value.asm8, _describe_zone(value.tz)
        case pd.Timedelta():
            return "timedelta", value.asm8
        case pd.Period():
            return "period", value.ordinal, value.freq
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.offsets.BaseOffset() if hasattr(pd.offsets, type(value).__name__):
            return _describe_offset(value)
        case datetime.datetime():
            return "datetime", pd.Timestamp(value)
        case datetime.date():
            return "date", value.isoformat()
        case datetime.time() if value.tzinfo is None:
            return "time", value.isoformat()
        case datetime.timedelta():
            return "duration", value.days, value.seconds, value.microseconds
        case pd.Index():
            return _describe_index(value)
        case pd.api.extensions.ExtensionArray():
            return "array", _as_index(value)
        case pd.Series():
            return "series", _as_index(value), value.index, value.name
        case pd.DataFrame():
            columns = [_as_index(column) for _, column in value.items()]
            return "frame", columns, value.index, value.columns
        case np.ndarray() if value.dtype == object:
            if not set(map(type, value.flat)) <= _SCALARS:
                return "objects", value.ravel().tolist(), value.shape
        case dict() if not all(type(key) is str and key != _KIND for key in value):
            return "dict", list(value.items())
    return None


_MAKERS: dict[str, Callable[..., Any]] = {
    "missing": lambda name: getattr(pd, name),
    "timestamp": lambda utc, zone: _localise(pd.Timestamp(utc), zone),
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "offset": _make_offset,
    "datetime": lambda timestamp: timestamp.to_pydatetime(),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "duration": datetime.timedelta,
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=name
    ),
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(
        ordinals, freq=freq, name=name
    ),
    "times": _make_times,
    "categorical": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "index": _make_index,
    "array": lambda values: values.array,
    "series": lambda values, index, name: pd.Series(
        values.array, index, values.dtype, copy=True
    ).rename(name),
    "frame": _make_frame,
    "objects": _make_objects,
    "dict": dict,
}


def to_plain(value: Any) -> Any:
    """Return a value with every pandas object inside it replaced by its parts."""
    if type(value) in _SCALARS:
        return value
    if (description := _describe(value)) is not None:
        return {_KIND: description[0], "parts": to_plain(description[1:])}
    if type(value) is dict:
        return {key: to_plain(item) for key, item in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(value: Any) -> Any:
    """Undo `to_plain`."""
    if type(value) is dict:
        if _KIND in value:
            return _MAKERS[value[_KIND]](*from_plain(value["parts"]))
        return {key: from_plain(item) for key, item in value.items()}
    return (
        type(value)(map(from_plain, value)) if type(value) in (list, tuple) else value
    )
