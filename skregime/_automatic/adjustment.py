"""What is taken out of a raw series before it is modelled, and put back afterwards."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skregime._automatic.linear import Smoothing
from skregime._automatic.member import trim
from skregime._automatic.season import Season, interpolate
from skregime._automatic.transform import Transform
from skregime._core.typing import Array

# Logarithms are taken unless they lose this much log-likelihood.
_LOG_BONUS = 2.0

# The ridge on standardised regressors is worth this many rows.
_RIDGE = 0.01

# Phases get means of their own in the regression if there are this many cycles.
_LEAST_CYCLES = 3


def _regress(values: Array, exog: Array, period: int) -> tuple[Array, Array]:
    """Return the regressors' coefficients and their covariance.

    Changes are regressed on changes, since two trends would be spuriously related.
    """
    n_exog, known = exog.shape[1], np.flatnonzero(~np.isnan(values))
    if not n_exog or len(known) < 3:
        return np.zeros(n_exog), np.zeros((n_exog, n_exog))
    changes = np.diff(np.column_stack([exog, values])[known], axis=0)
    period = period if len(known) >= _LEAST_CYCLES * period else 1
    phases = np.unique(known[1:] % period, return_inverse=True)[1]
    for column in changes.T:
        column -= (np.bincount(phases, column) / np.bincount(phases))[phases]
    # What only repeats the drift or the season is left to them.
    scale = changes[:, :-1].std(axis=0)
    scale[scale <= 1e-9 * exog[known].std(axis=0) + 1e-14 * abs(exog[known]).max(0)] = (
        np.inf
    )
    X, y = changes[:, :-1] / scale, changes[:, -1]
    spare = len(y) - (phases.max() + 1) - n_exog
    inverse = np.linalg.inv(
        X.T @ X + (_RIDGE if spare > n_exog else 1) * np.eye(n_exog)
    )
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

    @classmethod
    def estimate(
        cls, values: Array, exog: Array, period: int, transform: Transform
    ) -> Self:
        """Estimate the effects on the scale of a transform."""
        transformed = transform.apply(values)
        coef, covariance = _regress(transformed + 0 * exog.sum(axis=1), exog, period)
        season = Season.estimate(transformed - exog @ coef, period)
        return cls(transform, season, coef, covariance)

    @classmethod
    def choose(cls, values: Array, exog: Array, period: int) -> Self:
        """Take logarithms or not, whichever lets smoothing predict better."""
        plain = cls.estimate(values, exog, period, Transform.linear(values))
        if np.nanmin(values) <= 0 or np.nanmin(values) == np.nanmax(values):
            return plain
        logged = cls.estimate(values, exog, period, Transform.logarithmic(values))
        gain = logged._rate(values, exog) - plain._rate(values, exog)
        return logged if gain + _LOG_BONUS > 0 else plain

    def _rate(self, values: Array, exog: Array) -> float:
        """Return the log-likelihood of smoothing, less the season's parameters."""
        adjusted = self.apply(values, exog)
        known, inner = values[~np.isnan(adjusted)][1:], trim(adjusted)
        smoothing = Smoothing.fit(inner, interpolate(inner))
        fit = -len(known) / 2 * np.log(smoothing.weights @ smoothing.variances)
        return fit + self.transform.log_slope(known).sum() - self.season.n_parameters

    def effects(self, rows: Array, exog: Array) -> Array:
        """Return what the season and the regressors add to some rows."""
        return self.season.at(rows) + exog @ self.coef

    def apply(self, values: Array, exog: Array) -> Array:
        """Return a series, from its first row on, without the effects."""
        return self.transform.apply(values) - self.effects(np.arange(len(values)), exog)

    def to_state(self) -> dict[str, Any]:
        """Return plain values to store."""
        parts = {"transform": self.transform, "season": self.season}
        return vars(self) | {name: dict(vars(own)) for name, own in parts.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `to_state`."""
        transform, season = Transform(**state["transform"]), Season(**state["season"])
        return replace(cls(**state), transform=transform, season=season)
