"""The regular grid of times on which a forecaster's rows lie.

A `step` is a pandas frequency, or 1 for an integer index. For integers that encode
dates, such as 194901, it is a dict of their ``code`` and the ``step`` between the
dates.
"""

from typing import Any

import numpy as np
import pandas as pd

from skregime._core.limits import MAX_SKIPPED, check_limit
from skregime._core.time.clock import Clock
from skregime._core.time.continuation import describe_end
from skregime._core.time.gaps import DAY_FIRST_ADVICE, has_swapped_days_and_months
from skregime._core.time.numeric import decode, encode, find_code
from skregime._core.time.schedule import list_days, localize, wall_clock
from skregime._core.typing import Array

# Pairs of a minimum step and the usual cycle of a series with such steps.
_CYCLES = [
    (pd.Timedelta(days=6), pd.Timedelta(days=365.25)),
    (pd.Timedelta(hours=20), pd.Timedelta(days=7)),
    (pd.Timedelta(minutes=2), pd.Timedelta(days=1)),
    (pd.Timedelta(seconds=2), pd.Timedelta(hours=1)),
    (pd.Timedelta(0), pd.Timedelta(minutes=1)),
]

# Weekends and months make steps uneven, so their length is averaged over this many.
_SAMPLED_STEPS = 30

# This many steps are enough to show the schedule of business days or hours.
_CALENDAR_STEPS = 400

# A cycle must be a whole number of steps, to within this share.
_PERIOD_TOLERANCE = 0.05


def _find_date_step(index: pd.DatetimeIndex) -> Any:
    """Return the frequency of dates; daily ones may leave out some days of the week."""
    if index.freq is None and has_swapped_days_and_months(index):
        raise ValueError(f"The dates of y skip most of each year. {DAY_FIRST_ADVICE}")
    end = describe_end(index, len(index))
    days = list_days(end.get("schedule", []))
    if days and len(set(days)) == len(days):
        weekmask = np.isin(range(7), index.day_of_week)
        if not weekmask.all():
            names = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
            return pd.offsets.CustomBusinessDay(weekmask=" ".join(names[weekmask]))
    step = end["step"]
    if index.tz is not None and (hours := _count_seconds(step) / 3600) in range(2, 24):
        wall, utc = wall_clock(index), index.as_unit("us").asi8
        n_local, n_utc = (
            (np.diff(t) % (hours * 3.6e9) == 0).sum() for t in (wall, utc)
        )
        if n_local > n_utc:
            return pd.DateOffset(hours=int(hours))  # the same local times on every day
    return step


def _list_dates(first: Any, last: Any, count: Any, step: Any) -> pd.DatetimeIndex:
    """Call `pandas.date_range`, but count an offset of hours in local time."""
    zone = (first or last).tz
    if zone is None or "hours" not in getattr(step, "kwds", {}):
        return pd.date_range(first, last, count, step)
    ends = (time and time.tz_localize(None) for time in (first, last))
    wall = pd.date_range(*ends, count, pd.Timedelta(hours=step.kwds["hours"]))
    return localize(wall, zone)


def _decode(time: Any, step: Any) -> tuple[Any, Any]:
    """Return a time and a step as a date and a frequency, if they are coded."""
    if not isinstance(step, dict):
        return time, step
    date = None if time is None else decode(np.array([time]), step["code"])[0]
    return date, step["step"]


def _encode(times: pd.Index, step: Any) -> pd.Index:
    """Undo `_decode` for an index."""
    if not isinstance(step, dict):
        return times
    return pd.Index(encode(times, step["code"]), np.int64)


def find_step(index: pd.Index) -> Any:
    """Return the step of an index."""
    if isinstance(index, pd.PeriodIndex):
        return index.freq
    if isinstance(index, pd.DatetimeIndex):
        return _find_date_step(index)
    if len(index) > 1 and (code := find_code(index)):
        return {"code": code, "step": _find_date_step(decode(index.to_numpy(), code))}
    if index.dtype.kind not in "iu" or np.gcd.reduce(np.diff(index)) > 1:
        raise ValueError(
            "The index of y must hold periods, dates, or integers that rise in steps "
            "of one. Use y.reset_index(drop=True) if the rows are equally spaced."
        )
    return 1


def make_grid(
    first: Any, step: Any, *, last: Any = None, count: Any = None
) -> pd.Index:
    """Return the times from `first` to `last`, or `count` of them."""
    if isinstance(step, dict):
        start, frequency = _decode(first, step)
        end, _ = _decode(last, step)
        return _encode(pd.date_range(start, end, count, frequency), step)
    if isinstance(first, pd.Period):
        return pd.period_range(first, last, count, step)
    if isinstance(first, pd.Timestamp):
        return _list_dates(first, last, count, step)
    return pd.RangeIndex(first, first + count if last is None else last + 1)


def times_after(last: Any, step: Any, count: int) -> pd.Index:
    """Return the `count` times that follow `last`."""
    return make_grid(last, step, count=count + 1)[1:]


def list_times(origin: Any, step: Any, steps: Array) -> pd.Index:
    """Return the dates that lie some ascending numbers of steps after `origin`."""
    date, frequency = _decode(origin, step)
    n_back = max(-steps[0], 0)
    first = _list_dates(None, date, n_back + 1, frequency)[0]
    grid = _list_dates(first, None, n_back + steps[-1] + 1, frequency)
    return _encode(grid.take(n_back + steps), step)


def describe_grid_end(last: Any, step: Any) -> dict[str, Any]:
    """Return the `describe_end` of a grid whose last time is `last`."""
    end = describe_end(make_grid(*_decode(last, step), count=1), 1)
    if isinstance(step, dict):
        end |= {"code": step["code"], "dtype": "int64"}
    return end


def _count_seconds(step: Any) -> float:
    """Return the length of a step in seconds, or infinity if it may vary."""
    if isinstance(step, pd.Timedelta):
        return step.value / 1e9
    return step.nanos / 1e9 if isinstance(step, pd.offsets.Tick) else np.inf


def _check_skipped(index: pd.Index, origin: Any, step: Any) -> None:
    """Raise if times lie so far apart that a grid through them would be too large."""
    ends = min(index.min(), origin), max(index.max(), origin)
    (first, frequency), (last, _) = (_decode(time, step) for time in ends)
    if isinstance(first, pd.Timestamp):
        span = int((last.timestamp() - first.timestamp()) / _count_seconds(frequency))
    else:
        span = getattr(last - first, "n", last - first)
    if span - len(index) > MAX_SKIPPED:
        times = index.insert(0, origin).sort_values()
        row = np.diff(getattr(times, "asi8", times)).argmax()
        cure = (
            f"The longest gap is between {times[row]} and {times[row + 1]}. Correct "
            "the time that is wrong, or keep the rows on one side of the gap."
        )
        check_limit("The count of skipped steps", span - len(index), MAX_SKIPPED, cure)


def place(index: pd.Index, origin: Any, step: Any) -> tuple[pd.Index, Array]:
    """Return a grid through `origin` and some times, and where those lie on it."""
    _check_skipped(index, origin, step)
    first, last = min(index.min(), origin), max(index.max(), origin)
    grid = make_grid(first, step, last=last)
    places = grid.get_indexer(index)
    wrong = (places < 0) | index.duplicated()
    if wrong.any() or origin not in grid:
        raise ValueError(
            "Times must be distinct and lie on the series' grid of steps "
            f"{_decode(None, step)[1]!r}, but {index[np.argmax(wrong)]} does not. "
            "Resample the series."
        )
    return grid, places


def _sample_dates(time: Any, step: Any, count: int) -> pd.DatetimeIndex | None:
    """Return some dates a step apart, or None if the times are not dates."""
    time, step = _decode(time, step)
    # The length of a step hardly depends on the year, and a distant one may overflow.
    first = pd.Timestamp("2001-01-01")
    if isinstance(time, pd.Period):
        return pd.period_range(first, None, count, step).start_time
    if isinstance(time, pd.Timestamp):
        return pd.date_range(first, None, count, step)
    return None


def list_calendar_periods(time: Any, step: Any) -> list[float]:
    """Return the rows in an hour, a day, a week and a year, where they apply."""
    dates = _sample_dates(time, step, _SAMPLED_STEPS)
    if dates is None or dates[-1].year > 2016:  # the steps exceed half a year
        return []
    dates = _sample_dates(time, step, _CALENDAR_STEPS)
    return Clock.fit(dates, np.array([0, _CALENDAR_STEPS])).list_cycles()


def is_yearly(time: Any, step: Any) -> bool:
    """Tell whether dates lie a year or more apart, so that they can have no season."""
    dates = _sample_dates(time, step, 2)
    return dates is not None and (dates[1] - dates[0]).days > 360


def count_local_time(first: Any, step: Any, count: int) -> Array:
    """Return each row's time in steps of the local clock, to follow daylight saving."""
    seconds = _count_seconds(step)
    if getattr(first, "tz", None) is None or seconds == np.inf:
        return np.arange(count)
    wall = wall_clock(make_grid(first, step, count=count))
    return np.floor((wall - wall[0]) / 1e6 / seconds + 0.5).astype(np.intp).clip(0)


def find_period(time: Any, step: Any) -> int:
    """Return the rows in the usual cycle of a frequency: a year, a week or a day."""
    if (starts := _sample_dates(time, step, _SAMPLED_STEPS + 1)) is None:
        return 1
    step = _decode(time, step)[1]
    length = (starts[-1] - starts[0]) / _SAMPLED_STEPS
    cycle = next((c for min_step, c in _CYCLES if length >= min_step), _CYCLES[-1][1])
    if isinstance(step, pd.offsets.BusinessHour):
        return int(starts.normalize().value_counts().max())
    period = round(ratio := cycle / length)
    return period if abs(period - ratio) < _PERIOD_TOLERANCE * ratio else 1
