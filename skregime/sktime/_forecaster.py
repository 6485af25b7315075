"""The sktime forecaster."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skregime._core.base import public
from skregime._core.extras import import_extra
from skregime._core.input import Columns, Series, as_numbers, locate_columns
from skregime._core.layout import Layout
from skregime._core.limits import MAX_STEPS, check_limit
from skregime._core.typing import Array
from skregime.sktime._history import History, to_ticks
from skregime.sktime._wrapping import clone_wrapped, unwrap
from skregime.switching._counts import check_support
from skregime.switching._law import Law, stack
from skregime.switching._markov import MarkovSwitchingAR
from skregime.switching._mixture import MixtureAR


def _steps_after(cutoff: pd.Index, count: int) -> pd.Index:
    horizon = ForecastingHorizon(np.arange(1, count + 1), is_relative=True, freq=cutoff)
    return horizon.to_absolute_index(cutoff)


def _assign_regressors(estimator: Any, X: pd.DataFrame | None) -> list:
    """Give the columns of X their roles in an estimator; return those that have one."""
    if not hasattr(estimator, "exog_features"):
        return []
    labels = [] if X is None else list(X.columns)
    names = [f"X {label}" for label in labels]
    given = estimator.exog_features
    exog = locate_columns(given, list(map(str, labels)), "exog_features")
    exog = list(range(len(labels))) if given is None else exog
    estimator.set_params(exog_features=[names[i] for i in exog])
    return [labels[i] for i in exog]


@public("skregime.sktime")
class RegimeForecaster(BaseForecaster):
    """Forecast with a regime model inside sktime.

    It gives means, variances, quantiles, intervals and, with the ``proba`` extra, the
    whole distribution. In-sample rows are predicted from the rows before them, and are
    NaN where a lag is unknown.

    ``update(update_params=False)`` only filters the new rows. With True it refits from
    the present parameters, and the states keep their number and their numbering.

    Parameters
    ----------
    estimator : estimator, default=None
        Any of ours but `LavaCat`; by default ``MarkovSwitchingAR(random_state=0)``. If
        it takes regressors, the columns of sktime's `X` are those, unless its
        `exog_features` picks some of them.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy.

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

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()
        inner = unwrap(estimator)
        if inner is not None and not hasattr(inner, "exog_features"):
            self.set_tags(**{"capability:exogenous": False})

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

    def _parts(self) -> tuple[Any, Columns]:
        regimes = unwrap(self.estimator_)
        return regimes._get_model(), Columns(**regimes._columns)

    def _fit(
        self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any
    ) -> "RegimeForecaster":
        estimator = clone_wrapped(self.estimator, MarkovSwitchingAR(random_state=0))
        self._regressors = _assign_regressors(unwrap(estimator), X)
        frame = self._join(y, X)
        self.estimator_, self._channels = estimator.fit(frame), list(y.columns)
        model, columns = self._parts()
        table, filtered = (
            as_numbers(frame, columns.names),
            np.zeros((len(y), model.n_states)),
        )
        history = History(to_ticks(y.index).copy(), table, filtered, len(y))
        history.refilter(model, columns, 0)
        self._history, self._last = dict(vars(history)), self.cutoff
        return self

    def _count_steps(self, index: pd.Index) -> Array:
        """Return how many steps past the last row of the history some times lie."""
        horizon = ForecastingHorizon(index, is_relative=False, freq=self._last)
        return horizon.to_relative(self._last).to_numpy()

    def _merge(self, history: History, index: pd.Index, rows: Array) -> int:
        """Write rows into the history by their time; return the first that changed."""
        ticks, first = to_ticks(index), history.n_rows
        is_new = ticks > history.ticks[first - 1]
        places, old = history.locate(ticks[~is_new]), rows[~is_new]
        if (places < 0).any():
            raise ValueError(
                f"y has a row for {index[np.argmin(places)]}, before or between "
                "the rows seen so far. Call fit on the whole series."
            )
        if is_new.any():
            steps = self._count_steps(index[is_new])
            check_limit(
                "The jump in the index", steps[-1] - len(steps), MAX_STEPS, "Call fit."
            )
            added = np.full(
                (steps[-1], rows.shape[1]), np.nan
            )  # skipped times are gaps
            added[steps - 1] = rows[is_new]
            history.append(to_ticks(_steps_after(self._last, steps[-1])), added)
            self._last = self.cutoff
        changed = ~np.isnan(old) & (old != history.table[places])
        history.table[places] = np.where(changed, old, history.table[places])
        return int(places[changed.any(axis=1)].min(initial=first))

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "RegimeForecaster":
        (model, columns), history = self._parts(), History(**self._history)
        if len(self._channels) > 1:
            y = y[self._channels]
        rows = as_numbers(self._join(y, X), columns.names)
        check_support(Series(rows, columns, Layout.single(len(rows))), model.family)
        history.refilter(model, columns, self._merge(history, y.index, rows))
        self._history = dict(vars(history))
        if update_params:
            regimes = unwrap(self.estimator_)
            draft = regimes._draft()
            for warning in draft._refit(
                history.series(0, self._count_known(), columns)
            ):
                warnings.warn(warning, stacklevel=2)
            regimes.__dict__ = draft.__dict__
            history.refilter(*self._parts(), 0)
        return self

    def _count_known(self) -> int:
        """Count the rows up to the cutoff, which sktime may have moved back."""
        ticks = self._history["ticks"][: self._history["n_rows"]]
        return int(np.searchsorted(ticks, to_ticks(self.cutoff)[0], side="right"))

    def _predict_law(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> Law:
        (model, columns), history = self._parts(), History(**self._history)
        steps, known = fh.to_relative(self.cutoff).to_numpy(), self._count_known()
        laws = []
        if steps[0] <= 0:
            laws.append(
                history.one_step(
                    model, columns, (known - 1 + steps[steps <= 0]).clip(-1)
                )
            )
        if steps[-1] > 0:
            check_limit("The horizon", steps[-1], MAX_STEPS, "Forecast fewer steps.")
            exog = None
            if self._regressors:
                future = _steps_after(self.cutoff, steps[-1])
                exog = (
                    self._select_regressors(X, future)
                    .add_prefix("X ")
                    .reset_index(drop=True)
                )
            tail = history.tail(model, columns, known)
            forecast = unwrap(self.estimator_)._forecast_from(tail, steps[-1], exog)
            laws.append(Law(**forecast._law).take(steps[steps > 0] - 1))
        return stack(laws)

    def _frame(
        self, values: Array, fh: ForecastingHorizon, **method: Any
    ) -> pd.DataFrame:
        index = fh.to_absolute_index(self.cutoff)
        return pd.DataFrame(
            values.reshape(len(index), -1), index, self._get_columns(**method)
        )

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        index = fh.to_absolute_index(self.cutoff)
        return pd.DataFrame(self._predict_law(fh, X).mean(), index, self._channels)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise NotImplementedError(
                "Covariances between steps are not available. Estimate them from "
                "estimator_.forecast(steps).sample(n_paths)."
            )
        return self._frame(
            self._predict_law(fh, X).variance(), fh, method="predict_var"
        )

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        law = self._predict_law(fh, X)
        quantiles = np.stack([law.quantile(level) for level in alpha], axis=2)
        return self._frame(quantiles, fh, method="predict_quantiles", alpha=alpha)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> Any:
        if not marginal:
            raise NotImplementedError(
                "Only each step's marginal distribution is available. For whole paths, "
                "use estimator_.forecast(steps).sample(n_paths)."
            )
        import_extra("skpro", "proba")
        from skregime.sktime._distribution import RegimeDistribution

        index, columns = (
            fh.to_absolute_index(self.cutoff),
            pd.Index(self._get_varnames()),
        )
        law = self._predict_law(fh, X)
        return RegimeDistribution(**vars(law), index=index, columns=columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict]:
        """Return the settings for sktime's checks."""
        return [
            {},
            {"estimator": MixtureAR(order=0, n_init=1, tol=1e-3, random_state=0)},
        ]
