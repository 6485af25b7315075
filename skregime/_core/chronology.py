"""Reading a pandas index as time, and refusing one that is out of order."""

import contextlib
from typing import NoReturn

import numpy as np
import pandas as pd

from skregime._core.typing import Array

DATES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex

_SEVERAL = "If X holds several sequences, pass `groups` or use a MultiIndex."


def _parse_text(text: pd.Index) -> pd.Index:
    """Return text as dates if it has just one sensible reading, and else as it is."""
    if text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    if text.str.fullmatch(r"\d{4}[Mm]\d\d?").all():
        return pd.to_datetime(text.str.upper(), format="%YM%m").to_period("M")
    if text.str.match(r"\d{4}[-/]\d\d").all():
        offsets = text.str.extract(r":.*([+-][\d:]+)$", expand=False)
        return pd.to_datetime(text, format="ISO8601", utc=offsets.nunique() > 1)
    if not text.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d{4}").all():
        return text
    slashed = text.str.replace("[-.]", "/", regex=True)
    forms = "%m/%d/%Y", "%d/%m/%Y"
    readings = [pd.to_datetime(slashed, format=form, errors="coerce") for form in forms]
    readings = [dates for dates in readings if not dates.hasnans]
    rising = [dates for dates in readings if dates.is_monotonic_increasing]
    return text if len(rising) == 2 or not readings else (rising or readings)[0]


def as_times(index: pd.Index) -> pd.Index:
    """Return the time level of an index, with date objects and text as dates."""
    times = index.get_level_values(-1)
    if isinstance(times, pd.CategoricalIndex):
        times = pd.Index(np.asarray(times), name=times.name)
    with contextlib.suppress(ValueError, TypeError):
        if times.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(times)
        if times.inferred_type == "string":
            return _parse_text(times)
    return times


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


def _looks_like_calendar(times: pd.Index) -> bool:
    """Tell whether numbers read as years, as 202401, or as 20240131 or clock ticks."""
    if times.dtype.kind not in "iuf" or times.hasnans or not len(times):
        return False
    low, high = times.min(), times.max()
    if 1700_01 <= low <= high < 2100_00:
        return bool((times % 100).isin(range(1, 13)).all())
    return bool(1700 <= low <= high < 2100 or low >= 1700_01_01)


def _is_newest_first(text: pd.Index) -> bool:
    """Tell whether text, in whatever format, reads only as dates that fall."""
    sample = text[:: 1 + len(text) // 20]
    readings = [
        pd.to_datetime(
            sample, errors="coerce", format="mixed", utc=True, dayfirst=first
        )
        for first in (False, True)
    ]
    return any(dates.is_monotonic_decreasing for dates in readings) and not any(
        dates.is_monotonic_increasing for dates in readings
    )


def check_time_is_last(index: pd.Index | None) -> None:
    """Refuse a panel indexed by date and then by id, which would be read sideways."""
    if not isinstance(index, pd.MultiIndex):
        return
    *earlier, last = map(as_times, index.levels)
    if isinstance(last, DATES):
        return
    for level in earlier:
        # Ids can look like years, so numbers need a second sign.
        second_sign = (
            last.inferred_type == "string" or "year" in str(level.name).lower()
        )
        if isinstance(level, DATES) or (_looks_like_calendar(level) and second_sign):
            raise ValueError(
                "The last level of a MultiIndex must be time, but here an earlier "
                "one holds dates. Move it last with X.swaplevel(), or join the levels "
                "into one index of dates. If each date is a sequence, pass `groups`."
            )


def _refuse_order(earlier: object, later: object) -> NoReturn:
    raise ValueError(
        f"The time index of X is not in increasing order: {later} follows {earlier}. "
        "Sort it with X.sort_index(), after pandas.to_datetime if it is text, or drop "
        f"it if it is not time. {_SEVERAL}"
    )


def check_increasing(times: pd.Index, bounds: Array, *, numbers_too: bool) -> None:
    """Refuse dates that do not rise within each sequence.

    Plain numbers are often row names left over from sorting, so they count as time
    only if `numbers_too`, or if they look like a calendar.
    """
    if times.inferred_type == "string" and _is_newest_first(times[: bounds[1]]):
        _refuse_order(times[0], times[bounds[1] - 1])
    is_dated = isinstance(times, DATES)
    if not is_dated and not pd.api.types.is_numeric_dtype(times):
        return
    if times.hasnans:
        if is_dated or numbers_too:
            raise ValueError(
                "The time index of X has missing entries. Drop those rows."
            )
        return
    ticks = times.asi8 if is_dated else times.to_numpy()
    falls, ties = ticks[1:] < ticks[:-1], ticks[1:] == ticks[:-1]
    falls[bounds[1:-1] - 1] = ties[bounds[1:-1] - 1] = False
    is_time = is_dated or numbers_too
    if falls.any() and (is_time or _looks_like_calendar(times)):
        _refuse_order(*times[falls.argmax() :][:2])
    if ties.any() and is_time:
        raise ValueError(
            f"The time index of X has repeated entries, such as {times[1:][ties][0]}. "
            f"Drop or average the duplicates. {_SEVERAL}"
        )
