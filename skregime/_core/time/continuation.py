"""How a time index continues into a forecast."""

from typing import Any

import numpy as np
import pandas as pd

from skregime._core.time import schedule as week
from skregime._core.time.numeric import decode, encode, find_code

# The spacing of a series is read from this many of its last rows.
RECENT = 200
# Its opening hours need whole weeks, and are read from at most this many rows.
SCHEDULE_WEEKS, MAX_SCHEDULE_ROWS = 8, 100_000


def _commonest_step(times: pd.Index) -> Any:
    return pd.Series(times[1:] - times[:-1]).mode().iloc[0]


def _nearly_anchored_step(times: pd.DatetimeIndex, days: int, months: int) -> Any:
    """Return a step of half months, or of business months despite holidays."""
    offsets = pd.offsets
    if len(times) < 6 or days < 13:  # a few dates may lie there by chance
        return None
    for half in offsets.SemiMonthBegin(), offsets.SemiMonthEnd():
        if days < 18 and all(map(half.is_on_offset, times)):
            return half
    if months > 0 and times.day_of_week.max() < 5 and times.day_of_week.nunique() > 1:
        if times.day.max() <= 5:
            return offsets.BMonthBegin(months)
        if (times.days_in_month - times.day).max() < 5:
            return offsets.BMonthEnd(months)
    return None


def _date_step(times: pd.DatetimeIndex) -> Any:
    """Return the frequency of dates, or the likeliest one if some are skipped."""
    if times.freq is not None or len(times) < 2:
        return times.freq
    if len(times) > 2 and (inferred := pd.DatetimeIndex(times, freq="infer").freq):
        return inferred
    months, offsets = _commonest_step(12 * times.year + times.month), pd.offsets
    calendar = offsets.MonthBegin, offsets.MonthEnd
    business = offsets.BMonthEnd, offsets.BMonthBegin
    for anchor in calendar + business:
        if months > 0 and all(map(anchor().is_on_offset, times)):
            return anchor(int(months))
    if months > 0 and (times.day == times.day[0]).all():
        return pd.DateOffset(months=int(months))
    step = _commonest_step(times.tz_localize(None))
    if (anchored := _nearly_anchored_step(times, step.days, int(months))) is not None:
        return anchored
    if step % pd.Timedelta(days=1) or not step.days:
        return _commonest_step(times)
    if step.days == 1 and times.day_of_week.max() < 5:
        return offsets.BDay()
    # With a time zone, count calendar days, which daylight saving does not affect.
    return pd.DateOffset(days=step.days) if times.tz else offsets.Day(step.days)


def _find_step(recent: pd.Index) -> Any:
    if isinstance(recent, pd.PeriodIndex):
        if len(recent) < 2:
            return 1
        return int(_commonest_step(recent.asi8)) // recent.freq.n
    if isinstance(recent, pd.DatetimeIndex):
        return _date_step(recent)
    if isinstance(recent, pd.RangeIndex) and recent.step > 0:
        return recent.step
    is_rising = recent.dtype.kind in "iufm" and recent.is_monotonic_increasing
    return _commonest_step(recent) if is_rising and len(recent) > 1 else None


def _find_schedule(times: pd.Index) -> list[list[int]] | None:
    """Return the packed weekly schedule, if the dates skip nights or some weekdays."""
    if isinstance(times, pd.DatetimeIndex) and times.freq is not None:
        return None
    times = times[-MAX_SCHEDULE_ROWS:]
    steps = np.diff(times.asi8)
    if not len(steps) or steps.min() == steps.max():
        return None
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    start = times.searchsorted(times[-1] - pd.Timedelta(weeks=SCHEDULE_WEEKS))
    start = min(start, max(len(times) - RECENT, 0))
    wall = week.remove_drift(week.wall_clock(times[start:]))
    if (slots := week.find_slots(wall)) is None:
        return None
    # A time that occurs in each of the last weeks is a slot, however rare before.
    lately = wall[wall > wall[-1] - week.MIN_REPEATS * week.WEEK]
    kept, counts = np.unique(lately % week.WEEK, return_counts=True)
    return week.pack(np.union1d(slots, kept[counts >= week.MIN_REPEATS]))


def describe_end(times: pd.Index | None, n_rows: int) -> dict[str, Any]:
    """Return what `continue_index` needs; positions stand in for an unclear index.

    Beside the `last` entry, the `step` and the `name`, there may be a `schedule`, which
    overrides the step, and a `code` and `dtype` for dates that are written as numbers.
    """
    positions = {"last": n_rows - 1, "step": 1, "name": None}
    if times is None:
        return positions
    end: dict[str, Any] = {"name": times.name}
    if code := find_code(times):
        dtype = "float64" if times.dtype.kind == "f" else "int64"
        end |= {"code": code, "dtype": dtype}
        times = decode(times.to_numpy()[-MAX_SCHEDULE_ROWS:], code)
    recent = times[-RECENT:]
    if isinstance(times, pd.DatetimeIndex) and (np.diff(recent.asi8) <= 0).any():
        # Dates may repeat for an hour when daylight saving ends. If most do, they are
        # coarser than the rows, and the step is unknown.
        if 2 * recent.nunique() <= len(recent) + 1:
            return positions
        times = times.unique().sort_values()
        recent = times[-RECENT:]
    step = _find_step(recent)
    if step is None or (np.isscalar(step) and step == 0):
        return positions
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        schedule = _find_schedule(times)
        # Business days need none, and without one the forecast's index has a `freq`.
        is_business = step == pd.offsets.BDay()
        if schedule and not (is_business and week.list_days(schedule) == [*range(5)]):
            end["schedule"] = schedule
    is_month_end = isinstance(step, pd.offsets.BMonthEnd)  # perhaps before a holiday
    last = step.rollforward(recent[-1]) if is_month_end else recent[-1]
    return {"last": last, "step": step} | end


def _continue_dates(last: pd.Timestamp, end: dict[str, Any], steps: int) -> pd.Index:
    step = end["step"]
    is_duration = isinstance(step, pd.Timedelta | pd.offsets.Tick)
    if schedule := end.get("schedule"):
        wall = week.next_slots(last, schedule, steps)
    elif last.tz is None or (is_duration and not isinstance(step, pd.offsets.Day)):
        return pd.date_range(last + step, periods=steps, freq=step)
    else:
        wall = pd.date_range(last.tz_localize(None) + step, periods=steps, freq=step)
    return week.localize(wall, last.tz)


def continue_index(end: dict[str, Any], steps: int) -> pd.Index:
    """Return the index of the next `steps` rows."""
    if "times" in end:  # the user gave the times of the forecast
        return end["times"]
    last, step, name = end["last"], end["step"], end["name"]
    if isinstance(last, pd.Period):
        if end.get("schedule"):
            dates = _continue_dates(last.start_time, end, steps)
            return dates.to_period(last.freq).rename(name)
        return pd.period_range(last, periods=steps * step + 1, name=name)[step::step]
    if isinstance(last, pd.Timestamp):
        dates = _continue_dates(last, end, steps)
        if code := end.get("code"):
            return pd.Index(encode(dates, code), end["dtype"], name=name)
        return dates.rename(name)
    return pd.Index(last + step * np.arange(1, steps + 1), name=name)


def move_end(end: dict[str, Any], steps: int) -> dict[str, Any]:
    """Return the `describe_end` of an index that is `steps` rows longer."""
    if not isinstance(end["last"], pd.Period | pd.Timestamp):
        return end | {"last": end["last"] + steps * end["step"]}
    for done in range(0, steps, MAX_SCHEDULE_ROWS):
        count = min(steps - done, MAX_SCHEDULE_ROWS)
        end = end | {"last": continue_index(end | {"code": None}, count)[-1]}
    return end
