"""From squared Mahalanobis distances to the terms of Student's t distribution.

``dimension`` holds the number of values seen in each row, which is zero in a gap.
"""

from skregime._kernels.compiler.jit import reduction
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_log


@reduction  # with equal options, both kernels share one compilation of `fast_log`
def to_log_density(table: Array, dimension: Array, df: Array, constants: Array) -> None:
    """Turn distances into log densities, in place."""
    for k in range(len(table)):
        nu, constant = df[k], constants[k]
        inverse = 1 / nu
        for t in range(table.shape[1]):
            tail = 0.5 * (nu + dimension[t]) * fast_log(1 + table[k, t] * inverse)
            table[k, t] = constant - tail if dimension[t] > 0 else 0.0


@reduction
def to_weights(
    table: Array, dimension: Array, df: Array, proba: Array, slopes: Array
) -> None:
    """Turn distances into each row's weight in the M-step, in place.

    `slopes` gets the part of the derivative by `df` that the distances enter.
    """
    for k in range(len(table)):
        nu = df[k]
        inverse = 1 / nu
        total = 0.0
        for t in range(table.shape[1]):
            share = table[k, t] * inverse
            precision = (nu + dimension[t]) * inverse / (1 + share)
            total += proba[k, t] * (precision * share - fast_log(1 + share))
            table[k, t] = proba[k, t] * precision
        slopes[k] = 0.5 * total
