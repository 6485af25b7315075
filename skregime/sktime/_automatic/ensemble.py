"""A weighted average of models of the transformed, seasonally adjusted series."""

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
from skregime.sktime._automatic.forecaster import Forecaster, Options
from skregime.sktime._automatic.linear import Autoregression, Smoothing
from skregime.sktime._automatic.member import Components, Member
from skregime.sktime._automatic.outliers import (
    allow_for_outliers,
    find_level_shift,
    find_outliers,
)
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.regimes import Regimes
from skregime.sktime._automatic.series import (
    as_series,
    complete_values,
    count_known,
    interpolate,
    is_long,
    set_missing,
    trim,
)
from skregime.sktime._automatic.spectral import Spectral, SwitchingSpectral

# The prior weight of each kind of member.
_PRIOR: dict[type[Member], int] = {
    Smoothing: 4,
    Autoregression: 2,
    Regimes: 1,
    Spectral: 16,
    SwitchingSpectral: 4,
}
_MEMBERS = {cls.kind: cls for cls in _PRIOR}

# BIC measures one-step accuracy, and overstates the differences at longer horizons. So
# each kind's marginal likelihood is tempered by this power.
_POWER = 0.4

_ORDERS = 0, 1, 2, 4
_ROWS_PER_LAG = 8

# The levels are modelled too if there are enough, and the KPSS test does not reject
# stationarity at 5% (Kwiatkowski, Phillips, Schmidt and Shin, 1992).
_MIN_UNDIFFERENCED_ROWS = 40
_KPSS_CRITICAL_VALUE = 0.463

_SWITCHING = ("variance",), ("intercept", "variance")
_ROWS_PER_STATE = 25
# One more state is tried if the last count came this close to the best log evidence.
_EVIDENCE_MARGIN = 2.0

# Mostly zero demand with fewer sales than this is left to `Intermittent`.
_MIN_SALES = 12

# A member with less weight is dropped.
_MIN_WEIGHT = 1e-3

# Errors have tails as heavy as a t distribution's with these degrees of freedom.
_DF = 6

# The time constant of the drift's decay, as a share of the length of the series.
_DRIFT_LIFE = 0.25
# Half of a drift is undamped if its square is this many times the long-run variance.
_LASTING_DRIFT = 2.0


def _is_stationary(filled: Array) -> bool:
    """Tell whether the KPSS test accepts that the level is stationary."""
    errors = filled - filled.mean()
    n_lags = int(4 * (len(errors) / 100) ** 0.25)
    long_run = errors @ errors + sum(
        2 * (1 - lag / (n_lags + 1)) * (errors[lag:] @ errors[:-lag])
        for lag in range(1, n_lags + 1)
    )
    return np.sum(errors.cumsum() ** 2) / len(errors) < _KPSS_CRITICAL_VALUE * long_run


def _log_evidence(member: Member, values: Array, rows: Array) -> float:
    """Return the log marginal likelihood of some rows, approximated as -BIC / 2."""
    with np.errstate(invalid="ignore"):
        weights, means, variances = member.predict_in_sample(values)
        terms = (values[:, None] - means) ** 2 / variances + np.log(variances)
        log_density = np.logaddexp.reduce(np.log(weights + 1e-300) - terms / 2, axis=1)
    return log_density[rows].sum() - member.n_parameters / 2 * np.log(max(len(rows), 1))


def _list_autoregressions(values: Array, filled: Array) -> Iterator[Autoregression]:
    n_known = count_known(values)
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
    """Return the members, each with its log evidence on the same rows."""
    filled = interpolate(values)
    rows = np.flatnonzero(~np.isnan(values))[1:]
    autoregressions = list(_list_autoregressions(values, filled))
    best = max(autoregressions, key=lambda member: _log_evidence(member, values, rows))
    linear: list[Member] = [*autoregressions]
    fitters: list[Callable] = [
        partial(Regimes.fit, values, switching, like=best) for switching in _SWITCHING
    ]
    if is_long(values):
        spectral = Spectral.fit(values, filled, periods)
        linear.append(spectral)
        # Only the spectral model follows how the seasons of a long series evolve.
        fitters = [*([] if periods else fitters), partial(spectral.add_states, values)]

    # `Regimes` skips rows with a missing lag, so all members are scored without them.
    # Its states would collapse onto repeated values, so those rule it out.
    complete = np.flatnonzero(complete_rows(as_series(values), best.order + 1))
    is_varied = len(np.unique(np.diff(filled).round(9))) > len(filled) / 10
    max_states = min(options.max_states, is_varied * len(complete) // _ROWS_PER_STATE)
    rows = complete if max_states > 1 else rows
    scored = [(member, _log_evidence(member, values, rows)) for member in linear]
    for n_states in range(2, max_states + 1):
        to_beat = max(score for _, score in scored)
        seeds = options.rng.integers(2**32, size=len(fitters)).tolist()
        tasks = [
            partial(fitter, n_states, seed)
            for fitter, seed in zip(fitters, seeds, strict=True)
        ]
        fits = parallel_map(call, tasks, n_jobs=options.n_jobs)
        added = [(fit, _log_evidence(fit, values, rows)) for fit in fits if fit]
        scored += added
        if all(score < to_beat - _EVIDENCE_MARGIN for _, score in added):
            break
    return [(smoothing, _log_evidence(smoothing, values, rows)), *scored]


def _weigh(fits: list[tuple[Member, float]]) -> Iterator[tuple[Member, float]]:
    """Yield the members' weights: by BIC within a kind, and tempered between kinds."""
    by_kind = {
        cls: scored
        for cls in _PRIOR
        if (scored := [pair for pair in fits if pair[0].kind == cls.kind])
    }
    totals = [logsumexp([score for _, score in scored]) for scored in by_kind.values()]
    priors = [_PRIOR[cls] for cls in by_kind]
    shares = softmax(np.log(priors) + _POWER * np.array(totals))
    for scored, share in zip(by_kind.values(), shares, strict=True):
        members, evidence = zip(*scored, strict=True)
        for member, weight in zip(members, share * softmax(evidence), strict=True):
            if weight >= _MIN_WEIGHT:
                yield member, float(weight)


@dataclass(frozen=True)
class Ensemble(Forecaster):
    """An adjustment, and the weighted members that model the adjusted series."""

    adjustment: Adjustment
    kinds: list[str]
    members: list[Member]
    weights: Array
    n_known: int
    noise_variance: float
    lasting_share: float  # the share of the drift that is not damped
    periods: list[float]  # the seasons that are removed to find outliers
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
        kept = complete_values(table)
        if options.ignores_outliers:
            kept = set_missing(kept, find_outliers(table, time, options.periods))
        adjustment, smoothing = choose_adjustment(kept, exog, time, options.periods)
        values = trim(adjustment.apply(kept, exog, time))
        lags = [_count_rows(time, season.period) for season in adjustment.seasons]
        scored = _fit_members(values, smoothing, lags, options)
        members, weights = zip(*_weigh(scored), strict=True)
        strength = smoothing.drift_strength
        return cls(
            adjustment=adjustment,
            kinds=[member.kind for member in members],
            members=list(members),
            weights=np.array(weights) / sum(weights),
            n_known=count_known(values),
            noise_variance=smoothing.noise_variance,
            lasting_share=strength / (strength + _LASTING_DRIFT),
            periods=options.periods,
            ignores_outliers=options.ignores_outliers,
        )

    @property
    def n_parameters(self) -> float:
        of_members = self.weights @ [member.n_parameters for member in self.members]
        adjustment = self.adjustment
        return of_members + adjustment.n_seasonal_parameters + len(adjustment.coef)

    def find_outliers(self, table: Array, time: Array) -> Array:
        if not self.ignores_outliers:
            return np.zeros(0, np.intp)
        return find_outliers(table, time, self.periods)

    def _mix(self, parts: list[Components]) -> Components:
        pairs = zip(self.weights, parts, strict=True)
        weights = [share * part.weights for share, part in pairs]
        _, means, variances = map(np.hstack, zip(*parts, strict=True))
        return Components(np.hstack(weights), means, variances)

    def _predict_in_sample(self, values: Array, rows: Array) -> Components:
        """Predict rows of a trimmed series, without the members that lack a lag."""
        parts = [member.predict_in_sample(values) for member in self.members]
        weights, means, variances = (part[rows.clip(0)] for part in self._mix(parts))
        lacks_lags = np.isnan(means) | (rows[:, None] <= 0)
        is_unknown = lacks_lags.all(axis=1, keepdims=True)
        weights = np.where(lacks_lags & ~is_unknown, 0.0, weights + 1e-300)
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
        adjusted = set_missing(with_outliers, outliers)
        known = np.flatnonzero(~np.isnan(adjusted))
        values = trim(adjusted)
        if not len(known):
            raise ValueError("No value is known at the cutoff. Update with more rows.")
        is_ahead = rows > known[-1]
        parts = []
        if not is_ahead.all():
            parts.append(self._predict_in_sample(values, rows[~is_ahead] - known[0]))
        if is_ahead.any():
            parts.append(self._predict_ahead(values, rows[is_ahead] - known[-1]))
        weights, means, variances = map(np.vstack, zip(*parts, strict=True))

        # In-sample errors understate the variance, since the seasons were fitted to the
        # same rows. The estimated effects also have errors of their own.
        share = min(adjustment.n_seasonal_parameters / self.n_known, 0.75)
        variances = (variances + share * self.noise_variance) / (1 - share)
        moved = (exog - table[known[-1], 1:]) * is_ahead[:, None]
        variances += np.sum(moved @ adjustment.coef_covariance * moved, axis=1)[:, None]
        means = means + adjustment.effects(time[rows.clip(0)], exog)[:, None]
        variances += adjustment.transform.find_shortfall(means) ** 2
        # A few rows can lie on a line by chance, so add a small random-walk variance.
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
        return {
            "periods_": [season.period for season in self.adjustment.seasons],
            "transform_": "none" if transform.log_range is None else "log",
            "exog_coef_": self.adjustment.coef * transform.scale,
            "models_": [
                (m.kind, int(m.is_differenced), m.order, m.n_states, weight)
                for m, weight in zip(self.members, self.weights, strict=True)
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
