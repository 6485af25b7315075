"""Estimates of scale, trend and season that a few outliers cannot distort."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import norm

from skregime._core.typing import Array
from skregime.sktime._automatic.series import interpolate

# The scale is estimated from this quantile of the absolute errors, divided by the same
# quantile for a standard normal.
SCALE_LEVEL = 0.8
NORMAL_QUANTILE = float(norm.ppf(0.5 + SCALE_LEVEL / 2))

_NEIGHBOURS = 5


def robust_std(errors: Array) -> float:
    """Estimate the standard deviation of errors, of which a fifth may be outliers."""
    quantile = np.nanquantile(abs(errors), SCALE_LEVEL, method="lower")
    return float(quantile) / NORMAL_QUANTILE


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
