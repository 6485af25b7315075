"""A season that all states share, which is subtracted so that a step can be seen."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.fft import rfft

from skregime._core.design import has_nan
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._seasonality.periods import MAX_ROWS, count_harmonics, find_periods
from skregime._seasonality.terms import Terms, find_time, fourier_terms, generate_waves

# A season is only a candidate here, so it may recur less often than for the selector.
_MIN_CYCLES = 3

# An error counts at most as this many median errors: Huber's loss, at three deviations.
_CLIP = 4.5

# The mean power of so many frequencies is compared with the median of so many. In white
# noise their ratio is about 1.4, and seldom over 3.
_LOWEST, _COMPARED, _RATIO = 8, 256, 6


def has_steady_level(table: Array) -> bool:
    """Tell whether a series is long, and its lowest frequencies do not stand out."""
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
    # In differences a trend is a constant, and a step is one outlier.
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


def remove_season(series: Series, season: dict[str, Any]) -> Array:
    """Return the table of a series without a season."""
    terms = Terms.from_state(season["terms"])
    time = terms.locate(series)
    table = series.table.copy()
    waves = generate_waves(time, terms.seasons)
    for wave, coef in zip(waves, season["coef"], strict=True):
        table -= wave[:, None] * coef
    return table
