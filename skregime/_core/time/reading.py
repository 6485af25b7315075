"""Reading a pandas index as time, whatever its type."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skregime._core.time.numeric import looks_like_calendar
from skregime._core.time.spellings import MONTHS, take_sample
from skregime._core.time.text import looks_like_time, read_text

DATES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex

# Headers and footers are at most this many rows, or this share of a long index.
MAX_STRAYS, MAX_STRAY_SHARE = 5, 0.05

_STANDARD = re.compile(r"\d{4}(?:[-/]\d\d.*|-?Q\d|[Mm]\d+)|\d\d?[-/.]\d\d?[-/.]\d{4}")
_CAPTION = re.compile(rf"\D*$|\W*(?!{'|'.join(MONTHS)}|\w+day)[a-z]{{4}}|\W*sum", re.I)
_CURE = "Convert it with pandas.to_datetime and its `format`"


@dataclass(frozen=True)
class Reading:
    """What an index says about time."""

    times: pd.Index  # dates or numbers if it was understood, and else as it was
    is_loose: bool = False  # whether it is text that may be a mere label, as "Jan 23"
    doubt: str | None = None  # why it was not understood, though it looks like time
    stray: int | None = None  # a row that is blank or has a caption among dates


def _as_numpy(times: pd.Index) -> pd.Index:
    """Return categorical, nullable, Arrow and object entries in a plain dtype."""
    if isinstance(times, pd.CategoricalIndex):
        times = pd.Index(np.asarray(times), name=times.name)
    if isinstance(times, DATES):
        return times
    if isinstance(times.dtype, pd.ArrowDtype) and times.dtype.kind in "mM":
        arrow = times.array.__arrow_array__()
        return pd.Index(arrow.to_pandas(date_as_object=False), name=times.name)
    if times.dtype.kind in "iuf" and not isinstance(times.dtype, np.dtype):
        dtype = float if times.hasnans else times.dtype.numpy_dtype
        return pd.Index(
            times.to_numpy(dtype, na_value=np.nan if times.hasnans else 0),
            name=times.name,
        )
    if times.dtype.kind in "iuf":
        return times
    kind = take_sample(times).dropna().inferred_type
    with contextlib.suppress(ValueError, TypeError):
        if kind in ("date", "datetime") and times.dropna().inferred_type == kind:
            zones = {getattr(entry, "tzinfo", None) for entry in times.dropna()}
            return pd.to_datetime(times, utc=len(set(map(str, zones))) > 1)
        if kind == "period":
            return pd.PeriodIndex(times)
    return times.infer_objects() if kind in ("integer", "floating") else times


def _read_digits(text: pd.Index) -> list[pd.Index]:
    """Return text as numbers if those are a calendar, with NaN for other entries."""
    sample = take_sample(text).dropna()
    if 2 * sum(
        bool(re.fullmatch(r"\s*(FY ?)?\d{4,}(\.\d+)?\s*", e)) for e in sample
    ) <= len(sample):
        return []
    if sample[0].lstrip().startswith("FY"):
        text = text.str.replace("FY", "")
    numbers = pd.Index(
        pd.to_numeric(text.astype(object), errors="coerce"), name=text.name
    )
    return [numbers] if looks_like_calendar(numbers.dropna()) else []


def _is_few(count: int, total: int) -> bool:
    return count <= max(min(MAX_STRAYS, total / 4), MAX_STRAY_SHARE * total)


def _read_labels(labels: pd.Index) -> Reading:
    """Read text, or objects of any kind by the way they print."""
    text = labels
    if pd.api.types.infer_dtype(labels, skipna=True) != "string":
        text = labels.astype(object).map(str, na_action="ignore").astype(object)
    readings = _read_digits(text) or read_text(text)
    if not readings:
        if not looks_like_time(text):
            return Reading(labels)
        return Reading(
            labels, doubt=f"{text.dropna()[0]!r} is in no known form. {_CURE}"
        )

    times = readings[0].rename(labels.name)
    unread = np.flatnonzero(times.isna())
    written = [row for row in unread if not pd.isna(text[row]) and text[row].strip()]
    if _is_few(len(written), len(text)):
        for row in unread:
            is_blank = pd.isna(text[row]) or not text[row].strip()
            # Blanks throughout are merged cells; blanks after the last date are not.
            is_merged = is_blank and not _is_few(
                int((unread < len(text) - 1 - times[::-1].notna().argmax()).sum()),
                len(text),
            )
            if is_merged:
                break
            if is_blank or _CAPTION.match(text[row]):
                return Reading(labels, stray=int(row))
    if len(unread):
        entry = text[(written or unread)[0]]
        return Reading(
            labels, doubt=f"{entry!r} is not a date like the others. {_CURE}"
        )
    if len(readings) > 1 and any(dates.is_monotonic_increasing for dates in readings):
        row = (readings[0] != readings[1]).argmax()
        first, second = (str(dates[row])[:10] for dates in readings[:2])
        return Reading(
            labels, doubt=f"{text[row]!r} may be {first} or {second}. {_CURE}"
        )
    # Several sequences, or a wrong order: the reading that falls least is the fairest.
    if len(readings) > 1:
        times = min(readings, key=lambda dates: (np.diff(dates.asi8) < 0).sum())
    return Reading(times.rename(labels.name), not _STANDARD.fullmatch(text[0]))


def read_times(index: pd.Index) -> Reading:
    """Read the last level of an index as time, if it is time."""
    times = _as_numpy(index.get_level_values(-1))
    if isinstance(times, DATES) or times.dtype.kind in "iuf":
        if not times.hasnans:
            return Reading(times)
        known = times.dropna()
        is_cut_short = times[: len(known)].equals(known)
        is_gappy = is_cut_short or _is_few(len(times) - len(known), len(times))
        if isinstance(times, DATES) or (is_gappy and looks_like_calendar(known)):
            return Reading(times, stray=int(times.isna().argmax()))
    elif times.dtype.kind in "OU" and len(times):
        return _read_labels(times)
    return Reading(times)


def as_times(index: pd.Index) -> pd.Index:
    """Return the last level of an index, as dates or numbers if it can be read so."""
    return read_times(index).times


def convert_like(times: pd.Index, other: pd.Index) -> pd.Index:
    """Return dates in the kind, time zone and unit of others, so that they compare."""
    if isinstance(times, pd.PeriodIndex) and isinstance(other, pd.DatetimeIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if isinstance(other, pd.PeriodIndex):
        return times.tz_localize(None).to_period(other.freq)
    if not isinstance(other, pd.DatetimeIndex):
        return times
    if times.tz is None or other.tz is None:
        times = times.tz_localize(None).tz_localize(other.tz, "NaT", "NaT")
    return (times if other.tz is None else times.tz_convert(other.tz)).as_unit(
        other.unit
    )
