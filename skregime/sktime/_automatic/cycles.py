"""Seasonal periods, and structural zeros: closed times, and rows before a launch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaln

from skregime._core.time.clock import Clock
from skregime._core.typing import Array
from skregime._seasonality.periods import MAX_ROWS, find_periods
from skregime.sktime._automatic.robust import decompose
from skregime.sktime._automatic.series import as_series, index_by_time

# Beyond this many rows, a fraction of a row in a period does not matter.
_LONGEST_FRACTIONAL = 1000

# Significance levels for the zeros of closed phases: of all those phases together, and
# of each one, compared with the open phases that sell least often.
_LEVEL = 1e-3
_PHASE_LEVEL = 1e-2
_MIN_CLOSED_CYCLES = 2
_MIN_SALES = 6  # needed after a launch, before the leading zeros are dropped


def keep_repeated(periods: Sequence[float], values: Array, time: Array) -> list[float]:
    """Return in ascending order the periods of which the values span two cycles."""
    span = np.ptp(time[~np.isnan(values)]) + 1
    tidy = {round(p) if p == int(p) or p > _LONGEST_FRACTIONAL else p for p in periods}
    return sorted(period for period in tidy if period >= 2 and span >= 2 * int(period))


def _is_harmonic(period: float, longer: float, span: int) -> bool:
    """Tell whether a series is too short to tell a period from another's harmonic."""
    harmonic = max(round(longer / period), 1)
    return abs(1 / period - harmonic / longer) * span < 2


def add_periods(values: Array, time: Array, calendar: list[float]) -> list[float]:
    """Return the calendar's periods, and any others that are detected in the values."""
    by_time = index_by_time(values, time)[-MAX_ROWS:]
    known = np.sort(by_time[~np.isnan(by_time)])
    n_extreme = 1 + len(known) // 50
    if len(known) <= 4 * n_extreme:
        return calendar
    low, high = known[[n_extreme, -1 - n_extreme]]
    by_time = by_time.clip(2 * low - high, 2 * high - low)
    by_time = np.log(by_time) if np.nanmin(by_time) > 0 else by_time
    span = len(by_time)
    # Medians of only a few cycles would leave spurious patterns in the remainder.
    often = [period for period in calendar if span >= 5 * period]
    remainder = by_time - decompose(by_time, often)[1]
    found = find_periods(as_series(remainder), Clock(), 1.0 * np.arange(span))
    periods = list(calendar)
    for period in sorted(
        found, key=lambda period: (period < 12 or period % 1 > 0, period)
    ):
        for shorter in periods:  # such as a week that was measured as 6.99 days
            multiple = shorter * max(round(period / shorter), 1)
            if abs(1 / period - 1 / multiple) * span < 0.5:
                period = multiple
        if not any(_is_harmonic(period, other, span) for other in periods):
            periods.append(period)
    return keep_repeated(periods, values, time)


def _log_choose(n: float, k: float) -> float:
    return float(-np.log(n + 1) - betaln(n - k + 1, k + 1))


def count_before_launch(values: Array) -> int:
    """Return the number of rows before the first sale, or 0 if they may be chance.

    The leading zeros must also last much longer than any later run of zeros, or they
    may be an off-season.
    """
    sales = np.flatnonzero((values != 0) & ~np.isnan(values))
    if len(sales) < _MIN_SALES or not (values[: sales[0]] == 0).any():
        return 0
    first = int(sales[0])
    zero_share = 1 - len(sales) / (len(values) - first + 1)
    longest_pause = np.diff(sales, append=len(values)).max()
    return first if zero_share**first < _LEVEL and first > 2 * longest_pause else 0


@dataclass(frozen=True)
class ClosedTimes:
    """The phases in which every value has been zero, such as nights or Sundays."""

    masks: list[Array]  # one for each period that has such phases

    @classmethod
    def find(cls, values: Array, time: Array, periods: Sequence[float]) -> Self:
        """Return the phases with too many zeros in a row to be chance."""
        masks: list[Array] = []
        for period in (int(period) for period in periods if period == int(period)):
            is_used = ~np.isnan(values) & cls(masks).is_open(time)
            phases = time[is_used] % period
            counts = np.bincount(phases, minlength=period)
            n_sales = np.bincount(phases, values[is_used] != 0, period)
            is_closed = (n_sales == 0) & (counts >= _MIN_CLOSED_CYCLES)
            if not is_closed.any() or not n_sales.any():
                continue
            zero_shares = 1 - n_sales[n_sales > 0] / counts[n_sales > 0]
            is_closed &= np.quantile(zero_shares, 0.75) ** counts < _PHASE_LEVEL
            # The chance that sales at random times would all avoid that many phases.
            log_chance = (
                _log_choose((counts > 0).sum(), is_closed.sum())
                + _log_choose(counts[~is_closed].sum(), n_sales.sum())
                - _log_choose(counts.sum(), n_sales.sum())
            )
            if log_chance < np.log(_LEVEL):
                masks.append(is_closed)
        return cls(masks)

    def is_open(self, time: Array) -> Array:
        """Tell for each time whether its value may be other than zero."""
        is_open = np.ones(len(time), bool)
        for mask in self.masks:
            is_open &= ~mask[time % len(mask)]
        return is_open
