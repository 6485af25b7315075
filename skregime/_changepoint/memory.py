"""How long a series remembers its past. Tables are by row and channel, with no gap."""

import numpy as np
from scipy import fft, optimize

from skregime._core.typing import Array

# Variance ratios compare steps of one row with steps of these many, which span the
# usual seasons, and of these shares of a sequence.
_HORIZONS, _SHARES = (2, 4, 8, 12), (1 / 512, 1 / 64)


def typical_length(edges: Array) -> float:
    """Return the mean length of the runs between `edges`, weighted by length."""
    lengths = np.diff(edges)
    return lengths @ lengths / edges[-1]


def centre_runs(values: Array, edges: Array) -> Array:
    """Subtract its mean from each run between `edges`."""
    lengths = np.diff(edges)
    means = np.add.reduceat(values, edges[:-1]) / lengths[:, None]
    return values - np.repeat(means, lengths, axis=0)


def _periodogram(centred: Array, size: int) -> Array:
    power = np.zeros(size // 2 + 1)
    for column in centred.T:
        power += np.abs(fft.rfft(column, size)) ** 2
    return power


def correlation_time(centred: Array) -> int:
    """Return the first lag at which the channels' summed autocovariance is negative."""
    size = fft.next_fast_len(2 * len(centred), real=True)
    return int(np.argmax(fft.irfft(_periodogram(centred, size), size) <= 0))


def sinusoid_residual(centred: Array) -> float:
    """Return the sum of squares that the best sinusoid of two cycles or more leaves."""
    n_rows = len(centred)
    size = fft.next_fast_len(4 * n_rows, real=True)
    lowest = 2 * size // n_rows
    peak = lowest + np.argmax(_periodogram(centred, size)[lowest:])

    def residual(shift: float) -> float:
        angles = 2 * np.pi * (peak + shift) / size * np.arange(n_rows)
        waves = np.stack([np.ones(n_rows), np.cos(angles), np.sin(angles)])
        weights = np.linalg.lstsq(waves @ waves.T, waves @ centred)[0]
        return float(np.sum((centred - waves.T @ weights) ** 2))

    options = {"xatol": 0.01}
    return optimize.minimize_scalar(residual, bounds=(-1, 1), options=options).fun


def variance_ratios(values: Array, bounds: Array) -> tuple[Array, Array]:
    """Return some lags, and the mean squares of such steps over a random walk's.

    This is the statistic of Lo and MacKinlay (1988), but with the drift left in.
    """
    sequence = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))

    def mean_square(lag: int) -> float:
        steps = (values[lag:] - values[:-lag])[sequence[lag:] == sequence[:-lag]]
        return float((steps**2).sum() / max(len(steps), 1) / lag)

    longest = np.diff(bounds).max()
    lags = *_HORIZONS, *(1 + int(share * longest) for share in _SHARES)
    squares = np.array([mean_square(lag) for lag in lags])
    return np.array(lags), squares / (mean_square(1) + 1e-300)
