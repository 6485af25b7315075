"""What a fitted regime model can do, written once for all estimators."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import check_count
from skregime._core.design import Design, spread
from skregime._core.input.layout import check_no_groups, index_of
from skregime._core.input.series import (
    Columns,
    Series,
    has_rows,
    read_future,
    read_series,
)
from skregime._core.limits import check_cells
from skregime._core.parallel import make_generator
from skregime._core.scratch import Scratch
from skregime._core.stream import RegimeStream
from skregime._core.typing import Array, Data, Seed
from skregime._hmm.constraints import Constraints, check_min_duration
from skregime._hmm.emissions import choose_family
from skregime._hmm.fit.criteria import count_parameters, information_criteria
from skregime._hmm.fit.result import Decoder, FitResult, FittedModel, decode_chain
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.origin import Origin, find_origin
from skregime._hmm.forecast.rolling import predict_each_row, quantile_residuals
from skregime._hmm.forecast.simulate import simulate_series
from skregime._hmm.labels import extend_labels
from skregime._hmm.model import HMM
from skregime._hmm.outliers import find_outliers, mask_rows
from skregime._hmm.report.summary import tabulate
from skregime.switching._forecast import Forecast, check_finite, plan_forecast
from skregime.switching._model_cache import remember_model
from skregime.switching._stream import RegimeFilter
from skregime.switching._user_parameters import read_attributes, relax

# `fit_hmm` with all but the series, `start` and `smaller` filled in.
FitFunction = Callable[..., FitResult]


# Not a seed that users simulate with, or the draws would repeat those behind the data.
_RESIDUAL_SEED = 271_828


def _label(series: Series, path: Array, model: HMM) -> Array:
    labels = extend_labels(path, series.layout.bounds, model)
    if series.states is not None:  # those of the rows that are only lags
        labels = np.where(series.states < 0, labels, series.states)
    return series.layout.restore(labels)


class RegimeEstimator(SeriesEstimator):
    """An estimator whose fitted state is a hidden Markov model.

    The model is rebuilt whenever the fitted attributes have changed. So an edit of them
    takes effect, and stored estimators outlive the private classes.
    """

    order: Any
    random_state: Seed
    _family_attributes: tuple[str, ...] = ()

    @abstractmethod
    def _bind_fit(self, columns: Columns) -> FitFunction:
        """Return the pure function that fits as this estimator does."""

    def _list_unused(self) -> Iterator[str]:
        """Yield a message for each argument that the others make idle."""
        yield from ()

    def _get_decoder(self) -> Decoder:
        return decode_chain

    def _store_model(self, fitted: FittedModel) -> None:
        transitions = fitted.model.transitions
        for name in self._family_attributes:  # another family's would mislead
            self.__dict__.pop(name, None)
        attributes = fitted.model.emissions.to_attributes()
        self.__dict__.update(attributes)
        self._family_attributes = tuple(attributes)
        self._prior = fitted.model.gaps.prior
        self.n_states_ = fitted.model.n_states
        self.transition_matrix_ = transitions.matrix.copy()
        self._initial = transitions.initial
        self._constraints = dict(vars(fitted.constraints))
        self._columns = dict(vars(fitted.columns))
        self._store_origin(None)

    def _store_result(self, result: FitResult, series: Series) -> None:
        self._store_model(result)
        self._store_origin(find_origin(series, result.model, result.outliers))
        self.labels_ = _label(series, result.path, result.model)
        self.log_likelihood_ = result.log_likelihood
        self.n_iter_, self.converged_ = result.n_iter, result.converged

    def _store_origin(self, origin: Origin | None) -> None:
        self._origin = None if origin is None else dict(vars(origin))

    def _get_origin(self, fitted: FittedModel) -> Origin | None:
        """Return the origin at the end of the training series."""
        origin = None if self._origin is None else Origin(**self._origin)
        if origin is not None and not origin.suits(fitted.model):
            raise ValueError(
                "min_duration has changed since the fit, so the training series would "
                "have to be filtered anew. Pass it as X, or fit again."
            )
        return origin

    def _build_model(self) -> tuple[HMM, Constraints, Columns]:
        columns = Columns(**self._columns)
        # These two say how to read a series, so they hold from when they are set.
        reading = {
            name: vars(self)[name]
            for name in ("missing", "outliers")
            if name in vars(self)
        }
        constraints = Constraints(**self._constraints)
        if any(getattr(constraints, name) != own for name, own in reading.items()):
            self._validate_params()
            constraints = replace(constraints, **reading)
            choose_family(constraints).check_constraints(constraints, columns)
        if "min_duration" in vars(self):  # and so does this
            given = vars(self)["min_duration"], constraints.n_states, constraints.form
            constraints = replace(constraints, min_duration=check_min_duration(*given))
        return read_attributes(vars(self), constraints), constraints, columns

    def _get_fitted(self) -> FittedModel:
        if "_constraints" not in vars(self):
            check_is_fitted(self, "_constraints")
        return FittedModel(
            *remember_model(self, self._build_model), self._get_decoder()
        )

    def _read_series(
        self, X: Data, groups: Data, *, look_ahead: bool = False
    ) -> tuple[FittedModel, Series, Array]:
        """Return the model, a checked series, and the rows that the model ignores."""
        fitted = self._get_fitted()
        series = read_series(X, groups, estimator=self, columns=fitted.columns)
        fitted.model.emissions.check_values(series)
        return (
            fitted,
            series,
            find_outliers(fitted.model, series, look_ahead=look_ahead),
        )

    def _read(
        self, X: Data, groups: Data, *, look_ahead: bool = False
    ) -> tuple[HMM, Series, Design]:
        fitted, series, wild = self._read_series(X, groups, look_ahead=look_ahead)
        series = mask_rows(series, wild)
        return fitted.model, series, fitted.model.design(series)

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
        with Scratch():
            model, series, design = self._read(X, groups, look_ahead=True)
            path = self._get_decoder()(model, series, design)
        return _label(series, path, model)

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
        with Scratch():
            model, series, design = self._read(X, groups, look_ahead=True)
            smoothed = model.by_state(model.smoothed(design)[0]).T
            proba = spread(smoothed, series.layout.bounds, model.n_leading)
            # Rounding builds up along a sequence. This also leaves the scratch memory.
            totals = proba.sum(axis=1, keepdims=True)
            proba = np.divide(proba, totals, out=None if proba is smoothed else proba)
        return series.layout.restore(proba)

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
        filtered, bounds = (
            model.by_state(model.filter(design).proba),
            series.layout.bounds,
        )
        proba = spread(filtered.T, bounds, model.n_leading, model.transitions.initial)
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
            NaN where a row gives no evidence: an ignored outlier, or a gap. Unless
            ``missing="marginalize"``, so is any row that lacks a value or a lag, as the
            first `order` of a sequence do.
        """
        model, series, design = self._read(X, groups)
        log_evidence = model.filter(design).log_evidence
        log_evidence[~design.observed] = np.nan
        scores = spread(log_evidence, series.layout.bounds, model.n_leading, np.nan)
        return series.layout.restore(scores)

    def _sum_scores(self, X: Data, groups: Data) -> tuple[float, int]:
        with Scratch():
            model, _, design = self._read(X, groups)
            return model.log_likelihood(design), design.n_observed

    def _get_criteria(self, X: Data, groups: Data) -> dict[str, float]:
        fitted, (total, n_rows) = self._get_fitted(), self._sum_scores(X, groups)
        if not n_rows:
            raise ValueError("X has no complete row after its lags. Pass more rows.")
        n_parameters = count_parameters(
            fitted.model, relax(fitted.constraints, fitted.model)
        )
        return information_criteria(total, n_parameters, n_rows)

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
        return self._get_criteria(X, groups)["aic"]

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
        return self._get_criteria(X, groups)["bic"]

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
        if X is None:
            check_no_groups(groups)
            origin = self._get_origin(fitted := self._get_fitted())
        else:
            fitted, series, wild = self._read_series(X, groups, look_ahead=True)
            origin = find_origin(series, fitted.model, wild)
        return Forecast(*plan_forecast(fitted, origin, steps, exog), fitted.columns)

    def stream(self, X: Data = None, *, groups: Data = None) -> RegimeStream:
        """Return a stream that continues a series, one row at a time.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The series to continue, as in `forecast`; by default, the one seen in `fit`.
            If it has no rows, or the model has seen none, a new series begins.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row of `X`.

        Returns
        -------
        stream : RegimeStream
            With its own copy of the parameters.
        """
        fitted = self._get_fitted()
        if X is None:
            check_no_groups(groups)
        if not (hasattr(self, "labels_") if X is None else has_rows(X)):
            return RegimeStream(RegimeFilter(fitted))
        if X is None:
            if (origin := self._get_origin(fitted)) is None:
                raise ValueError(
                    "The last training sequence has no complete lags to continue from. "
                    "Pass it as X, or pass [] to begin a new series."
                )
            online = RegimeFilter(fitted, origin)
            return RegimeStream(online, self.log_likelihood_, origin.end)
        _, series, wild = self._read_series(X, groups)
        model = fitted.model
        online = RegimeFilter(fitted, origin := find_origin(series, model, wild))
        if origin is None:  # so no row of the last sequence is evidence
            for row in series.last_sequence().table:
                online.update(row)
        total = model.log_likelihood(model.design(mask_rows(series, wild)))
        return RegimeStream(online, total, series.layout.end)

    def _predict_each_row(self, X: Data, groups: Data) -> tuple[Mixture, Series]:
        """Return one-step distributions in the order of X, and the series as given."""
        fitted, series, wild = self._read_series(X, groups)
        mixture = predict_each_row(fitted.model, mask_rows(series, wild))
        return mixture.take(series.layout.restore(np.arange(len(series.table)))), series

    def rolling_forecast(self, X: Data, *, groups: Data = None) -> Forecast:
        """Forecast each row of a series from the earlier ones, as in a backtest.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        forecast : Forecast
            With one row for each of `X`, which is NaN if it lacks a lag or a regressor.
            It has no paths, so it refuses `sample` and `cumulative`.
        """
        mixture, series = self._predict_each_row(X, groups)
        index = index_of(X)
        index = pd.RangeIndex(len(series.table)) if index is None else index.copy()
        return Forecast._of_seen_rows(mixture, self.n_states_, series.columns, index)

    def residuals(self, X: Data, *, groups: Data = None) -> Array:
        """Return quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        residuals : ndarray of shape (n_samples, n_channels)
            The normal quantile of each value's place in its `rolling_forecast`. For a
            count, a place within its step is drawn with a fixed seed.
        """
        mixture, series = self._predict_each_row(X, groups)
        values = series.layout.restore(series.values)
        return quantile_residuals(mixture, values, make_generator(_RESIDUAL_SEED))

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
        fitted = self._get_fitted()
        model, columns = fitted.model, fitted.columns
        n_samples = check_count(n_samples, "n_samples")
        check_cells(
            "the sample", 4 * n_samples * len(columns.names), "Draw fewer rows."
        )
        table = read_future(exog, n_samples, columns)
        lags = np.zeros((model.order, len(columns.channels)))
        if self._origin is not None:
            lags = self._origin["rows"][: model.order, columns.channels]
        rng = make_generator(
            self.random_state if random_state is None else random_state
        )
        values, states = simulate_series(model, table, columns, lags, rng)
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
        fitted = self._get_fitted()
        return tabulate(
            fitted.model, relax(fitted.constraints, fitted.model), fitted.columns
        )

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
