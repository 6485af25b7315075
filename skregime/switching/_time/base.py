"""The interface of a timeline, whose defaults suit a model that ignores the time."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from skregime._core.checks import check_count
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array

# How the index of a series continues, as in `Layout.end`.
End = dict[str, Any]


class Timeline:
    """It appends to the user's columns those that a model derives from the time."""

    is_even: ClassVar[bool] = True  # whether the rows are equally spaced

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    # Whole series

    @classmethod
    def list_training_series(
        cls, series: Series, arguments: Mapping[str, Any]
    ) -> list[Series]:
        """Return the series with each set of added columns that a fit should try."""
        return [series]

    def continue_training(self, series: Series, arguments: Mapping[str, Any]) -> Series:
        """Return the series of a warm start, or refuse arguments that have changed."""
        trend, seasonal = arguments.get("trend", False), arguments.get("seasonal")
        keeps_trend = trend == "auto" or bool(trend) == self.columns.has_trend
        keeps_periods = isinstance(seasonal, str) or self.columns.periods == sorted(
            np.ravel([] if seasonal is None else seasonal).tolist()
        )
        if not (keeps_trend and keeps_periods):
            raise ValueError(
                "warm_start=True needs the trend and the seasonal periods of the last "
                "fit. To change them, set warm_start=False."
            )
        return series

    def extend(self, series: Series, time: Array | None = None) -> Series:
        """Append the added columns to a later series, at given times or at its own."""
        return series

    # Forecasts and samples

    def count_steps(self, steps: Any) -> int:
        """Return how many rows the argument `steps` asks for."""
        return check_count(steps, "steps")

    def fill_future(self, table: Array, end: End, steps: Any) -> End:
        """Write the added columns of the rows after `end`; return how to index them."""
        return end

    def fill_sample(self, table: Array) -> None:
        """Write the added columns of a simulated series."""

    # Streams, which remember the time of their last row, or None if they have none

    def find_last_time(self, end: End) -> Any:
        """Return the time of the last row of a series."""
        return None

    def extend_row(self, row: Array, date: Any, last: Any) -> tuple[Array, Any]:
        """Return a row with its added columns, and its time."""
        return row, None

    def describe_end(self, end: End, last: Any) -> End:
        """Return the end from which a stream's forecast starts."""
        return end
