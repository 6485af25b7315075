"""Checks of arguments that several modules share."""

from numbers import Integral, Real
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
