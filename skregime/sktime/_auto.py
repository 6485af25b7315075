"""The forecaster for raw series."""

from dataclasses import asdict
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skregime._core.checks import COUNT, as_floats
from skregime._core.input.table import as_numbers
from skregime._core.limits import (
    MAX_PERIODS,
    MAX_STATES,
    MAX_WIDTH,
    check_cells,
    check_limit,
)
from skregime._core.parallel import JOBS_CONSTRAINT, SEED_CONSTRAINT, make_generator
from skregime._core.sklearn import Interval, StrOptions, validate_parameter_constraints
from skregime._core.storage.stored import public
from skregime._core.typing import Array, Seed
from skregime.sktime._automatic.cycles import (
    add_periods,
    count_before_launch,
    keep_repeated,
)
from skregime.sktime._automatic.forecaster import Options
from skregime.sktime._automatic.model import Model
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.series import complete_values, count_known, set_missing
from skregime.sktime._base import GridForecaster
from skregime.sktime._grid import (
    count_local_time,
    find_period,
    is_yearly,
    list_calendar_periods,
    make_grid,
    place,
    times_after,
)

_CONSTRAINTS = {
    "sp": [Interval(Real, 1, None, closed="left"), "array-like", None],
    "max_states": [COUNT],
    "n_jobs": JOBS_CONSTRAINT,
    "random_state": SEED_CONSTRAINT,
    "lower": [Interval(Real, None, None, closed="neither"), StrOptions({"auto"}), None],
    "outliers": [StrOptions({"ignore", "keep"})],
}

# The noise variance cannot be estimated from fewer values.
_MIN_VALUES = 3


def _as_table(frame: pd.DataFrame) -> Array:
    return as_numbers(frame, list(map(str, frame.columns)))


def _read_periods(sp: Any) -> list[float]:
    periods = np.atleast_1d(as_floats(sp, "sp"))
    if (
        periods.ndim > 1
        or not len(periods)
        or not (np.isfinite(periods) & (periods >= 1)).all()
    ):
        raise ValueError(
            "sp must be the number of rows in a cycle, or a list of such numbers, each "
            f"at least 1; got {sp!r}. Use 1 for no season."
        )
    check_limit("The count of periods", len(periods), MAX_PERIODS, "Give fewer.")
    return sorted(periods.tolist())


@public("skregime.sktime")
class AutoRegimeForecaster(GridForecaster):
    """Forecast a raw series, with its trend, seasons and outliers, with no tuning.

    It decides on logarithms, seasonal adjustment and differencing. It then averages
    exponential smoothing, autoregressions and Markov-switching autoregressions, with a
    damped drift. Demand that is often zero may get a model for intermittent demand
    instead. `predict` gives the median. Results are on the scale of `y`.

    The columns of `X` are regressors. Each column of `y`, and each series of a panel,
    is forecast separately. ``update(update_params=False)`` keeps all estimates, and
    with True everything is chosen again. Indexes are read as by `RegimeForecaster`.

    Parameters
    ----------
    sp : number or list of numbers, default=None
        The number of rows in each season's cycle; 1 means none. By default the hour,
        day, week and year of the index are tried, and any period that the values show.
        A season is used only if the series has two cycles of it, and they agree.
    max_states : int, default=3
        The maximum number of states in a model. Each state needs 25 rows.
    n_jobs : int, default=None
        How many models with states are fitted at once. It does not change the result.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starting points of those models. None is the same as 0, so that
        benchmarks repeat.
    lower : float, "auto" or None, default="auto"
        No forecast, quantile or sample lies below this. "auto" means 0 as long as no
        value of the series is negative, and None means no bound.
    outliers : {"ignore", "keep"}, default="ignore"
        Whether isolated extreme values are treated as missing. A jump that has lasted
        for three rows is then taken as the new level.

    Attributes
    ----------
    periods_ : list of numbers
        The periods of the seasons that were found, in rows.
    seasonal_ : bool
        Whether there are any.
    sp_ : int
        The main cycle that was looked for: the shortest of `sp`, or else 12 for months,
        4 for quarters, 52 for weeks, 7 for days and 24 for hours. If the index has
        none, it is the shortest of ``periods_``, or 1.
    outliers_ : ndarray of int
        The positions of the values that were ignored, counting skipped times too.
    transform_ : {"log", "none"}
        The scale on which the series is modelled.
    exog_coef_ : Series
        The effect of each regressor on that scale.
    models_ : DataFrame
        Each model's ``kind``, ``differences``, ``order``, ``n_states`` and ``weight``,
        with the largest weight first.
    differences_, order_, n_states_ : int
        Those of the model with the largest weight.

    Notes
    -----
    The method has these steps. Its constants were chosen on a third of the M3 series,
    on simulations, and on the hourly, daily, weekly and intermittent series of the
    benchmarks.

    - **Outliers.** After a rough seasonal adjustment, a value is an outlier if it lies
      five standard deviations of the one-step changes from a running median, both
      before and after taking logarithms. The limit is higher in turbulent periods and
      in short series. One or two outliers at the very end only widen the intervals.
    - **Scale.** A non-negative series is modelled in logarithms, unless exponential
      smoothing predicts it clearly better without. A constant is added first if there
      are zeros, or if that suits a long series. Above 1.25 times the largest value the
      transform continues linearly, so forecasts cannot grow exponentially.
    - **Regressors.** Changes of the series are regressed on changes of `X`. A row with
      a missing regressor counts as missing. A regressor that only repeats the season or
      the drift gets no effect.
    - **Seasons.** Each must pass an F test, and weak patterns are shrunk. Below 256
      values, the pattern is a weighted mean over the cycles, so it can evolve. In a
      longer series it is a fixed sum of harmonics. With a time zone, it follows local
      time.
    - **Models.** The candidates are damped-trend exponential smoothing and
      autoregressions of order 0, 1, 2 and 4 on the differences, and on the levels too
      if the KPSS test finds them stationary. From 256 values, the linear predictor of a
      smooth spectrum is added, fitted by Whittle's likelihood. The best model is also
      fitted with a switching variance, and perhaps a switching intercept. Its lags are
      shared, so no state is explosive.
    - **Weights.** Models of one kind are weighted by BIC, and the kinds by their
      marginal likelihood to the power 0.4.
    - **Drift.** It is damped over a quarter of the series' length, unless it is large
      compared with the long-run noise.
    - **Uncertainty.** The variance includes estimation error, the models' disagreement
      and the chance of more outliers. Errors follow a t distribution with 6 degrees of
      freedom, or fewer on a short series.

    A series whose sales stop and start also gets a two-state Markov chain between
    selling and not selling, estimated from exponentially discounted counts with a
    seasonal factor. The size of a sale is negative binomial for whole numbers, and
    otherwise log-t. This model takes no regressors. It is used unless the average above
    has a clearly better ranked probability score in sample.

    A time of the day or week that has always been zero stays zero until a refit sees
    otherwise. A long run of zeros before the first sale is dropped. Three known values
    are enough to fit. In sample, each row is predicted from the earlier ones, with
    estimates from all rows. The first prediction is NaN, except for intermittent
    demand, and intervals do not widen within a run of missing values.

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

    _n_idle: int  # the number of leading zeros that are treated as missing
    _keeps_to_clock: bool  # whether seasons follow local time; False in old pickles

    def __init__(
        self,
        sp: float | list[float] | None = None,
        max_states: int = 3,
        n_jobs: int | None = None,
        random_state: Seed = None,
        lower: float | str | None = "auto",
        outliers: str = "ignore",
    ) -> None:
        self.sp = sp
        self.max_states = max_states
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.lower = lower
        self.outliers = outliers
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        params = self.get_params(deep=False)
        validate_parameter_constraints(_CONSTRAINTS, params, type(self).__name__)
        check_limit("max_states", self.max_states, MAX_STATES, "Ask for fewer states.")
        self._regressors = [] if X is None else list(X.columns)
        n_regressors = len(self._regressors)
        check_limit("The count of regressors", n_regressors, MAX_WIDTH, "Use fewer.")
        frame = self._start_grid(y, X)
        self._first = frame.index[0]
        self._table = _as_table(frame)
        self._estimate(self._table)
        return self

    def _list_periods(self, values: Array, time: Array) -> tuple[int, list[float]]:
        """Return the main seasonal period, and all the periods to test."""
        if self.sp is not None:
            given = _read_periods(self.sp)
            return round(given[0]), keep_repeated(given, values, time)
        main_period = find_period(self._first, self._step)
        calendar = list_calendar_periods(self._first, self._step)
        # An hourly cycle of only a few rows is already covered by the daily one.
        calendar = [p for p in calendar if p >= min(main_period, 6)]
        periods = keep_repeated(calendar, values, time)
        if not is_yearly(self._first, self._step):
            periods = add_periods(values, time, periods)
        return main_period, periods

    def _estimate(self, table: Array) -> None:
        """Fit the model to a table, and set the fitted attributes."""
        if (n_known := count_known(complete_values(table))) < _MIN_VALUES:
            raise ValueError(
                f"Too few rows: a forecast needs {_MIN_VALUES} in which y and all "
                f"regressors are known, but there are {n_known}. Give more data."
            )
        check_cells("the fit", 200 * len(table), "Forecast from the latest rows.")
        n_idle = count_before_launch(table[:, 0])
        table = set_missing(table, slice(n_idle))
        time = count_local_time(self._first, self._step, len(table))
        main_period, periods = self._list_periods(complete_values(table), time)
        rng = make_generator(0 if self.random_state is None else self.random_state)
        options = Options(
            periods, self.outliers == "ignore", self.max_states, self.n_jobs, rng
        )
        model = Model.fit(table, time, options)
        attributes = model.describe(table, time)

        self._model = asdict(model)
        self._keeps_to_clock = True
        self._lower = self.lower
        self._n_idle = n_idle
        self.periods_ = attributes["periods_"]
        self.seasonal_ = bool(self.periods_)
        self.sp_ = (
            main_period if main_period > 1 else round(min(self.periods_, default=1))
        )
        self.outliers_ = attributes["outliers_"]
        self.transform_ = attributes["transform_"]
        self.exog_coef_ = pd.Series(attributes["exog_coef_"], self._regressors)
        rows = sorted(attributes["models_"], key=lambda row: -row[-1])
        names = ["kind", "differences", "order", "n_states", "weight"]
        self.models_ = pd.DataFrame(rows, columns=names)
        _, self.differences_, self.order_, self.n_states_, _ = rows[0]

    def _find_lower_bound(self, table: Array) -> float | None:
        """Return the lower bound of a forecast from these rows, if it has one."""
        if isinstance(self._lower, str):
            kept = np.delete(table[:, 0], self.outliers_[self.outliers_ < len(table)])
            return None if (kept < 0).any() else 0.0
        return self._lower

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
        if n_rows > self._n_idle > 0:
            table = set_missing(table, slice(self._n_idle))
        rows = n_rows - 1 + steps
        exog = self._table[rows.clip(0, len(self._table) - 1), 1:]
        if self._regressors and steps[-1] > 0:
            # Only the requested steps need regressors. But an array has no index, so
            # unless it has one row for each of those, it must cover all steps.
            times = times_after(self.cutoff[0], self._step, steps[-1])
            asked = times[steps[steps > 0] - 1]
            if X is None or not self._is_unindexed() or len(X) == len(asked):
                times = asked
            exog[steps > 0] = _as_table(self._select_regressors(X, times).loc[asked])
        if np.isnan(exog[steps > 0]).any():
            raise ValueError("X has missing values in the future rows. Fill them in.")
        time = np.arange(n_rows + max(steps[-1], 0))
        if self._keeps_to_clock:
            time = count_local_time(self._first, self._step, len(time))
        model = Model.from_state(self._model)
        return model.predict(table, time, rows, exog, self._find_lower_bound(table))

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        median = self._predict_distribution(fh, X).quantile(0.5)
        return self._to_frame(median, fh, self._channels)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict]:
        """Return the settings for sktime's checks."""
        return [{}, {"sp": 3, "max_states": 1}]
