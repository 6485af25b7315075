"""Poisson, negative binomial and Bernoulli noise.

Earlier counts enter the log of the rate as log(1 + count), as in Fokianos and Tjøstheim
(2011). Earlier yes-or-no values enter the log odds as they are.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, logit

from skregime._core.limits import MAX_STATES
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.noise.base import Frozen
from skregime._hmm.emissions.noise.exponential_family import (
    NEGLIGIBLE_VARIANCE,
    Dispersed,
    ExponentialFamily,
)
from skregime._kernels.emissions import counts

# Beyond this, a float holds too few digits for the log of a count's probability.
_MAX_COUNT = 1e12

# Counts are overdispersed if their variance is this many times their mean, and this
# many standard errors above it. Smaller rates count as the minimum, or else a single
# count could decide.
_OVERDISPERSED = 1.5
_SIGNIFICANT = 4.0
_MIN_RATE = 0.5

# Yes-or-no values are separated if this share of them is predicted with certainty.
_SEPARATED_SHARE = 0.05

_INFINITE = np.full(MAX_STATES + 1, np.inf)  # made once, as a stream needs it often


class _Counts(ExponentialFamily):
    """The noises that one set of kernels serves, as negative binomials of some size."""

    is_discrete = True
    support = 0, _MAX_COUNT

    @abstractmethod
    def _sizes(self, n_states: int, channel: int) -> Array:
        """Return each state's size: infinite for Poisson, and zero for Bernoulli."""

    @staticmethod
    def link(means: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # checked elsewhere
            return np.log(means)

    @staticmethod
    def inverse_link(predictors: Array) -> Array:
        return np.exp(predictors.clip(np.log(1e-300), np.log(_MAX_COUNT)))

    @staticmethod
    def variance_function(means: Array) -> Array:
        return means

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        return np.log1p(values)

    def fill_log_density(self, predictors: Array, values: Array, channel: int) -> None:
        counts.to_log_mass(predictors, values, self._sizes(len(predictors), channel))

    def differentiate(
        self, predictors: Array, values: Array, channel: int, proba: Array
    ) -> tuple[Array, Array]:
        sizes = self._sizes(len(predictors), channel)
        curvature = np.empty(predictors.shape)
        counts.to_derivatives(predictors, values, sizes, proba, curvature)
        return predictors, curvature

    def draw(
        self, states: Array, weights: Array, past: tuple, rng: np.random.Generator
    ) -> Array:
        n_states, n_channels, _ = weights.shape
        sizes = np.column_stack([self._sizes(n_states, i) for i in range(n_channels)])
        return counts.draw_counts(states, weights, sizes, past, _MAX_COUNT, rng)


class Poisson(_Counts):
    """Counts whose variance equals their mean."""

    name = "poisson"
    allows_extra_zeros = True

    def _sizes(self, n_states: int, channel: int) -> Array:
        return _INFINITE[:n_states]

    def log_base_measure(self, values: Array, channel: int) -> Array:
        return -gammaln(values + 1)

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.poisson, means)

    def find_misfit(
        self, values: Array, means: Array, seen: Array, names: list[str]
    ) -> str | None:
        """Look for overdispersion, by Pearson's statistic."""
        squares = (values - means) ** 2 / means.clip(_MIN_RATE)
        n_rows = seen.sum(axis=1).clip(1)
        ratios = (squares * seen).sum(axis=1) / n_rows
        limits = np.maximum(_OVERDISPERSED, 1 + _SIGNIFICANT * np.sqrt(2 / n_rows))
        if (ratios <= limits).all():
            return None
        worst = (ratios - limits).argmax()
        return (
            f"Within the states, column {names[worst]!r} varies "
            f"{ratios[worst]:.1f} times as much as Poisson counts do, so noise is "
            "taken for changes. Use family='negative-binomial'."
        )


@dataclass(frozen=True)
class NegativeBinomial(_Counts, Dispersed):
    """Counts with the variance ``mean + dispersion * mean**2``."""

    name = "negative-binomial"
    bounds = np.log(1e-6), np.log(1e4)  # below it, counts look like Poisson's
    first_dispersion = 0.1
    allows_extra_zeros = True

    def _sizes(self, n_states: int, channel: int) -> Array:
        return np.exp(-self.log_dispersion[:, channel])

    def log_base_measure(self, values: Array, channel: int) -> Array:
        size = np.exp(-self.log_dispersion[:, channel, None])
        return -betaln(size, values + 1) - np.log(size + values) - values * np.log(size)

    def variance(self, means: Array) -> Array:
        return means + means**2 * np.exp(self.log_dispersion)[:, :, None]

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        # Rounding may hide the excess variance of a tiny mean.
        excess = np.maximum(variances - means, 1e-12 * means)
        size = (means / excess * means).clip(1e-300)
        return Frozen(stats.nbinom, size, means / (means + excess))


class Bernoulli(_Counts):
    """Yes-or-no values."""

    name = "bernoulli"
    support = 0, 1
    collapse_advice = (
        "In every start a class came to hold only zeros or only ones, so the labels "
        "copy the data. Ask for fewer states."
    )
    link = staticmethod(logit)
    inverse_link = staticmethod(expit)

    def _sizes(self, n_states: int, channel: int) -> Array:
        return np.zeros(n_states)

    @staticmethod
    def variance_function(means: Array) -> Array:
        return means * (1 - means)

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        return values

    def log_base_measure(self, values: Array, channel: int) -> Array:
        return np.zeros(len(values))

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.bernoulli, means)

    @classmethod
    def check_constraints(cls, constraints: Constraints) -> None:
        if constraints.outliers == "ignore":
            raise ValueError(
                "With family='bernoulli' no value is an outlier. Use outliers='keep'."
            )

    def find_degenerate(self, means: Array) -> Array:
        return self.variance(means).max(axis=(1, 2)) < NEGLIGIBLE_VARIANCE

    def find_misfit(
        self, values: Array, means: Array, seen: Array, names: list[str]
    ) -> str | None:
        """Look for separation, under which the likelihood has no maximum."""
        is_certain = (self.variance_function(means) < NEGLIGIBLE_VARIANCE) & seen
        shares = is_certain.sum(axis=1) / seen.sum(axis=1).clip(1)
        if shares.max() < _SEPARATED_SHARE:
            return None
        return (
            f"In some state the outcomes of column {names[shares.argmax()]!r} are "
            "separated: they are predicted with certainty, so the coefficients grow "
            "without bound. Ask for fewer states or regressors. For the coefficients "
            "of lags, set alpha above 0."
        )
