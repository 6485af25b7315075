"""Standard errors for the estimators that maximise a likelihood."""

from functools import cache, partial
from typing import Any

import pandas as pd

from skregime._core.input import Columns, Series
from skregime._core.limits import MAX_ERRORS
from skregime.switching._errors import standard_errors
from skregime.switching._fitting import RestartedEstimator
from skregime.switching._model import Model
from skregime.switching._specification import Specification
from skregime.switching._summary import Errors, tabulate


class LikelihoodEstimator(RestartedEstimator):
    """An estimator whose standard errors are computed when first needed.

    Until then it holds on to the training series. Storing it computes them, and
    stores them in place of the series.
    """

    def _store(self, model: Model, spec: Specification, columns: Columns) -> None:
        super()._store(model, spec, columns)
        self._errors: Any = "given, not estimated"

    def _remember(self, series: Series) -> None:
        spec = Specification(**self._spec)
        if spec.alpha or spec.stickiness:
            self._errors = "penalised fit"
        elif self._collapsed:
            self._errors = "a state collapsed"
        elif not self.converged_:
            self._errors = "not converged"
        elif spec.n_parameters > MAX_ERRORS:
            self._errors = f"over {MAX_ERRORS} parameters"
        else:
            self._errors = cache(
                partial(standard_errors, self._get_model(), spec, series)
            )

    def _get_errors(self) -> Errors:
        return self._errors() if callable(self._errors) else self._errors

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
        model, columns = self._get_model(), Columns(**self._columns)
        return tabulate(model, Specification(**self._spec), columns, self._get_errors())
