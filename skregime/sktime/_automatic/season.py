"""Seasonal adjustment, by a classical decomposition whose pattern may evolve."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.signal import fftconvolve, lfilter
from scipy.special import fdtrc

from skregime._core.typing import Array
from skregime.sktime._automatic.series import interpolate

# A pattern is kept if an F test rejects its absence at this level.
_LEVEL = 0.05

# The factors by which a cycle's weight may decay with distance. Leave-one-out
# cross-validation picks one.
_DECAYS = (1.0, 0.9, 0.8, 0.65, 0.5)


def _detrend(values: Array, filled: Array, period: int) -> Array:
    """Return the values less a centred moving average, with a cycle in each row.

    At the ends the average continues along its slope.
    """
    weights = np.ones(period + 1 - period % 2) / period
    weights[[0, -1]] /= 2 - period % 2
    trend = fftconvolve(filled, weights, "valid")
    reach = min(period, len(trend) - 1)
    steps = np.arange(1, period // 2 + 1)
    before = trend[0] - steps[::-1] * (trend[reach] - trend[0]) / reach
    after = trend[-1] + steps * (trend[-1] - trend[-1 - reach]) / reach
    detrended = values - np.concatenate([before, trend, after])
    padding = np.full(-len(values) % period, np.nan)
    return np.append(detrended, padding).reshape(-1, period)


def _sum_over_others(cycles: Array, decay: float) -> Array:
    """Add up the other cycles, weighted by `decay` to the power of their distance."""
    earlier = lfilter([0, decay], [1, -decay], cycles, axis=0)
    return earlier + lfilter([0, decay], [1, -decay], cycles[::-1], axis=0)[::-1]


@dataclass(frozen=True)
class Season:
    """The effect of each phase in each cycle. Forecasts repeat the last cycle."""

    effects: Array  # (n_cycles, period)
    n_parameters: float = 0.0  # the trace of the smoother

    @classmethod
    def estimate(cls, values: Array, period: int) -> Self | None:
        """Return the season of a series, or None if it shows none."""
        is_missing = np.isnan(values)
        # Closed times leave some phases without any value.
        n_phases = len(np.unique(np.flatnonzero(~is_missing) % period))
        n_values = np.count_nonzero(~is_missing)
        if n_phases < 2 or n_values < 1.75 * n_phases or len(values) < 1.5 * period:
            return None
        cycles = _detrend(values, interpolate(values), period)
        for _ in range(3 * is_missing.any()):  # fill the gaps again, with the season
            means = np.nansum(cycles, axis=0) / (~np.isnan(cycles)).sum(axis=0).clip(1)
            rough = np.resize(means, len(values))
            cycles = _detrend(values, interpolate(values - rough) + rough, period)
        is_known = 1.0 * ~np.isnan(cycles)
        cycles = np.nan_to_num(cycles)
        counts, n_known = is_known.sum(axis=0), is_known.sum()
        between = (cycles.sum(axis=0) ** 2 / counts.clip(1)).sum()
        within = max((cycles**2).sum() - between, 1e-20)
        ratio = between / (n_phases - 1) / (within / (n_known - n_phases))
        if between < 1e-18 or fdtrc(n_phases - 1, n_known - n_phases, ratio) > _LEVEL:
            return None

        def left_out_error(decay: float) -> float:
            weights = _sum_over_others(is_known, decay) + 1e-300
            errors = cycles - _sum_over_others(cycles, decay) / weights
            return (is_known * errors**2).sum()

        decay = min(_DECAYS, key=left_out_error)
        weights = is_known + _sum_over_others(is_known, decay) + 1e-300
        effects = (cycles + _sum_over_others(cycles, decay)) / weights
        effects -= effects.mean(axis=1, keepdims=True)
        shrinkage = 1 - 1 / ratio  # the James-Stein factor
        trace = (is_known / weights).sum() * (1 - 1 / period)
        return cls(shrinkage * effects, float(shrinkage * trace))

    @property
    def period(self) -> int:
        """The number of rows in a cycle."""
        return self.effects.shape[1]

    def at(self, time: Array) -> Array:
        """Return the effect at some times."""
        cycle, phase = np.divmod(time, self.period)
        return self.effects[cycle.clip(0, len(self.effects) - 1), phase]
