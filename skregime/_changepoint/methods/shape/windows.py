"""The windows of a series, as points that can be compared.

Random draws come from `RandomState`, whose stream no version of NumPy may change.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from skregime._changepoint.runs import bounds_of_rows, run_edges, typical_length
from skregime._core.design import Design, make_design, modelled_rows
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.typing import Array

# The widths of windows. The series must hold this many of a width, end to end.
_WIDTHS = (4, 8, 16, 32, 64, 128, 256, 512)
_MIN_WINDOWS = 12
MIN_ROWS = _MIN_WINDOWS * _WIDTHS[0]

# A window is averaged down to at most this many points a channel, or this many in all.
MAX_POINTS, _MAX_NUMBERS = 32, 64

# A gap of up to this many rows is interpolated. A longer one splits the sequence.
LONGEST_FILLED = 8

# Noise of this deviation breaks ties, or every exact repeat would match the first.
_DITHER = 0.003

# Standardised values are clipped here, so that their squares stay within float32.
_LARGEST = 1e6


class View(NamedTuple):
    """A window width, and whether windows are differenced and scaled to unit norm.

    Raw windows differ by level and amplitude. Normalised ones differ by shape alone.
    """

    width: int
    is_normalised: bool


def _fill_short_gaps(column: Array, bounds: Array) -> None:
    """Interpolate in place, but never from one sequence to the next."""
    is_missing = np.isnan(column)
    missing, known = np.flatnonzero(is_missing), np.flatnonzero(~is_missing)
    if not len(missing) or not len(known):
        return
    following = np.searchsorted(known, missing)
    before, after = np.append(-1, known)[following], np.append(known, -1)[following]
    sequence = np.searchsorted(bounds, missing, side="right")
    is_inner = (before >= bounds[sequence - 1]) & (missing < after)
    is_inner &= after < bounds[sequence]
    filled = missing[is_inner & (after - before <= LONGEST_FILLED + 1)]
    column[filled] = np.interp(filled, known, column[known])


@dataclass(frozen=True)
class Recording:
    """A standardised series with its short gaps filled, and its long ones cut out."""

    series: Series  # whose sequences are the unbroken pieces
    bounds: Array  # of the true sequences, among the rows that are left
    is_kept: Array  # for each row of the whole series; of averaged rows, the first

    @classmethod
    def read(cls, series: Series) -> Self:
        """Return the recording of a standardised series."""
        table = series.table.clip(-_LARGEST, _LARGEST)
        for column in table.T:
            _fill_short_gaps(column, series.layout.bounds)
        is_kept = ~np.isnan(table).any(axis=1)
        rows = np.flatnonzero(is_kept)
        bounds = bounds_of_rows(rows, series.layout.bounds)
        pieces = np.union1d(np.flatnonzero(np.diff(rows) > 1) + 1, bounds)
        layout = replace(series.layout, bounds=pieces, positions=None)
        kept = Series(table[rows], series.columns, layout)
        return cls(kept, bounds, is_kept)

    @property
    def n_rows(self) -> int:
        """The number of rows that are left."""
        return len(self.series.table)

    @property
    def pieces(self) -> Array:
        """Where each unbroken piece starts, and the last one ends."""
        return self.series.layout.bounds

    @cached_property
    def _offsets(self) -> Array:
        """Each row's place in its piece, so that a piece gets the same draws alone."""
        return positions_in_sequence(self.pieces)

    @cached_property
    def _sums(self) -> Array:
        values = self.series.table
        longest = np.diff(self.pieces).max()
        noise = np.random.RandomState(0).normal(0, _DITHER, (longest, values.shape[1]))
        sums = np.zeros((self.n_rows + 1, values.shape[1]))
        np.cumsum(values + noise[self._offsets], axis=0, out=sums[1:])
        return sums

    def running_mean(self, channels: tuple[int, ...], reach: int) -> Array:
        """Return the mean of the rows within `reach` of each, in the same piece."""
        rows = np.arange(self.n_rows)
        piece = np.searchsorted(self.pieces, rows, side="right")
        starts = np.maximum(rows - reach, self.pieces[piece - 1])
        stops = np.minimum(rows + reach + 1, self.pieces[piece])
        sums = np.pad(self.series.table[:, channels].cumsum(axis=0), [(1, 0), (0, 0)])
        return (sums[stops] - sums[starts]) / (stops - starts)[:, None]

    def average(self, step: int) -> Self:
        """Return the means of `step` rows. A piece's last takes any remainder."""
        lengths = np.diff(self.pieces)
        has_room = self._offsets + step <= np.repeat(lengths, lengths)
        is_first = (self._offsets % step == 0) & (has_room | (self._offsets == 0))
        firsts = np.flatnonzero(is_first)
        sizes = np.diff(firsts, append=self.n_rows)
        table = np.add.reduceat(self.series.table, firsts) / sizes[:, None]
        layout = replace(self.series.layout, bounds=firsts.searchsorted(self.pieces))
        is_kept = self.is_kept.copy()
        is_kept[self.is_kept] = is_first
        series = Series(table, self.series.columns, layout)
        return type(self)(series, firsts.searchsorted(self.bounds), is_kept)

    def list_views(self) -> list[View]:
        """Return the views whose windows are short enough for the series."""
        widest = min(self.n_rows / _MIN_WINDOWS, typical_length(self.pieces) / 2)
        widths = [width for width in _WIDTHS if width <= widest]
        return [View(*settings) for settings in product(widths, (False, True))]

    def sample(self, stride: float) -> tuple[Array, Array]:
        """Return the edges of stretches of `stride` rows, and a random row of each.

        Evenly spaced rows could match a period, and always meet the same phase.
        """
        stretch = (self._offsets / stride).astype(np.intp)
        edges = run_edges(stretch, self.pieces)
        draws = np.random.RandomState(0).random_sample(stretch.max() + 1)
        offsets = draws[stretch[edges[:-1]]] * np.diff(edges)
        return edges, edges[:-1] + offsets.astype(np.intp)

    def place_windows(self, centres: Array, width: int) -> Array:
        """Return the start of the window around each centre, or -1 if none fits."""
        piece = np.searchsorted(self.pieces, centres, side="right")
        first, last = self.pieces[piece - 1], self.pieces[piece] - width
        return np.where(first <= last, (centres - width // 2).clip(first, last), -1)

    def describe(self, starts: Array, view: View) -> Array:
        """Return the windows from `starts`, one to a row."""
        n_points = min(view.width, MAX_POINTS)
        while n_points * self._sums.shape[1] > _MAX_NUMBERS and n_points > _WIDTHS[0]:
            n_points //= 2
        step = view.width // n_points
        sums = self._sums.take(starts[:, None] + step * np.arange(n_points + 1), axis=0)
        points = np.diff(sums, n=1 + view.is_normalised, axis=1)
        points = points.reshape(len(starts), points.shape[1] * points.shape[2])
        if view.is_normalised:
            points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None] + 1e-12
        else:
            points /= step
        return points

    def make_design(self, order: int) -> Design:
        """Return a design of all kept rows, with gaps where lags are missing."""
        design = make_design(self.series, order)
        columns = np.zeros((len(design.columns), self.n_rows))
        columns[:, modelled_rows(self.pieces, order)] = design.columns
        return replace(design, columns=columns, bounds=self.bounds)
