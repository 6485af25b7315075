"""Detrending and downsampling, before shapes are compared."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from skregime._changepoint.methods.shape.windows import MAX_POINTS, Recording
from skregime._core.typing import Array

# A period shows as a rise of the autocorrelation by this much, and recurs this often.
_MIN_RISE, _MIN_CYCLES = 0.1, 24

# Rows are averaged only while this many are left.
_KEPT_ROWS = 2048

# Drift is judged on the means of this many blocks. A running mean over four removes it.
_BLOCKS = 128


def find_period(table: Array) -> int:
    """Return the lag of the first clear peak of the autocorrelation, or else 1."""
    n_lags = len(table) // _MIN_CYCLES + 2
    size = fft.next_fast_len(len(table) + n_lags, real=True)
    power = sum(abs(fft.rfft(x - x.mean(), size)) ** 2 for x in table.T)
    covariance = fft.irfft(power, size)[:n_lags]
    rise = covariance - np.minimum.accumulate(covariance)
    is_clear = rise > _MIN_RISE * covariance[0]
    first = int(is_clear.argmax())
    return first + int(rise[first : 2 * first].argmax()) if first else 1


def _bic_of_steps(means: Array) -> float:
    """Return the lowest BIC of a step function in white noise.

    It has at most one level for every four values.
    """
    n = len(means)
    sums = np.append(0, np.cumsum(means))
    lengths = np.arange(n + 1) - np.arange(n + 1)[:, None]
    gains = (sums - sums[:, None]) ** 2 / np.maximum(lengths, 1)
    gains[lengths <= 0] = -np.inf
    explained = [gains[0]]  # by the count of steps, and the end of the last level
    for _ in range(n // 4 - 1):
        explained.append((explained[-1][:, None] + gains).max(axis=0))
    squares = np.maximum(means @ means - np.array(explained)[:, -1], 1e-12)
    return float(np.min(n / 2 * np.log(squares / n) + np.arange(n // 4) * np.log(n)))


def _bic_of_drift(means: Array) -> float:
    """Return the BIC of a random walk with drift, observed with white noise.

    The sine transform makes the differences of such a series independent.
    """
    n = len(means)
    differences = np.diff(means)
    power = fft.dst(differences - differences.mean(), type=1, norm="ortho") ** 2
    signal_to_noise = np.append(0, np.logspace(-10, 7, 18, base=2))
    variances = signal_to_noise[:, None] + 2 - 2 * np.cos(np.pi * np.arange(1, n) / n)
    scale = np.mean(power / variances, axis=1) + 1e-12
    return float(np.min(n * np.log(scale) + np.log(variances).sum(1)) / 2 + np.log(n))


def find_drifting(table: Array) -> tuple[int, ...]:
    """Return the channels whose level is better seen as drift than as steps."""
    if len(table) < 2 * _BLOCKS:  # too few means to tell drift from several steps
        return ()
    # Blocks of whole periods leave the pattern out of the means.
    period = find_period(table)
    size = max(period * -(-len(table) // (_BLOCKS * period)), 4)
    n_blocks = len(table) // size
    means = table[: n_blocks * size].reshape(n_blocks, size, -1).mean(axis=1)
    channels = enumerate((means - means.mean(axis=0)).T)
    return tuple(i for i, x in channels if _bic_of_drift(x) < _bic_of_steps(x))


@dataclass(frozen=True)
class Resolution:
    """Which channels have a running mean subtracted, and how many rows are averaged."""

    drifting: tuple[int, ...] = ()
    reach: int = 0  # of the running mean, on either side
    scale: float = 1.0  # the standard deviation after subtracting it
    step: int = 1

    @classmethod
    def choose(cls, recording: Recording, max_step: int) -> Self:
        """Return a resolution at which no channel drifts and no period is too long."""
        n_rows = recording.n_rows
        table = recording.series.table
        drifting = find_drifting(table)
        resolution = cls(drifting, max(2 * n_rows // _BLOCKS, 1))
        if drifting:
            table = resolution.apply(recording).series.table
            scale = float(np.sqrt(table.var(axis=0).mean())) + 1e-9
            resolution = replace(resolution, scale=scale)
        period = find_period(table)
        step = min(period // MAX_POINTS, n_rows // _KEPT_ROWS, max_step)
        return replace(resolution, step=max(step, 1))

    def apply(self, recording: Recording) -> Recording:
        """Return the recording at this resolution."""
        if self.drifting:
            table = recording.series.table.copy()
            table[:, self.drifting] -= recording.running_mean(self.drifting, self.reach)
            series = replace(recording.series, table=table / self.scale)
            recording = replace(recording, series=series)
        return recording.average(self.step) if self.step > 1 else recording
