"""Positive values whose logarithms follow a model with normal noise."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.noise.base import Frozen
from skregime._hmm.emissions.noise.normal import Normal


def _find_log_moments(means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of the logarithm."""
    log_variances = np.log1p(variances / means / means)
    return np.log(means) - log_variances / 2, np.sqrt(log_variances)


# A value that has no logarithm counts as this many deviations below the mean. So a lone
# one is an outlier, and a long run of them is low and not missing.
_FAR_BELOW = 6.0


class Lognormal(Normal):
    """The model sees logarithms. Scores, forecasts and samples are of the data."""

    name = "lognormal"
    is_transformed = True
    allows_extra_zeros = True
    mean_absolute = None  # the closed form of the normal does not carry over

    @classmethod
    def check_constraints(cls, constraints: Constraints) -> None:
        if constraints.volatility != "constant":
            raise ValueError(
                "With family='lognormal' and volatility, forecasts would have no "
                "finite mean. Fit the logarithms, or their differences, with "
                "family='gaussian'."
            )

    @classmethod
    def to_model_scale(
        cls, values: Array, names: list[str], prior: Array | None
    ) -> Array:
        is_wrong = values <= 0
        if prior is None and is_wrong.any():
            row, channel = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"family='lognormal' needs positive numbers, but column "
                f"{names[channel]!r} holds {values[row, channel]}. Mark such values as "
                "NaN, or use 'gaussian'. For zeros, set zero_inflated=True."
            )
        lowest = 0.0 if prior is None else prior[0] - _FAR_BELOW * np.sqrt(prior[1])
        return np.where(is_wrong, lowest, np.log(np.where(is_wrong, 1.0, values)))

    @classmethod
    def to_data_scale(cls, values: Array) -> Array:
        with np.errstate(over="ignore"):  # the callers refuse what is not finite
            return np.exp(values)

    @classmethod
    def past_to_model_scale(cls, values: Array) -> Array:
        return np.log(np.where(values == 0, 1.0, values))

    @classmethod
    def to_model_moments(cls, means: Array, variances: Array) -> tuple[Array, Array]:
        centre, deviation = _find_log_moments(means, variances)
        return centre, deviation**2

    @classmethod
    def log_jacobian(cls, values: Array) -> Array:
        return -np.nansum(values, axis=-1)

    @classmethod
    def to_data_moments(cls, means: Array, variances: Array) -> tuple[Array, Array]:
        data_means = cls.to_data_scale(means + variances / 2)
        with np.errstate(over="ignore"):
            return data_means, np.expm1(variances) * data_means**2

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        centre, deviation = _find_log_moments(means, variances)
        return Frozen(stats.lognorm, deviation, 0.0, np.exp(centre))

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array:
        centre, deviation = _find_log_moments(means, variances)
        z = (np.log(x.clip(1e-300)) - centre) / deviation
        return x * ndtr(z) - means * ndtr(z - deviation)
