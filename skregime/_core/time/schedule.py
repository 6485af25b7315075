"""Weekly schedules, such as the opening hours of an exchange.

A slot is a time of the week at which the series has rows. Slots and `wall` times are
local times in microseconds since a Monday.
"""

from typing import Any

import numpy as np
import pandas as pd

from skregime._core.typing import Array

# In microseconds.
DAY = 86_400 * 10**6
WEEK = 7 * DAY
# The origin of `wall_clock`, a Monday.
MONDAY = np.datetime64("1969-12-29", "us")
# A time of the week is a slot if it has this share of the rows of the busiest one.
MIN_SLOT_SHARE = 0.25
# A schedule is accepted if this share of its slots have a row.
MIN_FILL = 0.6
# A weekday must be absent, or present, this many times to rule out chance.
MIN_REPEATS = 3
# Daylight saving and early closes shift the time of a daily row by at most this.
MAX_DRIFT = DAY // 4


def wall_clock(dates: pd.DatetimeIndex) -> Array:
    """Return local times as microseconds since a Monday."""
    local = dates.tz_localize(None).to_numpy("M8[us]")
    return local.view(np.int64) - MONDAY.astype(np.int64)


def localize(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Add a time zone, even to times that daylight saving skips or repeats."""
    return wall.tz_localize(zone, np.ones(len(wall), bool), nonexistent="shift_forward")


def remove_drift(wall: Array) -> Array:
    """Give daily rows the time of day of the last one, if they are all close to it."""
    drift = (wall - wall[-1] + DAY // 2) % DAY - DAY // 2
    step = np.quantile(abs(np.diff(wall)), 0.1, method="lower")
    return wall - drift if np.ptp(drift) <= MAX_DRIFT < step else wall


def count_slots(wall: Array, slots: Array) -> Array:
    """Return the number of the last slot at or before each time."""
    weeks, in_week = np.divmod(wall, WEEK)
    return weeks * len(slots) + np.searchsorted(slots, in_week, side="right") - 1


def _frequent(values: Array) -> tuple[Array, Array]:
    values, counts = np.unique(values, return_counts=True)
    is_frequent = counts >= MIN_SLOT_SHARE * counts.max()
    return values[is_frequent], counts[is_frequent]


def find_slots(wall: Array) -> Array | None:
    """Return the slots of the week, or None if no schedule explains the gaps."""
    if len(wall) < 3:
        return None
    span, step = wall[-1] - wall[0], np.quantile(np.diff(wall), 0.1, method="lower")
    if not 0 < step < 6 * DAY or span < max(DAY, step * len(wall)):
        return None
    (clock, counts), days = _frequent(wall % DAY), np.unique(wall // DAY)
    if span >= 2 * WEEK:
        slots, counts = _frequent(wall % WEEK)
    else:  # too short to compare weeks, so compare days
        slots = (DAY * np.unique(days % 7)[:, None] + clock).ravel()
    absent = np.setdiff1d(np.arange(days[0], days[-1]), days)
    absences = np.bincount(absent % 7, minlength=7)
    may_close = absences >= MIN_REPEATS
    # Weekends count as closed if one is absent, or if the series is closed at night.
    may_close[5:] |= absences[5:].all() or len(clock) * step < DAY
    unproven = np.setdiff1d(np.flatnonzero(~may_close), slots // DAY)
    slots = np.union1d(slots, (DAY * unproven[:, None] + clock).ravel())
    n_open = np.ptp(count_slots(wall[[0, -1]], slots)) + 1
    is_followed = np.median(counts) >= 2 and len(wall) >= MIN_FILL * n_open
    ever_closes = len(slots) * step < WEEK
    return slots if is_followed and ever_closes else None


def pack(slots: Array) -> list[list[int]]:
    """Return slots as the arguments of a few ranges, which are small to store."""
    steps = np.diff(slots)
    step = int(steps.min(initial=WEEK))
    runs = np.split(slots, np.flatnonzero(steps != step) + 1)
    return [[int(run[0]), int(run[-1]) + 1, step] for run in runs]


def unpack(ranges: list[list[int]]) -> Array:
    """Undo `pack`."""
    return np.concatenate([np.arange(*arguments) for arguments in ranges])


def list_days(ranges: list[list[int]]) -> list[int]:
    """Return the day of the week of each slot of a packed schedule."""
    return [slot // DAY for run in ranges for slot in range(*run)]


def next_slots(last: pd.Timestamp, ranges: list[list[int]], steps: int) -> pd.Index:
    """Return the local times that follow `last` on a packed schedule."""
    slots = unpack(ranges)
    now = count_slots(wall_clock(pd.DatetimeIndex([last])), slots)
    weeks, places = np.divmod(now + np.arange(1, steps + 1), len(slots))
    wall = (weeks * WEEK + slots[places]).astype("m8[us]")
    return pd.DatetimeIndex(MONDAY + wall).as_unit(last.unit)
