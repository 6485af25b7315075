"""A trend and seasons, as regressors that follow from each row's time."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd

from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Columns, Series
from skregime._core.limits import check_cells
from skregime._core.time.clock import Clock
from skregime._core.typing import Array

# A series with no index is recognised within the training series by this many first
# rows. Away from the very start, they must hold this many different values.
_OPENING_ROWS = 16
_LEAST_DISTINCT = 4
_MAX_PLACES = 10_000  # to compare, which bounds the time on a series of few values

_MIXER = np.uint32(2_654_435_761)  # of Knuth's multiplicative hash

# A period in rows, and the number of its harmonics.
Season = tuple[float, int]


def list_waves(seasons: Sequence[Season]) -> Iterator[tuple[float, int, bool]]:
    """Yield the period and harmonic of each Fourier term, and whether it is a sine."""
    taken = set()
    for period, n_harmonics in seasons:
        for k in range(1, n_harmonics + 1):
            if (frequency := round(k / period, 9)) not in taken:
                taken.add(frequency)
                yield period, k, False
                if frequency < 0.5:  # at two rows a cycle, the sine is always zero
                    yield period, k, True


def generate_waves(time: Array, seasons: Sequence[Season]) -> Iterator[Array]:
    """Yield the values of each of `list_waves`."""
    # Powers of the first harmonic are several times faster than sines and cosines.
    for period, waves in groupby(list_waves(seasons), key=lambda wave: wave[0]):
        power = first = np.exp(2j * np.pi / period * time)
        exponent = 1
        for _, k, is_sine in waves:
            while exponent < k:
                power = power * first
                exponent += 1
            yield power.imag if is_sine else power.real


def fourier_terms(time: Array, seasons: Sequence[Season]) -> Array:
    """Return a column for each of `list_waves`."""
    waves = list(generate_waves(time, seasons))
    return np.array(waves).reshape(len(waves), len(time)).T


def _checksum(rows: Array) -> Array:
    """Return a 16-bit hash of each row, which a cast to float32 does not change."""
    with np.errstate(over="ignore"):
        bits = np.nan_to_num(rows.astype(np.float32) + 0).view(np.uint32)
    weights = _MIXER * (2 * np.arange(rows.shape[1], dtype=np.uint32) + 1)
    return ((bits * weights).sum(axis=1, dtype=np.uint32) >> 16).astype(np.uint16)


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
    checksums: Array | None = None  # of the training rows, if they were one sequence
    first: float = 0.0  # the time of the first training row
    following: float = 0.0  # the time after the last training row

    @classmethod
    def of(cls, columns: Columns) -> Self | None:
        """Return the terms that some columns include, if any."""
        return None if columns.terms is None else cls.from_state(columns.terms)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Return the terms that `asdict` gave as plain values."""
        return replace(cls(**state), clock=Clock(**state["clock"]))

    def locate(self, series: Series) -> Array:
        """Return the time of each row of a series that has only the user's columns.

        Without an index, a sequence is looked for in the training series, and else is
        taken to follow it.
        """
        layout = series.layout
        if layout.times is not None and not layout.has_default_index:
            time = self.clock.place(layout.times)
            if time is not None:
                return time
            is_slice = (
                isinstance(layout.times, pd.RangeIndex) and len(layout.bounds) == 2
            )
            if is_slice and self.clock.unit is None and self.checksums is not None:
                return layout.times.to_numpy(float)  # the numbers of training rows
        starts = [
            self.find_start(rows)
            for rows in np.split(series.table, layout.bounds[1:-1])
        ]
        return np.repeat(starts, np.diff(layout.bounds)) + positions_in_sequence(
            layout.bounds
        )

    def find_start(self, rows: Array) -> float:
        """Return the time at which a sequence with no index starts."""
        if self.checksums is None:  # each training sequence started at 0
            return 0.0
        n_rows = len(self.checksums)
        wanted = _checksum(rows[: min(_OPENING_ROWS, n_rows)])
        if (self.checksums[: len(wanted)] == wanted).all():
            return self.first
        for place in np.flatnonzero(self.checksums == wanted[0])[::-1][:_MAX_PLACES]:
            found = self.checksums[place : place + len(wanted)]
            is_distinctive = len(set(found.tolist())) >= _LEAST_DISTINCT
            if is_distinctive and (found == wanted[: len(found)]).all():
                return self.following - float(n_rows - place)
        return self.following

    def make_columns(self, time: Array) -> Array:
        """Return the added columns of rows at some times."""
        return np.column_stack([time, fourier_terms(time, self.seasons)])

    def remember(self, series: Series, time: Array) -> Self:
        """Return a copy that records the times and hashes of the training rows."""
        is_single = len(series.layout.bounds) == 2
        checksums = _checksum(series.table) if is_single else None
        first, following = float(time[0]), float(time[-1] + 1)
        return replace(self, checksums=checksums, first=first, following=following)

    def attach(self, series: Series, time: Array) -> Series:
        """Return a training series with these terms."""
        terms = self.remember(series, time)
        columns = series.columns
        added = ["trend"] + [
            f"season{period:g}.{'sin' if is_sine else 'cos'}{k}"
            for period, k, is_sine in list_waves(self.seasons)
        ]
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
