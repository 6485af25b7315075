"""From a series and a specification to a problem."""

import numpy as np

from skregime._core.design import check_enough_rows, make_design
from skregime._core.input import Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._kernels.regression import ABSENT
from skregime.switching._counts import check_support
from skregime.switching._extended import extend_design
from skregime.switching._problem import Problem
from skregime.switching._quasi_newton import ExtendedProblem
from skregime.switching._specification import Specification


def pose(series: Series, spec: Specification) -> tuple[Problem, Scaling]:
    """Standardise a series, once it is known to be long enough for the model."""
    n_regressors = int((spec.roles != ABSENT).sum(axis=1).max())
    purpose = f"a model of order {spec.order} with {spec.n_states} state(s)"
    n_covarying = spec.n_channels if spec.family == "gaussian" else 0
    needed = max(spec.n_states, n_regressors + 1, n_covarying + 1)
    check_enough_rows(series, spec.order, needed, purpose)
    check_support(series, spec.family)
    scaling = find_scaling(series, spec.uncentred(series.columns))
    if spec.family != "gaussian":
        scaling = Scaling(np.zeros_like(scaling.centre), np.ones_like(scaling.scale))
    standard = scaling.apply(series)
    if not spec.is_extended:
        return Problem(make_design(standard, spec.order, spec.n_states), spec), scaling
    design = extend_design(standard, spec.order, spec.n_states, spec.form)
    if design.n_observed <= n_regressors:
        raise ValueError(
            "Too few rows: with form='mean' a row needs its lags' regressors too, and "
            f"only {design.n_observed} have them. Fill in the regressors' gaps."
        )
    return ExtendedProblem(design, spec), scaling
