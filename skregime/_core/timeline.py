"""How a time index continues."""

from typing import Any

import numpy as np
import pandas as pd

# The spacing of a series is read from this many of its last rows.
RECENT = 200


def _commonest_step(times: pd.Index) -> Any:
    return pd.Series(times[1:] - times[:-1]).mode().iloc[0]


def _date_step(times: pd.DatetimeIndex) -> Any:
    """Return the frequency of dates, or the likeliest one if some are skipped."""
    if times.freq is not None or len(times) < 2:
        return times.freq
    if len(times) > 2 and (inferred := pd.DatetimeIndex(times, freq="infer").freq):
        return inferred
    months, offsets = _commonest_step(12 * times.year + times.month), pd.offsets
    for anchor in (
        offsets.MonthBegin,
        offsets.MonthEnd,
        offsets.BMonthEnd,
        offsets.BMonthBegin,
    ):
        if months > 0 and all(map(anchor().is_on_offset, times)):
            return anchor(int(months))
    if months > 0 and (times.day == times.day[0]).all():
        return pd.DateOffset(months=int(months))
    step = _commonest_step(times.tz_localize(None))
    if step % pd.Timedelta(days=1) or not step.days:
        return _commonest_step(times)
    if step.days == 1 and times.day_of_week.max() < 5:
        return offsets.BDay()
    # With a time zone, count calendar days, which clock changes spare.
    return pd.DateOffset(days=step.days) if times.tz else offsets.Day(step.days)


def describe_end(recent: pd.Index | None, n_rows: int) -> dict[str, Any]:
    """Return what `continue_index` needs; positions stand in for an unclear index."""
    step = None
    if isinstance(recent, pd.PeriodIndex):
        step = (
            int(_commonest_step(recent.asi8)) // recent.freq.n if len(recent) > 1 else 1
        )
    elif isinstance(recent, pd.DatetimeIndex):
        step = _date_step(recent)
    elif isinstance(recent, pd.RangeIndex) and recent.step > 0:
        step = recent.step
    elif (
        recent is not None
        and recent.dtype.kind in "iufm"
        and len(recent) > 1
        and recent.is_monotonic_increasing
    ):
        step = _commonest_step(recent)
    if recent is None or step is None or (np.isscalar(step) and step == 0):
        return {"last": n_rows - 1, "step": 1, "name": None}
    return {"last": recent[-1], "step": step, "name": recent.name}


def _continue_dates(last: pd.Timestamp, step: Any, steps: int) -> pd.DatetimeIndex:
    is_duration = isinstance(step, pd.Timedelta | pd.offsets.Tick)
    if last.tz is None or (is_duration and not isinstance(step, pd.offsets.Day)):
        return pd.date_range(last + step, periods=steps, freq=step)
    # A calendar step may land on an hour that a clock change skips or repeats.
    wall = pd.date_range(last.tz_localize(None) + step, periods=steps, freq=step)
    return wall.tz_localize(last.tz, np.ones(steps, bool), nonexistent="shift_forward")


def continue_index(end: dict[str, Any], steps: int) -> pd.Index:
    """Return the index of the next `steps` rows."""
    last, step, name = end["last"], end["step"], end["name"]
    if isinstance(last, pd.Period):
        return pd.period_range(last, periods=steps * step + 1, name=name)[step::step]
    if isinstance(last, pd.Timestamp):
        return _continue_dates(last, step, steps).rename(name)
    return pd.Index(last + step * np.arange(1, steps + 1), name=name)
