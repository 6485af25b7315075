"""The times of the week at which a series has rows, if it rests at the others."""

import numpy as np
import pandas as pd

from skregime._kernels.typing import Array

# In microseconds.
DAY = 86_400 * 10**6
WEEK = 7 * DAY
# The origin of `wall_clock`, a Monday.
MONDAY = np.datetime64("1969-12-29", "us")
# A time of the week is open if it has this share of the rows of the busiest one.
MIN_ATTENDANCE = 0.25
# A schedule is believed if rows fill this share of it.
MIN_FILL = 0.6


def wall_clock(dates: pd.DatetimeIndex) -> Array:
    """Return local times as microseconds since a Monday."""
    local = dates.tz_localize(None).to_numpy("M8[us]")
    return local.view(np.int64) - MONDAY.astype(np.int64)


def count_slots(wall: Array, slots: Array) -> Array:
    """Return the number of the last slot at or before each time."""
    weeks, rest = np.divmod(wall, WEEK)
    return weeks * len(slots) + np.searchsorted(slots, rest, side="right") - 1


def _frequent(values: Array) -> tuple[Array, Array]:
    counts = pd.Series(values).value_counts(sort=False).sort_index()
    counts = counts[counts >= MIN_ATTENDANCE * counts.max()]
    return counts.index.to_numpy(), counts.to_numpy()


def find_slots(wall: Array) -> Array | None:
    """Return the open times of the week; None unless they explain skipped steps."""
    if len(wall) < 3:
        return None
    span, step = wall[-1] - wall[0], np.quantile(np.diff(wall), 0.1, method="lower")
    if not 0 < step < 6 * DAY or span < max(DAY, step * len(wall)):
        return None
    if span >= 2 * WEEK:
        slots, counts = _frequent(wall % WEEK)
    else:  # too short to compare weeks, so compare days and presume a usual weekend
        clock, counts = _frequent(wall % DAY)
        days = np.union1d(np.arange(5), wall % WEEK // DAY)
        slots = (DAY * days[:, None] + clock).ravel()
    n_open = np.ptp(count_slots(wall[[0, -1]], slots)) + 1
    is_kept = np.median(counts) >= 2 and len(wall) >= MIN_FILL * n_open
    ever_closes = len(slots) * step < WEEK
    return slots if is_kept and ever_closes else None


def pack(slots: Array) -> list[list[int]]:
    """Return slots as the arguments of a few ranges, which are small to store."""
    steps = np.diff(slots)
    step = int(steps.min(initial=WEEK))
    runs = np.split(slots, np.flatnonzero(steps != step) + 1)
    return [[int(run[0]), int(run[-1]) + 1, step] for run in runs]


def next_slots(last: pd.Timestamp, ranges: list[list[int]], steps: int) -> pd.Index:
    """Return the local times that follow `last` on a packed schedule."""
    slots = np.concatenate([np.arange(*arguments) for arguments in ranges])
    now = count_slots(wall_clock(pd.DatetimeIndex([last])), slots)
    weeks, places = np.divmod(now + np.arange(1, steps + 1), len(slots))
    wall = (weeks * WEEK + slots[places]).astype("m8[us]")
    return pd.DatetimeIndex(MONDAY + wall).as_unit(last.unit)
