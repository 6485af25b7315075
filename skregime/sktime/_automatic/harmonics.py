"""Fixed seasonal patterns, as Fourier series with shrunken coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.fft import irfft, rfft
from scipy.signal.windows import tukey
from scipy.special import fdtrc

from skregime._core.typing import Array
from skregime._seasonality.periods import MAX_ROWS
from skregime._seasonality.terms import fourier_terms
from skregime.sktime._automatic.robust import decompose, robust_std
from skregime.sktime._automatic.series import interpolate

# A period that is not an integer gets at most this many harmonics.
_MAX_HARMONICS = 100

# A pattern is kept if its first 1, 2, 4... harmonics pass an F test at this level.
_LEVEL = 0.005

# The noise at a harmonic is averaged over this many ordinates on either side, or more.
_BAND_ORDINATES = 16

# The remainder of the robust decomposition is clipped at this many standard deviations.
_MAX_REMAINDER = 4.0

_TAPERED_SHARE = 0.1


def make_taper(n_rows: int) -> Array:
    """Return a Tukey window, which reduces spectral leakage from the ends."""
    return tukey(n_rows + 2, _TAPERED_SHARE)[1:-1]


def find_periodogram(changes: Array) -> Array:
    """Return the tapered periodogram, from the lowest frequency above zero."""
    taper = make_taper(len(changes))
    centred = changes - np.average(changes, weights=taper)
    return abs(rfft(taper * centred)[1:]) ** 2 / (taper @ taper)


def _average_near(values: Array, centres: Array, radius: Array | float) -> Array:
    """Return the mean of the values within `radius` positions of each centre."""
    start = np.ceil(centres - radius).astype(np.intp).clip(0, len(values) - 1)
    stop = np.floor(centres + radius + 1).astype(np.intp).clip(start + 1, len(values))
    sums = np.append(0.0, values.cumsum())
    return (sums[stop] - sums[start]) / (stop - start)


@dataclass(frozen=True)
class Harmonics:
    """A pattern that is the real part of the sum of c[k] exp(2 pi i k t / period)."""

    period: float
    coef: Array  # c[1], c[2] and so on
    n_parameters: float = 0.0

    @classmethod
    def fit(cls, changes: Array, period: float) -> Self:
        """Fit by least squares to the changes from each time to the next."""
        time = np.arange(1, len(changes) + 1)
        taper = make_taper(len(changes))
        if period == int(period):
            phases = time % int(period)
            counts = np.bincount(phases, taper, int(period)).clip(1e-9)
            means = np.bincount(phases, taper * changes, int(period)) / counts
            coef = rfft(means)[1:] / period
            coef[: int(period - 1) // 2] *= 2
        else:
            count = min(int(period // 2), _MAX_HARMONICS)
            waves = fourier_terms(time[-MAX_ROWS:], [(period, count)])
            waves -= np.average(waves, axis=0, weights=taper[-MAX_ROWS:])
            weighted = waves.T * taper[-MAX_ROWS:]
            gram = weighted @ waves + 1e-6 * np.eye(2 * count)
            real = np.linalg.solve(gram, weighted @ changes[-MAX_ROWS:])
            coef = real[::2] - 1j * real[1::2]
        return cls(period, coef / cls._find_differencing_gain(period, len(coef)))

    @staticmethod
    def _find_differencing_gain(period: float, count: int) -> Array:
        return 1 - np.exp(-2j * np.pi * np.arange(1, count + 1) / period)

    def at(self, time: Array) -> Array:
        """Return the effect at some times."""
        if self.period != int(self.period):
            wave = np.exp(2j * np.pi / self.period * time)
            return np.polyval(np.append(self.coef[::-1], 0), wave).real
        period = int(self.period)
        coef = np.append(0, self.coef) * period
        coef[1 : (period + 1) // 2] /= 2
        return irfft(coef, period)[time % period]

    def shrink(
        self, periodogram: Array, n_rows: int, known_share: float
    ) -> Self | None:
        """Shrink each harmonic by its signal-to-noise ratio.

        The noise is read from the periodogram of the differences after all patterns are
        removed. Returns None if the pattern as a whole is not significant.
        """
        n_cycles = n_rows / self.period
        harmonics = np.arange(1, len(self.coef) + 1)
        # With few cycles the band is widened, as far as the spectrum stays flat.
        widths = np.minimum(harmonics / 4, _BAND_ORDINATES / (n_cycles - 1)).clip(1)
        noise = _average_near(periodogram, harmonics * n_cycles - 1, widths * n_cycles)
        # The fit has zeroed one ordinate for each harmonic, and the reciprocal of a
        # mean of m ordinates is too large by m / (m - 1).
        n_ordinates = 2 * widths * (n_cycles - 1) + 1
        noise = noise / (1 - 1 / n_cycles) / (1 - 1 / n_ordinates) + 1e-24
        gain = self._find_differencing_gain(self.period, len(harmonics))
        ratios = abs(self.coef * gain * known_share) ** 2 * n_rows / 4 / noise

        counts = np.unique(np.minimum(2 ** np.arange(20), len(ratios)))
        residual_df = 2 * (counts + 1) * (n_cycles - 1)
        means = ratios.cumsum()[counts - 1] / counts
        if fdtrc(2 * counts, residual_df, means).min() * len(counts) > _LEVEL:
            return None
        # Wiener's filter, with the signal's power pooled over neighbouring harmonics.
        pooled = _average_near(ratios.clip(max=1e6), harmonics - 1, 2 + harmonics // 16)
        kept = 1 - 1 / pooled.clip(1)
        return type(self)(self.period, kept * self.coef, 2 * float(kept.sum()))


def fit_harmonics(values: Array, periods: Sequence[float]) -> list[Harmonics]:
    """Return the significant seasonal patterns, among some ascending periods.

    They are fitted to the differences, so that a trend or a drifting level has no
    effect on them.
    """
    if not periods:
        return []
    trend, rough = decompose(values, periods)
    remainder = values - trend - rough
    limit = _MAX_REMAINDER * robust_std(remainder)
    changes = np.diff(trend + rough + interpolate(remainder.clip(-limit, limit)))
    patterns = []
    for period in periods:
        patterns.append(Harmonics.fit(changes, period))
        changes = changes - np.diff(patterns[-1].at(np.arange(len(values))))
    periodogram = find_periodogram(changes)
    known_share = float(np.mean(~np.isnan(values)))
    shrunk = [
        pattern.shrink(periodogram, len(changes), known_share) for pattern in patterns
    ]
    return [pattern for pattern in shrunk if pattern is not None]
