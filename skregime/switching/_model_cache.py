"""The model that an estimator last built, for as long as its sources stay the same.

It is kept outside the estimator, which scikit-learn expects a prediction not to change.
"""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

Model = TypeVar("Model")

# What a user may change, perhaps in place.
_SOURCES = (
    "intercept_",
    "coef_",
    "exog_coef_",
    "covariance_",
    "df_",
    "dispersion_",
    "volatility_coef_",
    "transition_matrix_",
    "transition_coef_",
    "weights_",
    "missing",
    "outliers",
    "min_duration",
)

_models: WeakKeyDictionary[Any, tuple[dict, list, Any]] = WeakKeyDictionary()


def _describe(value: Any) -> Any:
    """Return what is equal only for an equal value, and cannot change with it."""
    if type(value) is np.ndarray and value.dtype.kind in "fi":
        return value.shape, value.dtype, value.tobytes()
    if type(value) in (list, tuple):
        return list(map(_describe, value))
    return (type(value), value) if type(value) in (str, int, float) else object()


def remember_model(estimator: Any, build: Callable[[], Model]) -> Model:
    """Return `build()`, or its last result if the estimator is as it was then."""
    state = vars(estimator)
    fit = state["_constraints"]  # each fit stores a new dict
    sources = [name in state and _describe(state[name]) for name in _SOURCES]
    last = _models.get(estimator)
    if last is None or last[0] is not fit or last[1] != sources:
        last = _models[estimator] = fit, sources, build()
    return last[2]
