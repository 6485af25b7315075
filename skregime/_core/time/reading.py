"""Reading a pandas index as time, whatever its type."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skregime._core.time.numeric import (
    MIN_VALID_SHARE,
    find_bad_date,
    looks_like_calendar,
)
from skregime._core.time.spellings import MONTHS, rate_dates, read_dates, take_sample
from skregime._core.time.text import looks_like_time, read_text
from skregime._core.typing import Array

DATES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex

# Headers and footers are at most this many rows, or this share of a long index.
MAX_NON_DATES, MAX_NON_DATE_SHARE = 5, 0.05

# Formats that can only be dates.
_STANDARD = re.compile(r"\d{4}(?:[-/]\d\d.*|-?Q\d|[Mm]\d+)|\d\d?[-/.]\d\d?[-/.]\d{4}")
_DIGITS = re.compile(r"\s*(?:FY ?)?\d{4,}(?:\.\d+)?\s*")
# Such as 310121 or 1.2.10.
_BARE = re.compile(r"\d+|(?:(?:0|[1-9]\d?)[-.]){2}\d\d?")
# Text with no digit, or that opens with a word which is neither a month nor a day.
_CAPTION = re.compile(rf"\D*$|\W*(?!{'|'.join(MONTHS)}|\w+day|week)[a-z]{{4}}", re.I)


@dataclass(frozen=True)
class Reading:
    """The result of parsing an index as time."""

    times: pd.Index  # dates or numbers if it was parsed, and otherwise unchanged
    may_be_label: bool = False  # whether it may be a label of rows, like "Jan 23"
    error: str | None = None  # why it was not parsed, if it looks like time
    bad_row: int | None = None  # the first blank, header or footer among dates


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
        times = times.astype(float if times.hasnans else times.dtype.numpy_dtype)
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


def is_blank(entry: object) -> bool:
    """Tell whether an entry of an index is missing or only white space."""
    return entry is None or entry is pd.NA or entry != entry or not str(entry).strip()


def _read_digits(text: pd.Index) -> list[pd.Index]:
    """Return text as numbers if those are a calendar, with NaN for other entries."""
    sample = take_sample(text).dropna()
    if 2 * sum(bool(_DIGITS.fullmatch(entry)) for entry in sample) <= len(sample):
        return []
    if "FY" in sample[0]:
        text = text.str.replace("FY", "")
    numbers = pd.Index(pd.to_numeric(text.astype(object), errors="coerce"))
    return [numbers] if looks_like_calendar(numbers.dropna().rename(text.name)) else []


def _is_credible(text: pd.Index, dates: pd.Index) -> bool:
    """Tell whether parsed dates are plausible, if the text could be ids or versions."""
    if not all(map(_BARE.fullmatch, sample := take_sample(text).dropna())):
        return True
    known = dates.dropna()
    is_sorted = known.is_monotonic_increasing or known.is_monotonic_decreasing
    if len(known) < MIN_VALID_SHARE * len(dates):
        return False
    if not sample[0].isdigit():
        return bool(is_sorted or rate_dates(known)[1])
    # A counter reads as one date a year, and ids stop short of the end of a month.
    runs_on = known.to_period("M").nunique() > 1.5 * known.year.nunique()
    runs_on &= known.day.max() >= 28 or known.day.nunique() == 1
    return bool(runs_on and rate_dates(known)[1] and (is_sorted or len(sample[0]) > 6))


def _find_non_date(labels: pd.Index, unread: Array) -> int | None:
    """Return the first caption or blank among dates, if there are only a few."""
    # Any number of blank rows may follow the table.
    n_rows = len(labels)
    while unread[n_rows - 1] and is_blank(labels[n_rows - 1]):
        n_rows -= 1
    allowed = max(min(MAX_NON_DATES, n_rows / 4), MAX_NON_DATE_SHARE * n_rows)
    if unread[:n_rows].sum() <= allowed:
        for row in np.flatnonzero(unread):
            if is_blank(labels[row]) or _CAPTION.match(labels[row]):
                return int(row)
    return None


def _read_labels(labels: pd.Index) -> Reading:
    """Read text, or objects of any kind by the way they print."""
    text = labels
    if pd.api.types.infer_dtype(labels, skipna=True) != "string":
        text = labels.astype(object).map(str, na_action="ignore").astype(object)
    readings = _read_digits(text) or [
        dates for dates in read_text(text) if _is_credible(text, dates)
    ]
    if not readings:
        if looks_like_time(text):
            error = f"{text.dropna()[0]!r} is not in a known date format"
            return Reading(labels, error=error)
        return Reading(labels)
    if (unread := readings[0].isna()).any():
        error = f"{text[unread.argmax()]!r} is not a date like the others"
        return Reading(labels, error=error, bad_row=_find_non_date(text, unread))
    if len(readings) > 1 and readings[0].is_monotonic_increasing:
        row = (readings[0] != readings[1]).argmax()
        first, second = (str(dates[row])[:10] for dates in readings[:2])
        return Reading(labels, error=f"{text[row]!r} may be {first} or {second}")
    # With several sequences no reading is sorted, so take the one that falls least.
    times = min(readings, key=lambda times: (times[1:] < times[:-1]).sum())
    return Reading(times.rename(labels.name), not _STANDARD.fullmatch(text[0]))


def read_times(index: pd.Index) -> Reading:
    """Read the last level of an index as time, if it is time."""
    times = _as_numpy(index.get_level_values(-1))
    if times.dtype.kind in "OU" and not isinstance(times, DATES) and len(times):
        return _read_labels(times)
    if times.hasnans and isinstance(times, DATES):
        return Reading(times, bad_row=int(times.isna().argmax()))
    if times.hasnans and looks_like_calendar(times.dropna()):
        return Reading(times, bad_row=_find_non_date(times, times.isna()))
    if (row := find_bad_date(times)) is not None:
        return Reading(times, error=f"{times[row]} is not a date like the others")
    is_long = times.dtype.kind in "iu" and len(times) and 1e4 < times.max() < 1e8
    is_long = is_long and not isinstance(times, pd.RangeIndex)
    # As a number, a date such as 010121 has lost its leading zero.
    if is_long and read_dates(take_sample(times).map("{:06}".format)):
        reading = _read_labels(times.map("{:06}".format))
        if reading.error or isinstance(reading.times, DATES):
            return reading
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
    times = times if other.tz is None else times.tz_convert(other.tz)
    return times.as_unit(other.unit)
