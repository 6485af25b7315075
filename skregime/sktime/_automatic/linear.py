"""The members with one state: autoregressions and exponential smoothing."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from skregime._core.typing import Array
from skregime._kernels.smoothing import autoregress, smooth
from skregime.sktime._automatic.member import Components, Member, damp_drift
from skregime.sktime._automatic.series import extend, interpolate

# The ridge penalty on the coefficients of differences, as an equivalent count of rows.
_RIDGE = 5.0

# The largest modulus that a characteristic root of an autoregression may have.
_LARGEST_ROOT = 0.995

# Exponential smoothing averages over a grid: these smoothing parameters of the level,
# those of the trend as shares of them, and a drift or none.
_LEVEL_GAINS = (0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
_TREND_GAINS = (0.0, 0.1, 0.3)
_TREND_DAMPING = 0.9

# A floor on the variance, so that an exact fit has a finite likelihood.
_MIN_VARIANCE = 1e-18

_MIN_ERRORS = 10


def _smooth(values: Array, settings: Array) -> Array:
    predictions = np.empty((len(settings), len(values)))
    smooth(values, settings, predictions)
    return predictions


def one_step_errors(values: Array, predictions: Array) -> Array:
    """Return the errors, with NaN after a gap unless that would leave too few."""
    is_one_step = ~np.isnan(values + np.roll(values, 1))
    is_scarce = np.count_nonzero(is_one_step) < _MIN_ERRORS
    return np.where(is_one_step | is_scarce, values - predictions, np.nan)


def find_variance(errors: Array, n_parameters: float) -> Array:
    """Return the unbiased variance of errors on the last axis, ignoring NaN."""
    n_errors = np.count_nonzero(~np.isnan(errors), axis=-1)
    squares = np.nansum(errors**2, axis=-1)
    return squares / np.maximum(n_errors - n_parameters, 1) + _MIN_VARIANCE


def find_slope(values: Array) -> float:
    """Return the slope of the least-squares line through some values."""
    time = np.arange(len(values)) - (len(values) - 1) / 2
    return float(time @ values / max(time @ time, 1e-300))


def largest_root(coef: Array) -> float:
    """Return the largest modulus of an autoregression's characteristic roots."""
    return float(np.abs(np.roots(np.append(1.0, -coef))).max(initial=0.0))


@dataclass(frozen=True, kw_only=True)
class Autoregression(Member):
    """A stationary autoregression of the values, or of their differences."""

    kind = "autoregression"

    mean: float
    coef: Array
    variance: float
    n_rows: int

    @classmethod
    def fit(
        cls, values: Array, filled: Array, order: int, is_differenced: bool
    ) -> Self:
        """Fit by ridge regression to `filled`, and measure the errors on `values`."""
        modelled = np.diff(filled) if is_differenced else filled
        mean = float(modelled.sum()) / max(len(modelled), 1)
        coef = np.zeros(order)
        if order:
            lags = np.lib.stride_tricks.sliding_window_view(modelled - mean, order + 1)
            gram = lags.T[::-1] @ lags[:, ::-1]
            ridge = _RIDGE * is_differenced * modelled.var() + 1e-12
            coef = np.linalg.solve(gram[1:, 1:] + ridge * np.eye(order), gram[1:, 0])
            shrinkage = _LARGEST_ROOT / max(largest_root(coef), _LARGEST_ROOT)
            coef *= shrinkage ** np.arange(1, order + 1)
        predictions = np.empty(len(values))
        autoregress(values, mean, coef, is_differenced, predictions)
        errors = one_step_errors(values, predictions)
        return cls(
            order=order,
            is_differenced=is_differenced,
            n_parameters=order + 2,
            mean=mean,
            coef=coef,
            variance=float(find_variance(errors, order + 1)),
            n_rows=max(len(modelled), 1),
        )

    def _predict(self, values: Array) -> Array:
        predictions = np.empty(len(values))
        autoregress(values, self.mean, self.coef, self.is_differenced, predictions)
        return predictions

    @property
    def mean_variance(self) -> float:
        """The sampling variance of the mean."""
        return self.variance / (1 - self.coef.sum()) ** 2 / self.n_rows

    def predict_in_sample(self, values: Array) -> Components:
        return Components.single(self._predict(values), self.variance)

    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        steps = len(persistence)
        means = self._predict(extend(values, steps))[-steps:]
        responses = lfilter([1.0], np.append(1.0, -self.coef), np.eye(1, steps)[0])
        if self.is_differenced:
            variances = self.variance * (responses.cumsum() ** 2).cumsum()
            forecast = Components.single(means, variances)
            return damp_drift(forecast, self.mean, self.mean_variance, persistence)
        of_mean = responses.cumsum() ** 2 / self.n_rows
        variances = self.variance * ((responses**2).cumsum() + of_mean)
        return Components.single(means, variances)


@dataclass(frozen=True, kw_only=True)
class Smoothing(Member):
    """Exponential smoothing, averaged over a grid of settings by their likelihood."""

    kind = "smoothing"

    settings: Array  # in each row: level gain, trend gain, drift and damping
    weights: Array
    variances: Array
    n_rows: int

    @classmethod
    def fit(cls, values: Array) -> Self:
        """Weigh the settings. The drift is the slope of a line through the series."""
        slope = find_slope(interpolate(values))
        grid = product(_LEVEL_GAINS, _TREND_GAINS, (0.0, slope))
        settings = np.array([(a, a * b, drift, _TREND_DAMPING) for a, b, drift in grid])
        errors = one_step_errors(values, _smooth(values, settings))
        n_errors = np.count_nonzero(~np.isnan(errors[0]))
        has_drift = np.resize([0, 1], len(settings))
        variances = find_variance(errors, 2)
        weights = softmax(-n_errors / 2 * np.log(variances) - has_drift)  # as by AIC
        return cls(
            n_parameters=3,
            settings=settings,
            weights=weights,
            variances=variances,
            n_rows=len(values),
        )

    @property
    def noise_variance(self) -> float:
        """The variance of the one-step errors."""
        return float(self.weights @ self.variances)

    @property
    def _long_run_variances(self) -> Array:
        """The variance of each error's permanent effect on the level."""
        level_gain, trend_gain, _, damping = self.settings.T
        return self.variances * (level_gain + trend_gain / (1 - damping)) ** 2

    @property
    def drift_strength(self) -> float:
        """The squared drift over the long-run variance."""
        drift = self.weights @ self.settings[:, 2]
        return float(drift**2 / (self.weights @ self._long_run_variances))

    def predict_in_sample(self, values: Array) -> Components:
        means = _smooth(values, self.settings).T
        return Components(self.weights, means, self.variances).merged()

    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        steps = len(persistence)
        means = _smooth(extend(values, steps), self.settings)[:, -steps:].T
        level_gain, trend_gain, drift, damping = self.settings.T
        reach = (1 - damping ** np.arange(steps)[:, None]) / (1 - damping)
        responses = level_gain + trend_gain * reach
        responses[0] = 1.0
        variances = self.variances * (responses**2).cumsum(axis=0)
        forecast = Components(self.weights, means, variances)
        drift_variance = self._long_run_variances / self.n_rows
        return damp_drift(forecast, drift, drift_variance, persistence).merged()
