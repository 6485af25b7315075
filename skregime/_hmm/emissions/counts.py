"""Counts and yes-or-no data."""

from dataclasses import dataclass
from typing import Any

from scipy import stats

from skregime._core.typing import Array
from skregime._hmm.emissions.one_parameter import OneParameter
from skregime._hmm.family import Frozen
from skregime._hmm.training import TrainingSet

# Beyond this, a float holds too few digits for the log of a count's probability.
_MAX_COUNT = 1e12

# A probability with less variance than this stands for all zeros or all ones.
_CERTAIN = 1e-6


@dataclass(frozen=True)
class Poisson(OneParameter):
    """A rate for each state and channel."""

    name = "poisson"
    is_discrete = True
    support = 0, _MAX_COUNT

    @classmethod
    def variance(cls, means: Array) -> Array:
        return means

    @classmethod
    def distribution(cls, means: Array, variances: Array) -> Any:
        return Frozen(stats.poisson, means)


@dataclass(frozen=True)
class Bernoulli(OneParameter):
    """A probability for each state and channel."""

    name = "bernoulli"
    is_discrete = True
    support = 0, 1
    collapse_advice = (
        "In every start a class came to hold only zeros or only ones, so the labels "
        "copy the data. Ask for fewer states, with the Viterbi decoder."
    )

    @classmethod
    def variance(cls, means: Array) -> Array:
        return means * (1 - means)

    @classmethod
    def distribution(cls, means: Array, variances: Array) -> Any:
        return Frozen(stats.bernoulli, means)

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states that merely copy the data."""
        return (self.variance(self.weights) < _CERTAIN).all(axis=(1, 2)) & (sizes > 0)
