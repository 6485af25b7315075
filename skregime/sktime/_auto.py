"""The forecaster for raw series."""

from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skregime._core.checks import COUNT
from skregime._core.input.table import as_numbers
from skregime._core.limits import MAX_STATES, MAX_WIDTH, check_limit
from skregime._core.parallel import JOBS_CONSTRAINT, SEED_CONSTRAINT, make_generator
from skregime._core.sklearn import validate_parameter_constraints
from skregime._core.storage.stored import public
from skregime._core.typing import Array, Seed
from skregime.sktime._automatic.ensemble import Ensemble
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._base import GridForecaster
from skregime.sktime._grid import find_period, make_grid, place, times_after

_CONSTRAINTS = {
    "sp": [COUNT, None],
    "max_states": [COUNT],
    "n_jobs": JOBS_CONSTRAINT,
    "random_state": SEED_CONSTRAINT,
}

# Fewer values say nothing of the noise.
_MIN_VALUES = 3


def _as_table(frame: pd.DataFrame) -> Array:
    return as_numbers(frame, list(map(str, frame.columns)))


@public("skregime.sktime")
class AutoRegimeForecaster(GridForecaster):
    """Forecast a raw series, with its trend and its season, with no setting.

    It decides on logarithms, seasonal adjustment and differencing. It then averages
    exponential smoothing, autoregressions and Markov-switching autoregressions, and
    lets the drift fade. `predict` gives the median. Results are on the scale of `y`.

    The columns of `X` are regressors. Each column of `y`, and each series of a panel,
    is forecast alone. ``update(update_params=False)`` keeps all that was estimated.

    Parameters
    ----------
    sp : int, default=None
        The number of rows in a season's cycle; 1 means none. By default it follows from
        the index: 12 for months, 4 for quarters, 52 for weeks, 7 for days, 24 for
        hours, and 1 for years and integers.
    max_states : int, default=3
        The most states of a model. Each needs 25 rows.
    n_jobs : int, default=None
        How many models with states are fitted at once. It does not change the result.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts of those models. None is the same as 0, so that benchmarks
        repeat.

    Attributes
    ----------
    sp_ : int
        The cycle that was looked for.
    seasonal_ : bool
        Whether it was found, and taken out.
    transform_ : {"log", "none"}
        The scale on which the series is modelled.
    exog_coef_ : Series
        The effect of each regressor on that scale.
    models_ : DataFrame
        Each model's ``kind``, ``differences``, ``order``, ``n_states`` and ``weight``,
        the heaviest first.
    differences_, order_, n_states_ : int
        Those of the heaviest model.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skregime.sktime import AutoRegimeForecaster
    >>> forecaster = AutoRegimeForecaster().fit(load_airline())
    >>> forecaster.sp_, forecaster.seasonal_, forecaster.transform_
    (12, True, 'log')
    >>> forecaster.predict([2, 4]).round(-1).tolist()
    [430.0, 500.0]
    """

    _tags: ClassVar[dict] = {
        "capability:multivariate": False,
        "capability:non_contiguous_X": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

    def __init__(
        self,
        sp: int | None = None,
        max_states: int = 3,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.sp = sp
        self.max_states = max_states
        self.n_jobs = n_jobs
        self.random_state = random_state
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        params = self.get_params(deep=False)
        validate_parameter_constraints(_CONSTRAINTS, params, type(self).__name__)
        check_limit("max_states", self.max_states, MAX_STATES, "Ask for fewer states.")
        self._regressors = [] if X is None else list(X.columns)
        n_regressors = len(self._regressors)
        check_limit("The count of regressors", n_regressors, MAX_WIDTH, "Use fewer.")
        frame = self._start(y, X)
        self.sp_ = int(self.sp or find_period(frame.index[0], self._step))
        self._first = frame.index[0]
        self._table = _as_table(frame)
        self._estimate(self._table)
        return self

    def _estimate(self, table: Array) -> None:
        """Fit to the rows of a table, and say what was chosen."""
        if (n_known := np.count_nonzero(~np.isnan(table).any(axis=1))) < _MIN_VALUES:
            raise ValueError(
                f"Too few rows: a forecast needs {_MIN_VALUES} that hold y and all "
                f"its regressors, and there are {n_known}. Give more data."
            )
        rng = make_generator(0 if self.random_state is None else self.random_state)
        ensemble = Ensemble.fit(table, self.sp_, self.max_states, self.n_jobs, rng)
        self._ensemble = asdict(ensemble)
        adjustment = ensemble.adjustment
        self.seasonal_ = adjustment.season.period > 1
        self.transform_ = "none" if adjustment.transform.log_range is None else "log"
        effects = adjustment.coef * adjustment.transform.scale
        self.exog_coef_ = pd.Series(effects, self._regressors)
        members = zip(ensemble.kinds, ensemble.members, ensemble.weights, strict=True)
        rows = [
            (kind, int(member.is_differenced), member.order, member.n_states, weight)
            for kind, member, weight in members
        ]
        rows.sort(key=lambda row: -row[-1])
        names = ["kind", "differences", "order", "n_states", "weight"]
        self.models_ = pd.DataFrame(rows, columns=names)
        _, self.differences_, self.order_, self.n_states_, _ = rows[0]

    def _merge(self, frame: pd.DataFrame, refit: bool) -> None:
        if frame.index[0] < self._first:
            self._refuse_earlier(frame.index[0])
        grid, places = place(frame.index, self._first, self._step)
        rows = _as_table(frame)
        n_added = max(len(grid) - len(self._table), 0)
        table = np.pad(self._table, ((0, n_added), (0, 0)), constant_values=np.nan)
        table[places] = np.where(np.isnan(rows), table[places], rows)
        if refit:
            self._estimate(table[: places[-1] + 1])
        self._table = table
        self._last = max(self._last, grid[-1])

    def _predict_distribution(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> Prediction:
        steps = self._count_steps(fh)
        # sktime may have moved the cutoff back.
        n_rows = len(make_grid(self._first, self._step, last=self.cutoff[0]))
        table = self._table[:n_rows]
        rows = n_rows - 1 + steps
        exog = self._table[rows.clip(0, len(self._table) - 1), 1:]
        if self._regressors and steps[-1] > 0:
            # A step needs only its own regressors, but an array's rows go by position.
            times = times_after(self.cutoff[0], self._step, steps[-1])
            asked = times[steps[steps > 0] - 1]
            if X is None or not self._is_array() or len(X) == len(asked):
                times = asked
            exog[steps > 0] = _as_table(self._select_regressors(X, times).loc[asked])
        if np.isnan(exog[steps > 0]).any():
            raise ValueError("X has missing values in the future rows. Fill them in.")
        return Ensemble.from_state(self._ensemble).predict(table, rows, exog)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        median = self._predict_distribution(fh, X).quantile(0.5)
        return self._frame(median, fh, self._channels)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict]:
        """Return the settings for sktime's checks."""
        return [{}, {"sp": 3, "max_states": 1}]
