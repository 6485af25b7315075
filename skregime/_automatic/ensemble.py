"""An average of models of one adjusted series."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax

from skregime._automatic.adjustment import Adjustment
from skregime._automatic.linear import Autoregression, Smoothing
from skregime._automatic.member import Components, Member, trim
from skregime._automatic.prediction import Prediction
from skregime._automatic.regimes import Regimes
from skregime._automatic.season import interpolate
from skregime._core.limits import check_cells
from skregime._core.parallel import parallel_map
from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture

_MEMBERS: dict[str, type[Member]] = {
    "smoothing": Smoothing,
    "autoregression": Autoregression,
    "regimes": Regimes,
}

# The orders, each of which needs this many rows per lag.
_ORDERS, _ROWS_PER_LAG = (0, 1, 2, 4), 8

# Levels are modelled too if there are this many, and the KPSS test keeps stationarity
# at its 5% level (Kwiatkowski, Phillips, Schmidt and Shin, 1992).
_LEAST_LEVELS, _KPSS = 40, 0.463

# Each state needs this many complete rows. One more is tried if the last count came
# within this much log-likelihood of the best by BIC.
_ROWS_PER_STATE, _NEARLY = 25, 2.0
_SWITCHING = ("variance",), ("intercept", "variance")

# BIC compares one step ahead, and overstates what that says about the future. So the
# kinds of model are weighed by this power of their evidence, from these prior shares.
_POWER = 0.4
_PRIOR = {"smoothing": 4, "autoregression": 2, "regimes": 1}

# A lighter member is dropped.
_LEAST_WEIGHT = 1e-3

# Errors have tails as heavy as a t distribution's with these degrees of freedom.
_DF = 6

# A drift fades within this share of the rows in which it was seen. The more its square
# exceeds this many long-run variances, the more of it lasts.
_DRIFT_LIFE, _LASTING_DRIFT = 0.25, 2.0


def _is_stationary(filled: Array) -> bool:
    """Tell whether the KPSS test keeps a constant level."""
    errors, n_rows = filled - filled.mean(), len(filled)
    n_lags = int(4 * (n_rows / 100) ** 0.25)
    long_run = errors @ errors + sum(
        2 * (1 - lag / (n_lags + 1)) * (errors[lag:] @ errors[:-lag])
        for lag in range(1, n_lags + 1)
    )
    return np.sum(errors.cumsum() ** 2) / n_rows < _KPSS * long_run


def _log_density(member: Member, values: Array) -> Array:
    weights, means, variances = member.predict_seen(values)
    terms = (values[:, None] - means) ** 2 / variances + np.log(variances)
    return np.logaddexp.reduce(np.log(weights + 1e-300) - terms / 2, axis=1)


def _evidence(member: Member, values: Array, rows: Array) -> float:
    """Return minus half of BIC, on some rows."""
    with np.errstate(invalid="ignore"):
        fit = _log_density(member, values)[rows].sum()
    return fit - member.n_parameters / 2 * np.log(max(len(rows), 1))


def _list_autoregressions(values: Array, filled: Array) -> Iterator[Autoregression]:
    n_known = np.count_nonzero(~np.isnan(values))
    kinds = (
        [True, False] if n_known >= _LEAST_LEVELS and _is_stationary(filled) else [True]
    )
    for is_differenced in kinds:
        for order in _ORDERS:
            if order * _ROWS_PER_LAG <= n_known:
                yield Autoregression.fit(values, filled, order, is_differenced)


def _add_states(
    values: Array,
    like: Autoregression,
    n_states: int,
    task: tuple[tuple[str, ...], int],
) -> Regimes | None:
    return Regimes.fit(values, like, n_states, *task)


def _find_complete_rows(values: Array, n_lags: int) -> Array:
    """Return the rows that are known, as are the `n_lags` before them."""
    missing = np.append(0, np.isnan(values).cumsum())
    rows = np.arange(n_lags, len(values))
    return rows[missing[rows + 1] == missing[rows - n_lags]]


def _fit_members(
    values: Array, max_states: int, n_jobs: int | None, rng: np.random.Generator
) -> dict[str, list[tuple[Member, float]]]:
    """Return the members of each kind, with their evidence on the same rows."""
    filled, rows = interpolate(values), np.flatnonzero(~np.isnan(values))[1:]
    linear = list(_list_autoregressions(values, filled))
    evidence = [_evidence(own, values, rows) for own in linear]
    best = linear[int(np.argmax(evidence))]
    complete = _find_complete_rows(values, best.order + 1)
    # Regimes skip a row that lacks a lag, and would collapse onto repeated values.
    is_varied = len(np.unique(np.diff(filled).round(9))) > len(filled) / 10
    most = min(max_states, len(complete) // _ROWS_PER_STATE) if is_varied else 1
    regimes: list[tuple[Member, float]] = []
    if most > 1:
        rows = complete
        evidence = [_evidence(own, values, rows) for own in linear]
    to_beat = max(evidence)
    for n_states in range(2, most + 1):
        seeds = rng.integers(2**32, size=len(_SWITCHING)).tolist()
        fit = partial(_add_states, values, best, n_states)
        fits = parallel_map(
            fit, list(zip(_SWITCHING, seeds, strict=True)), n_jobs=n_jobs
        )
        found = [(own, _evidence(own, values, rows)) for own in fits if own]
        regimes += found
        if (top := max((own for _, own in found), default=-np.inf)) < to_beat - _NEARLY:
            break
        to_beat = max(to_beat, top)
    smoothing = Smoothing.fit(values, filled)
    return {
        "smoothing": [(smoothing, _evidence(smoothing, values, rows))],
        "autoregression": list(zip(linear, evidence, strict=True)),
        "regimes": regimes,
    }


def _weigh(
    kinds: dict[str, list[tuple[Member, float]]],
) -> Iterator[tuple[str, Member, float]]:
    """Yield each member's kind and weight: by BIC in a kind, and tempered between."""
    evidence = {
        kind: [own for _, own in found] for kind, found in kinds.items() if found
    }
    shares = softmax(
        [
            np.log(_PRIOR[kind]) + _POWER * logsumexp(own)
            for kind, own in evidence.items()
        ]
    )
    for (kind, own), share in zip(evidence.items(), shares, strict=True):
        for (member, _), weight in zip(kinds[kind], share * softmax(own), strict=True):
            if weight >= _LEAST_WEIGHT:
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
        adjustment = Adjustment.choose(table[:, 0], table[:, 1:], period)
        values = trim(adjustment.apply(table[:, 0], table[:, 1:]))
        found = _fit_members(values, max_states, n_jobs, rng)
        kinds, members, weights = map(list, zip(*_weigh(found), strict=True))
        smoothing = found["smoothing"][0][0]
        assert isinstance(smoothing, Smoothing)
        strength = smoothing.drift_strength
        return cls(
            adjustment,
            kinds,
            members,
            np.array(weights) / sum(weights),
            int(np.count_nonzero(~np.isnan(values))),
            float(smoothing.weights @ smoothing.variances),
            strength / (strength + _LASTING_DRIFT),
        )

    def _mix(self, parts: list[Components]) -> Components:
        weights = [
            share * own.weights for share, own in zip(self.weights, parts, strict=True)
        ]
        _, means, variances = map(np.hstack, zip(*parts, strict=True))
        return Components(np.hstack(weights), means, variances)

    def _predict_seen(self, values: Array, rows: Array) -> Components:
        """Predict rows of a trimmed series; a member that lacks lags abstains."""
        parts = [member.predict_seen(values) for member in self.members]
        weights, means, variances = (own[rows.clip(0)] for own in self._mix(parts))
        abstains = np.isnan(means) | (rows[:, None] <= 0)
        is_unknown = abstains.all(axis=1, keepdims=True)
        weights = np.where(abstains & ~is_unknown, 0.0, weights + 1e-300)
        means = np.where(is_unknown, np.nan, np.nan_to_num(means))
        return Components(
            weights / weights.sum(axis=1, keepdims=True), means, variances
        )

    def _predict_ahead(self, values: Array, steps: Array) -> Components:
        check_cells("the forecast", 200 * int(steps[-1]), "Forecast fewer steps.")
        fading = np.exp(-np.arange(1, steps[-1] + 1) / (_DRIFT_LIFE * self.n_known))
        persistence = self.lasting_share + (1 - self.lasting_share) * fading
        parts = [member.predict_ahead(values, persistence) for member in self.members]
        return Components(*(own[steps - 1] for own in self._mix(parts)))

    def predict(self, table: Array, rows: Array, exog: Array) -> Prediction:
        """Return the distribution of some ascending rows, with these regressors.

        Rows within the table are predicted from the earlier ones.
        """
        adjustment = self.adjustment
        adjusted = self.adjustment.apply(table[:, 0], table[:, 1:])
        known, values = np.flatnonzero(~np.isnan(adjusted)), trim(adjusted)
        if not len(known):
            raise ValueError("No value is known at the cutoff. Update with more rows.")
        is_ahead = rows > known[-1]
        parts = []
        if not is_ahead.all():
            parts.append(self._predict_seen(values, rows[~is_ahead] - known[0]))
        if is_ahead.any():
            parts.append(self._predict_ahead(values, rows[is_ahead] - known[-1]))
        weights, means, variances = map(np.vstack, zip(*parts, strict=True))

        # The estimated effects make the errors look small, and err themselves.
        share = adjustment.season.n_parameters / self.n_known
        variances = (variances + share * self.noise_variance) / (1 - share)
        moved = (exog - table[known[-1], 1:]) * is_ahead[:, None]
        variances += np.sum(moved @ adjustment.coef_covariance * moved, axis=1)[:, None]
        means = means + adjustment.effects(rows, exog)[:, None]
        variances += adjustment.transform.find_shortfall(means) ** 2
        # A few rows can fit a line by chance, so part of their movement is noise.
        steps = (rows - known[-1]).clip(1)[:, None]
        variances += (
            steps
            * np.mean(np.diff(adjusted[known], prepend=values[0]) ** 2)
            / self.n_known**2
        )
        # A variance that is estimated from few rows makes the tails heavier still.
        df = max(1 / (1 / _DF + 1 / self.n_known), 2.5)
        variances *= (1 - 2 / _DF) / (1 - 2 / df)
        shapes = np.full(weights.shape, df)
        mixture = Mixture(
            weights, means[..., None], variances[..., None], "student", shapes
        )
        return Prediction(mixture, adjustment.transform)

    def to_state(self) -> dict[str, Any]:
        """Return plain values to store."""
        members = [dict(vars(member)) for member in self.members]
        return vars(self) | {
            "adjustment": self.adjustment.to_state(),
            "members": members,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `to_state`."""
        pairs = zip(state["kinds"], state["members"], strict=True)
        parts: dict[str, Any] = {
            "adjustment": Adjustment.from_state(state["adjustment"]),
            "members": [_MEMBERS[kind](**fields) for kind, fields in pairs],
        }
        return cls(**state | parts)
