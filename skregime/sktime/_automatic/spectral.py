"""The members for long series: the linear predictor of a fitted spectrum.

Hourly and daily series vary on many time scales, and a model with a few parameters fits
only the shortest. Here each octave of frequencies has its own parameter, so the hourly
dynamics do not determine the forecast for next week.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import fftconvolve

from skregime._core.typing import Array
from skregime._seasonality.periods import MAX_ROWS
from skregime.sktime._automatic.harmonics import find_periodogram
from skregime.sktime._automatic.linear import find_slope, find_variance, one_step_errors
from skregime.sktime._automatic.member import Components, Member, damp_drift
from skregime.sktime._automatic.regimes import Regimes
from skregime.sktime._automatic.series import extend

# The log spectrum is piecewise linear in log frequency, with knots an octave apart.
# These penalise its second differences, and the coefficients of the other terms.
_ROUGHNESS_PENALTY = 15.0
_RIDGE = 1.0
_N_COSINES = 4

# An evolving season raises the spectrum around each harmonic, like a seasonal
# autoregression with these coefficients. These terms need `_MIN_CYCLES` cycles.
_SEASONAL_COEF = (0.5, 0.8, 0.95)
_MIN_CYCLES = 4

_N_ITERATIONS = 15
# One ordinate of the periodogram counts as at most this many times its expectation.
_MAX_RATIO = 20.0

# A drift is dropped if it is within this many standard errors of zero.
_DRIFT_ERRORS = 2.0


def _make_basis(frequencies: Array, knots: Array, periods: Sequence[float]) -> Array:
    """Return the terms of the log spectrum at some angular frequencies."""
    position = np.log(np.sin(frequencies / 2))
    terms = [np.interp(position, knots, unit) for unit in np.eye(len(knots))]
    terms += [np.cos(k * frequencies) for k in range(1, _N_COSINES + 1)]
    for period in periods:
        cosine = np.cos(period * frequencies)
        terms += [-np.log(1 + a**2 - 2 * a * cosine) for a in _SEASONAL_COEF]
    return np.column_stack(terms)


def _fit_log_spectrum(changes: Array, periods: Sequence[float]) -> tuple[Array, float]:
    """Return the log spectrum on a fine grid, and its effective degrees of freedom.

    It maximises Whittle's likelihood with a penalty, by Fisher scoring.
    """
    n_rows = len(changes)
    periodogram = find_periodogram(changes)
    frequencies = 2 * np.pi * np.arange(1, len(periodogram) + 1) / n_rows
    lowest = np.log(np.sin(frequencies[0] / 2))
    knots = np.linspace(lowest, 0, int(np.ceil(-lowest / np.log(2))) + 1)
    periods = [period for period in periods if n_rows >= _MIN_CYCLES * period]
    is_used = np.ones(len(frequencies), bool)
    for (
        period
    ) in periods:  # the seasonal adjustment has removed the power at its harmonics
        harmonic = frequencies * period / (2 * np.pi)
        distance = abs(harmonic - harmonic.round().clip(1)) * n_rows / period
        is_used &= (distance > 0.8) | (is_used.sum() < n_rows / 4)
    basis = _make_basis(frequencies[is_used], knots, periods)
    periodogram = periodogram[is_used]
    periodogram += 1e-9 * periodogram.mean() + 1e-24

    differences = np.diff(np.eye(len(knots)), 2, axis=0)
    penalty = _RIDGE * np.eye(basis.shape[1])
    penalty[: len(knots), : len(knots)] = (
        _ROUGHNESS_PENALTY * differences.T @ differences
    )
    gram = basis.T @ basis
    inverse = np.linalg.pinv(gram + penalty, hermitian=True)
    coef = inverse @ basis.T @ (np.log(periodogram) + np.euler_gamma)
    for _ in range(_N_ITERATIONS):
        ratios = np.exp(
            np.minimum(np.log(periodogram) - basis @ coef, np.log(_MAX_RATIO))
        )
        coef += inverse @ (basis.T @ (ratios - 1) - penalty @ coef)
    grid = np.linspace(0, np.pi, next_fast_len(2 * n_rows, real=True) + 1)
    grid[0] = grid[1]
    return _make_basis(grid, knots, periods) @ coef, float(np.sum(inverse * gram))


def _factorise(log_spectrum: Array) -> tuple[Array, Array]:
    """Return the AR and MA polynomials, by Kolmogorov's spectral factorisation."""
    cepstrum = irfft(log_spectrum)
    cepstrum[0] = cepstrum[len(cepstrum) // 2 :] = 0.0
    transfer = np.exp(rfft(cepstrum))
    return irfft(1 / transfer), irfft(transfer)


@dataclass(frozen=True, kw_only=True)
class Spectral(Member):
    """An autoregression of the differences with as many lags as rows."""

    kind = "spectral"

    polynomial: Array  # the filter that turns the values into one-step errors
    responses: Array  # the impulse response of the values to an error
    drift: float
    drift_variance: float
    variance: float

    @classmethod
    def fit(cls, values: Array, filled: Array, periods: Sequence[float]) -> Self:
        """Fit to `filled`, and measure the errors on `values`."""
        filled = filled[-MAX_ROWS:]
        changes = np.diff(filled)
        log_spectrum, n_terms = _fit_log_spectrum(changes, periods)
        polynomial, responses = (
            part[: len(changes)] for part in _factorise(log_spectrum)
        )
        # The median shrinks the slope to zero unless the last quarter confirms it.
        slopes = find_slope(filled), find_slope(filled[-len(filled) // 4 :]), 0.0
        slope = float(np.median(slopes))
        drift_variance = np.exp(log_spectrum[0]) / len(changes)
        kept = 1 - _DRIFT_ERRORS**2 * drift_variance / (slope**2 + 1e-300)
        fields: dict[str, Any] = {
            "order": len(changes) - 1,
            # The terms are shrunk, so this gives them AIC's penalty instead of BIC's.
            "n_parameters": 2 * n_terms / np.log(len(changes)),
            "polynomial": np.convolve(polynomial, [1, -1]),
            "responses": responses.cumsum(),
            "drift": max(float(kept), 0.0) * slope,
            "drift_variance": float(drift_variance),
        }
        errors = one_step_errors(values, cls(**fields, variance=1.0)._predict(values))
        return cls(**fields, variance=float(find_variance(errors, n_terms)))

    def _predict(self, values: Array) -> Array:
        """Predict each row. A missing value is replaced by its prediction."""
        line = values[0] + self.drift * np.arange(len(values))
        deviations = values - line
        weights = -self.polynomial[:0:-1].copy()
        for row in np.flatnonzero(np.isnan(values)).tolist():
            n_lags = min(row, len(weights))
            deviations[row] = weights[-n_lags:] @ deviations[row - n_lags : row]
        errors = fftconvolve(deviations, self.polynomial)[: len(values)]
        errors[0] = np.nan
        return line + deviations - errors

    def _predict_variances(self, values: Array, steps: int) -> Array:
        """Return the variance of the one-step error in each of the next rows."""
        return np.full(steps, self.variance)

    def predict_in_sample(self, values: Array) -> Components:
        return Components.single(self._predict(values), self.variance)

    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        steps = len(persistence)
        means = self._predict(extend(values, steps))[-steps:]
        responses = self.responses[np.arange(steps).clip(max=len(self.responses) - 1)]
        variances = fftconvolve(responses**2, self._predict_variances(values, steps))
        # Distant steps are estimated from few independent stretches, so widen them.
        shares = (np.arange(steps) / len(self.responses)).clip(max=1)
        forecast = Components.single(means, variances[:steps] * (1 + 2 * shares) ** 2)
        return damp_drift(forecast, self.drift, self.drift_variance, persistence)

    def add_states(self, values: Array, n_states: int, seed: int) -> "Spectral | None":
        """Let the variance of the errors switch; None if the states degenerate."""
        errors = values - self._predict(values)
        regimes = Regimes.fit(errors[1:], ("variance",), n_states, seed)
        if regimes is None:
            return None
        n_parameters = self.n_parameters + regimes.n_parameters - 1
        counts: dict[str, Any] = {"n_states": n_states, "n_parameters": n_parameters}
        return SwitchingSpectral(**vars(self) | counts, volatility=asdict(regimes))


@dataclass(frozen=True, kw_only=True)
class SwitchingSpectral(Spectral):
    """The spectral model, with an error variance that follows a Markov chain."""

    kind = "spectral regimes"

    volatility: dict[str, Any]  # the fields of `Regimes`

    def _predict_variances(self, values: Array, steps: int) -> Array:
        errors = (values - self._predict(values))[1:]
        forecast = Regimes(**self.volatility).predict_ahead(errors, np.ones(steps))
        return forecast.merged().variances[:, 0]

    def predict_in_sample(self, values: Array) -> Components:
        means = self._predict(values)
        weights, _, variances = Regimes(**self.volatility).predict_in_sample(
            values - means
        )
        return Components(
            weights, np.broadcast_to(means[:, None], weights.shape), variances
        )

    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        # Each state keeps a component, so that the first step has its true shape.
        _, means, variances = super().predict_ahead(values, persistence)
        errors = (values - self._predict(values))[1:]
        by_state = Regimes(**self.volatility).predict_ahead(errors, persistence)
        variances = variances + by_state.variances - by_state.merged().variances
        means = np.broadcast_to(means, variances.shape)
        return Components(by_state.weights, means, variances)
