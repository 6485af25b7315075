"""How a fitted regime estimator is used, written once for all of them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import check_count
from skregime._core.design import Design, spread
from skregime._core.input.labels import (
    UnknownLabelError,
    restore_labels,
)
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
from skregime._hmm.constraints import READING_ARGUMENTS, Constraints
from skregime._hmm.emissions import check_emissions
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.result import (
    Decoder,
    FittedModel,
    decode_chain,
)
from skregime._hmm.forecast.blocks import predict_seen
from skregime._hmm.forecast.marginals import Marginals
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.origin import Origin, find_origin
from skregime._hmm.forecast.rolling import quantile_residuals
from skregime._hmm.forecast.simulate import simulate_series
from skregime._hmm.known_states import add_states, check_possible
from skregime._hmm.labels import label_all_rows
from skregime._hmm.model import HMM
from skregime._hmm.outliers import find_outliers, mask_rows
from skregime._hmm.report.summary import tabulate
from skregime._kernels.chain.scaled import normalise_columns
from skregime.switching._forecast import Forecast, check_finite, plan_forecast
from skregime.switching._model_cache import remember_model
from skregime.switching._preparation import (
    prepare,
)
from skregime.switching._stream import RegimeFilter
from skregime.switching._time import get_timeline
from skregime.switching._user_parameters import read_attributes, relax

# Not a seed that users simulate with, or the draws would repeat those behind the data.
_RESIDUAL_SEED = 271_828


class RegimePredictor(SeriesEstimator):
    """An estimator whose fitted attributes describe a hidden Markov model.

    The model is rebuilt whenever those attributes have changed. So an edit of them
    takes effect, and stored estimators outlive the private classes.
    """

    random_state: Seed
    n_states_: int
    log_likelihood_: float
    _columns: dict[str, Any]
    _constraints: dict[str, Any]
    _origin: dict[str, Any] | None

    # Names of the fitted attributes that hold parameters.
    _model_attributes: tuple[str, ...] = ()

    # From the fitted attributes to a model

    def _get_decoder(self) -> Decoder:
        return decode_chain

    def _build_model(self) -> tuple[HMM, Constraints, Columns]:
        columns = Columns(**self._columns)
        stored = Constraints(**self._constraints)
        constraints = stored.with_reading(vars(self))
        if (constraints.missing, constraints.outliers) != (
            stored.missing,
            stored.outliers,
        ):
            self._validate_params()
            check_emissions(constraints, columns)
        return read_attributes(vars(self), constraints, columns), constraints, columns

    def _get_fitted(self) -> FittedModel:
        """Return the model that the fitted attributes describe."""
        if "_constraints" not in vars(self):
            check_is_fitted(self, "_constraints")
        sources = self._model_attributes + READING_ARGUMENTS
        parts = remember_model(self, sources, self._build_model)
        return FittedModel(*parts, self._get_decoder())

    def _get_origin(self, fitted: FittedModel) -> Origin | None:
        """Return the origin at the end of the training series."""
        origin = None if self._origin is None else Origin(**self._origin)
        if origin is not None and not origin.suits(fitted.model):
            raise ValueError(
                "min_duration has changed since the fit, so the training series would "
                "have to be filtered anew. Pass it as X, or fit again."
            )
        return origin

    # Using the model on a series

    def _read_series(
        self, X: Data, groups: Data, *, look_ahead: bool = False, is_strict: bool = True
    ) -> tuple[FittedModel, Series, Array]:
        """Return the model, a checked series, and the rows that the model ignores."""
        fitted = self._get_fitted()
        series = read_series(
            X, groups, estimator=self, columns=fitted.columns, is_strict=is_strict
        )
        series = prepare(series, fitted)
        return (
            fitted,
            series,
            find_outliers(fitted.model, series, look_ahead=look_ahead),
        )

    def _read_to_score(self, X: Data, groups: Data) -> tuple[HMM, Series, Design]:
        """Do as `_read`, but pass over a label that first occurs in a test fold."""
        try:
            return self._read(X, groups)
        except UnknownLabelError as error:
            warnings.warn(f"{error} Such labels are not scored.", stacklevel=3)
            return self._read(X, groups, is_strict=False)

    def _read(
        self, X: Data, groups: Data, **options: bool
    ) -> tuple[HMM, Series, Design]:
        fitted, series, outliers = self._read_series(X, groups, **options)
        series = mask_rows(series, outliers)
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
            fitted, series, outliers = self._read_series(X, groups, look_ahead=True)
            path = fitted.decode(fitted.model, mask_rows(series, outliers), None)
        return label_all_rows(path, series, fitted.model)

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
            smoothed = model.by_state(model.smooth(design).proba)
            # Rounding builds up along a sequence. This also leaves the scratch memory.
            normalise_columns(smoothed, proba := np.empty(smoothed.shape))
        proba = spread(proba.T, series.layout.bounds, model.n_leading)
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
        filtered = model.by_state(model.filter(design).proba).T
        proba = spread(
            filtered, series.layout.bounds, model.n_leading, model.chain.initial
        )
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
            NaN where a row is not modelled: an ignored outlier, or a gap. Unless
            ``missing="marginalize"``, so is any row that lacks a value or a lag, as the
            first `order` of a sequence do.
        """
        model, series, design = self._read_to_score(X, groups)
        log_evidence = model.filter(design).log_evidence
        log_evidence[~design.observed] = np.nan
        scores = spread(log_evidence, series.layout.bounds, model.n_leading, np.nan)
        return series.layout.restore(scores)

    def sample_states(
        self,
        X: Data,
        n_paths: int,
        *,
        groups: Data = None,
        states: Data = None,
        random_state: Seed = None,
    ) -> Array:
        """Draw paths of states from their posterior, given the whole series.

        Any question about the path, such as when a regime began or how long it lasted,
        can be asked of each draw.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        n_paths : int
            How many paths.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.
        states : array-like of shape (n_samples,), default=None
            The state of each row, with -1 or NaN where it is unknown. Every path agrees
            with them. `ThreeStepSegmenter` takes none.
        random_state : int, RandomState, Generator or None, default=None
            By default, the estimator's own.

        Returns
        -------
        paths : ndarray of shape (n_paths, n_samples)
            The state of each row in each path.

        Examples
        --------
        >>> from skregime import MarkovSwitchingAR
        >>> from skregime.datasets import load_nile
        >>> flow = load_nile()
        >>> model = MarkovSwitchingAR(order=0, random_state=0).fit(flow)
        >>> paths = model.sample_states(flow, 1000)
        >>> bool((paths[:, :28] == 1).all(axis=1).mean() > 0.5)
        True
        """
        n_paths = check_count(n_paths, "n_paths")
        fitted, series, outliers = self._read_series(X, groups, look_ahead=True)
        check_cells("the paths", 3 * n_paths * len(outliers), "Draw fewer paths.")
        series = add_states(mask_rows(series, outliers), states, X, self.n_states_)
        seed = self.random_state if random_state is None else random_state
        return self._sample_paths(fitted.model, series, n_paths, make_generator(seed))

    def _sample_paths(
        self, model: HMM, series: Series, n_paths: int, rng: np.random.Generator
    ) -> Array:
        if series.states is not None:
            check_possible(series, model.chain)
        design = model.design(series)
        if series.states is not None and not model.log_likelihood(design) > -np.inf:
            raise ValueError(
                "No path from the model's first states agrees with states. Correct "
                "them, or mark some as unknown with -1."
            )
        uniform = rng.random((n_paths, design.n_rows))
        paths = model.chain.durations.sample(model.unroll(design), uniform)
        return np.array([label_all_rows(path, series, model) for path in paths])

    def _sum_scores(self, X: Data, groups: Data) -> tuple[float, int]:
        with Scratch():
            model, _, design = self._read_to_score(X, groups)
            return model.log_likelihood(design), design.n_observed

    def _count_parameters(self) -> int:
        fitted = self._get_fitted()
        return count_parameters(fitted.model, relax(fitted.constraints, fitted.model))

    def forecast(
        self,
        steps: int | Data,
        X: Data = None,
        *,
        exog: Data = None,
        groups: Data = None,
    ) -> Forecast:
        """Forecast the rows that follow a series.

        Parameters
        ----------
        steps : int or array-like
            How many rows. In continuous time they lie the training series' median
            interval apart, or `steps` lists their times.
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
            fitted, series, outliers = self._read_series(X, groups, look_ahead=True)
            origin = find_origin(series, fitted.model, outliers)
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
            online = RegimeFilter(fitted, origin, origin.end)
            return RegimeStream(online, self.log_likelihood_, origin.end)
        _, series, outliers = self._read_series(X, groups)
        model = fitted.model
        origin = find_origin(series, model, outliers)
        online = RegimeFilter(fitted, origin, series.layout.end)
        if origin is None:  # so no row of the last sequence is modelled
            for row in series.last_sequence().table:
                online.chain.update(row, is_complete=False)
        total = model.log_likelihood(model.design(mask_rows(series, outliers)))
        return RegimeStream(online, total, series.layout.end)

    def _predict_each_row(
        self, X: Data, groups: Data
    ) -> tuple[Mixture | Marginals, Series]:
        """Return one-step distributions in the order of X, and the series as given."""
        fitted, series, outliers = self._read_series(X, groups)
        mixture = predict_seen(fitted.model, mask_rows(series, outliers))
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
            With one row for each of `X`, which is NaN if it lacks a regressor or,
            unless ``missing="marginalize"``, a lag. It has no paths, so it refuses
            `sample` and `cumulative`.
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
        noise = self._get_fitted().model.emissions.noise
        values = series.layout.restore(noise.to_data_scale(series.values))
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
        model = fitted.model
        columns = fitted.columns
        n_samples = check_count(n_samples, "n_samples")
        check_cells(
            "the sample", 4 * n_samples * len(columns.names), "Draw fewer rows."
        )
        table = read_future(exog, n_samples, columns)
        get_timeline(columns).fill_sample(table)
        lags = np.zeros((model.order, len(columns.channels)))
        if self._origin is not None:
            lags = self._origin["rows"][: model.order, columns.channels]
        rng = make_generator(
            self.random_state if random_state is None else random_state
        )
        values, states = simulate_series(model, table, columns, lags, rng)
        values = model.emissions.noise.to_data_scale(values)
        check_finite(values, "sample")
        table[:, columns.channels] = values
        return restore_labels(
            table[:, : len(columns.user_names)], columns.labels
        ), states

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
