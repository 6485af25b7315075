"""Stays whose length beyond a minimum is Poisson or negative binomial."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skregime._core.limits import MAX_DURATION
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Filtered, Posterior, Trellis
from skregime._hmm.chain.log_ages import LogAges, describe_in_logs
from skregime._hmm.chain.minimum_duration import AgedDurations
from skregime._hmm.chain.scaled_ages import ScaledAges
from skregime._kernels.chain import hazards as kernels
from skregime._kernels.chain.log_hazards import log_advance

# The ages are followed until a longer stay has this log probability, or the larger one
# if the hazard is by then within this share of its limit. A geometric tail follows.
_LOG_RARE = -70.0
_LOG_RARE_IF_LEVEL = -14.0
_LEVEL = 0.1
_MIN_AGES = 32

# Beyond the minimum, neither ending nor going on is ever less probable than this.
_MIN_HAZARD = 1e-60
_MIN_SURVIVAL = 1e-9

_STEP = 1e-5  # of the central differences by the logarithm of a parameter


def _find_hazards(mean: float, dispersion: float, count: int) -> tuple[Array, Array]:
    """Return the hazard of each excess below `count`, and its log survival function."""
    lengths = np.arange(count + 1)
    # The ratio of each probability to the one before, for either family.
    ratios = mean * (1 + dispersion * lengths) / (1 + dispersion * mean) / (lengths + 1)
    first = -np.log1p(dispersion * mean) / dispersion if dispersion else -mean
    log_proba = first + np.append(0.0, np.log(ratios[:-1]).cumsum())
    # The probabilities beyond the last fall about geometrically.
    log_proba[-1] -= np.log1p(-min(ratios[-1], 1 - 1e-9))
    log_survival = np.logaddexp.accumulate(log_proba[::-1])[::-1]
    hazards = np.exp(log_proba - log_survival)[:-1]
    return hazards.clip(_MIN_HAZARD, 1 - _MIN_SURVIVAL), log_survival[:-1]


def _count_lengths(mean: float, dispersion: float) -> int:
    """Return a number of lengths beyond which the probability is negligible."""
    deviation = np.sqrt(mean + dispersion * mean**2)
    return int(
        min(mean + 14 * deviation + 80 * (1 + dispersion * mean), 4 * MAX_DURATION)
    )


def _list_hazards(mean: float, dispersion: float) -> Array:
    """Return the hazard of each excess, as far as it needs to be followed."""
    hazards, log_survival = _find_hazards(
        mean, dispersion, _count_lengths(mean, dispersion)
    )
    is_level = abs(hazards * (1 + dispersion * mean) - 1) < _LEVEL
    is_needed = log_survival > np.where(is_level, _LOG_RARE_IF_LEVEL, _LOG_RARE)
    return hazards[: max(np.append(is_needed, False).argmin(), _MIN_AGES)]


@dataclass(frozen=True)
class LearnedDurations(AgedDurations):
    """A stay lasts `minimum` rows and an excess. The matrix says where it leads."""

    minimum: Array  # (n_states,)
    excess: Array  # the mean; infinite for a state that is never left
    dispersion: Array  # the excess has the variance `mean + dispersion * mean**2`

    name = "learned"
    argument = "min_duration"

    @cached_property
    def _tabulated(self) -> tuple[Array, Array]:
        """`hazards` and `edges`. As a tuple, they do not count as parameters."""
        by_state = [
            np.append(np.zeros(minimum - 1), _list_hazards(mean, dispersion))
            if mean < np.inf
            else np.zeros(2)
            for minimum, mean, dispersion in zip(
                self.minimum, self.excess, self.dispersion, strict=True
            )
        ]
        return np.concatenate(by_state), np.cumsum([0, *map(len, by_state)])

    @property
    def hazards(self) -> Array:
        return self._tabulated[0]

    @property
    def edges(self) -> Array:  # type: ignore[override]
        return self._tabulated[1]

    @property
    def n_ages(self) -> Array:
        return np.diff(self.edges)

    def average(self, matrix: Array) -> Array:
        leaving = (
            matrix * (1 - np.eye(len(matrix))) / (self.minimum + self.excess)[:, None]
        )
        return leaving + np.diag(1 - leaving.sum(axis=1))

    def _forward(self, trellis: Trellis) -> ScaledAges | LogAges:
        """Run the scaled forward pass or, if that may be inexact, the other."""
        scaled = ScaledAges(trellis, self.hazards, self.edges)
        if scaled.is_exact(self.minimum.max()):
            return scaled
        [first] = self.expand(trellis.first, trellis.age)
        return LogAges(trellis, first, self.hazards, self.edges)

    def log_likelihood(self, trellis: Trellis) -> float:
        return float(self.filter(trellis).log_evidence.sum())

    def filter(self, trellis: Trellis) -> Filtered:
        return self._forward(trellis).filter()

    def predict(self, trellis: Trellis) -> Array:
        return self._forward(trellis).predict()

    def smooth(self, trellis: Trellis) -> Posterior:
        return self._forward(trellis).smooth()

    def sample(self, trellis: Trellis, uniform: Array) -> Array:
        return self._forward(trellis).sample(uniform)

    def decode(self, trellis: Trellis) -> Array:
        start = trellis.bounds, np.array(trellis.first[0]), trellis.age
        chain = np.array(trellis.matrices[0]), self.hazards, self.edges
        return kernels.viterbi(trellis.log_density(), *start, *chain)

    def log_advance(self, log_proba: Array, matrix: Array) -> Array:
        moved = np.empty(len(log_proba))
        log_advance(
            log_proba, describe_in_logs(matrix, self.hazards, self.edges), moved
        )
        return moved

    def draw(self, uniform: Array, first: Array, matrices: Array) -> Array:
        totals = first.cumsum()
        ages = totals.searchsorted(uniform[:, 0] * totals[-1], side="right")
        paths = np.empty(uniform.shape, np.intp)
        kernels.draw(
            uniform, ages, np.array(matrices[0]), self.hazards, self.edges, paths
        )
        return paths

    def differentiate(self, by_age: Array) -> Array:
        """Return the expected log probability's gradient by the logs of both fields."""
        gradient = np.zeros((2, len(self.excess)))
        for k in np.flatnonzero(self.excess < np.inf):
            ended, went_on = by_age[
                :, self.edges[k] + self.minimum[k] - 1 : self.edges[k + 1]
            ]
            parameters = np.array([self.excess[k], self.dispersion[k]])
            count = _count_lengths(*parameters)
            for i in np.flatnonzero(parameters):
                for step in _STEP, -_STEP:
                    mean, dispersion = parameters * np.exp(step * np.eye(2)[i])
                    hazards = _find_hazards(mean, dispersion, count)[0][: len(ended)]
                    expected = ended @ np.log(hazards) + went_on @ np.log1p(-hazards)
                    gradient[i, k] += expected / (2 * step)
        return gradient
