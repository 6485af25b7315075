"""Exponentials, logarithms and sums that vectorise, unlike those of the C library."""

import math

from skregime._kernels.compiler.jit import in_place, reduction, subroutine
from skregime._kernels.compiler.lanes import (
    Lanes,
    from_exponent,
    maximum,
    to_exponent,
    where_above,
)
from skregime._kernels.typing import Array

_LOG_CUTOFF = -400.0
_LOG_OF_2 = math.log(2)
_LOG_2_OF_E = 1 / math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12))
_ROUNDER = 1.5 * 2.0**52 + 1023  # leaves the biased exponent in the lowest bits

_ARTANH = tuple(2 / power for power in range(1, 20, 2))
_ROOT_OF_2 = math.sqrt(2)


@subroutine
def fast_exp(x: Lanes) -> Lanes:
    """Return exp(x) of a float or of lanes, for x <= 700, or zero below exp(-400)."""
    # Write x as n log(2) + r, so that exp(x) is 2**n times a short series in r.
    rounded = x * _LOG_2_OF_E + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG_OF_2
    square = r * r
    # The terms are added in groups of four, which the processor computes side by side.
    c = _TAYLOR
    low = c[0] + c[1] * r + square * (c[2] + c[3] * r)
    middle = c[4] + c[5] * r + square * (c[6] + c[7] * r)
    high = c[8] + c[9] * r + square * (c[10] + c[11] * r)
    series = low + (middle + high * (square * square)) * (square * square)
    return where_above(x, _LOG_CUTOFF, series * to_exponent(rounded))


@subroutine
def fast_log(x: Lanes) -> Lanes:
    """Return log(x) of a float or of lanes, for x >= 1."""
    exponent = from_exponent(x * _ROOT_OF_2) - (2.0**52 + 1023)
    mantissa = x * to_exponent(_ROUNDER - exponent)
    # The mantissa is near one, and its logarithm is the series of 2 artanh(s).
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    fourth = square * square
    c = _ARTANH  # grouped as in `fast_exp`
    low = c[0] + c[1] * square + fourth * (c[2] + c[3] * square)
    middle = c[4] + c[5] * square + fourth * (c[6] + c[7] * square)
    high = c[8] + c[9] * square
    series = low + (middle + high * (fourth * fourth)) * (fourth * fourth)
    return exponent * _LOG_OF_2 + s * series


@reduction
def fast_sum(values: Array) -> float:
    """Return the sum, with the terms added in any order."""
    total = 0.0
    for t in range(len(values)):
        total += values[t]
    return total


@reduction
def fast_dot(left: Array, right: Array) -> float:
    """Return the dot product, with the terms added in any order."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@in_place
def fast_max(values: Array) -> float:
    """Return the largest value. Four running maxima do not wait for one another."""
    a = b = c = d = values[-1]
    for i in range(0, len(values) - 3, 4):
        a, b = maximum(values[i], a), maximum(values[i + 1], b)
        c, d = maximum(values[i + 2], c), maximum(values[i + 3], d)
    for i in range(len(values) // 4 * 4, len(values)):
        a = maximum(values[i], a)
    return max(a, b, c, d)
