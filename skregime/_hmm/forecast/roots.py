"""The roots of many increasing functions at once, as the quantiles of mixtures need."""

from collections.abc import Callable, Sequence

import numpy as np

from skregime._core.typing import Array

# This many bisections narrow a bracket by sixty orders of magnitude.
_MAX_STEPS = 200

# A bracket is closed at this share of the size of its ends.
_RESOLUTION = 4 * np.finfo(float).eps

# It takes the positions of some functions and a point for each, and returns the values.
Functions = Callable[[Array, Array], Array]


def _choose_step(points: Array, values: Array) -> Array:
    """Return how far to go from the first of three points towards the second.

    This is Chandrupatla's rule (1997): inverse quadratic interpolation where the
    function is smooth enough for it, and else bisection.
    """
    (a, b, c), (fa, fb, fc) = points, values
    place, level = (a - b) / (c - b), (fa - fb) / (fc - fb)
    is_smooth = (level**2 < place) & ((1 - level) ** 2 < 1 - place)
    step = fa / (fb - fa) * fc / (fb - fc)
    step += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return np.where(is_smooth, step, 0.5)


@np.errstate(divide="ignore", invalid="ignore")
def find_roots(
    evaluate: Functions,
    low: Array,
    high: Array,
    tol: float,
    guesses: Sequence[Array] = (),
) -> Array:
    """Return for each function the lowest point at which it is not negative.

    That must lie between `low` and `high`. The result exceeds it by at most `tol`. A
    `tol` of zero is for continuous functions, and accepts any point at which the value
    is zero to rounding. The `guesses` are tried first.
    """
    roots = high.copy()
    active = np.flatnonzero(high - low > tol + _RESOLUTION * abs(high))
    # The latest point, the other end of the bracket, and the point dropped last. The
    # first ends are known only by their sign, which makes the first steps bisections.
    points = np.array([low, high, low])[:, active]
    values = np.full(points.shape, [[-np.inf], [np.inf], [-np.inf]])
    for n_steps in range(_MAX_STEPS):
        if not len(active):
            break
        width = points[1] - points[0]
        margin = (tol + _RESOLUTION * abs(points[:2]).min(axis=0)) / (2 * abs(width))
        if n_steps < len(guesses):
            step = np.nan_to_num(
                (guesses[n_steps][active] - points[0]) / width, nan=0.5
            )
        else:
            step = _choose_step(points, values)
        point = points[0] + width * step.clip(margin, 1 - margin)
        value = evaluate(active, point)
        is_same_side = (value < 0) == (values[0] < 0)
        points = np.array([point, *np.where(is_same_side, points[1::-1], points[:2])])
        values = np.array([value, *np.where(is_same_side, values[1::-1], values[:2])])
        is_root = (abs(value) <= _RESOLUTION) & (not tol)
        roots[active] = np.where(is_root, point, points[:2].max(axis=0))
        tols = tol + _RESOLUTION * abs(points[:2]).min(axis=0)
        is_open = (abs(points[1] - points[0]) > tols) & ~is_root
        active, points, values = active[is_open], points[:, is_open], values[:, is_open]
    return roots
