"""The sktime forecaster."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sktime.datatypes import VectorizedDF
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skregime._core.checks import import_extra
from skregime._core.input import ROLES, Columns, Series, as_numbers, locate_columns
from skregime._core.layout import Layout
from skregime._core.limits import MAX_STEPS, check_limit
from skregime._core.storage import public
from skregime._core.time.continuation import describe_end
from skregime._core.typing import Array, Data
from skregime._hmm.forecast.mixture import Mixture, stack
from skregime._hmm.forecast.propagate import predict_one_step
from skregime._hmm.model import HMM
from skregime.sktime._grid import find_step, make_grid, place
from skregime.sktime._history import History, to_ticks
from skregime.sktime._wrapping import StoredAdapter, clone_wrapped, unwrap
from skregime.switching._bridge import bind_fit, get_fitted, set_origin, set_result
from skregime.switching._forecast import plan_forecast, predict_mixture
from skregime.switching._markov import MarkovSwitchingAR
from skregime.switching._mixture import MixtureAR


def _assign_regressors(estimator: Any, X: pd.DataFrame | None) -> list:
    """Give the columns of X their roles in an estimator; return those that have one."""
    if not hasattr(estimator, "exog_features"):
        return []
    labels = [] if X is None else list(X.columns)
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


def _counts_steps(fh: ForecastingHorizon) -> bool:
    return fh.is_relative and fh.to_pandas().dtype.kind in "iu"


@public("skregime.sktime")
class RegimeForecaster(StoredAdapter, BaseForecaster):
    """Forecast with a regime model inside sktime.

    It gives means, variances, quantiles, intervals and, with the ``proba`` extra, the
    whole distribution. In-sample rows are predicted from the rows before them, and are
    NaN where a lag is unknown.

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
        The fitted copy. Its `forecast` starts from the end of the last update.

    Examples
    --------
    >>> from skregime.datasets import load_nile
    >>> from skregime.sktime import RegimeForecaster
    >>> RegimeForecaster().fit(load_nile()).predict([1, 2]).round(-1).tolist()
    [830.0, 850.0]
    """

    _tags: ClassVar[dict] = {
        "authors": "skregime developers",
        "maintainers": "skregime developers",
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
        "capability:non_contiguous_X": False,
        "capability:categorical_in_X": False,
    }

    _history: dict[str, Any]

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()
        inner = unwrap(estimator)
        if inner is not None and not hasattr(inner, "exog_features"):
            self.set_tags(**{"capability:exogenous": False})

    def _export_state(self) -> dict[str, Any]:
        state = super()._export_state()
        if (fh := state.get("_fh")) is not None:
            state["_fh"] = {"values": fh.to_pandas(), "is_relative": fh.is_relative}
        if (schema := state.get("_y_schema")) is not None:  # of a panel
            state["_y_schema"] = vars(schema)
        if "_history" in state:
            state["_history"] = dict(vars(History(**self._history).trimmed()))
        return state

    def _import_state(self, state: dict[str, Any]) -> None:
        super()._import_state(state)
        if (fh := state.get("_fh")) is not None:
            self._fh = ForecastingHorizon(**fh, freq=self.cutoff)
        if isinstance(schema := state.get("_y_schema"), dict):
            self._y_schema = object.__new__(VectorizedDF)
            vars(self._y_schema).update(schema)
        if "_history" in state:  # joblib may have mapped it read-only
            self._history = dict(vars(History(**self._history).trimmed()))

    def _select_regressors(
        self, X: pd.DataFrame | None, index: pd.Index
    ) -> pd.DataFrame:
        """Return the regressors at some times, refusing any that X lacks."""
        if not self._regressors:
            return pd.DataFrame(index=index)
        if X is None or not set(self._regressors) <= set(X.columns):
            raise ValueError(
                f"The model has the regressors {self._regressors}. Pass them in X."
            )
        if self._is_array() and len(X) == len(index):
            X = X.set_axis(index)
        if len(absent := index[~index.isin(X.index)]):
            raise ValueError(
                f"X has no row for {absent[0]}. It needs one for every step from "
                f"{index[0]} to {index[-1]}, even those that are not asked for."
            )
        return X.loc[index, self._regressors]

    def _join(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        """Return y and its regressors as one frame, with names that cannot clash."""
        regressors = self._select_regressors(X, y.index).add_prefix("X ")
        return pd.concat([y.add_prefix("y "), regressors], axis=1)

    def _parts(self) -> tuple[HMM, Columns]:
        fitted = get_fitted(unwrap(self.estimator_))
        return fitted.model, fitted.columns

    def fit(self, y: Data, X: Data = None, fh: Any = None) -> "RegimeForecaster":
        """Fit as any sktime forecaster does, but change nothing if that fails."""
        before = dict(vars(self))
        try:
            return super().fit(y, X, fh)
        except BaseException:  # sktime began by resetting the forecaster
            self.__dict__ = before
            raise

    def _fit(
        self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any
    ) -> "RegimeForecaster":
        estimator = clone_wrapped(self.estimator, MarkovSwitchingAR(random_state=0))
        self._regressors = _assign_regressors(unwrap(estimator), X)
        self._step = find_step(y.index)
        grid, _ = place(y.index, y.index[0], self._step)
        frame = self._join(y, X).reindex(grid)  # skipped times are gaps
        self.estimator_ = estimator.fit(frame)
        self._channels, self._names = list(y.columns), list(self._get_varnames())
        model, columns = self._parts()
        table = as_numbers(frame, columns.names)
        filtered = np.zeros((len(grid), model.n_hidden))
        history = History(to_ticks(grid).copy(), table, filtered, len(grid))
        history.refilter(model, columns, 0)
        self._history, self._last = dict(vars(history)), grid[-1]
        self._move_cutoff(grid[-1])
        return self

    def _move_cutoff(self, time: Any) -> None:
        """Set the cutoff, with the frequency that a short update may have lost."""
        self._settled = time
        self._set_cutoff(make_grid(time, self._step, count=1))

    def _is_array(self) -> bool:
        return self._y_metadata["mtype"] == "np.ndarray"

    def _read_update(
        self, y: pd.DataFrame, X: pd.DataFrame | None
    ) -> tuple[pd.Index, Array]:
        if self._is_array():  # it has no times, so it follows the cutoff
            y = y.set_axis(make_grid(self._settled, self._step, count=len(y) + 1)[1:])
        if y.shape[1] == len(self._channels) and (y.shape[1] == 1 or self._is_array()):
            y = y.set_axis(self._channels, axis=1)
        if set(y.columns) != set(self._channels):
            raise ValueError(
                f"y must have the columns {self._channels}, got {list(y)}."
            )
        if len(self._names) > 1:  # sktime labels intervals by the last order it saw
            self._y_metadata["feature_names"] = self._names
        model, columns = self._parts()
        rows = as_numbers(self._join(y[self._channels], X), columns.names)
        model.emissions.check_values(Series(rows, columns, Layout.single(len(rows))))
        return y.index, rows

    def _merge(self, index: pd.Index, rows: Array, refit: bool) -> None:
        """Write rows into the history by their time, or leave it as it was."""
        (model, columns), history = self._parts(), History(**self._history)
        first, last = history.n_rows, max(self._last, index[-1])
        grid = place(index, self._last, self._step)[0]
        added = to_ticks(grid[grid > self._last])
        history.append(added, np.full((len(added), rows.shape[1]), np.nan))
        places = history.locate(to_ticks(index))
        if (places < 0).any():
            raise ValueError(
                f"y starts at {index[0]}, before the rows so far. Call fit."
            )
        old = history.table[places]
        changed = ~np.isnan(rows) & (rows != old)
        history.table[places] = np.where(changed, rows, old)
        first = int(places[changed.any(axis=1)].min(initial=first))
        try:
            if refit:
                self._refit(history.series(0, places[-1] + 1, columns))
        except BaseException:
            history.table[places] = old
            raise
        if refit:
            model, first = self._parts()[0], 0
        history.refilter(model, columns, first)
        self._history, self._last = dict(vars(history)), last
        if (origin := history.origin(model, columns, places[-1] + 1)) is not None:
            final = make_grid(index[-1], self._step, count=1)
            origin = replace(origin, end=describe_end(final, 1))
        set_origin(unwrap(self.estimator_), origin)

    def _refit(self, series: Series) -> None:
        regimes = unwrap(self.estimator_)
        series = replace(series, table=series.table.copy())
        result = bind_fit(regimes, series.columns)(series, start=get_fitted(regimes))
        for warning in result.warnings:
            warnings.warn(warning, stacklevel=2)
        set_result(regimes, result, series)

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "RegimeForecaster":
        cutoff = self._settled
        try:
            index, rows = self._read_update(y, X)
            self._merge(index, rows, update_params)
            cutoff = index[-1]
        finally:  # sktime has moved the cutoff already, even if this fails
            self._move_cutoff(cutoff)
        return self

    def _predict_mixture(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> Mixture:
        fitted, history = get_fitted(unwrap(self.estimator_)), History(**self._history)
        model, columns = fitted.model, fitted.columns
        # sktime may have moved the cutoff back.
        cutoff, ticks = self.cutoff[0], history.ticks[: history.n_rows]
        known = int(np.searchsorted(ticks, to_ticks(self.cutoff)[0], side="right"))
        if _counts_steps(fh):
            steps = fh.to_numpy()
        else:  # sktime's own count goes wrong where the clocks change
            grid, places = place(fh.to_absolute_index(self.cutoff), cutoff, self._step)
            steps = places - grid.get_loc(cutoff)
        mixtures = []
        if steps[0] <= 0:
            rows = (known - 1 + steps[steps <= 0]).clip(-1)
            seen, _ = history.window(model, columns, 0, max(known, model.n_leading + 1))
            mixtures.append(predict_one_step(model, seen, history.filtered, rows))
        if steps[-1] > 0:
            check_limit("The horizon", steps[-1], MAX_STEPS, "Forecast fewer steps.")
            exog = None
            if self._regressors:
                future = make_grid(cutoff, self._step, count=steps[-1] + 1)[1:]
                exog = (
                    self._select_regressors(X, future)
                    .add_prefix("X ")
                    .reset_index(drop=True)
                )
            origin = history.origin(model, columns, known)
            horizon, _ = plan_forecast(fitted, origin, steps[-1], exog)
            mixtures.append(predict_mixture(horizon).take(steps[steps > 0] - 1))
        return stack(mixtures)

    def _check_fh(self, fh: Any, *args: Any, **kwargs: Any) -> Any:
        # sktime would bind a horizon to the first series of a panel and its frequency.
        if isinstance(fh, ForecastingHorizon) and _counts_steps(fh):
            fh = ForecastingHorizon(fh.to_pandas(), is_relative=True)
        return super()._check_fh(fh, *args, **kwargs)

    def _label(self, fh: ForecastingHorizon) -> pd.Index:
        """Return a horizon's times; sktime's own ignore weekmasks and clock changes."""
        if not (_counts_steps(fh) and isinstance(self.cutoff, pd.DatetimeIndex)):
            return fh.to_absolute_index(self.cutoff)
        steps, back = fh.to_numpy(), max(-fh.to_numpy()[0], 0)
        first = pd.date_range(end=self.cutoff[0], periods=back + 1, freq=self._step)[0]
        grid = make_grid(first, self._step, count=back + steps[-1] + 1)
        return grid.take(back + steps)

    def _frame(
        self, values: Array, fh: ForecastingHorizon, columns: Any
    ) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(fh), -1), self._label(fh), columns)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._frame(self._predict_mixture(fh, X).mean(), fh, self._channels)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise NotImplementedError(
                "Covariances between steps are not available. Estimate them from "
                "estimator_.forecast(steps).sample(n_paths)."
            )
        return self._frame(self._predict_mixture(fh, X).variance(), fh, self._names)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        mixture = self._predict_mixture(fh, X)
        quantiles = np.stack([mixture.quantile(level) for level in alpha], axis=2)
        return self._frame(
            quantiles, fh, pd.MultiIndex.from_product([self._names, alpha])
        )

    def predict_proba(
        self, fh: Any = None, X: Data = None, marginal: bool = True
    ) -> Any:
        """Return each step's distribution, as in sktime; needs the ``proba`` extra."""
        import_extra("skpro", "proba")  # sktime's own error would not name the extra
        return super().predict_proba(fh, X, marginal)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> Any:
        if not marginal:
            raise NotImplementedError(
                "Only each step's marginal distribution is available. For whole paths, "
                "use estimator_.forecast(steps).sample(n_paths)."
            )
        from skregime.sktime._distribution import RegimeDistribution

        mixture = self._predict_mixture(fh, X)
        index, columns = self._label(fh), pd.Index(self._names)
        return RegimeDistribution(**vars(mixture), index=index, columns=columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict]:
        """Return the settings for sktime's checks."""
        return [
            {},
            {"estimator": MixtureAR(order=0, n_init=1, tol=1e-3, random_state=0)},
        ]
