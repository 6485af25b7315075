"""Time as a count of rows since the start of a training series."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from skregime._core.time import schedule as week
from skregime._core.time.numeric import are_years, decode, find_code
from skregime._core.time.schedule import DAY, WEEK
from skregime._core.typing import Array

_HOUR = DAY // 24
_YEAR = 365.25 * DAY


def _as_dates(times: pd.Index, code: str | None) -> pd.Index:
    """Return periods and coded dates as dates, and any other index as it is."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if code and times.dtype.kind in "iuf" and not times.hasnans:
        return decode(times.to_numpy(), code)
    return times


def _choose_unit(dates: pd.DatetimeIndex) -> tuple[str, list | None]:
    """Return what to count so that the dates are evenly spaced, and any schedule."""
    wall = np.unique(week.wall_clock(dates))
    spacings = np.diff(wall)
    typical = np.median(spacings) if len(spacings) else DAY
    is_weekly = not (spacings % WEEK).any()
    if typical > 12 * DAY and not is_weekly:
        return "month" if typical > 27 * DAY else "half-month", None
    is_daily = typical > DAY - week.MAX_DRIFT
    slots = week.find_slots(np.unique(wall // DAY * DAY) if is_daily else wall)
    if slots is not None:
        return "open day" if is_daily else "open time", week.pack(slots)
    return "time", None


@dataclass(frozen=True)
class Clock:
    """How to turn an index into time. Dates are read by the local wall clock.

    `unit` is None if the training series had no usable time index.
    """

    unit: str | None = None
    origin: float = 0.0
    step: float = 1.0  # the units between two rows
    schedule: list | None = None  # the weekly schedule, from `schedule.pack`
    code: str | None = None  # of dates that are written as numbers

    @classmethod
    def fit(cls, times: pd.Index | None, bounds: Array) -> Self:
        """Return the clock whose time 0 is the earliest of some sequences' times."""
        if times is None:
            return cls()
        code = find_code(times)
        dates = _as_dates(times, code)
        if isinstance(dates, pd.DatetimeIndex):
            unit, schedule = _choose_unit(dates)
        else:
            unit, schedule = "duration" if dates.dtype.kind == "m" else "number", None
        counts = cls(unit, schedule=schedule, code=code).place(times)
        if counts is None:
            return cls()
        steps = np.delete(np.diff(counts), bounds[1:-1] - 1)
        # The index is not time if its numbers fall, or if most of its entries repeat.
        is_falling = unit == "number" and (steps < 0).any()
        if is_falling or 2 * np.count_nonzero(steps > 0) <= len(steps):
            return cls()
        step = np.quantile(steps[steps > 0], 0.5, method="lower")
        return cls(unit, float(counts.min()), float(step), schedule, code)

    def place(self, times: pd.Index) -> Array | None:
        """Return the time of each entry, or None if the index is of another kind."""
        times = _as_dates(times, self.code)
        kind = {"number": "iuf", "duration": "m", None: ""}.get(self.unit, "M")
        if times.dtype.kind not in kind or times.hasnans:
            return None
        if self.unit == "number":
            counts = times.to_numpy(float)
        elif self.unit == "duration":
            counts = times.as_unit("us").asi8
        elif self.unit == "month":
            counts = (12 * times.year + times.month).to_numpy()
        elif self.unit == "half-month":
            halves = np.round((times.day.to_numpy() - 1) / 15)
            counts = (24 * times.year + 2 * times.month).to_numpy() + halves
        elif self.schedule is None:
            counts = week.wall_clock(times)
        else:
            counts = week.count_slots(
                week.wall_clock(times), week.unpack(self.schedule)
            )
        return (counts - self.origin) / self.step

    def list_cycles(self) -> list[float]:
        """Return the rows in an hour, a day, a week and a year, where they apply."""
        lengths: list[float] = []
        if self.unit in ("month", "half-month"):
            lengths = [12 if self.unit == "month" else 24]
        elif self.unit in ("time", "duration"):
            lengths = [_HOUR, DAY, WEEK, _YEAR]
        elif self.schedule is not None:
            days = week.list_days(self.schedule)
            lengths = [len(days) / len(set(days)), len(days), len(days) * _YEAR / WEEK]
        elif self.unit == "number" and are_years(pd.Index([self.origin])):
            lengths = [1]
        cycles = (round(length / self.step, 4) for length in lengths)
        return [cycle for cycle in cycles if cycle >= 2]
