"""How a regime estimator is fitted, written once for all of them."""

from collections.abc import Callable, Iterator
from functools import partial
from inspect import signature
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skregime._core.input.labels import (
    as_label_array,
    find_lookalikes,
)
from skregime._core.input.series import (
    Columns,
    Series,
    read_series,
)
from skregime._core.typing import Array, Data
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import check_emissions
from skregime._hmm.fit.criteria import choose_series
from skregime._hmm.fit.estimation import fit_hmm, match_start
from skregime._hmm.fit.frozen import agree, list_frozen_attributes
from skregime._hmm.fit.restarts import Settings
from skregime._hmm.fit.result import (
    FitResult,
    FittedModel,
    assess,
)
from skregime._hmm.forecast.origin import Origin, find_origin
from skregime._hmm.known_states import add_states
from skregime._hmm.labels import follow_states, label_all_rows
from skregime._hmm.model import HMM
from skregime._hmm.outliers import mask_rows
from skregime._hmm.report.diagnostics import find_trouble
from skregime.switching._families import describe_family
from skregime.switching._prediction import RegimePredictor
from skregime.switching._preparation import (
    continue_training,
    list_training_series,
    prepare,
)
from skregime.switching._search import adapt_start, find_implied_mask, list_options
from skregime.switching._user_parameters import write_attributes

# `fit_hmm` with all but the series, `start` and `smaller` filled in.
FitFunction = Callable[..., FitResult]

# These attributes hold an array for each column of labels.
_RAGGED = {"category_proba_", "category_coef_"}


def clone_checked(estimator: Any, *also: type) -> Any:
    """Return an unfitted copy of a regime estimator, or of a class in `also`."""
    if not isinstance(estimator, (RegimeEstimator, *also)):
        names = [
            "MarkovSwitchingAR",
            "MixtureAR",
            "ScloveSegmenter",
            "ThreeStepSegmenter",
        ]
        names += [cls.__name__ for cls in also]
        raise ValueError(
            f"estimator must be a {', '.join(names[:-1])} or {names[-1]}, got "
            f"{estimator!r}."
        )
    copy = clone(estimator)
    copy._validate_params()
    return copy


class RegimeEstimator(RegimePredictor):
    """An estimator that fits a hidden Markov model, and keeps it as fitted attributes.

    By default it is fitted from several starts. The selector and the sktime adapters
    use `_bind_fit` and `_store_result` too.
    """

    n_states: Any
    order: Any

    # Whether the last warm start took its mask from zeros in the matrix.
    _mask_is_inherited = False

    def _fit(self, X: Data, groups: Data, states: Data = None) -> list[Warning]:
        is_warm = vars(self).get("warm_start") and hasattr(self, "n_states_")
        labels = self._columns.get("labels") if is_warm else None
        series = read_series(X, groups, estimator=self, labels=labels)
        series = add_states(series, states, X, self.n_states)
        if is_warm:
            series = continue_training(series, vars(self), self._get_fitted().columns)
            result = self._continue_fit(series)
        else:
            result, series = self._fit_afresh(series)
            self._mask_is_inherited = False
        self._store_result(result, series)
        unused = [] if is_warm else map(UserWarning, self._list_unused())
        return [*self._list_warnings(result, series), *unused]

    def _list_options(self, columns: Columns, **changes: Any) -> list[Constraints]:
        """Return the models among which a fit chooses."""
        return list_options(vars(self) | changes, columns)

    def _make_settings(self) -> Settings:
        """Return the arguments that shape the search."""
        names = "max_iter", "tol", "init", "n_init", "random_state", "n_jobs", "verbose"
        return Settings(**{name: vars(self).get(name, 0) for name in names})

    def _bind_fit(self, columns: Columns) -> FitFunction:
        """Return the pure function that fits as this estimator does."""
        return partial(
            fit_hmm,
            options=self._list_options(columns),
            settings=self._make_settings(),
            decode=self._get_decoder(),
        )

    def _fit_afresh(self, series: Series) -> tuple[FitResult, Series]:
        """Return the best fit to a user's series, and the series as the fit sees it."""
        prepared = list_training_series(series, vars(self))
        return choose_series([(self._bind_fit(s.columns)(s), s) for s in prepared])

    def _continue_fit(self, series: Series) -> FitResult:
        """Fit from the present parameters."""
        start = self._get_fitted()
        mask = None
        can_imply_mask = vars(self).get("transition_mask", False) is None
        if can_imply_mask and start.model.n_states == self.n_states:
            mask = find_implied_mask(start, self._mask_is_inherited)
        self._mask_is_inherited = mask is not None
        changes = {} if mask is None else {"transition_mask": mask}
        options = self._list_options(series.columns, **changes)
        constraints = match_start(options, start.constraints)
        start = adapt_start(
            start, constraints, series.columns, hasattr(self, "labels_")
        )
        settings = self._make_settings()
        return fit_hmm(series, [constraints], settings, start.decode, start=start)

    def _list_warnings(self, result: FitResult, series: Series) -> list[Warning]:
        """Return what the user should know of the input and of the fit."""
        trouble = find_trouble(result, series) if hasattr(self, "family") else []
        labels = series.columns.labels
        names = series.columns.named(list(labels))
        alike = find_lookalikes(list(map(as_label_array, labels.values())), names)
        return [*series.layout.warnings, *alike, *result.warnings, *trouble]

    def _list_unused(self) -> Iterator[str]:
        """Yield a message for each argument that has no effect, given the others."""
        settings = self._make_settings()
        has_one_start = (
            not isinstance(settings.init, str) or settings.init == "three-step"
        )
        if has_one_start and settings.n_init not in (
            1,
            signature(type(self)).parameters["n_init"].default,
        ):
            yield (
                f"n_init={settings.n_init} is not used, since init gives a single "
                "start. Leave n_init out, or set init='auto'."
            )

    # From a model to the fitted attributes

    def _store_model(self, fitted: FittedModel) -> None:
        model = fitted.model
        for name in self._model_attributes:  # those of another family would mislead
            self.__dict__.pop(name, None)
        attributes = write_attributes(fitted)
        self.__dict__.update(attributes)
        self._model_attributes = tuple(attributes)
        self._prior = model.gaps.prior
        self._constraints = dict(vars(fitted.constraints))
        self._columns = dict(vars(fitted.columns))
        self._store_origin(None)
        if hasattr(self, "trend"):
            if not fitted.columns.has_trend:
                self.trend_coef_ = np.zeros(len(fitted.columns.channels))
            self.periods_ = fitted.columns.periods
        self.n_states_ = model.n_states
        self.order_ = model.order
        if hasattr(self, "family"):
            self.family_ = describe_family(fitted.constraints)
        self.__dict__.pop("categories_", None)
        if labels := fitted.columns.labels:
            self.categories_ = list(map(as_label_array, labels.values()))

    def _store_result(self, result: FitResult, series: Series) -> None:
        """Set all the fitted attributes."""
        names = list_frozen_attributes(result.model, result.constraints).keys()
        frozen = {
            name: np.array(vars(self)[name], float)
            for name in (names & vars(self)) - _RAGGED
        }
        self._store_model(result)
        for name, before in frozen.items():  # keep them to the last digit
            if agree(before, vars(self)[name]):
                setattr(self, name, before)
        self._store_origin(find_origin(series, result.model, result.outliers))
        self.labels_ = label_all_rows(result.path, series, result.model)
        self.log_likelihood_ = result.log_likelihood
        self.n_iter_ = result.n_iter
        self.converged_ = result.converged
        if hasattr(self, "family"):
            mask = result.outliers
            self.outliers_ = np.flatnonzero(
                [] if mask is None else series.layout.restore(mask)
            )
        self.__dict__.update(self._describe_training(result, series))

    def _describe_training(self, result: FitResult, series: Series) -> dict[str, Any]:
        """Return the attributes that this class adds, once the others are set."""
        return {}

    def _store_origin(self, origin: Origin | None) -> None:
        self._origin = None if origin is None else dict(vars(origin))

    def _adopt(self, model: HMM, columns: Columns | None = None) -> Self:
        """Become fitted, with a model that the user gave."""
        columns = columns or Columns.plain(model.emissions.n_channels)
        if columns.exog:
            self.set_params(exog_features=columns.exog)
        if (names := columns.user_names) != Columns.plain(len(names)).names:
            self.feature_names_in_ = np.array(names, dtype=object)
        [constraints] = self._list_options(columns)
        check_emissions(constraints, columns)
        self.n_features_in_ = len(columns.user_names)
        self._store_model(FittedModel(model, constraints, columns, self._get_decoder()))
        return self

    def _renumber(self, X: Data, earlier: Array) -> None:
        """Make the states of a fit to X agree with earlier labels; -1 is unknown.

        States that the arguments tell apart, as by a mask, keep their numbers.
        """
        fitted = self._get_fitted()
        is_known = earlier >= 0
        states = follow_states(
            earlier[is_known], self.labels_[is_known], self.n_states_
        )
        if (np.diff(states) > 0).all() or not fitted.constraints.is_symmetric(states):
            return
        series = prepare(read_series(X, estimator=self, columns=fitted.columns), fitted)
        outliers = np.isin(np.arange(len(earlier)), getattr(self, "outliers_", []))
        result = FitResult(
            **assess(fitted.select(states), mask_rows(series, outliers)),
            n_iter=self.n_iter_,
            converged=self.converged_,
            outliers=outliers,
        )
        self._store_result(result, series)
