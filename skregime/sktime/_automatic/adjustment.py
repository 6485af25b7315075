"""The transform, regressors and seasons, which are removed before modelling."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skregime._core.typing import Array
from skregime.sktime._automatic.harmonics import Harmonics, fit_harmonics
from skregime.sktime._automatic.linear import Smoothing
from skregime.sktime._automatic.season import Season
from skregime.sktime._automatic.series import index_by_time, is_long, trim
from skregime.sktime._automatic.transform import Transform

# Logarithms are preferred unless their log-likelihood is lower by this much.
_LOG_BONUS = 2.0

# The ridge penalty on standardised regressors, as an equivalent count of rows.
_RIDGE = 0.01

# The regression includes seasonal dummies if there are this many cycles.
_MIN_CYCLES = 3


def regress(
    values: Array, exog: Array, time: Array, periods: Sequence[float]
) -> tuple[Array, Array]:
    """Return the regressors' coefficients and their covariance.

    Changes are regressed on changes, since two trends would be spuriously related.
    """
    n_exog = exog.shape[1]
    known = np.flatnonzero(~np.isnan(values))
    if not n_exog or len(known) < 3:
        return np.zeros(n_exog), np.zeros((n_exog, n_exog))
    changes = np.diff(np.column_stack([exog, values])[known], axis=0)
    repeated = [period for period in periods if len(known) >= _MIN_CYCLES * period]
    whole = [period for period in repeated if period == int(period)]
    period = max(whole or repeated, default=1)
    phases = np.unique(np.floor(time[known[1:]] % period), return_inverse=True)[1]
    for column in changes.T:
        column -= (np.bincount(phases, column) / np.bincount(phases))[phases]
    # A regressor that only repeats the drift or the season gets no effect.
    scale = changes[:, :-1].std(axis=0)
    rounding = 1e-9 * exog[known].std(axis=0) + 1e-14 * abs(exog[known]).max(axis=0)
    scale[scale <= rounding] = np.inf
    X, y = changes[:, :-1] / scale, changes[:, -1]
    residual_df = len(y) - (phases.max() + 1) - n_exog
    ridge = _RIDGE if residual_df > n_exog else 1
    inverse = np.linalg.inv(X.T @ X + ridge * np.eye(n_exog))
    coef = inverse @ X.T @ y
    variance = np.sum((y - X @ coef) ** 2) / max(residual_df, 1)
    return coef / scale, variance * inverse / np.outer(scale, scale)


@dataclass(frozen=True)
class Adjustment:
    """A transform, then the effects of the regressors and of the seasons.

    In a short series, a season with an integer period may evolve. In a long one it is
    fixed here, and the spectral model captures how it evolves.
    """

    transform: Transform
    evolving: list[Season]
    fixed: list[Harmonics]
    coef: Array
    coef_covariance: Array

    @classmethod
    def fit(
        cls,
        values: Array,
        exog: Array,
        time: Array,
        periods: Sequence[float],
        transform: Transform,
    ) -> Self:
        """Estimate the effects on the scale of a transform."""
        transformed = transform.apply(values)
        coef, covariance = regress(transformed, exog, time, periods)
        remainder = index_by_time(transformed - exog @ coef, time)
        whole = [] if is_long(values) else [p for p in periods if p == int(p)]
        evolving = []
        for period in whole:
            if season := Season.estimate(remainder, int(period)):
                evolving.append(season)
                remainder = remainder - season.at(np.arange(len(remainder)))
        fixed = fit_harmonics(remainder, [p for p in periods if p not in whole])
        return cls(transform, evolving, fixed, coef, covariance)

    @property
    def seasons(self) -> list[Season | Harmonics]:
        """The seasons of both kinds."""
        return [*self.evolving, *self.fixed]

    @property
    def n_seasonal_parameters(self) -> float:
        """The effective number of parameters in the seasons."""
        return sum(season.n_parameters for season in self.seasons)

    def effects(self, time: Array, exog: Array) -> Array:
        """Return what the seasons and the regressors add at some times."""
        return sum(season.at(time) for season in self.seasons) + exog @ self.coef

    def apply(self, values: Array, exog: Array, time: Array) -> Array:
        """Return values without the effects."""
        return self.transform.apply(values) - self.effects(time, exog)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `dataclasses.asdict`."""
        parts: dict[str, Any] = {
            "transform": Transform(**state["transform"]),
            "evolving": [Season(**season) for season in state["evolving"]],
            "fixed": [Harmonics(**season) for season in state["fixed"]],
        }
        return cls(**state | parts)


def _list_transforms(values: Array) -> Iterator[Transform]:
    """Yield the scales on which a series might be modelled."""
    yield Transform.linear(values)
    if 0 <= (lowest := np.nanmin(values)) < np.nanmax(values):
        mean = float(np.nanmean(values))
        yield Transform.logarithmic(values, 0.0 if lowest else mean / 4)
        # This is close to a square root, and only a long series can tell it apart.
        if is_long(values):
            yield Transform.logarithmic(values, mean)


def choose_adjustment(
    values: Array, exog: Array, time: Array, periods: Sequence[float]
) -> tuple[Adjustment, Smoothing]:
    """Choose the transform under which exponential smoothing predicts best.

    Returns the adjustment with that transform, and the smoothing model.
    """
    scored = values[~np.isnan(values)][1:]
    candidates = []
    for transform in _list_transforms(values):
        adjustment = Adjustment.fit(values, exog, time, periods, transform)
        smoothing = Smoothing.fit(trim(adjustment.apply(values, exog, time)))
        score = -len(scored) / 2 * np.log(smoothing.noise_variance)
        score += _LOG_BONUS * (transform.log_range is not None)
        score += transform.log_jacobian(scored).sum() - adjustment.n_seasonal_parameters
        candidates.append((score, adjustment, smoothing))
    return max(candidates, key=lambda candidate: candidate[0])[1:]
