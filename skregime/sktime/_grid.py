"""The regular times on which a forecaster's rows lie."""

from typing import Any

import numpy as np
import pandas as pd

from skregime._core.limits import MAX_SKIPPED, check_limit
from skregime._core.time.continuation import describe_end
from skregime._core.time.schedule import list_days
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

# A cycle must be a whole number of steps, to within this share.
_MISMATCH = 0.05


def _find_date_step(index: pd.DatetimeIndex) -> Any:
    """Return the frequency of dates; daily ones may leave out some days of the week."""
    end = describe_end(index, len(index))
    days = list_days(end.get("schedule", []))
    if days and len(set(days)) == len(days):
        weekmask = np.isin(range(7), index.day_of_week)
        if not weekmask.all():
            names = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
            return pd.offsets.CustomBusinessDay(weekmask=" ".join(names[weekmask]))
    return end["step"]


def find_step(index: pd.Index) -> Any:
    """Return the frequency of an index, or 1 for integers, whose steps sktime fixes."""
    if isinstance(index, pd.PeriodIndex):
        return index.freq
    if isinstance(index, pd.DatetimeIndex):
        return _find_date_step(index)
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
    if isinstance(first, pd.Period):
        return pd.period_range(first, last, count, step)
    if isinstance(first, pd.Timestamp):
        return pd.date_range(first, last, count, step)
    return pd.RangeIndex(first, first + count if last is None else last + 1)


def times_after(last: Any, step: Any, count: int) -> pd.Index:
    """Return the `count` times that follow `last`."""
    return make_grid(last, step, count=count + 1)[1:]


def place(index: pd.Index, origin: Any, step: Any) -> tuple[pd.Index, Array]:
    """Return a grid through `origin` and some times, and where those lie on it."""
    first, last = min(index.min(), origin), max(index.max(), origin)
    if not isinstance(first, pd.Timestamp):
        span = getattr(last - first, "n", last - first)
        n_skipped = span - len(index)
        check_limit("The count of skipped steps", n_skipped, MAX_SKIPPED, "Reindex.")
    grid = make_grid(first, step, last=last)
    places = grid.get_indexer(index)
    wrong = (places < 0) | index.duplicated()
    if wrong.any() or origin not in grid:
        raise ValueError(
            f"Times must be distinct and lie on the series' grid of steps {step!r}, "
            f"but {index[np.argmax(wrong)]} does not. Resample the series."
        )
    return grid, places


def find_period(time: Any, step: Any) -> int:
    """Return the rows in the usual cycle of a frequency: a year, a week or a day."""
    if not isinstance(time, pd.Period | pd.Timestamp):
        return 1
    # The length of a step hardly depends on the year, and a distant one may overflow.
    first = pd.Timestamp("2001-01-01")
    if isinstance(time, pd.Period):
        starts = pd.period_range(first, None, _SAMPLED_STEPS + 1, step).start_time
    else:
        starts = pd.date_range(first, None, _SAMPLED_STEPS + 1, step)
    length = (starts[-1] - starts[0]) / _SAMPLED_STEPS
    cycle = next((c for min_step, c in _CYCLES if length >= min_step), _CYCLES[-1][1])
    if isinstance(step, pd.offsets.BusinessHour):
        return int(starts.normalize().value_counts().max())
    period = round(ratio := cycle / length)
    return period if abs(period - ratio) < _MISMATCH * ratio else 1
