"""The sktime forecaster that wraps a regime estimator."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skregime._core.checks import check_inner_estimator
from skregime._core.input.layout import Layout
from skregime._core.input.series import ROLES, Series, locate_columns
from skregime._core.input.table import as_numbers
from skregime._core.storage.stored import public
from skregime._core.typing import Array
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.forecast.mixture import Mixture, stack
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.forecast.rolling import predict_each_row
from skregime._hmm.outliers import find_outliers, mask_rows
from skregime._seasonality.terms import Terms
from skregime.selection._selector import GapStateSelector
from skregime.sktime._base import GridForecaster
from skregime.sktime._grid import describe_grid_end, place, times_after
from skregime.sktime._history import History, to_ticks
from skregime.sktime._wrapping import clone_wrapped, unwrap
from skregime.switching._forecast import plan_forecast, predict_mixture
from skregime.switching._markov import MarkovSwitchingAR
from skregime.switching._mixture import MixtureAR
from skregime.switching._preparation import prepare


def _assign_regressors(estimator: Any, X: pd.DataFrame | None) -> list:
    """Give the columns of X their roles in an estimator; return those that have one."""
    labels = [] if X is None else list(X.columns)
    if isinstance(estimator, GapStateSelector) and estimator.estimator is None:
        estimator._exog_features = [f"X {label}" for label in labels]
        return labels
    if not hasattr(estimator := unwrap(estimator), "exog_features"):
        return []
    roles = {
        role: locate_columns(getattr(estimator, role), list(map(str, labels)), role)
        for role in ROLES
        if hasattr(estimator, role)
    }
    if estimator.exog_features is None:
        taken = roles.get("transition_features", [])
        roles["exog_features"] = [i for i in range(len(labels)) if i not in taken]
    for role, positions in roles.items():
        estimator.set_params(**{role: [f"X {labels[i]}" for i in positions]})
    return [labels[i] for i in sorted(set().union(*roles.values()))]


@public("skregime.sktime")
class RegimeForecaster(GridForecaster):
    """Forecast with a regime model inside sktime.

    It gives means, variances, quantiles, intervals and, with the ``proba`` extra, the
    whole distribution. In-sample rows are predicted from the rows before them, and are
    NaN where a lag is unknown.

    It models the series as given. For a raw one, with a trend or a season, use
    `AutoRegimeForecaster`.

    ``update(update_params=False)`` only filters the new rows. With True it refits from
    the present parameters, and the states keep their number and their numbering.

    Parameters
    ----------
    estimator : estimator, default=None
        Any estimator of `skregime` but `LavaCat`; by default
        ``MarkovSwitchingAR(random_state=0)``. If it takes regressors, the columns of
        sktime's `X` are those, unless its `exog_features` or `transition_features`
        pick some of them.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy. Its `forecast` starts from the end of the last update. It sees
        the columns as ``y name`` and ``X name``. To fix parameters in later refits, set
        ``frozen`` on it.

    Notes
    -----
    The index may hold periods, dates or consecutive integers. Dates written as text or
    as numbers such as 194901 are read as by the estimators. Skipped times count as
    missing values. Rows of `X` are chosen by their index. `ThreeStepSegmenter` and
    `ScloveSegmenter` take no regressors, so `X` is dropped for them.

    In an update, rows are merged by their index. Rows with earlier times revise the
    history and move the cutoff back. An array, a 3-D panel or a polars frame has no
    times, so it follows the last row; ``update_predict`` takes such data for one series
    only. With ``update_params=False`` the cost does not grow with the history, unless a
    row was revised.

    ``predict_proba`` returns an skpro distribution with an exact CRPS and log loss.
    Known ``states`` cannot be passed to the estimator.

    Examples
    --------
    >>> from skregime.datasets import load_nile
    >>> from skregime.sktime import RegimeForecaster
    >>> RegimeForecaster().fit(load_nile()).predict([1, 2]).round(-1).tolist()
    [830.0, 850.0]
    """

    _tags: ClassVar[dict] = {"capability:multivariate": True}

    _history: dict[str, Any]

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()
        inner = unwrap(estimator)
        if inner is not None and not hasattr(inner, "exog_features"):
            self.set_tags(**{"capability:exogenous": False})

    def _export_state(self) -> dict[str, Any]:
        state = super()._export_state()
        if "_history" in state:
            state["_history"] = History(**self._history).to_state()
        return state

    def _import_state(self, state: dict[str, Any]) -> None:
        super()._import_state(state)
        if "_history" in state:  # joblib may have mapped it read-only
            self._history = History(**self._history).to_state()

    def _get_fitted(self) -> FittedModel:
        return unwrap(self.estimator_)._get_fitted()

    def _prepare(self, frame: pd.DataFrame) -> Array:
        """Return rows as the model sees them: transformed, with trend and seasons."""
        fitted = self._get_fitted()
        table = as_numbers(frame, fitted.columns.user_names)
        terms = Terms.of(fitted.columns)
        time = terms.clock.place(frame.index) if terms else None
        series = Series(table, fitted.columns, Layout.single(len(table)))
        return prepare(series, fitted, time).table

    def _date_origin(
        self, origin: Origin | None, last: Any, row: Array
    ) -> Origin | None:
        """Add to a forecast origin how the index continues after the `last` time."""
        if origin is None:
            return None
        end = describe_grid_end(last, self._step)
        if n_added := self._get_fitted().columns.n_added:
            end["time"] = float(row[-n_added])
        return replace(origin, end=end)

    def set_params(self, **params: Any) -> Any:
        """Set arguments, as in sktime."""
        check_inner_estimator(self, params, "MarkovSwitchingAR()")
        return super().set_params(**params)

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        estimator = clone_wrapped(self.estimator, MarkovSwitchingAR(random_state=0))
        self._regressors = _assign_regressors(estimator, X)
        frame = self._start_grid(y, X)
        self.estimator_ = estimator.fit(frame)
        fitted = self._get_fitted()
        if fitted.columns.intervals:
            raise ValueError(
                "sktime forecasts on a regular grid of times, so it does not support "
                "continuous time. Use time='discrete', or the estimator's own forecast."
            )
        if fitted.constraints.blocks:
            raise ValueError(
                "RegimeForecaster needs numeric columns of one family. It does not "
                "support labels, angles, zero inflation or mixed columns. Use the "
                "estimator's own forecast, or AutoRegimeForecaster for intermittent "
                "demand."
            )
        table = self._prepare(frame)
        history = History(to_ticks(frame.index).copy(), table, len(table))
        history.advance(fitted.model, fitted.columns, len(table))
        self._history = dict(vars(history))
        return self

    def _merge(self, frame: pd.DataFrame, refit: bool) -> None:
        columns = self._get_fitted().columns
        history = History(**self._history)
        last = max(self._last, frame.index[-1])
        grid = place(frame.index, self._last, self._step)[0]
        added = grid[grid > self._last]
        # A skipped time gets a row too, since a trend or a season goes on through it.
        frame = frame.reindex(frame.index.union(added))
        index = frame.index
        rows = self._prepare(frame)
        history.add_gaps(to_ticks(added))
        places = history.locate(to_ticks(index))
        if (places < 0).any():
            self._refuse_earlier(index[0])
        old = history.table[places]
        changed = ~np.isnan(rows) & (rows != old)
        history.table[places] = np.where(changed, rows, old)
        is_revised = (places[changed.any(axis=1)] < history.n_filtered).any()
        try:
            if refit:
                self._refit(history.series(0, places[-1] + 1, columns))
        except BaseException:
            history.table[places] = old
            raise
        if refit or is_revised:
            history.origin = None
        origin = history.advance(self._get_fitted().model, columns, int(places[-1]) + 1)
        self._history = dict(vars(history))
        self._last = last
        origin = self._date_origin(origin, index[-1], rows[-1])
        unwrap(self.estimator_)._store_origin(origin)

    def _refit(self, series: Series) -> None:
        """Refit the wrapped estimator, starting from its present parameters."""
        regimes = unwrap(self.estimator_)
        series = replace(series, table=series.table.copy())
        result = regimes._bind_fit(series.columns)(series, start=regimes._get_fitted())
        for warning in result.warnings:
            warnings.warn(warning, stacklevel=2)
        draft = regimes._draft()  # so that an interruption changes nothing
        draft._store_result(result, series)
        regimes.__dict__ = vars(draft)

    def _predict_distribution(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> Mixture:
        fitted = self._get_fitted()
        model = fitted.model
        columns = fitted.columns
        history = History(**self._history)
        # sktime may have moved the cutoff back.
        ticks = history.ticks[: history.n_rows]
        n_known = int(np.searchsorted(ticks, to_ticks(self.cutoff)[0], side="right"))
        steps = self._count_steps(fh)
        mixtures = []
        if steps[0] <= 0:
            rows = n_known - 1 + steps[steps <= 0]
            past = history.series(0, max(n_known, model.n_leading + 1), columns)
            past = mask_rows(past, find_outliers(model, past, look_ahead=False))
            mixture = predict_each_row(model, past).take(rows.clip(0))
            mixture.means[rows < 0] = np.nan  # before the series
            mixtures.append(mixture)
        if steps[-1] > 0:
            exog = None
            if self._regressors:
                times = times_after(self.cutoff[0], self._step, steps[-1])
                future = self._select_regressors(X, times)
                exog = future.add_prefix("X ").reset_index(drop=True)
            origin = history.find_origin(model, columns, n_known)
            last_row = history.table[n_known - 1]
            origin = self._date_origin(origin, self.cutoff[0], last_row)
            horizon, _ = plan_forecast(fitted, origin, steps[-1], exog)
            ahead = predict_mixture(horizon)
            assert isinstance(ahead, Mixture)
            mixtures.append(ahead.take(steps[steps > 0] - 1))
        return stack(mixtures)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict]:
        """Return the settings for sktime's checks."""
        return [
            {},
            {"estimator": MixtureAR(order=0, n_init=1, tol=1e-3, random_state=0)},
        ]
