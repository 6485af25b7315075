"""Time points that an index skips, other than nights, weekends and holidays."""

import numpy as np
import pandas as pd

from skregime._core.time.numeric import are_years, decode, find_code
from skregime._core.time.reading import DATES
from skregime._core.time.schedule import DAY, count_slots, find_slots, wall_clock
from skregime._kernels.typing import Array

# Exchanges close for up to 11 days at the lunar new year and in Golden Week.
MAX_HOLIDAY = 11 * DAY
# Holidays take at most this share of working time, or this many days of a short series.
MAX_HOLIDAY_SHARE, MAX_HOLIDAYS = 0.12, 8
# Even what opens all week may close on these days, and some calendars have no leap day.
_DAYS_OFF = "12-24", "12-25", "12-26", "01-01", "02-29"


def _forgive_closures(dates: pd.DatetimeIndex, skipped: Array, within: Array) -> Array:
    """Return the counts of skipped steps that closed times do not explain."""
    wall = wall_clock(dates)
    pauses = np.diff(wall)
    pooled = np.sort(wall)  # all sequences are taken to keep the same hours
    slots = find_slots(pooled[np.append(True, np.diff(pooled) > 0)])
    if slots is None:
        if pauses[within].min() != DAY:
            return skipped
        days = pd.date_range(dates.min().date(), dates.max().date())
        off = wall_clock(days[days.strftime("%m-%d").isin(_DAYS_OFF)]) // DAY
        passed = np.searchsorted(off, wall[1:] // DAY)
        return skipped - (passed - np.searchsorted(off, wall[:-1] // DAY, "right"))
    missed = np.where(within, np.diff(count_slots(wall, slots)) - 1, 0).clip(0)
    # A night may be longer than usual: early closes, or summer time seen from UTC.
    missed[(pauses < DAY) & (missed < skipped)] = 0
    is_holiday = (pauses >= DAY) & (pauses <= MAX_HOLIDAY)
    allowed = MAX_HOLIDAY_SHARE * len(wall), MAX_HOLIDAYS * len(slots) / 5
    is_plausible = missed[is_holiday].sum() <= max(allowed)
    return np.where(is_holiday & is_plausible, 0, missed)


def _as_dates(times: pd.Index) -> pd.Index | None:
    """Return dates, or years, or None for an index that has no gaps to speak of."""
    if isinstance(times, DATES):
        is_regular = not isinstance(times, pd.PeriodIndex) and times.freq is not None
        return None if is_regular else times
    if isinstance(times, pd.RangeIndex) or times.hasnans:
        return None
    if code := find_code(times):
        return decode(times.to_numpy(), code)
    return times if are_years(times) else None


def find_gaps(times: pd.Index, bounds: Array) -> list[Warning]:
    """Return a warning if rows that will be taken as neighbours are not."""
    if (dates := _as_dates(times)) is None:
        return []
    pauses = np.diff(dates.asi8 if isinstance(dates, DATES) else dates.to_numpy(float))
    within = pauses > 0
    within[bounds[1:-1] - 1] = False
    usual = pauses[within]
    if not len(usual) or usual.max() < 1.5 * usual.min():
        return []
    # Months differ in length and sensors jitter, so the step is a mean of usual ones.
    ratios = usual / np.quantile(usual, 0.5, method="lower")
    step = usual[abs(ratios - 1) < 0.25].mean()
    skipped = np.where(within, np.round(pauses / step) - 1, 0).clip(0)
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    if isinstance(dates, pd.DatetimeIndex):
        skipped = _forgive_closures(dates, skipped, within) * within
    if not (skipped > 0).any():
        return []
    row = (skipped > 0).argmax()
    return [
        UserWarning(
            f"The time index of X skips {skipped.clip(0).sum():.0f} time point(s), "
            f"first between {times[row]} and {times[row + 1]}, but rows are taken as "
            "equally spaced. Give each a row of NaN, as X.asfreq or X.reindex does, "
            "or pass `groups` to start a new sequence there. If the rows do follow "
            "each other, use X.reset_index(drop=True)."
        )
    ]
