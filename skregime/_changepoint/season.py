"""A season that all states share, which is subtracted to reveal level shifts."""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.fft import rfft

from skregime._core.design import has_nan
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._seasonality.periods import MAX_ROWS, count_harmonics, find_periods
from skregime._seasonality.terms import Terms, find_time, fourier_terms, generate_waves

# A season found here must still lower the risk, so it needs fewer cycles than
# `find_periods` asks by default.
_MIN_CYCLES = 3

# Huber's threshold in median absolute errors, which is three standard deviations.
_CLIP = 4.5

# The mean power of the lowest 8 frequencies is compared with the median of the lowest
# 256. In white noise their ratio is about 1.4, and seldom over 3.
_LOWEST, _COMPARED, _RATIO = 8, 256, 6


def has_steady_level(table: Array) -> bool:
    """Tell whether a series is long, and has no excess power at low frequencies."""
    centred = np.nan_to_num(table - np.nanmean(table, axis=0))
    power = abs(rfft(centred, axis=0)[1 : _COMPARED + 1]) ** 2
    if len(power) < _COMPARED:
        return False
    return bool((power[:_LOWEST].mean(0) < _RATIO * np.median(power, axis=0)).all())


def fit_season(series: Series) -> dict[str, Any] | None:
    """Return the terms and the coefficients of a season as plain values, if any."""
    clock, time = find_time(series)
    periods = find_periods(series, clock, time, _MIN_CYCLES)
    seasons = count_harmonics(series, time, periods)
    if not seasons:
        return None
    # Differencing turns a trend into a constant and a level shift into one outlier,
    # which the reweighted least squares below resists.
    rows = np.flatnonzero(~has_nan(series.table))[-MAX_ROWS:]
    waves = np.column_stack([time[rows], fourier_terms(time[rows], seasons)])
    waves, values = np.diff(waves, axis=0), np.diff(series.table[rows], axis=0)
    weights = np.ones_like(values)
    coef = np.empty((waves.shape[1], values.shape[1]))
    for _ in range(5):
        for channel, column in enumerate(values.T):
            weighted = waves.T * weights[:, channel]
            coef[:, channel] = np.linalg.lstsq(weighted @ waves, weighted @ column)[0]
        errors = abs(values - waves @ coef) + 1e-300
        weights = np.minimum(_CLIP * np.median(errors, axis=0) / errors, 1)
    terms = Terms(False, seasons, clock).remember(series, time)
    return {"terms": asdict(terms), "coef": coef[1:]}


def _find_shift(opening: Array, pattern: Array) -> int:
    """Return the shift of a pattern that best fits the first rows of a sequence.

    It is 0 unless another shift fits far better.
    """
    n_rows = len(opening)
    is_seen = ~has_nan(opening)
    if is_seen.sum() < 3:
        return 0
    centred = np.where(is_seen[:, None], opening - opening[is_seen].mean(axis=0), 0)
    seen = is_seen[:, None] * 1.0

    from scipy.signal import fftconvolve  # which would slow down `import skregime`

    def slide(table: Array, weights: Array) -> Array:
        return fftconvolve(table, weights[::-1], "valid", axes=0)

    spread = slide(pattern**2, seen) - slide(pattern, seen) ** 2 / seen.sum()
    squares = (centred**2).sum(axis=0) - 2 * slide(pattern, centred) + spread
    floor = 1e-9 * spread.max(axis=0) + 1e-300
    deviance = seen.sum() * np.log(squares.clip(floor)).sum(axis=1)
    deviance[1:] += 2 * np.log(n_rows * len(deviance))
    return int(deviance.argmin())


def _compute_pattern(time: Array, terms: Terms, coef: Array) -> Array:
    pattern = np.zeros((len(time), coef.shape[1]))
    for wave, weights in zip(generate_waves(time, terms.seasons), coef, strict=True):
        pattern += wave[:, None] * weights
    return pattern


def remove_season(series: Series, season: dict[str, Any]) -> Array:
    """Return the table of a series without a season."""
    terms = Terms.from_state(season["terms"])
    time = np.array(terms.locate(series), float)
    layout = series.layout
    if layout.times is None or layout.has_default_index:
        # Without an index the phase is a guess, so check it on the first two cycles.
        period = int(np.ceil(terms.seasons[-1][0]))
        for start, stop in pairwise(layout.bounds):
            opening = series.table[start : min(stop, start + 2 * period)]
            span = time[start] + np.arange(len(opening) + period - 1)
            pattern = _compute_pattern(span, terms, season["coef"])
            time[start:stop] += _find_shift(opening, pattern)
    return series.table - _compute_pattern(time, terms, season["coef"])
