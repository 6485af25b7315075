"""Rows at uneven times, with the interval before each as an added column."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Columns, Series
from skregime._core.time.numeric import decode, find_code
from skregime._core.time.reading import DATES, as_times
from skregime._core.typing import Array
from skregime.switching._time.base import End, Timeline

_DAY = pd.Timedelta(days=1)


def _decode(times: pd.Index, code: str | None) -> pd.Index:
    is_coded = code and times.dtype.kind in "iuf"
    return decode(times.to_numpy(), str(code)) if is_coded else times


def _measure_intervals(times: pd.Index, columns: Columns | None = None) -> Array:
    """Return the time from each entry to the next: in days for dates, else in units."""
    was_dated = columns and columns.intervals and columns.intervals["is_dated"]
    is_dated = isinstance(times, DATES)
    if not (is_dated or times.dtype.kind in "iuf") or times.hasnans:
        wrong = times[times.isna().argmax()]
        raise ValueError(
            "With time='continuous' each row needs its time, as a date or a number in "
            f"the index of X, but that holds entries such as {wrong!r}."
        )
    if was_dated is not None and was_dated != is_dated:
        kind = "dates" if was_dated else "numbers"
        raise ValueError(
            f"The model was fitted on times that are {kind}. Give it those."
        )
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if is_dated:
        return ((times[1:] - times[:-1]) / _DAY).to_numpy(float)
    numbers = times.to_numpy()
    # The differences of unsigned numbers would wrap around.
    return (
        np.diff(numbers.astype(np.int64 if numbers.dtype.kind in "iu" else float)) * 1.0
    )


def _check_positive(intervals: Array, times: pd.Index) -> None:
    """Refuse an interval that is not positive, naming the time at which it ends."""
    if len(wrong := np.flatnonzero(~((intervals > 0) & (intervals < np.inf)))):
        raise ValueError(
            f"With time='continuous' the times must rise, but {times[wrong[0]]} does "
            "not follow the one before. Sort the rows, or pass `groups` if they are "
            "several sequences."
        )


def with_interval_column(
    columns: Columns, usual: float, is_dated: bool | None
) -> Columns:
    """Return columns whose last transition feature is the interval."""
    return replace(
        columns,
        names=[*columns.names, "interval (added)"],
        transition=[*columns.transition, len(columns.names)],
        n_added=1,
        intervals={"usual": usual, "is_dated": is_dated},
    )


def _add_intervals(series: Series) -> Series:
    """Append the intervals. In training, also describe their column."""
    layout = series.layout
    columns = series.columns
    times = layout.times
    if times is None and layout.warnings:
        raise ValueError(f"time='continuous' needs the times. {layout.warnings[0]}")
    if times is None or layout.has_default_index:
        times = pd.Index(positions_in_sequence(layout.bounds))
    elif not (columns.intervals and columns.intervals["is_dated"] is False):
        times = _decode(times, find_code(times))
    intervals = np.append(np.nan, _measure_intervals(times, columns))
    is_later = positions_in_sequence(layout.bounds) > 0
    _check_positive(intervals[is_later], times[is_later])
    if columns.intervals is None:
        if not is_later.any():
            raise ValueError(
                "No sequence has two rows, so nothing shows the rates. In a MultiIndex "
                "the time must be the last level."
            )
        usual = float(np.median(intervals[is_later]))
        columns = with_interval_column(columns, usual, isinstance(times, DATES))
    assert columns.intervals is not None
    intervals[~is_later] = columns.intervals["usual"]
    table = np.column_stack([series.table, intervals])
    end = {
        "last": times[-1],
        "step": 1,
        "name": times.name,
        "code": layout.end.get("code"),
    }
    return replace(
        series, table=table, columns=columns, layout=replace(layout, end=end)
    )


def _plan_times(columns: Columns, end: End, steps: Any) -> tuple[pd.Index, Array]:
    """Return the times of a forecast, and the interval before each.

    `steps` holds those times, or is a count of usual intervals.
    """
    assert columns.intervals is not None
    last = pd.Index([end["last"]])
    if isinstance(last, pd.PeriodIndex):
        last = last.to_timestamp()
    if np.ndim(steps):
        times = pd.Index(steps)
    else:
        unit = _DAY if isinstance(last, DATES) else 1
        times = (
            last[0]
            + pd.Index(columns.intervals["usual"] * np.arange(1, steps + 1)) * unit
        )
    read = _decode(
        as_times(times) if times.dtype.kind == "O" else times, end.get("code")
    )
    if isinstance(read, pd.PeriodIndex):
        read = read.to_timestamp()
    if getattr(read, "tz", 0) is None and getattr(last, "tz", None) is not None:
        read = read.tz_localize(last.tz)
    elif getattr(read, "tz", None) and getattr(last, "tz", None):
        read = read.tz_convert(last.tz)
    if isinstance(read, DATES) != isinstance(last, DATES):
        raise ValueError(
            f"The series has reached {last[0]!r}. Give later times of that kind."
        )
    intervals = _measure_intervals(last.append(read))
    _check_positive(intervals, times)
    return (read if times.dtype.kind == "O" else times).rename(end["name"]), intervals


class ContinuousTimeline(Timeline):
    """The chain takes the interval as its last transition feature."""

    is_even = False

    @property
    def _usual_interval(self) -> float:
        assert self.columns.intervals is not None
        return float(self.columns.intervals["usual"])

    @classmethod
    def list_training_series(
        cls, series: Series, arguments: Mapping[str, Any]
    ) -> list[Series]:
        if arguments.get("trend") or arguments.get("seasonal") is not None:
            raise ValueError(
                "With time='continuous', trend and seasonal are refused, since they "
                "count rows. Pass the time, or sines and cosines of it, in "
                "exog_features."
            )
        return [_add_intervals(series)]

    def continue_training(self, series: Series, arguments: Mapping[str, Any]) -> Series:
        return self.list_training_series(series, arguments)[0]

    def extend(self, series: Series, time: Array | None = None) -> Series:
        return _add_intervals(series)

    def count_steps(self, steps: Any) -> int:
        if not np.ndim(steps) and not isinstance(steps, Integral):
            raise ValueError(
                f"steps must be a count or a list of times, as in [{steps!r}]."
            )
        return super().count_steps(len(steps) if np.ndim(steps) == 1 else steps)

    def fill_future(self, table: Array, end: End, steps: Any) -> End:
        times, table[:, -1] = _plan_times(self.columns, end, steps)
        return end | {"times": times}

    def fill_sample(self, table: Array) -> None:
        table[:, -1] = self._usual_interval

    def find_last_time(self, end: End) -> Any:
        return end["last"]

    def extend_row(self, row: Array, date: Any, last: Any) -> tuple[Array, Any]:
        if date is None:
            raise ValueError(
                "In continuous time each row needs its time. Pass it as "
                "update(row, time=...), or pass a row of a frame that has dates."
            )
        if last is None:
            return np.append(row, self._usual_interval), date
        _, interval = _plan_times(self.columns, {"last": last, "name": None}, [date])
        return np.append(row, interval), date

    def describe_end(self, end: End, last: Any) -> End:
        return {"last": 0 if last is None else last, "name": end["name"]}
