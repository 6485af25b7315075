"""Exponentials, logarithms and sums in arithmetic that vectorises, as libm cannot."""

import math

import numpy as np

from skregime._kernels.compiler.jit import reduction, subroutine
from skregime._kernels.compiler.lanes import Lanes, to_exponent, where_above
from skregime._kernels.typing import Array

_LOG_CUTOFF = -400.0
_LOG_OF_2, _LOG_2_OF_E = math.log(2), 1 / math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12))
_ROUNDER = 1.5 * 2.0**52 + 1023  # leaves the biased exponent in the lowest bits

_ARTANH = tuple(2 / power for power in range(19, 0, -2))
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1, 0.5**0.5, 2.0**52]).view(np.int64).tolist()
_MANTISSA = 2**52 - 1


@subroutine
def _reduce(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return exp(x) as a factor near one, and a power of two in a float's last bits."""
    rounded = x * _LOG_2_OF_E + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LOG_OF_2
    # Taylor's series in groups of four, which shortens the chain of dependent steps.
    square, c = rest * rest, _TAYLOR
    low = c[0] + c[1] * rest + square * (c[2] + c[3] * rest)
    middle = c[4] + c[5] * rest + square * (c[6] + c[7] * rest)
    high = c[8] + c[9] * rest + square * (c[10] + c[11] * rest)
    return low + (middle + high * (square * square)) * (square * square), rounded


@subroutine
def fast_exp(x: float) -> float:
    """Return exp(x) for x <= 700, or zero below exp(-400)."""
    factor, rounded = _reduce(x)
    power_of_two = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    return factor * power_of_two if x > _LOG_CUTOFF else 0.0


@subroutine
def exp_of_lanes(x: Lanes) -> Lanes:
    """Return `fast_exp` of each lane."""
    factor, rounded = _reduce(x)
    return where_above(x, _LOG_CUTOFF, factor * to_exponent(rounded))


@subroutine
def fast_log(x: float) -> float:
    """Return log(x) for x >= 1."""
    bits = np.float64(x).view(np.int64) + (_ONE - _ROOT_HALF)
    exponent = np.int64(bits >> 52 | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    rest = np.int64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)
    # The series of 2 artanh(s), as the rest lies within a factor sqrt(2) of one.
    s = (rest - 1) / (rest + 1)
    square, series = s * s, 0.0
    for term in _ARTANH:
        series = series * square + term
    return exponent * _LOG_OF_2 + s * series + 0 * x  # which passes NaN on


@reduction
def fast_sum(values: Array) -> float:
    """Add in any order."""
    total = 0.0
    for t in range(len(values)):
        total += values[t]
    return total
