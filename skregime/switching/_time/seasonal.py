"""Equally spaced rows, with a trend or seasons as added regressors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.checks import as_floats
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_PERIODS, check_limit
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array
from skregime._seasonality.periods import count_harmonics, find_periods
from skregime._seasonality.terms import Terms, find_time
from skregime.switching._time.base import End, Timeline


def _read_periods(seasonal: Any, time: Array) -> list[float]:
    periods = np.unique(as_floats([] if seasonal is None else seasonal, "seasonal"))
    check_limit("The count of periods", len(periods), MAX_PERIODS, "Give fewer.")
    span = np.ptp(time) + 1
    if np.ndim(seasonal) > 1 or not ((periods >= 2) & (periods <= span)).all():
        raise ValueError(
            "seasonal must be a period in rows, or a list of them, each at least 2 "
            f"and at most the {span:.0f} rows that the series spans; got {seasonal!r}."
        )
    return [int(period) if period.is_integer() else float(period) for period in periods]


class SeasonalTimeline(Timeline):
    """The added columns are the time, counted in rows, and its Fourier terms."""

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        assert columns.terms is not None
        self._terms = Terms.from_state(columns.terms)

    @classmethod
    def list_training_series(
        cls, series: Series, arguments: Mapping[str, Any]
    ) -> list[Series]:
        trend, seasonal = arguments.get("trend", False), arguments.get("seasonal")
        clock, time = find_time(series)
        if isinstance(seasonal, str):
            periods = find_periods(series, clock, time)
        else:
            periods = _read_periods(seasonal, time)
        seasons = count_harmonics(series, time, periods)
        return [
            Terms(has_trend, seasons, clock).attach(series, time)
            if has_trend or seasons
            else series
            for has_trend in ([False, True] if trend == "auto" else [bool(trend)])
        ]

    def continue_training(self, series: Series, arguments: Mapping[str, Any]) -> Series:
        series = super().continue_training(series, arguments)
        return self._terms.attach(series, self._terms.locate(series))

    def extend(self, series: Series, time: Array | None = None) -> Series:
        terms = self._terms
        return terms.extend(series, terms.locate(series) if time is None else time)

    def fill_future(self, table: Array, end: End, steps: Any) -> End:
        time = None
        if isinstance(end["last"], pd.Timestamp):  # seasons follow the local time
            dates = continue_index(end | {"code": None}, len(table))
            time = self._terms.clock.place(dates)
        if time is None:
            time = np.arange(len(table)) + (end["time"] + 1)
        table[:, -self.columns.n_added :] = self._terms.make_columns(time)
        return end

    def fill_sample(self, table: Array) -> None:
        time = np.arange(len(table), dtype=float)
        table[:, -self.columns.n_added :] = self._terms.make_columns(time)

    def find_last_time(self, end: End) -> Any:
        return end.get("time")

    def extend_row(self, row: Array, date: Any, last: Any) -> tuple[Array, Any]:
        terms = self._terms
        time = None if date is None else terms.clock.place(pd.Index([date]))
        if time is None:
            time = np.array([terms.find_start(row[None]) if last is None else last + 1])
        return np.append(row, terms.make_columns(time)), float(time[0])

    def describe_end(self, end: End, last: Any) -> End:
        return end | {"time": self._terms.following - 1 if last is None else last}
