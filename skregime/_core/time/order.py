"""Checks that a time index is in order and holds only times."""

from functools import partial
from typing import NoReturn

import pandas as pd

from skregime._core.time.numeric import find_code, looks_like_calendar
from skregime._core.time.reading import DATES, Reading, is_blank, read_times
from skregime._core.time.spellings import take_sample
from skregime._core.typing import Array

_SEVERAL = "If X holds several sequences, pass `groups` or use a MultiIndex."


def _is_newest_first(text: pd.Index) -> bool:
    """Tell whether text, in any format, can be read only as decreasing dates."""
    sample = take_sample(text).astype(str)
    read = partial(pd.to_datetime, sample, errors="coerce", format="mixed", utc=True)
    readings = [read(dayfirst=first).dropna() for first in (False, True)]
    may_fall = any(dates.is_monotonic_decreasing for dates in readings)
    return may_fall and not any(dates.is_monotonic_increasing for dates in readings)


def check_time_is_last(index: pd.Index | None) -> None:
    """Raise if a panel is indexed by date and then by id, instead of the reverse."""
    if not isinstance(index, pd.MultiIndex):
        return
    last = read_times(index.levels[-1])
    if isinstance(last.times, DATES) or last.error or last.bad_row is not None:
        return
    for reading in map(read_times, index.levels[:-1]):
        level = reading.times
        # Ids can look like years or months, so those need a second sign.
        are_ids = last.times.inferred_type == "string"
        if are_ids and len(last.times) > len(level):  # unless they are steps, as "t1"
            are_ids = last.times.str.rstrip("0123456789").nunique() > 1
        second_sign = are_ids or "year" in str(level.name).lower()
        is_dated = isinstance(level, DATES)
        if (is_dated and not reading.may_be_label) or (
            second_sign and (is_dated or looks_like_calendar(level))
        ):
            raise ValueError(
                "The last level of a MultiIndex must be time, but here an earlier "
                "one holds dates. Move it last with X.swaplevel(), or join the levels "
                "into one index of dates. If each date is a sequence, pass `groups`."
            )


def check_only_dates(reading: Reading) -> None:
    """Raise if the index has a footer or a blank row, which is not a time point."""
    if (row := reading.bad_row) is None:
        return
    entry = reading.times[row]
    if is_blank(entry):
        shown = repr(entry) if isinstance(entry, str) else entry
        raise ValueError(
            f"The time index of X has missing entries, first {shown} in row {row}. "
            "Drop those rows, as with X[X.index.notna()], or give them their dates."
        )
    raise ValueError(
        f"The time index of X holds {entry!r} in row {row}, which is not a date. Drop "
        "that row; pandas.read_csv has `skipfooter` and `skiprows` for that."
    )


def _refuse_order(earlier: object, later: object) -> NoReturn:
    raise ValueError(
        f"The time index of X is not in increasing order: {later} follows {earlier}. "
        "Sort it with X.sort_index(), after pandas.to_datetime if it is text, or drop "
        f"it if it is not time. {_SEVERAL}"
    )


def _are_clock_changes(times: pd.Index, falls: Array) -> bool:
    """Tell whether local times only step back as when daylight saving ends."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return False
    before, after = times[:-1][falls], times[1:][falls]
    is_small = (before - after < pd.Timedelta(hours=1)) & (after.hour < 4)
    return bool(is_small.all() and after.year.is_unique and len(times) > 2)


def check_increasing(
    reading: Reading, bounds: Array, *, numbers_are_time: bool
) -> list[Warning]:
    """Raise if dates do not increase within each sequence; warn of lesser problems.

    Plain numbers are often row names left over from sorting, so they count as time only
    if `numbers_are_time`, or if they look like a calendar.
    """
    times = reading.times
    if reading.error:
        if _is_newest_first(times[: bounds[1]]):
            _refuse_order(times[0], times[bounds[1] - 1])
        message = (
            f"The index of X looks like time, but {reading.error}. Convert it with "
            "pandas.to_datetime and its `format`. Until then its order and spacing "
            "are not checked, and forecasts are indexed by position."
        )
        return [UserWarning(message)]
    is_dated = isinstance(times, DATES)
    if not is_dated and not pd.api.types.is_numeric_dtype(times):
        return []
    if times.hasnans:
        if numbers_are_time:
            check_only_dates(Reading(times, bad_row=int(times.isna().argmax())))
        return []
    ticks = times.asi8 if is_dated else times.to_numpy()
    falls, ties = ticks[1:] < ticks[:-1], ticks[1:] == ticks[:-1]
    falls[bounds[1:-1] - 1] = ties[bounds[1:-1] - 1] = False
    is_time = is_dated or numbers_are_time
    if falls.any() and (is_time or looks_like_calendar(times)):
        if not (reading.may_be_label and _are_clock_changes(times, falls)):
            _refuse_order(*times[falls.argmax() :][:2])
        ties |= falls
    if not ties.any() or not (is_time or find_code(times)):
        return []
    message = (
        f"The time index of X has repeated entries, such as {times[1:][ties][0]}. "
        f"Drop or average the duplicates, or give them a time zone. {_SEVERAL}"
    )
    # A label such as "Jan 2023" or 202301 may just be coarser than the rows.
    if is_time and not reading.may_be_label:
        raise ValueError(message)
    return [UserWarning(message)]
