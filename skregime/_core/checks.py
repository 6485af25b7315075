"""Checks of arguments and optional dependencies that several modules share."""

from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from skregime._core.sklearn import Interval
from skregime._core.typing import Array, Data

COUNT = Interval(Integral, 1, None, closed="left")
NATURAL = Interval(Integral, 0, None, closed="left")
NON_NEGATIVE = Interval(Real, 0, None, closed="left")


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least`, or refuse."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(
            f"{name} must be a whole number of at least {least}, got {value!r}."
        )
    return int(value)


def as_floats(values: Data, name: str) -> Array:
    """Return a float copy of an argument, or refuse text and ragged rows."""
    try:
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold numbers, in rows of equal length; got {values!r}."
        ) from None


def as_finite(values: Data, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Return a float copy of finite numbers, in a `shape` if given, or refuse."""
    array = as_floats(values, name)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers, got {values!r}.")
    return array


def check_not_all_missing(name: object, n_known: int) -> None:
    """Refuse a column with no known value."""
    if not n_known:
        raise ValueError(f"Every value of column {name!r} is missing. Drop it.")


def check_change_points(values: Data, n_samples: float) -> Array:
    """Return change points in ascending order, or refuse."""
    points = np.asarray(values)
    valid = points.ndim == 1 and points.dtype.kind in "iuf"
    if valid:
        inside = (points > 0) & (points < n_samples) & (points == points.round())
        valid = bool(inside.all()) and len(np.unique(points)) == len(points)
    if not valid:
        raise ValueError(
            "Change points must be distinct whole numbers: the first row of each new "
            f"segment, with neither 0 nor the length of the series. Got {values!r}."
        )
    return np.sort(points).astype(np.intp)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module, or name the extra that brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs {package}, which comes with the extra skregime[{extra}]. "
            f"Install that, or run: pip install {package}"
        ) from error


def check_inner_estimator(owner: Any, params: dict[str, Any], example: str) -> None:
    """Refuse to set an argument of an inner estimator that is None."""
    nested = [name for name in params if name.startswith("estimator__")]
    if nested and params.get("estimator", owner.estimator) is None:
        raise ValueError(
            f"{nested[0]} cannot be set while estimator is None. Pass an estimator, as "
            f"in {type(owner).__name__}({example})."
        )
