"""The whole automatic forecast: closed times, the choice of a model, and a floor."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from skregime._core.typing import Array
from skregime.sktime._automatic.cycles import ClosedTimes
from skregime.sktime._automatic.ensemble import Ensemble
from skregime.sktime._automatic.forecaster import Forecaster, Options
from skregime.sktime._automatic.intermittent import Intermittent
from skregime.sktime._automatic.prediction import Prediction

_FORECASTERS: dict[str, type[Forecaster]] = {
    "ensemble": Ensemble,
    "intermittent": Intermittent,
}

# The candidates are compared on this many of the latest rows, at these quantiles.
_SCORED_ROWS = 1000
_SCORED_LEVELS = np.linspace(0.05, 0.95, 10)


def _score(forecaster: Forecaster, table: Array, time: Array) -> float:
    """Return the ranked probability score of the one-step predictions; lower is better.

    Like Akaike's final prediction error, it allows for the parameters fitted to them.
    """
    rows = np.flatnonzero(~np.isnan(table).any(axis=1))[1:][-_SCORED_ROWS:]
    values = table[rows, 0]
    prediction = forecaster.predict(table, time, rows, table[rows, 1:])
    # Halfway between two values, rounding to whole numbers makes no difference.
    distinct = np.unique(values)
    halfway = (distinct + np.append(distinct[1:], distinct[-1])) / 2
    quantiles = np.quantile(values, _SCORED_LEVELS, method="lower")
    points = np.where(quantiles > 0, halfway[np.searchsorted(distinct, quantiles)], 0)
    errors = [
        prediction.cdf(np.full((len(rows), 1), point))[:, 0] - (values <= point)
        for point in points
    ]
    return np.nanmean(np.square(errors)) * (
        1 + 2 * forecaster.n_parameters / len(table)
    )


@dataclass(frozen=True)
class Model:
    """All that `AutoRegimeForecaster` estimates. Its forecaster sees the open times."""

    kind: str
    forecaster: Forecaster
    closed: ClosedTimes

    @classmethod
    def fit(cls, table: Array, time: Array, options: Options) -> Self:
        """Fit each kind of forecaster that suits the values, and keep the best."""
        values = table[:, 0] + 0 * table[:, 1:].sum(axis=1)
        closed = ClosedTimes.find(values, time, options.periods)
        is_open = closed.is_open(time)
        table = table[is_open]
        time = time[is_open]
        fits = {
            kind: forecaster.fit(table, time, options)
            for kind, forecaster in _FORECASTERS.items()
            if forecaster.suits(values[is_open])
        }
        kinds = list(fits)
        if len(kinds) > 1:
            kinds.sort(key=lambda kind: _score(fits[kind], table, time))
        return cls(kinds[0], fits[kinds[0]], closed)

    def describe(self, table: Array, time: Array) -> dict[str, Any]:
        """Return the fitted attributes that say what was chosen for a table."""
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
        seen = table[is_open[: len(table)]]
        prediction = self.forecaster.predict(seen, time[is_open], places, exog)
        if self.closed.masks:
            is_closed = ~is_open[rows.clip(0), None]
            zero_proba = np.where(is_closed, 1.0, prediction.zero_proba)
            prediction = replace(prediction, zero_proba=zero_proba)
        return replace(prediction, lower=lower)

    def to_state(self) -> dict[str, Any]:
        """Return the model as plain values."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `to_state`."""
        forecaster = _FORECASTERS[state["kind"]].from_state(state["forecaster"])
        return cls(state["kind"], forecaster, ClosedTimes(**state["closed"]))
