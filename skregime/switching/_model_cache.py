"""The model that an estimator last built, for as long as its sources stay the same.

It is kept outside the estimator, which scikit-learn expects a prediction not to change.
"""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

Model = TypeVar("Model")

_models: WeakKeyDictionary[Any, tuple[dict, list, Any]] = WeakKeyDictionary()


def _describe(value: Any) -> Any:
    """Return a snapshot that equals only the snapshot of an equal value."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "fi":
        return value.shape, value.dtype, value.tobytes()
    if kind in (list, tuple):
        return list(map(_describe, value))
    return (kind, value) if kind in (str, int, float) else object()


def remember_model(
    estimator: Any, names: tuple[str, ...], build: Callable[[], Model]
) -> Model:
    """Return `build()`, or its last result if nothing has changed since.

    `names` are the attributes that a user may have changed, perhaps in place.
    """
    state = vars(estimator)
    fit = state["_constraints"]  # each fit stores a new dict
    sources = [
        name in state and _describe(state[name]) for name in names if name[0] != "_"
    ]
    last = _models.get(estimator)
    if last is None or last[0] is not fit or last[1] != sources:
        last = _models[estimator] = fit, sources, build()
    return last[2]
