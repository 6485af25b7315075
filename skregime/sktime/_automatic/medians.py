"""A rough decomposition by medians, which a few wrong values cannot move."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import norm

from skregime._core.typing import Array

# The spread of noise is read from this quantile of its absolute values.
SPREAD_LEVEL = 0.8
NORMAL_SPREAD = float(norm.ppf(0.5 + SPREAD_LEVEL / 2))

_NEIGHBOURS = 5


def interpolate(values: Array) -> Array:
    """Return the values with their gaps bridged by lines."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def spread_over_time(values: Array, time: Array) -> Array:
    """Return a value for each time from 0 on, with NaN where no row has that time."""
    by_time = np.full(time.max() + 1, np.nan)
    by_time[time] = values
    return by_time


def find_spread(errors: Array) -> float:
    """Return the standard deviation of normal errors, whatever a fifth of them are."""
    return (
        float(np.nanquantile(abs(errors), SPREAD_LEVEL, method="lower")) / NORMAL_SPREAD
    )


def _take_phase_medians(values: Array, period: float) -> Array:
    """Return for each row the median of the rows in the same phase of a cycle."""
    time = np.arange(len(values))
    cycle = (time // period).astype(np.intp)
    phase = (time - np.ceil(cycle * period)).astype(np.intp).clip(0)
    cycles = np.full((cycle[-1] + 1, phase.max() + 1), np.nan)
    cycles[cycle, phase] = values
    counts = np.count_nonzero(~np.isnan(cycles), axis=0)
    middles = np.array([(counts - 1) // 2, counts // 2])
    low, high = map(interpolate, np.take_along_axis(np.sort(cycles, 0), middles, 0))
    # Of two middle values, the one that is more like its neighbours is the median.
    nearby = median_filter(low + high, _NEIGHBOURS, mode="wrap") / 2
    return nearby.clip(low, high)[phase]


def decompose(values: Array, periods: Sequence[float]) -> tuple[Array, Array]:
    """Return the trend and the sum of the seasonal patterns, in every row."""
    filled = interpolate(values)
    lag = round(max(periods, default=1))
    slope = np.median(filled[lag:] - filled[:-lag]) / lag
    line = slope * np.arange(len(values))
    window = max(lag, _NEIGHBOURS) | 1
    pattern = np.zeros(len(values))
    for _ in range(2):
        trend = line + median_filter(interpolate(values - line - pattern), window)
        pattern = np.zeros(len(values))
        for period in periods:
            pattern += _take_phase_medians(values - trend - pattern, period)
    return trend, pattern
