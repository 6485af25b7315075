"""The base class of all estimators: atomic fits, metadata routing and pickling."""

import warnings
from abc import ABCMeta, abstractmethod
from functools import cache
from inspect import Parameter, signature
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skregime._core.criteria import information_criteria
from skregime._core.progress import watch_fit
from skregime._core.sklearn import validate_parameter_constraints
from skregime._core.storage.stored import Stored
from skregime._core.typing import Array, Data


class UnsupportedArgumentError(ValueError, TypeError):
    """An estimator was given an argument that it does not support.

    Like scikit-learn's error for an invalid parameter, it has both base classes.
    """


def _warn_of_lengths(X: Data, y: Data) -> None:
    """Warn if `y` seems to hold the lengths of sequences, as it would in hmmlearn."""
    if y is None:
        return
    try:
        lengths = np.asarray(y)
        n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    except (TypeError, ValueError):
        return
    if lengths.ndim == 1 and lengths.dtype.kind in "iuf" and 1 < len(lengths) < n_rows:
        warnings.warn(
            f"y is ignored, but its {len(lengths)} entries for {n_rows} rows look like "
            "the lengths of sequences. To keep those apart, pass "
            "groups=np.repeat(np.arange(len(lengths)), lengths).",
            stacklevel=4,
        )


@cache
def _list_defaults(cls: type) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in signature(cls).parameters.items()
        if parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    }


class SeriesEstimator(Stored, TransformerMixin, BaseEstimator, metaclass=ABCMeta):
    """An unsupervised estimator of rows in time order."""

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True}

    # Parts of messages, which subclasses override.
    _no_scored_rows = "X has no complete row after its lags. Pass more rows."
    _why_no_states = "it always assigns the labels itself"
    _how_to_hurry = "To shorten it, lower n_init, order or n_states, or raise n_jobs."

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _export_state(self) -> dict[str, Any]:
        state = super()._export_state()
        if (routing := state.get("_metadata_request")) is not None:
            state["_metadata_request"] = {
                method: dict(request.requests)
                for method, request in vars(routing).items()
                if hasattr(request, "requests")
            }
        return state

    def _import_state(self, state: dict[str, Any]) -> None:
        # An argument that is newer than the file takes its default.
        defaults = _list_defaults(type(self)).items()
        super()._import_state(
            {name: value for name, value in defaults if value is not Parameter.empty}
            | state
        )
        if isinstance(requests := state.get("_metadata_request"), dict):
            del self._metadata_request
            routing = self.get_metadata_routing()
            for method, aliases in requests.items():
                for name, alias in aliases.items():
                    getattr(routing, method).add_request(param=name, alias=alias)
            self._metadata_request: Any = routing

    def _validate_params(self) -> None:
        # A default is known to be valid, and most arguments have theirs.
        defaults = _list_defaults(type(self))
        rules = self._parameter_constraints
        changed = {
            name: value
            for name, default in defaults.items()
            if (value := getattr(self, name)) is not default and name in rules
        }
        validate_parameter_constraints(rules, changed, type(self).__name__)
        for name, value in changed.items():
            if isinstance(value, bool) and not (
                "boolean" in rules[name] or "verbose" in rules[name]
            ):
                raise ValueError(f"{name} is not a boolean, so it cannot be {value}.")

    @abstractmethod
    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        """Set the fitted attributes.

        Warnings are returned, because threads and workers cannot catch their own.
        """

    @abstractmethod
    def predict(self, X: Data, *, groups: Data = None) -> Array:
        """Label each row."""

    @abstractmethod
    def score_samples(self, X: Data, *, groups: Data = None) -> Array:
        """Return the log density of each row given the earlier ones."""

    @abstractmethod
    def _count_parameters(self) -> int:
        """Return the number of free parameters."""

    def _sum_scores(self, X: Data, groups: Data) -> tuple[float, int]:
        """Return the total of the scores that are not NaN, and their count."""
        scores = self.score_samples(X, groups=groups)
        return float(np.nansum(scores)), int(np.count_nonzero(~np.isnan(scores)))

    def _sum_log_densities(self, X: Data, groups: Data) -> tuple[float, int]:
        """Return the log-likelihood, and its count of rows, for the criteria."""
        return self._sum_scores(X, groups)

    def _align_for_groups(self, X: Data) -> None:
        """Set any argument that the fits of all groups in `fit_by_group` must share."""

    def _draft(self, **params: Any) -> Self:
        """Return a shallow copy, with some arguments replaced."""
        draft = object.__new__(type(self))
        draft.__dict__ = vars(self) | params
        return draft

    def _fit_draft(self, X: Data, y: Data, groups: Data, **known: Data) -> Self:
        """Fit a copy, and adopt its attributes only if that succeeds."""
        self._validate_params()
        _warn_of_lengths(X, y)
        draft = self._draft()
        is_verbose = bool(getattr(self, "verbose", 0))
        with watch_fit(type(self).__name__, self._how_to_hurry, is_verbose):
            notes = draft._fit(X, groups, **known)
        for warning in notes:
            warnings.warn(warning, stacklevel=3)
        self.__dict__ = draft.__dict__
        return self

    def fit(
        self, X: Data, y: None = None, *, groups: Data = None, states: None = None
    ) -> Self:
        """Fit the model. If that fails or is interrupted, nothing changes.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point, oldest first. NaN marks a missing value.
        y : None
            Ignored, with a warning if it looks like the lengths of sequences.
        groups : array-like of shape (n_samples,), default=None
            The sequence that each row belongs to. A pandas MultiIndex whose last
            level is time does the same.
        states : None
            Must be None. Only `MarkovSwitchingAR` and `MixtureAR` accept known states.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if states is not None:
            raise UnsupportedArgumentError(
                f"{type(self).__name__} does not accept known states, since "
                f"{self._why_no_states}. Pass them to MarkovSwitchingAR or MixtureAR."
            )
        return self._fit_draft(X, y, groups)

    def fit_predict(
        self, X: Data, y: None = None, *, groups: Data = None, states: None = None
    ) -> Array:
        """Fit the model and label the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        y : None
            Ignored.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.
        states : None
            As in `fit`.

        Returns
        -------
        labels : ndarray
            As from `predict`.
        """
        return self.fit(X, y, groups=groups, states=states).predict(X, groups=groups)

    def fit_transform(
        self, X: Data, y: None = None, *, groups: Data = None, states: None = None
    ) -> Array:
        """Fit the model and transform the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        y : None
            Ignored.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.
        states : None
            As in `fit`.

        Returns
        -------
        features : ndarray of shape (n_samples, n_features_out)
            As from `transform`.
        """
        return self.fit(X, y, groups=groups, states=states).transform(X, groups=groups)

    def score(
        self,
        X: Data,
        y: None = None,
        *,
        sample_weight: Data = None,
        groups: Data = None,
    ) -> float:
        """Return the mean log density of the rows, each given the earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row in the mean.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        score : float
            The mean of `score_samples` where it is not NaN. No penalty enters it.
        """
        if sample_weight is None:
            total, weight = self._sum_scores(X, groups)
        else:
            scores = self.score_samples(X, groups=groups)
            weights = np.asarray(sample_weight, dtype=float)
            valid = np.isfinite(weights) & (weights >= 0)
            if weights.shape != scores.shape or not valid.all():
                raise ValueError(
                    f"sample_weight must hold {len(scores)} finite numbers, one per "
                    "row, and none negative."
                )
            counted = ~np.isnan(scores) & (weights > 0)
            total = (scores * weights)[counted].sum()
            weight = weights[counted].sum()
        if not weight:
            raise ValueError(
                "X has no row to score: each is missing, serves only as a lag, or has "
                "no weight. Pass a longer stretch of the series."
            )
        return float(total / weight)

    def _find_criteria(self, X: Data, groups: Data) -> dict[str, float]:
        total, n_rows = self._sum_log_densities(X, groups)
        if not n_rows:
            raise ValueError(self._no_scored_rows)
        return information_criteria(total, self._count_parameters(), n_rows)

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
            Twice the count of free parameters, minus twice the log-likelihood.
        """
        return self._find_criteria(X, groups)["aic"]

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
            As `aic`, but each parameter costs the log of the number of scored rows.
        """
        return self._find_criteria(X, groups)["bic"]

    def _check_input_features(self, input_features: Data) -> None:
        """Raise scikit-learn's errors if the names are not those seen in `fit`."""
        check_is_fitted(self)
        if input_features is None:
            return
        seen: Any = getattr(self, "feature_names_in_", input_features)
        if not np.array_equal(seen, input_features):
            raise ValueError("input_features is not equal to feature_names_in_")
        if len(input_features) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(input_features)}"
            )
