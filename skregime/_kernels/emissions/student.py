"""From squared Mahalanobis distances to the terms of Student's t distribution.

``dimension`` is ``(1, n_rows)``. It holds the number of values seen in each row, which
is zero in a gap. The parameter is the inverse of the degrees of freedom.
"""

import math

from skregime._kernels.compiler.jit import in_place, short_loops, strict_subroutine
from skregime._kernels.compiler.lanes import (
    WIDTH,
    add_up,
    full,
    load,
    store,
    where_above,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_log

# Above 2 the variance exists, and at 1000 no series tells the noise from normal.
MIN_INVERSE_DF, MAX_INVERSE_DF = 1 / 1000, 1 / 2.05

# From here on, four terms of Stirling's series are exact to rounding.
_STIRLING_FROM = 16


@strict_subroutine
def _log_gamma(x: float) -> tuple[float, float, float]:
    """Return log(gamma(x)), less a constant, and its first two derivatives."""
    product, slope, curvature = 1.0, 0.0, 0.0
    while x < _STIRLING_FROM:
        product, slope, curvature = product * x, slope - 1 / x, curvature + 1 / (x * x)
        x += 1
    r = 1 / (x * x)
    value = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x
    slope -= 0.5 / x + r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
    curvature += r / 2 + (1 + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r / 30)))) / x
    value += (x - 0.5) * math.log(x) - x - math.log(product)
    return value, slope + math.log(x), curvature


@strict_subroutine
def describe_constant(inverse_df: float, d: float) -> tuple[float, float, float]:
    """Return the log density at zero, less the normal's, and two things for the M-step.

    These are its slope by the degrees of freedom, and a row's Fisher information on
    their inverse.
    """
    df = 1 / inverse_df
    high, low = _log_gamma((df + d) / 2), _log_gamma(df / 2)
    constant = high[0] - low[0] - d / 2 * math.log(df / 2)
    slope = (high[1] - low[1] - d / df) / 2
    rest = d * (df + d + 4) / (2 * df * (df + d) * (df + d + 2))
    return constant, slope, (df * df) * (df * df) * ((low[2] - high[2]) / 4 - rest)


@strict_subroutine
def clip_inverse_df(inverse_df: float) -> float:
    """Return the nearest value within the bounds."""
    return min(max(inverse_df, MIN_INVERSE_DF), MAX_INVERSE_DF)


@strict_subroutine
def improve_inverse_df(
    inverse_df: Array, gradient: Array, sizes: Array, d: float, pooled: bool
) -> None:
    """Take a step of Fisher scoring, in place."""
    n_states = len(inverse_df)
    n_sharing = n_states if pooled else 1
    for first in range(0, n_states, n_sharing):
        slope = information = 0.0
        for k in range(first, first + n_sharing):
            slope += gradient[k]
            information += (sizes[k] + 1e-8) * describe_constant(inverse_df[k], d)[2]
        for k in range(first, first + n_sharing):
            inverse_df[k] = clip_inverse_df(inverse_df[k] + slope / information)


@in_place
def fill_log_density(
    table: Array, dimension: Array, inverse_df: Array, constants: Array, out: Array
) -> None:
    """Write the log densities, given a `table` of distances, which may be `out`."""
    short_loops()
    for k in range(len(table)):
        inverse, constant = inverse_df[k], constants[k]
        for t in range(0, table.shape[1], WIDTH):
            count = table.shape[1] - t
            d = load(dimension, 0, t, count)
            log_term = fast_log(1.0 + load(table, k, t, count) * inverse)
            log_density = constant - 0.5 * (1 / inverse + d) * log_term
            store(out, k, t, count, where_above(d, 0.0, log_density))


@in_place
def to_weights(
    table: Array,
    dimension: Array,
    inverse_df: Array,
    proba: Array,
    sizes: Array,
    slopes: Array,
) -> None:
    """Turn distances into each row's weight in the M-step, in place.

    `sizes` gets each state's expected count of rows, and `slopes` the part of the
    derivative by the degrees of freedom that the distances enter.
    """
    short_loops()
    for k in range(len(table)):
        inverse = inverse_df[k]
        size = total = full(0.0)
        for t in range(0, table.shape[1], WIDTH):
            count = table.shape[1] - t
            d, in_state = load(dimension, 0, t, count), load(proba, k, t, count)
            share = load(table, k, t, count) * inverse
            precision = (1.0 + d * inverse) / (1.0 + share)
            size += where_above(d, 0.0, in_state)
            total += in_state * (precision * share - fast_log(1.0 + share))
            store(table, k, t, count, in_state * precision)
        sizes[k], slopes[k] = add_up(size), 0.5 * add_up(total)
