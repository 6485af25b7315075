"""The base class of both forecasters, which handles sktime's input and output.

sktime's public methods convert their arguments and then call `_fit`, `_update` or a
`_predict` method. They are overridden here to read the input as our estimators do. For
a panel, sktime fits one copy of the forecaster to each series.
"""

from abc import abstractmethod
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skregime._core.checks import check_not_all_missing, import_extra
from skregime._core.input.layout import index_of
from skregime._core.limits import MAX_STEPS, check_limit
from skregime._core.time.order import check_only_dates
from skregime._core.time.reading import read_times
from skregime._core.typing import Array, Data
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._grid import find_step, list_times, make_grid, place, times_after
from skregime.sktime._input import (
    check_has_rows,
    lacks_times,
    plain_column_names,
    read_pandas,
)
from skregime.sktime._panel_layout import LAYOUT_NAME, export_layout, import_layout
from skregime.sktime._wrapping import StoredAdapter, order_columns, unchanged_on_failure


def _is_in_steps(fh: ForecastingHorizon) -> bool:
    """Tell whether a horizon holds counts of steps, rather than times or durations."""
    return fh.is_relative and fh.to_pandas().dtype.kind in "iu"


class GridForecaster(StoredAdapter, BaseForecaster):
    """A forecaster that keeps its rows on a regular grid of times."""

    _tags: ClassVar[dict] = {
        "authors": "skregime developers",
        "maintainers": "skregime developers",
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
        "capability:non_contiguous_X": False,
        "capability:categorical_in_X": False,
    }

    _regressors: list
    _last: Any  # the latest time in the history, which may lie after the cutoff
    _settled: Any  # the cutoff after the last fit or update that succeeded
    _lacks_times = False  # whether the last y came with no index
    # The same, for the copy that forecasts one series of a panel. It only sees the row
    # numbers that sktime made up, so its parent sets this.
    _is_numbered = False

    @abstractmethod
    def _merge(self, frame: pd.DataFrame, refit: bool) -> None:
        """Merge rows into the history by their time, or raise and change nothing."""

    @abstractmethod
    def _predict_distribution(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> Mixture | Prediction:
        """Return the distribution of each row of a horizon."""

    def _export_state(self) -> dict[str, Any]:
        state = super()._export_state()
        if (fh := state.get("_fh")) is not None:
            state["_fh"] = {"values": fh.to_pandas(), "is_relative": fh.is_relative}
        if (layout := state.pop("_yvec", state.get("_y_schema"))) is not None:
            state["_y_schema"] = export_layout(layout)
        return state

    def _import_state(self, state: dict[str, Any]) -> None:
        super()._import_state(state)
        if (fh := state.get("_fh")) is not None:
            self._fh = ForecastingHorizon(**fh, freq=self.cutoff)
        if isinstance(schema := state.get("_y_schema"), dict):
            del self._y_schema
            setattr(self, LAYOUT_NAME, import_layout(schema))

    def _read_regressors(self, X: Data) -> Data:
        """Return X as sktime accepts it. If the model takes none, sktime drops it."""
        return read_pandas(X, "X") if self.get_tag("capability:exogenous") else X

    def _align_regressors(self, X: Data) -> Data:
        """Give X the column name and the order of series that it had in the fit."""
        names = self._list_forecasters()[0]._regressors
        if isinstance(X, pd.Series) and len(names) == 1:
            X = X.rename(names[0])
        return self._align_series(X, "X")

    def _check_X(self, X: Data = None) -> Any:
        X = self._read_regressors(X)
        return super()._check_X(self._align_regressors(X) if self.is_fitted else X)

    def _align_series(self, data: Data, name: str) -> Data:
        """Put a panel's series in the fit's order; sktime matches them by position."""
        index = index_of(data)
        if not self._is_vectorized or not isinstance(index, pd.MultiIndex):
            return data
        ids, fitted = index.droplevel(-1), self.forecasters_.index
        if set(ids) != set(fitted):
            raise ValueError(
                f"{name} must hold each series of the fit, {fitted.tolist()}, but has "
                f"{ids.unique().tolist()}. If a series has no new values, give it a "
                "row of NaN, or call fit again."
            )
        return data.iloc[np.argsort(fitted.get_indexer(ids), kind="stable")]

    def _align_columns(self, y: Data) -> Data:
        """Put the columns in the order of the fit, if each has its own forecaster."""
        if not (self._is_vectorized and isinstance(y, pd.DataFrame)):
            return y
        fitted = list(self.forecasters_.columns)
        return y if len(fitted) == 1 else order_columns(y, fitted, "y")

    def _select_regressors(
        self, X: pd.DataFrame | None, index: pd.Index
    ) -> pd.DataFrame:
        """Return the regressors at some times; raise if X lacks any of them."""
        if not self._regressors:
            return pd.DataFrame(index=index)
        if X is not None and list(X.columns) == list(range(len(self._regressors))):
            X = X.set_axis(self._regressors, axis=1)
        if X is None or not set(self._regressors) <= set(X.columns):
            raise ValueError(
                f"The model has the regressors {self._regressors}. Pass them in X."
            )
        is_longer = len(X) > len(index) and not index.isin(X.index).all()
        if self._is_unindexed() and (len(X) == len(index) or is_longer):
            X = X.iloc[: len(index)].set_axis(index)
        if len(absent := index[~index.isin(X.index)]):
            raise ValueError(
                f"X has no row for {absent[0]}. It needs one for every step from "
                f"{index[0]} to {index[-1]}, even those that are not asked for. In a "
                "backtest, ask for them all, as with fh=[1, 2, 3, 4] in place of [4]."
            )
        return X.loc[index, self._regressors]

    def _join(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        """Return y and its regressors as one frame, with names that cannot clash."""
        regressors = self._select_regressors(X, y.index).add_prefix("X ")
        return pd.concat([y.add_prefix("y "), regressors], axis=1)

    def _start_grid(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        """Record the grid and the columns, and return y and X reindexed to the grid."""
        self._step = find_step(y.index)
        self._channels = list(y.columns)
        self._names = list(self._get_varnames())
        grid, _ = place(y.index, y.index[0], self._step)
        self._move_cutoff(grid[-1])
        self._last = grid[-1]
        return self._join(y, X).reindex(grid)

    def _list_forecasters(self) -> list[Self]:
        """Return the forecaster of each series and column, if sktime made several."""
        if not self._is_vectorized:
            return [self]
        return list(self.forecasters_.to_numpy().ravel())

    def _note_container(self, y: Data) -> None:
        """Record whether y has a time index, before sktime numbers its rows from 0."""
        self._lacks_times = lacks_times(y)
        if self._is_vectorized:
            for forecaster in self._list_forecasters():
                forecaster._is_numbered = self._lacks_times

    def fit(self, y: Data, X: Data = None, fh: Any = None) -> Self:
        """Fit as any sktime forecaster does, but change nothing if that fails."""
        check_has_rows(y, "y")
        series = read_pandas(y, "y")
        if isinstance(series, pd.DataFrame):
            for name, n_known in series.count().items():
                check_not_all_missing(name, n_known)
        with unchanged_on_failure(self), plain_column_names(y, X):
            super().fit(series, self._read_regressors(X), fh)
        self._note_container(y)
        return self

    def fit_predict(
        self, y: Data, X: Data = None, fh: Any = None, X_pred: Data = None
    ) -> Any:
        """Fit and then predict, as in sktime."""
        return self.fit(y, X, fh).predict(fh, X if X_pred is None else X_pred)

    def predict_residuals(self, y: Data = None, X: Data = None) -> Any:
        """Return y minus its predictions, as in sktime."""
        return super().predict_residuals(read_pandas(y, "y"), X)

    def _move_cutoff(self, time: Any) -> None:
        """Set the cutoff, with the frequency that a short update may have lost."""
        self._settled = time
        self._set_cutoff(make_grid(time, self._step, count=1))

    def _is_unindexed(self) -> bool:
        """Tell whether the last y had no time index, so that rows go by position."""
        return self._lacks_times or self._is_numbered

    def _next_times(self, n_rows: int) -> pd.Index:
        """Return the times that follow the latest row of the history."""
        return times_after(self._last, self._step, n_rows)

    def _refuse_earlier(self, time: Any) -> NoReturn:
        raise ValueError(
            f"y starts at {time}, before the rows that the forecaster has seen. Call "
            "fit with the whole series."
        )

    def _read_update(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        if self._is_unindexed():  # it has no times, so it follows the last row
            y = y.set_axis(self._next_times(len(y)))
        if y.shape[1] == len(self._channels) and (
            y.shape[1] == 1 or self._is_unindexed()
        ):
            y = y.set_axis(self._channels, axis=1)
        y = order_columns(y, self._channels, "y")
        if len(self._names) > 1:  # sktime labels intervals by the last order it saw
            self._y_metadata["feature_names"] = self._names
        return self._join(y, X)

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        cutoff = self._settled
        try:
            frame = self._read_update(y, X)
            self._merge(frame, update_params)
            cutoff = frame.index[-1]
        finally:  # sktime has moved the cutoff already, even if this fails
            self._move_cutoff(cutoff)
        return self

    def update(self, y: Data, X: Data = None, update_params: bool = True) -> Self:
        """Update as in sktime. Rows that come with no index follow the last one."""
        self.check_is_fitted()
        if y is not None and len(y):
            container = y
            is_dated = isinstance(self.cutoff, pd.DatetimeIndex | pd.PeriodIndex)
            if is_dated and index_of(y) is not None and lacks_times(y):
                check_only_dates(read_times(y.index))
                raise ValueError(
                    "The forecaster was fitted on dates, but the index of y cannot be "
                    "read as dates. Convert it with pandas.to_datetime and a format."
                )
            y = self._align_columns(self._align_series(read_pandas(y, "y"), "y"))
            X = self._align_regressors(self._read_regressors(X))
            self._note_container(container)
        try:
            with plain_column_names(y, X):
                return super().update(y, X, update_params)
        finally:
            if self._is_vectorized and self._lacks_times:
                self._set_cutoff(self._list_forecasters()[0].cutoff)

    def update_predict_single(
        self, y: Data = None, fh: Any = None, X: Data = None, update_params: bool = True
    ) -> Any:
        """Update, and then predict. An array X holds the new rows, then the future."""
        past = future = X
        if lacks_times(X) and lacks_times(y):
            if len(y.shape) == 3:  # a panel, with time on the last axis
                past, future = np.split(X, [y.shape[2]], 2)
            else:
                past, future = X[: len(y)], X[len(y) :]
            future = future if all(future.shape) else None
        return self.update(y, past, update_params).predict(fh, future)

    def update_predict(
        self,
        y: Data,
        cv: Any = None,
        X: Data = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Predict from a moving cutoff, as in sktime. An array follows the last row."""
        self.check_is_fitted()
        if lacks_times(y):
            if self._is_vectorized:
                raise ValueError(
                    "update_predict needs times for several series. Pass y as a pandas "
                    "object, or call update_predict_single for each step."
                )
            index = self._next_times(len(y))
            y = pd.DataFrame(np.asarray(y), index, self._channels)
            if lacks_times(X):
                X = pd.DataFrame(np.asarray(X), self._next_times(len(X)))
        y = read_pandas(y, "y")
        X = self._read_regressors(X)
        return super().update_predict(y, cv, X, update_params, reset_forecaster)

    def _count_steps(self, fh: ForecastingHorizon) -> Array:
        """Return how many steps each row of a horizon lies after the cutoff."""
        if _is_in_steps(fh):
            steps = fh.to_numpy()
        else:  # sktime's count is wrong across a daylight saving change
            cutoff = self.cutoff[0]
            grid, places = place(fh.to_absolute_index(self.cutoff), cutoff, self._step)
            steps = places - grid.get_loc(cutoff)
        check_limit("The horizon", steps[-1], MAX_STEPS, "Forecast fewer steps.")
        return steps

    def _check_fh(self, fh: Any, *args: Any, **kwargs: Any) -> Any:
        # sktime would bind a horizon to the first series of a panel and its frequency.
        if isinstance(fh, ForecastingHorizon) and _is_in_steps(fh):
            fh = ForecastingHorizon(fh.to_pandas(), is_relative=True)
        return super()._check_fh(fh, *args, **kwargs)

    def _horizon_index(self, fh: ForecastingHorizon) -> pd.Index:
        """Return a horizon's times; sktime's ignore weekmasks and daylight saving."""
        is_simple = self._step == 1 or isinstance(self.cutoff, pd.PeriodIndex)
        if is_simple or not _is_in_steps(fh):
            return fh.to_absolute_index(self.cutoff)
        return list_times(self.cutoff[0], self._step, fh.to_numpy())

    def _to_frame(
        self, values: Array, fh: ForecastingHorizon, columns: Any
    ) -> pd.DataFrame:
        return pd.DataFrame(
            values.reshape(len(fh), -1), self._horizon_index(fh), columns
        )

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        mean = self._predict_distribution(fh, X).mean()
        return self._to_frame(mean, fh, self._channels)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise NotImplementedError(
                "Covariances between steps are not available. Estimate them from a "
                "regime estimator's forecast(steps).sample(n_paths)."
            )
        variance = self._predict_distribution(fh, X).variance()
        return self._to_frame(variance, fh, self._names)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        mixture = self._predict_distribution(fh, X)
        quantiles = np.stack([mixture.quantile(level) for level in alpha], axis=2)
        columns = pd.MultiIndex.from_product([self._names, alpha])
        return self._to_frame(quantiles, fh, columns)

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
                "use a regime estimator's forecast(steps).sample(n_paths)."
            )
        from skregime.sktime._distribution import as_distribution

        prediction = self._predict_distribution(fh, X)
        return as_distribution(
            prediction, self._horizon_index(fh), pd.Index(self._names)
        )
