"""How fits pass between a regime estimator and code that wraps one.

The selector and the sktime adapters work on the values of `_hmm` through these
functions, and know nothing of how an estimator keeps them.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from skregime._core.input.series import Columns, Series, read_series
from skregime._core.typing import Array, Data
from skregime._hmm.fit.result import FitResult, FittedModel, assess
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.labels import follow_states
from skregime._hmm.outliers import mask_rows
from skregime.switching._base import FitFunction, RegimeEstimator

Estimator = TypeVar("Estimator", bound=RegimeEstimator)

_NAMES = "MarkovSwitchingAR", "MixtureAR", "ScloveSegmenter", "ThreeStepSegmenter"


def clone_checked(estimator: Any, *also: type) -> Any:
    """Return an unfitted copy of a regime estimator, or of a class in `also`."""
    if not isinstance(estimator, (RegimeEstimator, *also)):
        *names, last = *_NAMES, *(cls.__name__ for cls in also)
        raise ValueError(
            f"estimator must be a {', '.join(names)} or {last}, got {estimator!r}."
        )
    copy = clone(estimator)
    copy._validate_params()
    return copy


def with_params(estimator: Estimator, **params: Any) -> Estimator:
    """Return a copy with other arguments, which keeps the features that it has seen."""
    copy = estimator._draft()
    copy.__dict__ |= params
    return copy


def bind_fit(estimator: RegimeEstimator, columns: Columns) -> FitFunction:
    """Return `fit_hmm`, or its three-step kin, bound to an estimator's arguments."""
    return estimator._bind_fit(columns)


def get_fitted(estimator: RegimeEstimator) -> FittedModel:
    """Return the model that a fitted estimator holds."""
    return estimator._get_fitted()


def set_result(estimator: RegimeEstimator, result: FitResult, series: Series) -> None:
    """Make an estimator the fit of a series. If that fails, nothing changes."""
    draft = estimator._draft()
    draft._store_result(result, series)
    estimator.__dict__ = draft.__dict__


def renumber(estimator: RegimeEstimator, X: Data, earlier: Array) -> None:
    """Make the states of a fit to X agree with earlier labels; -1 is unknown.

    States that the arguments tell apart, as by a transition mask, keep their numbers.
    """
    fitted, is_known = estimator._get_fitted(), earlier >= 0
    n_states, labels = fitted.model.n_states, estimator.labels_
    states = follow_states(earlier[is_known], labels[is_known], n_states)
    if (np.diff(states) > 0).all() or not fitted.constraints.is_symmetric(states):
        return
    series = read_series(X, estimator=estimator, columns=fitted.columns)
    model, decode = fitted.model.select(states), fitted.decode
    decode = decode.select(states) if hasattr(decode, "select") else decode
    wild = np.isin(np.arange(len(labels)), getattr(estimator, "outliers_", []))
    design = model.design(mask_rows(series, wild))
    result = FitResult(
        **vars(replace(fitted, model=model, decode=decode)),
        **assess(model, design),
        path=decode(model, series, design),
        n_iter=estimator.n_iter_,
        converged=estimator.converged_,
        collapsed=False,
        warnings=(),
        outliers=wild,
    )
    set_result(estimator, result, series)


def set_origin(estimator: RegimeEstimator, origin: Origin | None) -> None:
    """Set the point from which an estimator forecasts."""
    estimator._store_origin(origin)


def list_unused(estimator: RegimeEstimator) -> list[Warning]:
    """Return a warning for each argument that the others make idle."""
    return list(map(UserWarning, estimator._list_unused()))


def sum_scores(estimator: RegimeEstimator, X: Data, groups: Data) -> tuple[float, int]:
    """Return the log-likelihood of a series, and the count of rows that it scores."""
    return estimator._sum_scores(X, groups)
