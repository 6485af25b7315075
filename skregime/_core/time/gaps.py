"""Time points that an index skips, other than nights, weekends and holidays."""

import numpy as np
import pandas as pd

from skregime._core.time import schedule as week
from skregime._core.time.numeric import are_years, decode, find_code
from skregime._core.time.reading import DATES, Reading
from skregime._core.time.schedule import DAY
from skregime._core.typing import Array

# Exchanges close for up to 11 days at the lunar new year and in Golden Week.
MAX_HOLIDAY = 11 * DAY
# Holidays take at most this share of working time, or this many days of a short series.
MAX_HOLIDAY_SHARE, MAX_HOLIDAYS = 0.12, 8
# Even a series with rows all week may skip these holidays, or the leap day.
_DAYS_OFF = "12-24", "12-25", "12-26", "01-01", "02-29"

_CONTINUOUS_ADVICE = "For uneven times, MarkovSwitchingAR has time='continuous'."

DAY_FIRST_ADVICE = (
    "They look like months written as 01/02/2018 that were read with the month first. "
    "Read them with dayfirst=True. If they are right, give the skipped days rows of "
    "NaN with asfreq."
)


def has_swapped_days_and_months(dates: pd.DatetimeIndex) -> bool:
    """Tell whether dates of several years all lie in the first 12 days of one month."""
    if not len(dates) or dates.day.max() > 12 or dates.month.nunique() > 1:
        return False
    return (
        dates.year.nunique() > 1
        and dates.day.nunique() > 1
        and len(dates) > 1.5 * dates.year.nunique()
        and not dates.hour.any()
    )


def _subtract_closures(dates: pd.DatetimeIndex, skipped: Array, within: Array) -> Array:
    """Return the counts of skipped steps that closed times do not explain."""
    wall = week.remove_drift(week.wall_clock(dates))
    spacings = np.diff(wall)
    pooled = np.sort(wall)  # short sequences show their hours only together
    slots = week.find_slots(pooled[np.append(True, np.diff(pooled) > 0)])
    if slots is None:
        if spacings[within].min() != DAY:
            return skipped
        days = pd.date_range(dates.min().date(), dates.max().date())
        off = week.wall_clock(days[days.strftime("%m-%d").isin(_DAYS_OFF)]) // DAY
        passed = np.searchsorted(off, wall[1:] // DAY)
        return skipped - (passed - np.searchsorted(off, wall[:-1] // DAY, "right"))
    missed = np.where(within, np.diff(week.count_slots(wall, slots)) - 1, 0).clip(0)
    # A night may be longer than usual: early closes, or daylight saving seen in UTC.
    missed[(spacings < DAY) & (missed < skipped)] = 0
    is_holiday = (spacings >= DAY) & (spacings <= MAX_HOLIDAY)
    allowed = MAX_HOLIDAY_SHARE * len(wall), MAX_HOLIDAYS * len(slots) / 5
    is_plausible = missed[is_holiday].sum() <= max(allowed)
    return np.where(is_holiday & is_plausible, 0, missed)


def _as_dates(reading: Reading) -> pd.Index | None:
    """Return the index as dates or years, or None if it is regular or is neither."""
    times = reading.times
    if isinstance(times, DATES):
        is_regular = not isinstance(times, pd.PeriodIndex) and times.freq is not None
        return None if is_regular else times
    if isinstance(times, pd.RangeIndex) or times.hasnans:
        return None
    if code := find_code(times):
        return decode(times.to_numpy(), code)
    # Unnamed integers may be the row numbers of a filtered table, rather than years.
    if times.name is None and times.dtype.kind in "iu" and not reading.may_be_label:
        return None
    return times if are_years(times) else None


def _find_uneven(times: pd.Index, bounds: Array) -> list[Warning]:
    """Return a warning if numbers that stand for time rise in uneven steps."""
    steps = np.delete(np.diff(times.to_numpy(float)), bounds[1:-1] - 1)
    if not len(steps) or not steps.max() >= 1.5 * steps.min() > 0:
        return []
    message = (
        f"The times of X are from {steps.min():g} to {steps.max():g} apart, but rows "
        "are taken as equally spaced. If the rows do follow each other, number them "
        f"in order. {_CONTINUOUS_ADVICE}"
    )
    return [UserWarning(message)]


def find_gaps(reading: Reading, bounds: Array, numbers_are_time: bool) -> list[Warning]:
    """Return a warning if the index skips time points or is unevenly spaced."""
    if (dates := _as_dates(reading)) is None:
        # Whole numbers are often row names, unless they are the last of several levels.
        is_time = reading.times.dtype.kind in ("iuf" if numbers_are_time else "f")
        return _find_uneven(reading.times, bounds) if is_time else []
    ticks = dates.asi8 if isinstance(dates, DATES) else dates.to_numpy(float)
    spacings = np.diff(ticks)
    within = spacings > 0
    within[bounds[1:-1] - 1] = False
    usual = spacings[within]
    if not len(usual) or usual.max() < 1.5 * usual.min():
        return []
    # Months differ in length and sensors jitter, so the step is a mean of usual ones.
    ratios = usual / np.quantile(usual, 0.5, method="lower")
    step = usual[abs(ratios - 1) < 0.25].mean()
    skipped = np.where(within, np.round(spacings / step) - 1, 0).clip(0)
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    if isinstance(dates, pd.DatetimeIndex):
        plain, skipped = skipped, _subtract_closures(dates, skipped, within) * within
        # A sequence may also have a schedule of its own.
        for i in np.unique(np.searchsorted(bounds, np.flatnonzero(skipped), "right")):
            rows = np.arange(bounds[i - 1], bounds[i])
            alone = _subtract_closures(dates[rows], plain[rows[:-1]], within[rows[:-1]])
            skipped[rows[:-1]] = np.minimum(skipped[rows[:-1]], alone)
    if not (skipped > 0).any():
        return []
    if isinstance(dates, pd.DatetimeIndex) and has_swapped_days_and_months(dates):
        message = f"The dates of X skip most of each year. {DAY_FIRST_ADVICE}"
        return [UserWarning(message)]
    times, row = reading.times, (skipped > 0).argmax()
    message = (
        f"The time index of X skips {skipped.clip(0).sum():.0f} time point(s), "
        f"first between {times[row]} and {times[row + 1]}, but rows are taken as "
        "equally spaced. Give each a row of NaN, as X.asfreq or X.reindex does, "
        "or pass `groups` to start a new sequence there. If the rows do follow "
        "each other, use X.reset_index(drop=True). " + _CONTINUOUS_ADVICE
    )
    return [UserWarning(message)]
