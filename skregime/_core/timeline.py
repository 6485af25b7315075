"""What a pandas index says about time: its order, and how it continues."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.typing import Array

_DATES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex

# The spacing of a series is read from this many of its last rows.
RECENT = 200


def _parse_text(text: pd.Index) -> pd.Index:
    """Return text as dates if it has just one sensible reading, and else as it is."""
    if text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    if text.str.match(r"\d{4}[-/]\d\d").all():
        return pd.to_datetime(text, format="ISO8601")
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
    with contextlib.suppress(ValueError, TypeError):
        if times.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(times)
        if times.inferred_type == "string":
            return _parse_text(times)
    return times


def check_time_is_last(index: pd.Index) -> None:
    """Refuse a panel indexed by date and then by id, which would be read sideways."""
    dated = [
        isinstance(as_times(level), _DATES) for level in getattr(index, "levels", [])
    ]
    if any(dated) and not dated[-1] and as_times(index).dtype.kind not in "iuf":
        raise ValueError(
            "The last level of a MultiIndex must be time, but here an earlier level "
            "holds the dates. Move it last, as with X.swaplevel()."
        )


def check_increasing(times: pd.Index, bounds: Array, *, numbers_too: bool) -> None:
    """Refuse dates that do not rise within each sequence.

    Plain numbers are often row names left over from sorting, so they count as time
    only if `numbers_too`, or if they look like years.
    """
    if times.dtype.kind in "iuf" and len(times) > 1 and times.is_monotonic_decreasing:
        numbers_too |= 1000 <= times[-1] < times[0] < 3000
    if isinstance(times, _DATES):
        ticks = times.asi8
    elif numbers_too and pd.api.types.is_numeric_dtype(times):
        ticks = times.to_numpy()
    else:
        return
    if times.hasnans:
        raise ValueError("The time index of X has missing entries. Drop those rows.")
    wrong = ticks[1:] <= ticks[:-1]
    wrong[bounds[1:-1] - 1] = False
    if not wrong.any():
        return
    row = int(np.argmax(wrong))
    several = "If X holds several sequences, pass `groups` or use a MultiIndex."
    if ticks[row] == ticks[row + 1]:
        raise ValueError(
            f"The time index of X has repeated entries, such as {times[row]}. "
            f"Drop or average the duplicates. {several}"
        )
    raise ValueError(
        f"The time index of X is not in increasing order: {times[row + 1]} follows "
        f"{times[row]}. Sort it with X.sort_index(). {several}"
    )


def _commonest_step(times: pd.Index) -> Any:
    return pd.Series(times[1:] - times[:-1]).mode().iloc[0]


def _date_step(times: pd.DatetimeIndex) -> Any:
    """Return the frequency of dates, or the likeliest one if some are skipped."""
    if times.freq is not None or len(times) < 2:
        return times.freq
    if len(times) > 2 and times.inferred_freq is not None:
        return pd.tseries.frequencies.to_offset(times.inferred_freq)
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
    if step.days == 1 and times.dayofweek.max() < 5:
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


def continue_index(end: dict[str, Any], steps: int) -> pd.Index:
    """Return the index of the next `steps` rows."""
    last, step, name = end["last"], end["step"], end["name"]
    if isinstance(last, pd.Period):
        return pd.period_range(last, periods=steps * step + 1, name=name)[step::step]
    if isinstance(last, pd.Timestamp):
        return pd.date_range(last + step, periods=steps, freq=step, name=name)
    return pd.Index(last + step * np.arange(1, steps + 1), name=name)
