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
    "intermittent": Intermittent,
    "ensemble": Ensemble,
}
# A later kind has fitted more to the rows, so it must win by this many standard errors.
_STANDARD_ERRORS = 2.0

# The candidates are compared on this many of the latest rows, at this many values.
_SCORED_ROWS = 1000
_N_THRESHOLDS = 10

# A cycle this long is also forecast in this many parts, since one step hardly shows it.
_LONG_PERIOD = 40
_N_PARTS = 4


def _find_squared_errors(
    forecaster: Forecaster, table: Array, time: Array, rows: Array, n_seen: int
) -> Array:
    """Return each row's ranked probability score, given the first rows of a table."""
    values = table[:, 0]
    distinct = np.unique(values[~np.isnan(values)])
    # Halfway between two values, rounding to whole numbers makes no difference.
    halfway = (distinct[:-1] + distinct[1:]) / 2
    top = np.quantile(values[values > 0], 0.9, method="lower")
    places = np.searchsorted(
        distinct, np.linspace(0, top, _N_THRESHOLDS, endpoint=False), "right"
    )
    prediction = forecaster.predict(table[:n_seen], time, rows, table[rows, 1:])
    errors = [
        prediction.cdf(np.full((len(rows), 1), point))[:, 0] - (values[rows] <= point)
        for point in (0.0, *halfway[places - 1])
    ]
    return np.mean(np.square(errors), axis=0)


def _score(
    forecaster: Forecaster, table: Array, time: Array, periods: list[float]
) -> Array:
    """Return a forecaster's errors in sample.

    Like Akaike's final prediction error, it allows for the fitted parameters.
    """
    known = np.flatnonzero(~np.isnan(table).any(axis=1))
    errors = [
        _find_squared_errors(
            forecaster, table, time, known[1:][-_SCORED_ROWS:], len(table)
        )
    ]
    if (period := min(max(periods, default=0), len(known) / 2)) >= _LONG_PERIOD:
        parts = np.array_split(known[-int(period) :], _N_PARTS)
        errors += [
            _find_squared_errors(forecaster, table, time, rows, rows[0])
            for rows in parts
        ]
    return np.hstack(errors) * (1 + 2 * forecaster.n_parameters / len(known))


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
