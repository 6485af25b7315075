"""Detect the seasonal periods of a series, from its index and from its values.

A season is a pattern with a fixed phase. It is tested in a regression that also has a
trend and lags. The lags account for a stochastic cycle, whose phase drifts, and for
slow switches of level, so that neither is mistaken for a season.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.scaling import find_gross
from skregime._core.time.clock import Clock
from skregime._core.typing import Array
from skregime._seasonality.terms import Season, fourier_terms, list_waves

# These bound the work: the search looks at the last rows of the first channels.
MAX_ROWS = 20_000
_MAX_CHANNELS = 8
_MAX_LAGS = 8
_MAX_SEASONS = 3

# A short period gets all its harmonics, so any pattern fits. Else AIC picks them.
_ALL_HARMONICS = 6
_MAX_HARMONICS = 24

# The series must span two cycles of a calendar period, and four of any other.
_MIN_CALENDAR_CYCLES = 2
_MIN_CYCLES = 4

# The periodogram's highest peaks are tried, each also as a harmonic of a longer period.
_N_PEAKS = 3
_MAX_MULTIPLE = 4
_BACKGROUND_BINS = 31
_PADDING = 4

# A pattern of a few constant levels, over a period at least this long, is treated as
# regime switching rather than as a season.
_MIN_SWITCH_PERIOD = 20
_MAX_LEVELS = 6


def _drop_outliers(values: Array) -> Array:
    """Replace a channel's gross outliers by NaN, if too few to be seasonal."""
    if 0 < len(gross := find_gross(values)) < _MIN_CYCLES:
        values = values.copy()
        values[gross] = np.nan
    return values


class _Regression:
    """Each channel of a series, regressed on a trend, its own lags and some seasons."""

    def __init__(self, series: Series, time: Array) -> None:
        values = series.values[-MAX_ROWS:, :_MAX_CHANNELS]
        values = np.transpose([_drop_outliers(column) for column in values.T])
        values = values[:, np.fmax.reduce(values) > np.fmin.reduce(values)]
        values = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
        # A few spikes should neither make a season nor hide one.
        low, high = np.nanquantile(values, [0.01, 0.99], axis=0).reshape(2, -1)
        self.values = values.clip(2 * low - high, 2 * high - low)
        self.time = time[-MAX_ROWS:]
        self.positions = positions_in_sequence(series.layout.bounds)[-len(values) :]
        # If only every second row is seen, say, those rows are the series.
        seen = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        self.stride = int(np.gcd.reduce(np.diff(seen), initial=0)) or 1
        if self.stride > 1:
            kept = slice(seen[0], None, self.stride)
            values = self.values = self.values[kept]
            self.time = self.time[kept]
            self.positions = self.positions[kept] // self.stride
        self.line = np.vander(
            (self.time - self.time.mean()) / (self.time.std() or 1), 2
        )
        self.is_seen = ~np.isnan(self.values).any(axis=1)

        # Take as many lags as leave half of the rows, and ten rows for each lag.
        self.rows = self.is_seen
        self.n_lags = 0
        while self.n_lags < _MAX_LAGS:
            lag = self.n_lags + 1
            has_lag = np.minimum(self.positions, np.arange(len(values))) >= lag
            rows = self.rows & has_lag & np.roll(self.is_seen, lag)
            if rows.sum() < max(self.is_seen.sum() / 2, 10 * lag):
                break
            self.rows = rows
            self.n_lags = lag
        self.n_rows = int(self.rows.sum())

    def deviance(self, seasons: Sequence[Season], penalty: float) -> Array:
        """Return the lowest criterion over the orders, for 0, 1, 2... Fourier terms.

        It is -2 times the log-likelihood, plus `penalty` for each coefficient.
        """
        rows = np.flatnonzero(self.rows)
        waves = fourier_terms(self.time[rows], seasons)
        total = np.zeros(waves.shape[1] + 1)
        for values in self.values.T:
            lags = values[rows[:, None] - np.arange(1, self.n_lags + 1)]
            columns = np.column_stack([self.line[rows], lags, waves, values[rows]])
            gram = columns.T @ columns + 1e-9 * len(rows) * np.eye(columns.shape[1])
            by_order = []
            for order in range(self.n_lags + 1):
                used = np.r_[: 2 + order, 2 + self.n_lags : len(gram)]
                # The last row of a Cholesky factor splits the sum of squares by column.
                squares = np.linalg.cholesky(gram[np.ix_(used, used)])[-1] ** 2
                residual = squares[::-1].cumsum()[::-1][2 + order :]
                n_coef = order + np.arange(len(total))
                # This is the small-sample correction of AICc.
                degrees_of_freedom = (len(rows) - n_coef - 4).clip(1e-9)
                by_order.append(
                    len(rows)
                    * (np.log(residual) + penalty * n_coef / degrees_of_freedom)
                )
            total += np.min(by_order, axis=0)
        return total

    def residuals(self, seasons: Sequence[Season]) -> Array:
        """Return the residuals from the trend and the seasons, with zero in a gap."""
        columns = np.hstack([self.line, fourier_terms(self.time, seasons)])
        seen = self.is_seen
        coef = np.linalg.lstsq(columns[seen], self.values[seen])[0]
        return np.where(seen[:, None], self.values - columns @ coef, 0.0)

    def rate(self, seasons: list[Season], period: float, penalty: float) -> Array:
        """Return the criterion with a further period, for 1, 2... harmonics of it."""
        most = int(np.clip(min(period / 2, self.n_rows / 6), 1, _MAX_HARMONICS))
        by_terms = self.deviance([*seasons, (period, most)], penalty)
        # The waves come in order of harmonics, less those that another season has.
        n_before = len(list(list_waves(seasons)))
        added = list(list_waves([*seasons, (period, most)]))[n_before:]
        harmonics = [k for _, k, _ in added]
        sizes = np.searchsorted(harmonics, np.arange(1, most + 1), side="right")
        return by_terms[n_before + sizes]

    def add_season(self, seasons: list[Season], period: float) -> list[Season]:
        """Return the seasons with one more, which has as many harmonics as it needs."""
        count = int(period // 2)
        if count > _ALL_HARMONICS:
            count = int(self.rate(seasons, period, 2.0).argmin()) + 1
        return [*seasons, (period, count)]


def _find_peaks(
    time: Array, residuals: Array, stride: int, min_cycles: int
) -> Iterator[float]:
    """Yield the periods at which the periodogram stands out from its surroundings."""
    places = np.round(time - time.min()).astype(np.intp)
    length = int(places.max()) + 1
    if length > 10 * MAX_ROWS or length < 2 * _MIN_CYCLES:
        return
    size = next_fast_len(length, real=True)
    on_grid = np.array([np.bincount(places, column, length) for column in residuals.T])
    power = np.abs(rfft(on_grid, _PADDING * size)) ** 2
    background = median_filter(
        power[:, ::_PADDING], (1, _BACKGROUND_BINS), mode="mirror"
    )
    background = background.repeat(_PADDING, axis=1)[:, : power.shape[1]]
    # The ordinates of noise are exponential, so the largest is near log(length).
    height = (power * np.log(2) / (background + 1e-300)).max(axis=0)
    frequencies = np.arange(len(height)) / (_PADDING * size)
    strength = power.sum(axis=0) * (height > np.log(length))
    strength[frequencies * length < min_cycles - 0.5] = 0.0
    strength[frequencies * stride > 0.5] = 0.0  # beyond the Nyquist frequency

    def negative_power(frequency: float) -> float:
        return -(np.abs(np.exp(2j * np.pi * frequency * time) @ residuals) ** 2).sum()

    for _ in range(_N_PEAKS):
        if not strength[peak := strength.argmax()]:
            return
        strength[max(peak - 2 * _PADDING, 0) : peak + 2 * _PADDING] = 0.0
        reach = frequencies[1]
        bounds = frequencies[peak] - reach, min(frequencies[peak] + reach, 0.5)
        options = {"xatol": 1e-3 / length}
        yield 1 / minimize_scalar(negative_power, bounds=bounds, options=options).x


def _explained_by_slope(values: Array) -> float:
    """Return the sum of squares that a line through some rows explains."""
    places = np.arange(len(values)) - (len(values) - 1) / 2
    return float(((places @ values) ** 2).sum() / (places @ places or 1))


def _is_regime_switching(
    fit: _Regression, seasons: list[Season], period: float, penalty: float
) -> bool:
    """Tell whether a few flat levels fit a long pattern better than waves or ramps."""
    if period < _MIN_SWITCH_PERIOD:
        return False
    seen = fit.is_seen
    phases = fit.time[seen] % period
    values = fit.residuals(seasons)[seen][np.argsort(phases)]
    # Binary segmentation of the folded series, where the phase changes.
    can_cut = np.diff(np.sort(phases)) > 1e-9
    sums = np.vstack([0 * values[0], values.cumsum(axis=0)])
    edges = [0, len(values)]

    def explained(start: Array | int, stop: Array | int) -> Array:
        return ((sums[stop] - sums[start]) ** 2).sum(axis=-1) / (stop - start)

    def criterion(squares: float, n_parameters: int) -> float:
        return values.size * np.log(max(squares, 1e-12)) + penalty * n_parameters

    squares = float((values**2).sum() - explained(*edges))
    by_levels = by_ramps = np.inf
    for n_cuts in range(1, _MAX_LEVELS):
        cuts = np.setdiff1d(np.flatnonzero(can_cut) + 1, edges)
        if not len(cuts):
            break
        after = np.searchsorted(edges, cuts)
        start, stop = np.take(edges, [after - 1, after])
        gains = explained(start, cuts) + explained(cuts, stop) - explained(start, stop)
        edges = sorted([*edges, cuts[gains.argmax()]])
        squares -= gains.max()
        size = n_cuts * (1 + values.shape[1])
        by_levels = min(by_levels, criterion(squares, size))
        # A staircase can also follow a ramp, which needs fewer pieces if they slope.
        sloped = sum(_explained_by_slope(values[a:b]) for a, b in pairwise(edges))
        size += (n_cuts + 1) * values.shape[1]
        by_ramps = min(by_ramps, criterion(squares - sloped, size))
    count = int(fit.rate(seasons, period, penalty).argmin()) + 1
    squares = float((fit.residuals([*seasons, (period, count)]) ** 2).sum())
    return by_levels < min(by_ramps, criterion(squares, 2 * count * values.shape[1]))


def _list_candidates(
    fit: _Regression, seasons: list[Season], calendar: list[float], min_cycles: int
) -> Iterator[tuple[float, int]]:
    """Yield periods to try, each with how many parameters its search counts as."""
    span = np.ptp(fit.time) + 1
    for period in calendar:
        if span >= _MIN_CALENDAR_CYCLES * period:
            yield period, 0
    for peak in _find_peaks(fit.time, fit.residuals(seasons), fit.stride, min_cycles):
        for period in peak * np.arange(1, _MAX_MULTIPLE + 1):
            # Choosing among all frequencies costs 2 log n, and fine tuning log n more.
            if span >= min_cycles * round(period):
                yield round(period), 2
                yield round(float(period), 4), 3


def find_periods(
    series: Series, clock: Clock, time: Array, min_cycles: int = _MIN_CYCLES
) -> list[float]:
    """Return the periods of a series in rows, shortest first."""
    fit = _Regression(series, time)
    if not fit.values.size or fit.n_rows < 2 * _MIN_CYCLES:
        return []
    penalty = np.log(fit.n_rows)
    calendar = clock.list_cycles()
    seasons: list[Season] = []
    for _ in range(_MAX_SEASONS):
        candidates = dict(
            reversed([*_list_candidates(fit, seasons, calendar, min_cycles)])
        )
        if not candidates:
            break
        to_beat = fit.deviance(seasons, penalty)[-1]
        scores = {
            period: fit.rate(seasons, period, penalty).min() + penalty * cost
            for period, cost in candidates.items()
        }
        period = min(scores, key=scores.__getitem__)
        if scores[period] >= to_beat - 1e-6:
            break
        if period not in calendar and _is_regime_switching(
            fit, seasons, period, penalty
        ):
            break
        seasons = fit.add_season(seasons, period)
    return sorted(int(p) if p == int(p) else p for p, _ in seasons)


def count_harmonics(
    series: Series, time: Array, periods: Sequence[float]
) -> list[Season]:
    """Return each period with the number of harmonics that its pattern needs."""
    seasons: list[Season] = []
    if periods:
        fit = _Regression(series, time)
        for period in sorted(periods):
            seasons = fit.add_season(seasons, period)
    return seasons
