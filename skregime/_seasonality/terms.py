"""A trend and seasons, as regressors that follow from each row's time."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Columns, Series
from skregime._core.limits import check_cells
from skregime._core.time.clock import Clock
from skregime._core.typing import Array

# A series with no index is recognised as the training series by this many first rows.
_OPENING_ROWS = 16

# A period in rows, and the number of its harmonics.
Season = tuple[float, int]


def list_waves(seasons: Sequence[Season]) -> Iterator[tuple[str, float, float]]:
    """Yield the name, angular frequency and phase of each Fourier term, once each."""
    taken = set()
    for period, n_harmonics in seasons:
        for k in range(1, n_harmonics + 1):
            if (frequency := round(k / period, 9)) not in taken:
                taken.add(frequency)
                yield f"season{period:g}.cos{k}", 2 * np.pi * k / period, 0.0
                if frequency < 0.5:  # at two rows a cycle, the sine is always zero
                    yield f"season{period:g}.sin{k}", 2 * np.pi * k / period, np.pi / 2


def fourier_terms(time: Array, seasons: Sequence[Season]) -> Array:
    """Return a column for each of `list_waves`."""
    waves = np.reshape([wave[1:] for wave in list_waves(seasons)], (-1, 2))
    return np.cos(time[:, None] * waves[:, 0] - waves[:, 1])


def find_time(series: Series) -> tuple[Clock, Array]:
    """Return the clock of a training series, and the time of each of its rows."""
    layout = series.layout
    is_counted = len(layout.bounds) > 2 and layout.has_default_index
    clock = Clock.fit(None if is_counted else layout.times, layout.bounds)
    time = None if layout.times is None else clock.place(layout.times)
    return clock, 1.0 * positions_in_sequence(layout.bounds) if time is None else time


@dataclass(frozen=True)
class Terms:
    """Which regressors a model adds, and how it finds the time of a row.

    They follow the user's columns in a series' table: the time, then Fourier terms.
    """

    has_trend: bool
    seasons: list[Season]
    clock: Clock
    opening: Array | None = None  # the first training rows, if there was one sequence
    following: float = 0.0  # the time after the last training row

    @classmethod
    def of(cls, columns: Columns) -> Self | None:
        """Return the terms that some columns include, if any."""
        if (state := columns.terms) is None:
            return None
        return replace(cls(**state), clock=Clock(**state["clock"]))

    def locate(self, series: Series) -> Array:
        """Return the time of each row of a series that has only the user's columns.

        Without an index, a sequence starts where the training series did if it opens
        with the same rows, and else follows it.
        """
        layout = series.layout
        if layout.times is not None and not layout.has_default_index:
            time = self.clock.place(layout.times)
            if time is not None:
                return time
        starts = [
            self.find_start(rows)
            for rows in np.split(series.table, layout.bounds[1:-1])
        ]
        return np.repeat(starts, np.diff(layout.bounds)) + positions_in_sequence(
            layout.bounds
        )

    def find_start(self, rows: Array) -> float:
        """Return the time at which a sequence with no index starts."""
        if self.opening is None:  # each training sequence started at 0
            return 0.0
        time, opening = self.opening[0, -1], self.opening[: len(rows), :-1]
        is_same = np.allclose(rows[: len(opening)], opening, 1e-6, 0, equal_nan=True)
        return float(time) if is_same else self.following

    def make_columns(self, time: Array) -> Array:
        """Return the added columns of rows at some times."""
        return np.column_stack([time, fourier_terms(time, self.seasons)])

    def attach(self, series: Series, time: Array) -> Series:
        """Return a training series with these terms, which remember where it lay."""
        bounds = series.layout.bounds
        opening = np.column_stack([series.table[:_OPENING_ROWS], time[:_OPENING_ROWS]])
        terms = replace(
            self,
            opening=opening if len(bounds) == 2 else None,
            following=float(time[-1] + 1),
        )
        columns = series.columns
        added = ["trend", *(wave[0] for wave in list_waves(self.seasons))]
        # A name must not repeat one of the user's in the summary.
        names = [f"{name} (added)" if name in columns.names else name for name in added]
        first = len(columns.names)
        regressors = range(first + (not self.has_trend), first + len(names))
        extended = replace(
            columns,
            names=columns.names + names,
            exog=[*columns.exog, *regressors],
            n_added=len(names),
            terms=asdict(terms),
        )
        return terms.extend(replace(series, columns=extended), time)

    def extend(self, series: Series, time: Array) -> Series:
        """Append the added columns to a table that has only the user's."""
        n_cells = 2 * len(time) * len(series.columns.names)
        check_cells("the seasonal terms", n_cells, "Use fewer rows or periods.")
        table = np.hstack([series.table, self.make_columns(time)])
        end: dict[str, Any] = series.layout.end | {"time": float(time[-1])}
        return replace(series, table=table, layout=replace(series.layout, end=end))
