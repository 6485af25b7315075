"""What is taken out of a raw series before it is modelled, and put back afterwards."""

from dataclasses import dataclass

import numpy as np

from skregime._core.typing import Array
from skregime.sktime._automatic.linear import Smoothing
from skregime.sktime._automatic.member import trim
from skregime.sktime._automatic.season import Season
from skregime.sktime._automatic.transform import Transform

# Logarithms are taken unless they lose this much log-likelihood.
_LOG_BONUS = 2.0

# The ridge on standardised regressors is worth this many rows.
_RIDGE = 0.01

# Phases get means of their own in the regression if there are this many cycles.
_MIN_CYCLES = 3


def _regress(values: Array, exog: Array, period: int) -> tuple[Array, Array]:
    """Return the regressors' coefficients and their covariance.

    Changes are regressed on changes, since two trends would be spuriously related.
    """
    n_exog = exog.shape[1]
    known = np.flatnonzero(~np.isnan(values))
    if not n_exog or len(known) < 3:
        return np.zeros(n_exog), np.zeros((n_exog, n_exog))
    changes = np.diff(np.column_stack([exog, values])[known], axis=0)
    period = period if len(known) >= _MIN_CYCLES * period else 1
    phases = np.unique(known[1:] % period, return_inverse=True)[1]
    for column in changes.T:
        column -= (np.bincount(phases, column) / np.bincount(phases))[phases]
    # A regressor that only repeats the drift or the season gets no effect.
    scale = changes[:, :-1].std(axis=0)
    rounding = 1e-9 * exog[known].std(axis=0) + 1e-14 * abs(exog[known]).max(axis=0)
    scale[scale <= rounding] = np.inf
    X, y = changes[:, :-1] / scale, changes[:, -1]
    spare = len(y) - (phases.max() + 1) - n_exog
    ridge = _RIDGE if spare > n_exog else 1
    inverse = np.linalg.inv(X.T @ X + ridge * np.eye(n_exog))
    coef = inverse @ X.T @ y
    variance = np.sum((y - X @ coef) ** 2) / max(spare, 1)
    return coef / scale, variance * inverse / np.outer(scale, scale)


@dataclass(frozen=True)
class Adjustment:
    """A transform, then the effects of the regressors and of the season."""

    transform: Transform
    season: Season
    coef: Array
    coef_covariance: Array

    def effects(self, rows: Array, exog: Array) -> Array:
        """Return what the season and the regressors add to some rows."""
        return self.season.at(rows) + exog @ self.coef

    def apply(self, values: Array, exog: Array) -> Array:
        """Return a series, from its first row on, without the effects."""
        return self.transform.apply(values) - self.effects(np.arange(len(values)), exog)


def _estimate(
    values: Array, exog: Array, period: int, transform: Transform
) -> tuple[float, Adjustment, Smoothing]:
    """Return a transform's penalised log-likelihood, adjustment and smoothing model."""
    transformed = transform.apply(values)
    coef, covariance = _regress(transformed + 0 * exog.sum(axis=1), exog, period)
    season = Season.estimate(transformed - exog @ coef, period)
    adjustment = Adjustment(transform, season, coef, covariance)
    adjusted = adjustment.apply(values, exog)
    smoothing = Smoothing.fit(trim(adjusted))
    scored = values[~np.isnan(adjusted)][1:]
    fit = -len(scored) / 2 * np.log(smoothing.noise_variance)
    score = fit + transform.log_slope(scored).sum() - season.n_parameters
    return score, adjustment, smoothing


def choose_adjustment(
    values: Array, exog: Array, period: int
) -> tuple[Adjustment, Smoothing]:
    """Take logarithms if smoothing then predicts better, and return that model too."""
    plain = _estimate(values, exog, period, Transform.linear(values))
    if not 0 < np.nanmin(values) < np.nanmax(values):
        return plain[1:]
    logged = _estimate(values, exog, period, Transform.logarithmic(values))
    return logged[1:] if logged[0] - plain[0] + _LOG_BONUS > 0 else plain[1:]
