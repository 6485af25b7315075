"""The top level of the automatic forecast, which chooses a kind of forecaster."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skregime._core.typing import Array
from skregime.sktime._automatic.cycles import ClosedTimes
from skregime.sktime._automatic.ensemble import Ensemble
from skregime.sktime._automatic.forecaster import Forecaster, Options
from skregime.sktime._automatic.intermittent import Intermittent
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.series import complete_values

_FORECASTERS: dict[str, type[Forecaster]] = {
    "intermittent": Intermittent,
    "ensemble": Ensemble,
}
# A later kind is more flexible, so it must win by this many standard errors.
_STANDARD_ERRORS = 2.0

# The ranked probability score uses this many of the last rows, and of thresholds.
_SCORED_ROWS = 1000
_N_THRESHOLDS = 10

# One-step errors say little about a long season. So if a period has this many rows, the
# last cycle is also scored by this many multi-step forecasts.
_LONG_PERIOD = 40
_N_FORECASTS = 4


def _score_rows(
    forecaster: Forecaster, table: Array, time: Array, rows: Array, n_given: int
) -> Array:
    """Return the ranked probability score of some rows, given the first `n_given`."""
    values = table[:, 0]
    distinct = np.unique(values[~np.isnan(values)])
    # Halfway between two values, rounding to whole numbers makes no difference.
    halfway = (distinct[:-1] + distinct[1:]) / 2
    top = np.quantile(values[values > 0], 0.9, method="lower")
    places = np.searchsorted(
        distinct, np.linspace(0, top, _N_THRESHOLDS, endpoint=False), "right"
    )
    prediction = forecaster.predict(table[:n_given], time, rows, table[rows, 1:])
    errors = [
        prediction.cdf(np.full((len(rows), 1), point))[:, 0] - (values[rows] <= point)
        for point in (0.0, *halfway[places - 1])
    ]
    return np.mean(np.square(errors), axis=0)


def _score(
    forecaster: Forecaster, table: Array, time: Array, periods: list[float]
) -> Array:
    """Return a forecaster's in-sample scores; lower is better.

    They are inflated for the number of parameters, like Akaike's final prediction
    error.
    """
    known = np.flatnonzero(~np.isnan(table).any(axis=1))
    score = partial(_score_rows, forecaster, table, time)
    errors = [score(known[1:][-_SCORED_ROWS:], len(table))]
    if (period := min(max(periods, default=0), len(known) / 2)) >= _LONG_PERIOD:
        parts = np.array_split(known[-int(period) :], _N_FORECASTS)
        errors += [score(rows, rows[0]) for rows in parts]
    return np.hstack(errors) * (1 + 2 * forecaster.n_parameters / len(known))


@dataclass(frozen=True)
class Model:
    """All that `AutoRegimeForecaster` estimates.

    Rows at closed times are predicted as zero, and are hidden from the forecaster.
    """

    kind: str
    forecaster: Forecaster
    closed: ClosedTimes

    @classmethod
    def fit(cls, table: Array, time: Array, options: Options) -> Self:
        """Fit each kind of forecaster that suits the values, and keep the best."""
        values = complete_values(table)
        closed = ClosedTimes.find(values, time, options.periods)
        is_open = closed.is_open(time)
        table = table[is_open]
        time = time[is_open]
        fits = {
            kind: forecaster.fit(table, time, options)
            for kind, forecaster in _FORECASTERS.items()
            if forecaster.suits(values[is_open])
        }
        best, *rivals = fits
        for kind in rivals:
            errors = (
                _score(fits[name], table, time, options.periods)
                for name in (best, kind)
            )
            gains = np.nan_to_num(np.subtract(*errors))
            if gains.mean() > _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)):
                best = kind
        return cls(best, fits[best], closed)

    def describe(self, table: Array, time: Array) -> dict[str, Any]:
        """Return the fitted attributes of `AutoRegimeForecaster`."""
        rows = np.flatnonzero(self.closed.is_open(time))
        attributes = self.forecaster.describe()
        periods = {*attributes["periods_"], *map(len, self.closed.masks)}
        outliers = rows[self.forecaster.find_outliers(table[rows], time[rows])]
        return attributes | {"periods_": sorted(periods), "outliers_": outliers}

    def predict(
        self, table: Array, time: Array, rows: Array, exog: Array, lower: float | None
    ) -> Prediction:
        """Return the distribution of some ascending rows, with these regressors."""
        is_open = self.closed.is_open(time)
        places = np.where(rows < 0, rows, is_open.cumsum()[rows.clip(0)] - 1)
        open_rows = table[is_open[: len(table)]]
        prediction = self.forecaster.predict(open_rows, time[is_open], places, exog)
        if self.closed.masks:
            is_closed = ~is_open[rows.clip(0), None]
            zero_proba = np.where(is_closed, 1.0, prediction.zero_proba)
            prediction = replace(prediction, zero_proba=zero_proba)
        return replace(prediction, lower=lower)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `dataclasses.asdict`."""
        forecaster = _FORECASTERS[state["kind"]].from_state(state["forecaster"])
        return cls(state["kind"], forecaster, ClosedTimes(**state["closed"]))
