"""Poisson and Bernoulli states: a mean per channel, with no lags."""

import numpy as np
from scipy import stats

from skregime._core.design import Design
from skregime._core.input import Series
from skregime._core.typing import Array

LAWS = {"poisson": stats.poisson, "bernoulli": stats.bernoulli}

# A mean keeps this far from its bounds, so that no later value is impossible.
_MARGIN = 1e-10
_MAX_COUNT = 1e12


def check_support(series: Series, family: str) -> None:
    """Refuse values that the family cannot produce."""
    if family not in LAWS:
        return
    values, largest = series.values, 1 if family == "bernoulli" else _MAX_COUNT
    wrong = (values < 0) | (values > largest) | (values % 1 > 0)
    if wrong.any():
        row, channel = np.argwhere(wrong)[0]
        name = series.columns.names[series.columns.channels[channel]]
        raise ValueError(
            f"family={family!r} needs whole numbers from 0 to {largest:g}, but column "
            f"{name!r} holds {values[row, channel]}. Recode it, or use 'gaussian'."
        )


def complete(family: str, weights: Array) -> tuple[Array, Array]:
    """Return admissible means, and the Cholesky factors that they imply."""
    means = weights.clip(_MARGIN, 1 - _MARGIN if family == "bernoulli" else None)
    variances = means * (1 - means) if family == "bernoulli" else means
    return means, np.sqrt(variances) * np.eye(means.shape[1])


def log_mass(family: str, design: Design, weights: Array, out: Array) -> None:
    """Write the log probability of each row in each state; a gap gets zero."""
    for state, means in enumerate(weights):
        by_channel = LAWS[family].logpmf(design.targets, means)
        out[state] = by_channel.sum(axis=0) * design.columns[0]
