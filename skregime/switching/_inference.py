"""What the estimators that maximise a likelihood add: known states and errors."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_ERRORS
from skregime._core.typing import Array, Data
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.result import FitResult
from skregime._hmm.outliers import mask_rows
from skregime._hmm.report.standard_errors import standard_errors
from skregime._hmm.report.summary import Errors, tabulate
from skregime.switching._base import RegimeEstimator
from skregime.switching._user_parameters import read_attributes, relax

if TYPE_CHECKING:
    _Host = RegimeEstimator
else:
    _Host = object


class InferenceMixin(_Host):
    """Known states in `fit`, and standard errors, for a `RegimeEstimator`.

    The errors are computed when they are first needed. Until then `_errors` is a tuple
    of the training series and the estimates. Storing the estimator computes them.
    """

    __metadata_request__fit: ClassVar = {"groups": True, "states": True}

    _errors: Any = "given, not estimated"

    def fit(
        self, X: Data, y: None = None, *, groups: Data = None, states: Data = None
    ) -> Self:
        """Fit the model. If that fails or is interrupted, nothing changes.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point, oldest first. NaN marks a missing value.
        y : None
            Ignored. The lengths of sequences, given here, draw a warning.
        groups : array-like of shape (n_samples,), default=None
            The sequence that each row belongs to. A pandas MultiIndex whose last
            level is time does the same.
        states : array-like of shape (n_samples,), default=None
            The state of each row, from 0 to ``n_states - 1``, with -1 or NaN where it
            is unknown. The states keep these numbers, and `labels_` agrees with them.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit_draft(X, y, groups, states=states)

    def fit_predict(
        self, X: Data, y: None = None, *, groups: Data = None, states: Data = None
    ) -> Array:
        """Fit the model and label the same rows.

        Parameters
        ----------
        X, y, groups, states : array-like
            As in `fit`.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            The most probable path through the known states.
        """
        return self.fit(X, y, groups=groups, states=states).labels_.copy()

    def fit_transform(
        self, X: Data, y: None = None, *, groups: Data = None, states: Data = None
    ) -> Array:
        """Fit the model and transform the same rows.

        Parameters
        ----------
        X, y, groups, states : array-like
            As in `fit`.

        Returns
        -------
        proba : ndarray of shape (n_samples, n_states)
            As from `transform`, which does not see the known states.
        """
        return self.fit(X, y, groups=groups, states=states).transform(X, groups=groups)

    def _describe_training(self, result: FitResult, series: Series) -> dict[str, Any]:
        if result.constraints.alpha or result.constraints.stickiness:
            return {"_errors": "penalised fit"}
        if result.collapsed:
            return {"_errors": "a state collapsed"}
        if not result.converged:
            return {"_errors": "not converged"}
        estimates = {
            name: deepcopy(vars(self)[name]) for name in self._model_attributes
        }
        estimates["_prior"] = self._prior
        table = mask_rows(series, result.outliers).table
        return {"_errors": (table, series.layout.bounds, series.states, estimates)}

    def _get_errors(self) -> Errors:
        if isinstance(pending := self._errors, tuple):
            table, bounds, states, estimates = pending
            layout = Layout(bounds, None, {})
            series = Series(table, Columns(**self._columns), layout, states)
            constraints = Constraints(**self._constraints)
            model = read_attributes(estimates, constraints, series.columns)
            if count_parameters(model, constraints) > MAX_ERRORS:
                self._errors = f"over {MAX_ERRORS} parameters"
            else:
                self._errors = standard_errors(model, constraints, series)
        return self._errors

    def _export_state(self) -> dict[str, Any]:
        state = super()._export_state()
        return state | {"_errors": self._get_errors()} if "_errors" in state else state

    def summary(self) -> pd.DataFrame:
        """Return the estimates with their standard errors.

        Returns
        -------
        summary : DataFrame
            One row per parameter, then each state's expected ``duration`` and long-run
            ``share``. A name without a state in brackets is shared by all. The columns
            are ``estimate``, ``std_error`` from the observed information, a 95%
            interval from ``lower`` to ``upper``, and a ``note`` that says why wherever
            those are NaN.
        """
        fitted = self._get_fitted()
        constraints = relax(fitted.constraints, fitted.model)
        return tabulate(fitted.model, constraints, fitted.columns, self._get_errors())
