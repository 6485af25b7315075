"""An average of models of one adjusted series."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax

from skregime._core.design import complete_rows
from skregime._core.limits import check_cells
from skregime._core.parallel import parallel_map
from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.adjustment import Adjustment, choose_adjustment
from skregime.sktime._automatic.linear import Autoregression, Smoothing
from skregime.sktime._automatic.member import Components, Member, trim
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.regimes import Regimes, as_series
from skregime.sktime._automatic.season import Season, interpolate
from skregime.sktime._automatic.transform import Transform

_MEMBERS: dict[str, type[Member]] = {
    "smoothing": Smoothing,
    "autoregression": Autoregression,
    "regimes": Regimes,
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
_PRIOR = {"smoothing": 4, "autoregression": 2, "regimes": 1}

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


def _fit_members(
    values: Array,
    smoothing: Smoothing,
    max_states: int,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> dict[str, list[tuple[Member, float]]]:
    """Return the members of each kind, with their evidence on the same rows."""
    filled = interpolate(values)
    rows = np.flatnonzero(~np.isnan(values))[1:]
    linear = list(_list_autoregressions(values, filled))
    evidence = [_evidence(member, values, rows) for member in linear]
    best = linear[int(np.argmax(evidence))]

    # Regimes skip a row that lacks a lag, and would collapse onto repeated values.
    complete = np.flatnonzero(complete_rows(as_series(values, False), best.order + 1))
    is_varied = len(np.unique(np.diff(filled).round(9))) > len(filled) / 10
    max_states = min(max_states, len(complete) // _ROWS_PER_STATE) if is_varied else 1
    if max_states > 1:
        rows = complete
        evidence = [_evidence(member, values, rows) for member in linear]
    regimes: list[tuple[Member, float]] = []
    to_beat = max(evidence)
    for n_states in range(2, max_states + 1):
        seeds = rng.integers(2**32, size=len(_SWITCHING)).tolist()
        tasks = list(zip(_SWITCHING, seeds, strict=True))
        add_states = partial(Regimes.fit, values, best, n_states)
        fits = parallel_map(add_states, tasks, n_jobs=n_jobs)
        scored = [(fit, _evidence(fit, values, rows)) for fit in fits if fit]
        regimes += scored
        highest = max((score for _, score in scored), default=-np.inf)
        if highest < to_beat - _EVIDENCE_MARGIN:
            break
        to_beat = max(to_beat, highest)
    return {
        "smoothing": [(smoothing, _evidence(smoothing, values, rows))],
        "autoregression": list(zip(linear, evidence, strict=True)),
        "regimes": regimes,
    }


def _weigh(
    scored: dict[str, list[tuple[Member, float]]],
) -> Iterator[tuple[str, Member, float]]:
    """Yield each member's kind and weight: by BIC in a kind, and tempered between."""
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
class Ensemble:
    """All that a forecast estimates. A table holds the values, then the regressors."""

    adjustment: Adjustment
    kinds: list[str]
    members: list[Member]
    weights: Array
    n_known: int
    noise_variance: float
    lasting_share: float  # of the drift

    @classmethod
    def fit(
        cls,
        table: Array,
        period: int,
        max_states: int,
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> Self:
        """Choose the adjustment, then fit and weigh the members."""
        check_cells("the fit", 200 * len(table), "Forecast from the latest rows.")
        adjustment, smoothing = choose_adjustment(table[:, 0], table[:, 1:], period)
        values = trim(adjustment.apply(table[:, 0], table[:, 1:]))
        scored = _fit_members(values, smoothing, max_states, n_jobs, rng)
        kinds, members, weights = map(list, zip(*_weigh(scored), strict=True))
        shares = np.array(weights) / sum(weights)
        n_known = int(np.count_nonzero(~np.isnan(values)))
        variance = smoothing.noise_variance
        lasting = smoothing.drift_strength / (smoothing.drift_strength + _LASTING_DRIFT)
        return cls(adjustment, kinds, members, shares, n_known, variance, lasting)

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
        parts = [member.predict_ahead(values, persistence) for member in self.members]
        return Components(*(part[steps - 1] for part in self._mix(parts)))

    def predict(self, table: Array, rows: Array, exog: Array) -> Prediction:
        """Return the distribution of some ascending rows, with these regressors.

        Rows within the table are predicted from the earlier ones.
        """
        adjustment = self.adjustment
        adjusted = adjustment.apply(table[:, 0], table[:, 1:])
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
        share = adjustment.season.n_parameters / self.n_known
        variances = (variances + share * self.noise_variance) / (1 - share)
        moved = (exog - table[known[-1], 1:]) * is_ahead[:, None]
        variances += np.sum(moved @ adjustment.coef_covariance * moved, axis=1)[:, None]
        means = means + adjustment.effects(rows, exog)[:, None]
        variances += adjustment.transform.find_shortfall(means) ** 2
        # A few rows can fit a line by chance, so part of their movement is noise.
        steps = (rows - known[-1]).clip(1)[:, None]
        mean_square = np.mean(np.diff(adjusted[known], prepend=values[0]) ** 2)
        variances += steps * mean_square / self.n_known**2
        # A variance that is estimated from few rows makes the tails heavier still.
        df = max(1 / (1 / _DF + 1 / self.n_known), 2.5)
        variances *= (1 - 2 / _DF) / (1 - 2 / df)
        shapes = np.full(weights.shape, df)
        moments = means[..., None], variances[..., None]
        mixture = Mixture(weights, *moments, "student", shapes)
        return Prediction(mixture, adjustment.transform)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `dataclasses.asdict`."""
        adjustment = dict(state["adjustment"])
        adjustment["transform"] = Transform(**adjustment["transform"])
        adjustment["season"] = Season(**adjustment["season"])
        pairs = zip(state["kinds"], state["members"], strict=True)
        members = [_MEMBERS[kind](**fields) for kind, fields in pairs]
        parts: dict = {"adjustment": Adjustment(**adjustment), "members": members}
        return cls(**state | parts)
