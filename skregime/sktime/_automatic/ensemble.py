"""An average of models of one adjusted series."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax

from skregime._core.design import complete_rows
from skregime._core.limits import check_cells
from skregime._core.parallel import parallel_map
from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.adjustment import Adjustment, choose_adjustment
from skregime.sktime._automatic.forecaster import Forecaster, Options, set_aside
from skregime.sktime._automatic.linear import Autoregression, Smoothing
from skregime.sktime._automatic.medians import interpolate
from skregime.sktime._automatic.member import Components, Member, is_long, trim
from skregime.sktime._automatic.outliers import (
    allow_for_outliers,
    find_level_shift,
    find_outliers,
)
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.regimes import Regimes, as_series
from skregime.sktime._automatic.spectral import Spectral, SwitchingSpectral

_MEMBERS: dict[str, type[Member]] = {
    "smoothing": Smoothing,
    "autoregression": Autoregression,
    "regimes": Regimes,
    "spectral": Spectral,
    "spectral regimes": SwitchingSpectral,
}

_ORDERS = 0, 1, 2, 4
_ROWS_PER_LAG = 8

# The undifferenced values are modelled too if there are enough, and the KPSS test keeps
# stationarity at its 5% level (Kwiatkowski, Phillips, Schmidt and Shin, 1992).
_MIN_UNDIFFERENCED_ROWS = 40
_KPSS = 0.463

_SWITCHING = ("variance",), ("intercept", "variance")
_ROWS_PER_STATE = 25
# One more state is tried if the last count came this close to the best log evidence.
_EVIDENCE_MARGIN = 2.0

# BIC compares one step ahead, and overstates what that says about the future. So the
# kinds of model are weighed by this power of their evidence, from these prior shares.
_POWER = 0.4
_PRIOR = {
    "smoothing": 4,
    "autoregression": 2,
    "regimes": 1,
    "spectral": 16,
    "spectral regimes": 4,
}

# The ensemble is no candidate for demand with fewer sales than this.
_MIN_SALES = 12

# A member with less weight is dropped.
_MIN_WEIGHT = 1e-3

# Errors have tails as heavy as a t distribution's with these degrees of freedom.
_DF = 6

# A drift fades within this share of the number of rows that it was estimated from.
_DRIFT_LIFE = 0.25
# Half of a drift never fades if its square is this many times the long-run variance.
_LASTING_DRIFT = 2.0


def _is_stationary(filled: Array) -> bool:
    """Tell whether the KPSS test keeps a constant level."""
    errors = filled - filled.mean()
    n_lags = int(4 * (len(errors) / 100) ** 0.25)
    long_run = errors @ errors + sum(
        2 * (1 - lag / (n_lags + 1)) * (errors[lag:] @ errors[:-lag])
        for lag in range(1, n_lags + 1)
    )
    return np.sum(errors.cumsum() ** 2) / len(errors) < _KPSS * long_run


def _evidence(member: Member, values: Array, rows: Array) -> float:
    """Return minus half of BIC, on some rows."""
    with np.errstate(invalid="ignore"):
        weights, means, variances = member.predict_seen(values)
        terms = (values[:, None] - means) ** 2 / variances + np.log(variances)
        log_density = np.logaddexp.reduce(np.log(weights + 1e-300) - terms / 2, axis=1)
    return log_density[rows].sum() - member.n_parameters / 2 * np.log(max(len(rows), 1))


def _list_autoregressions(values: Array, filled: Array) -> Iterator[Autoregression]:
    n_known = np.count_nonzero(~np.isnan(values))
    is_stationary = n_known >= _MIN_UNDIFFERENCED_ROWS and _is_stationary(filled)
    for is_differenced in [True, False] if is_stationary else [True]:
        for order in _ORDERS:
            if order * _ROWS_PER_LAG <= n_known:
                yield Autoregression.fit(values, filled, order, is_differenced)


def _count_rows(time: Array, period: float) -> float:
    """Return how many rows a period holds, where closed times are left out."""
    if period != int(period):
        return period * len(time) / (np.ptp(time) + 1)
    later = np.searchsorted(time, time[time + period <= time[-1]] + period)
    return float(np.median(later - np.arange(len(later)))) if len(later) else period


def _fit_members(
    values: Array, smoothing: Smoothing, periods: Sequence[float], options: Options
) -> list[tuple[Member, float]]:
    """Return the members, with their evidence on the same rows."""
    filled = interpolate(values)
    rows = np.flatnonzero(~np.isnan(values))[1:]
    autoregressions = list(_list_autoregressions(values, filled))
    best = max(autoregressions, key=lambda member: _evidence(member, values, rows))
    linear: list[Member] = [*autoregressions]
    ways: list[Callable] = [
        partial(Regimes.fit, values, best, way) for way in _SWITCHING
    ]
    if is_long(values):
        spectral = Spectral.fit(values, filled, periods)
        linear.append(spectral)
        # Only the spectral model follows how the seasons of a long series evolve.
        ways = [*([] if periods else ways), partial(spectral.add_states, values)]

    # Regimes skip a row that lacks a lag, and would collapse onto repeated values.
    complete = np.flatnonzero(complete_rows(as_series(values, False), best.order + 1))
    is_varied = len(np.unique(np.diff(filled).round(9))) > len(filled) / 10
    max_states = min(options.max_states, is_varied * len(complete) // _ROWS_PER_STATE)
    rows = complete if max_states > 1 else rows
    scored = [(member, _evidence(member, values, rows)) for member in linear]
    for n_states in range(2, max_states + 1):
        to_beat = max(score for _, score in scored)
        seeds = options.rng.integers(2**32, size=len(ways)).tolist()
        tasks = [
            partial(way, n_states, seed) for way, seed in zip(ways, seeds, strict=True)
        ]
        fits = parallel_map(call, tasks, n_jobs=options.n_jobs)
        added = [(fit, _evidence(fit, values, rows)) for fit in fits if fit]
        scored += added
        if all(score < to_beat - _EVIDENCE_MARGIN for _, score in added):
            break
    return [(smoothing, _evidence(smoothing, values, rows)), *scored]


def _weigh(fits: list[tuple[Member, float]]) -> Iterator[tuple[str, Member, float]]:
    """Yield each member's kind and weight: by BIC in a kind, and tempered between."""
    scored = {
        kind: [pair for pair in fits if type(pair[0]) is cls]
        for kind, cls in _MEMBERS.items()
    }
    kinds = [kind for kind in scored if scored[kind]]
    totals = [logsumexp([score for _, score in scored[kind]]) for kind in kinds]
    priors = [_PRIOR[kind] for kind in kinds]
    shares = softmax(np.log(priors) + _POWER * np.array(totals))
    for kind, share in zip(kinds, shares, strict=True):
        members, evidence = zip(*scored[kind], strict=True)
        for member, weight in zip(members, share * softmax(evidence), strict=True):
            if weight >= _MIN_WEIGHT:
                yield kind, member, float(weight)


@dataclass(frozen=True)
class Ensemble(Forecaster):
    """An adjustment, and the weighted members that model what it leaves."""

    adjustment: Adjustment
    kinds: list[str]
    members: list[Member]
    weights: Array
    n_known: int
    noise_variance: float
    lasting_share: float  # of the drift
    periods: list[float]  # that the search for outliers allows for
    ignores_outliers: bool

    @classmethod
    def suits(cls, values: Array) -> bool:
        n_sales = int((values > 0).sum())
        is_sparse = 0 < n_sales < min(_MIN_SALES, int((values == 0).sum()))
        return not is_sparse or bool((values < 0).any())

    @classmethod
    def fit(cls, table: Array, time: Array, options: Options) -> Self:
        """Choose the adjustment, then fit and weigh the members."""
        exog = table[:, 1:]
        kept = table[:, 0] + 0 * exog.sum(axis=1)
        if options.ignores_outliers:
            kept = set_aside(kept, find_outliers(table, time, options.periods))
        adjustment, smoothing = choose_adjustment(kept, exog, time, options.periods)
        values = trim(adjustment.apply(kept, exog, time))
        lags = [_count_rows(time, season.period) for season in adjustment.seasons]
        scored = _fit_members(values, smoothing, lags, options)
        kinds, members, weights = map(list, zip(*_weigh(scored), strict=True))
        shares = np.array(weights) / sum(weights)
        n_known = int(np.count_nonzero(~np.isnan(values)))
        variance = smoothing.noise_variance
        lasting = smoothing.drift_strength / (smoothing.drift_strength + _LASTING_DRIFT)
        return cls(
            adjustment,
            kinds,
            members,
            shares,
            n_known,
            variance,
            lasting,
            options.periods,
            options.ignores_outliers,
        )

    @property
    def n_parameters(self) -> float:
        of_members = self.weights @ [member.n_parameters for member in self.members]
        return (
            of_members
            + self.adjustment.n_seasonal_parameters
            + len(self.adjustment.coef)
        )

    def find_outliers(self, table: Array, time: Array) -> Array:
        if not self.ignores_outliers:
            return np.zeros(0, np.intp)
        return find_outliers(table, time, self.periods)

    def _mix(self, parts: list[Components]) -> Components:
        pairs = zip(self.weights, parts, strict=True)
        weights = [share * part.weights for share, part in pairs]
        _, means, variances = map(np.hstack, zip(*parts, strict=True))
        return Components(np.hstack(weights), means, variances)

    def _predict_seen(self, values: Array, rows: Array) -> Components:
        """Predict rows of a trimmed series; a member that lacks lags abstains."""
        parts = [member.predict_seen(values) for member in self.members]
        weights, means, variances = (part[rows.clip(0)] for part in self._mix(parts))
        abstains = np.isnan(means) | (rows[:, None] <= 0)
        is_unknown = abstains.all(axis=1, keepdims=True)
        weights = np.where(abstains & ~is_unknown, 0.0, weights + 1e-300)
        means = np.where(is_unknown, np.nan, np.nan_to_num(means))
        weights /= weights.sum(axis=1, keepdims=True)
        return Components(weights, means, variances)

    def _predict_ahead(self, values: Array, steps: Array) -> Components:
        check_cells("the forecast", 200 * int(steps[-1]), "Forecast fewer steps.")
        fading = np.exp(-np.arange(1, steps[-1] + 1) / (_DRIFT_LIFE * self.n_known))
        persistence = self.lasting_share + (1 - self.lasting_share) * fading
        shift = np.zeros(len(values))
        if self.ignores_outliers:
            shift = find_level_shift(self.members[self.weights.argmax()], values)
        parts = [
            member.predict_ahead(values - shift, persistence) for member in self.members
        ]
        weights, means, variances = (part[steps - 1] for part in self._mix(parts))
        return Components(weights, means + shift[-1], variances)

    def predict(
        self, table: Array, time: Array, rows: Array, exog: Array
    ) -> Prediction:
        adjustment = self.adjustment
        with_outliers = adjustment.apply(table[:, 0], table[:, 1:], time[: len(table)])
        outliers = self.find_outliers(table, time[: len(table)])
        adjusted = set_aside(with_outliers, outliers)
        known = np.flatnonzero(~np.isnan(adjusted))
        values = trim(adjusted)
        if not len(known):
            raise ValueError("No value is known at the cutoff. Update with more rows.")
        is_ahead = rows > known[-1]
        parts = []
        if not is_ahead.all():
            parts.append(self._predict_seen(values, rows[~is_ahead] - known[0]))
        if is_ahead.any():
            parts.append(self._predict_ahead(values, rows[is_ahead] - known[-1]))
        weights, means, variances = map(np.vstack, zip(*parts, strict=True))

        # Estimated effects shrink the in-sample errors, and have errors themselves.
        share = min(adjustment.n_seasonal_parameters / self.n_known, 0.75)
        variances = (variances + share * self.noise_variance) / (1 - share)
        moved = (exog - table[known[-1], 1:]) * is_ahead[:, None]
        variances += np.sum(moved @ adjustment.coef_covariance * moved, axis=1)[:, None]
        means = means + adjustment.effects(time[rows.clip(0)], exog)[:, None]
        variances += adjustment.transform.find_shortfall(means) ** 2
        # A few rows can fit a line by chance, so part of their movement is noise.
        steps = (rows - known[-1]).clip(1)[:, None]
        mean_square = np.mean(np.diff(adjusted[known], prepend=values[0]) ** 2)
        variances += steps * mean_square / self.n_known**2
        # A variance that is estimated from few rows makes the tails heavier still.
        df = max(1 / (1 / _DF + 1 / self.n_known), 2.5)
        variances *= (1 - 2 / _DF) / (1 - 2 / df)
        forecast = Components(weights, means, variances)
        weights, means, variances = allow_for_outliers(
            forecast, with_outliers, outliers, is_ahead
        )
        shapes = np.full(weights.shape, df)
        mixture = Mixture(
            weights, means[..., None], variances[..., None], "student", shapes
        )
        return Prediction(mixture, adjustment.transform, np.zeros((len(rows), 1)))

    def describe(self) -> dict[str, Any]:
        transform = self.adjustment.transform
        members = zip(self.kinds, self.members, self.weights, strict=True)
        return {
            "periods_": [season.period for season in self.adjustment.seasons],
            "transform_": "none" if transform.log_range is None else "log",
            "exog_coef_": self.adjustment.coef * transform.scale,
            "models_": [
                (
                    kind,
                    int(member.is_differenced),
                    member.order,
                    member.n_states,
                    weight,
                )
                for kind, member, weight in members
            ],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        pairs = zip(state["kinds"], state["members"], strict=True)
        parts: dict[str, Any] = {
            "adjustment": Adjustment.from_state(state["adjustment"]),
            "members": [_MEMBERS[kind](**fields) for kind, fields in pairs],
        }
        return cls(**state | parts)
