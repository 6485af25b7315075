"""Standard errors for the estimators that maximise a likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from skregime._core.input import Columns, Series
from skregime._core.layout import Layout
from skregime._core.limits import MAX_ERRORS
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.criteria import count_parameters
from skregime._hmm.fit.result import FitResult, FittedModel
from skregime._hmm.outliers import mask_rows
from skregime._hmm.report.standard_errors import standard_errors
from skregime._hmm.report.summary import Errors, tabulate
from skregime.switching._fitting import RestartedEstimator
from skregime.switching._user_parameters import read_attributes, relax


class LikelihoodEstimator(RestartedEstimator):
    """An estimator whose standard errors are computed when first needed.

    Until then `_errors` is a tuple: the training table, the bounds of its sequences and
    the estimates. Storing the estimator computes the errors, which replace that tuple.
    """

    def _store_model(self, fitted: FittedModel) -> None:
        super()._store_model(fitted)
        self._errors: Any = "given, not estimated"

    def _store_result(self, result: FitResult, series: Series) -> None:
        super()._store_result(result, series)
        if result.constraints.alpha or result.constraints.stickiness:
            self._errors = "penalised fit"
        elif result.collapsed:
            self._errors = "a state collapsed"
        elif not result.converged:
            self._errors = "not converged"
        else:
            estimates = {
                name: value.copy()
                for name, value in vars(self).items()
                if isinstance(value, np.ndarray)
                and name not in ("labels_", "outliers_")
            }
            self._errors = (
                mask_rows(series, result.outliers).table,
                series.layout.bounds,
                estimates,
            )

    def _get_errors(self) -> Errors:
        if isinstance(pending := self._errors, tuple):
            table, bounds, estimates = pending
            series = Series(table, Columns(**self._columns), Layout(bounds, None, {}))
            constraints = Constraints(**self._constraints)
            model = read_attributes(estimates, constraints)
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
