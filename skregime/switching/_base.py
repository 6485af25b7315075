"""What a fitted regime model can do, written once for all estimators."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import check_count
from skregime._core.design import Design, modelled_rows, spread
from skregime._core.input import Columns, Series, read_future, read_series
from skregime._core.layout import index_of, is_misaligned
from skregime._core.limits import MAX_STEPS, check_cells, check_limit
from skregime._core.parallel import make_generator
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array, Data, Seed
from skregime.switching._counts import check_support
from skregime.switching._forecast import Forecast, check_finite
from skregime.switching._labels import extend_labels
from skregime.switching._model import Model, join_weights, split_weights
from skregime.switching._predictive import look_ahead, sample_afresh
from skregime.switching._specification import Specification
from skregime.switching._summary import tabulate
from skregime.switching._tail import Tail, find_tail


class RegimeEstimator(SeriesEstimator):
    """An estimator whose fitted state is a `Model`.

    The state is kept as plain values, from which the private classes are rebuilt on
    each call. Stored estimators thus outlive those classes.
    """

    order: Any
    random_state: Seed

    @abstractmethod
    def _fit_series(self, series: Series) -> list[Warning]:
        """Fit checked data, ending in `_store` and `_store_training`."""

    @abstractmethod
    def _refit(self, series: Series) -> list[Warning]:
        """Fit more data, keeping the number and the numbering of the states."""

    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        series = read_series(X, groups, estimator=self)
        notes = self._fit_series(series)
        self._remember(series)
        return [*series.layout.warnings, *notes]

    def _remember(self, series: Series) -> None:
        """Keep what standard errors need, once a fit is known to be the user's."""

    def _store(self, model: Model, spec: Specification, columns: Columns) -> None:
        self.n_states_ = model.n_states
        self.intercept_, self.coef_, self.exog_coef_ = split_weights(
            model.weights, model.order
        )
        self.covariance_ = model.covariance
        self.transition_matrix_ = model.transition
        self._cholesky, self._initial = model.cholesky, model.initial
        self._spec, self._columns = dict(vars(spec)), dict(vars(columns))
        self._tail: dict | None = None

    def _store_training(self, series: Series, design: Design, path: Array) -> None:
        """Keep the labels, likelihood and tail of the series that was fitted."""
        model = self._get_model()
        self.labels_ = self._label(series, path)
        proba, self.log_likelihood_ = model.smoothed(design)
        self._store_tail(find_tail(series, model, proba))

    def _store_tail(self, tail: Tail | None) -> None:
        self._tail = None if tail is None else dict(vars(tail))

    def _get_model(self) -> Model:
        check_is_fitted(self)
        weights = join_weights(self.intercept_, self.coef_, self.exog_coef_)
        parts = self._cholesky, self.transition_matrix_, self._initial
        cholesky, transition, initial = (np.array(part, order="C") for part in parts)
        order, family = self.coef_.shape[1], self._spec["family"]
        return Model(weights, cholesky, transition, initial, order, family)

    def _read(self, X: Data, groups: Data) -> tuple[Model, Series, Design]:
        model, columns = self._get_model(), Columns(**self._columns)
        series = read_series(X, groups, estimator=self, columns=columns)
        check_support(series, model.family)
        return model, series, model.design(series)

    def _decode(self, model: Model, design: Design) -> Array:
        """Label the modelled rows."""
        return model.decode(design)

    def _label(self, series: Series, path: Array) -> Array:
        layout = series.layout
        return layout.restore(extend_labels(path, layout.bounds, self._get_model()))

    def predict(self, X: Data, *, groups: Data = None) -> Array:
        """Return the most probable path of states. This looks at later rows.

        The two segmenters keep their own rules: `decoder`, or `min_size` and `penalty`.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            The state of each row.
        """
        model, series, design = self._read(X, groups)
        return self._label(series, self._decode(model, design))

    def predict_proba(self, X: Data, *, groups: Data = None) -> Array:
        """Return smoothed state probabilities. These look at later rows.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        proba : ndarray of shape (n_samples, n_states)
            The probability of each state, given the whole sequence.
        """
        model, series, design = self._read(X, groups)
        proba = model.by_state(model.smoothed(design)[0])
        proba /= proba.sum(axis=0)
        return series.layout.restore(spread(proba.T, series.layout.bounds, model.order))

    def transform(self, X: Data, *, groups: Data = None) -> Array:
        """Return filtered state probabilities, which are safe in a backtest.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        proba : ndarray of shape (n_samples, n_states)
            The probability of each state, given the row and the earlier ones.
        """
        model, series, design = self._read(X, groups)
        proba = np.tile(model.initial, (len(series.table), 1))
        modelled = modelled_rows(series.layout.bounds, model.order)
        proba[modelled] = model.by_state(model.filter(design).proba).T
        return series.layout.restore(proba)

    def score_samples(self, X: Data, *, groups: Data = None) -> Array:
        """Return the log density of each row, given the earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
            NaN in the first `order` rows of a sequence, and where a value or one of
            its lags is missing.
        """
        model, series, design = self._read(X, groups)
        log_evidence = model.filter(design).log_evidence
        scores = np.full(len(series.table), np.nan)
        modelled = modelled_rows(series.layout.bounds, model.order)
        scores[modelled] = np.where(design.observed, log_evidence, np.nan)
        return series.layout.restore(scores)

    def _count_parameters(self) -> int:
        return Specification(**self._spec).n_parameters

    def _deviance(self, X: Data, groups: Data) -> tuple[float, int]:
        scores = self.score_samples(X, groups=groups)
        scores = scores[~np.isnan(scores)]
        if not len(scores):
            raise ValueError("X has no complete row after its lags. Pass more rows.")
        return -2 * float(scores.sum()), len(scores)

    def aic(self, X: Data, *, groups: Data = None) -> float:
        """Return Akaike's information criterion; lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        aic : float
            Twice the count of free parameters, less twice the log-likelihood.
        """
        return self._deviance(X, groups)[0] + 2 * self._count_parameters()

    def bic(self, X: Data, *, groups: Data = None) -> float:
        """Return the Bayesian information criterion; lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        bic : float
            As `aic`, with the log of the count of scored rows per parameter.
        """
        deviance, n_rows = self._deviance(X, groups)
        return deviance + float(np.log(n_rows)) * self._count_parameters()

    def forecast(
        self, steps: int, X: Data = None, *, exog: Data = None, groups: Data = None
    ) -> Forecast:
        """Forecast the rows that follow a series.

        Parameters
        ----------
        steps : int
            How many rows.
        X : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The series to continue; by default, the one seen in `fit`. Of several
            sequences, the one that holds the last row is continued.
        exog : array-like of shape (steps, n_regressors), default=None
            The future values of the regressors and then of the transition features, if
            the model has any. A frame is read by its column names.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row of `X`.

        Returns
        -------
        forecast : Forecast
            Moments, state probabilities, quantiles and sample paths.
        """
        if X is not None:
            model, series, design = self._read(X, groups)
            tail = find_tail(series, model, model.filter(design).proba)
        elif groups is not None:
            raise ValueError("groups describes the rows of X. Pass X as well.")
        else:
            check_is_fitted(self)
            tail = None if self._tail is None else Tail(**self._tail)
        return self._forecast_from(tail, steps, exog)

    def _forecast_from(self, tail: Tail | None, steps: int, exog: Data) -> Forecast:
        model, columns = self._get_model(), Columns(**self._columns)
        steps = check_count(steps, "steps")
        check_limit("steps", steps, MAX_STEPS, "Forecast fewer steps.")
        if tail is None:
            raise ValueError(
                "There is nothing to forecast from. Pass X, with at least "
                f"{max(model.order, 1)} complete rows in a run in its last sequence."
            )
        outlook = look_ahead(model, tail, read_future(exog, steps, columns), columns)
        index, given = continue_index(tail.end, steps), index_of(exog)
        if given is not None and is_misaligned(given, index):
            raise ValueError(
                f"The rows of exog must be those of the forecast, {index[0]} to "
                f"{index[-1]}, in that order. Reindex it, or pass its values."
            )
        return Forecast(outlook, tail.end, columns)

    def sample(
        self, n_samples: int, *, random_state: Seed = None, exog: Data = None
    ) -> tuple[Array, Array]:
        """Draw a new series from the model.

        Parameters
        ----------
        n_samples : int
            How many rows.
        random_state : int, RandomState, Generator or None, default=None
            By default, the estimator's own.
        exog : array-like of shape (n_samples, n_regressors), default=None
            As in `forecast`.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The series, with the columns seen in `fit`.
        states : ndarray of shape (n_samples,)
            The state of each row.
        """
        model, columns = self._get_model(), Columns(**self._columns)
        n_samples = check_count(n_samples, "n_samples")
        check_cells(
            "the sample", 4 * n_samples * len(columns.names), "Draw fewer rows."
        )
        table = read_future(exog, n_samples, columns)
        lags = np.zeros((model.order, model.n_channels))
        if self._tail is not None:
            lags = self._tail["rows"][: model.order, columns.channels]
        rng = make_generator(
            self.random_state if random_state is None else random_state
        )
        values, states = sample_afresh(model, table, columns, lags, rng)
        check_finite(values, "sample")
        table[:, columns.channels] = values
        return table, states

    def summary(self) -> pd.DataFrame:
        """Return a table with one row per parameter.

        Returns
        -------
        summary : DataFrame
            The column ``estimate``. A name without a state in brackets is shared. The
            last rows give each state's expected ``duration`` and long-run ``share``.
        """
        model = self._get_model()
        return tabulate(model, Specification(**self._spec), Columns(**self._columns))

    def get_feature_names_out(self, input_features: Data = None) -> Array:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the names seen in `fit`.

        Returns
        -------
        names : ndarray of str objects
            ``state_0``, ``state_1`` and so on.
        """
        self._check_input_features(input_features)
        return np.array([f"state_{k}" for k in range(self.n_states_)], dtype=object)
