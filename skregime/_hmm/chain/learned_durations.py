"""Stays whose length beyond a minimum is Poisson or negative binomial."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from skregime._core.limits import MAX_DURATION, check_cells
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Filtered, Posterior, Trellis
from skregime._hmm.chain.log_ages import LogAges, describe_in_logs
from skregime._hmm.chain.minimum_duration import AgedDurations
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

# The quick passes drop improbable ages. One of those could have come back if, during
# the shortest stay, the log evidence falls this far short of the highest log densities.
_MAX_SHORTFALL = 150.0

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
    def _by_state(self) -> tuple[Array, ...]:
        """The hazard of each age."""
        return tuple(
            np.append(np.zeros(minimum - 1), _list_hazards(mean, dispersion))
            if mean < np.inf
            else np.zeros(2)
            for minimum, mean, dispersion in zip(
                self.minimum, self.excess, self.dispersion, strict=True
            )
        )

    @property
    def gates(self) -> Array:
        return np.concatenate(self._by_state)

    @property
    def n_ages(self) -> Array:
        return np.array(list(map(len, self._by_state)))

    @property
    def edges(self) -> Array:
        """The first expanded state of each state, and then their count."""
        return np.append(0, self.n_ages.cumsum())

    def average(self, matrix: Array) -> Array:
        leaving = (
            matrix * (1 - np.eye(len(matrix))) / (self.minimum + self.excess)[:, None]
        )
        return leaving + np.diag(1 - leaving.sum(axis=1))

    def select(self, states: Array) -> Self:
        return type(self)(
            self.minimum[states], self.excess[states], self.dispersion[states]
        )

    def _describe(self, trellis: Trellis) -> tuple[Array, Array, Array]:
        """Return the chain as the kernels take it."""
        return np.array(trellis.matrices[0]), self.gates, self.edges

    def _make_work(self) -> Array:
        return np.zeros((2, self.edges[-1] + len(self.minimum)))

    def _forward(self, trellis: Trellis) -> tuple[Filtered, Array] | LogAges:
        """Run the quick forward pass or, if that cannot be trusted, the exact one."""
        table = trellis.log_density()
        highest = table.max(axis=0)
        check_cells(
            "the working tables", kernels.N_SAVED * table.size, "Use fewer rows."
        )
        saved = np.empty((kernels.N_SAVED, *table.T.shape))
        log_evidence = np.empty(table.shape[1])
        start = trellis.bounds, np.array(trellis.first[0]), trellis.age
        work = self._make_work()
        kernels.run_forward(
            table, *start, *self._describe(trellis), saved, log_evidence, work
        )
        shortfall = np.append(0.0, (highest - log_evidence).cumsum())
        width = min(self.minimum.max(), len(highest))
        if not (shortfall[width:] - shortfall[:-width]).max() < _MAX_SHORTFALL:
            [first] = self.expand(trellis.first, trellis.age)
            return LogAges(trellis, first, self._describe(trellis))
        ages = work[0, : self.edges[-1]]
        with np.errstate(divide="ignore"):
            return Filtered(table, log_evidence, np.log(ages)), saved

    def log_likelihood(self, trellis: Trellis) -> float:
        return float(self.filter(trellis).log_evidence.sum())

    def filter(self, trellis: Trellis) -> Filtered:
        forward = self._forward(trellis)
        return forward.filter() if isinstance(forward, LogAges) else forward[0]

    def predict(self, trellis: Trellis) -> Array:
        if isinstance(forward := self._forward(trellis), LogAges):
            return forward.predict(trellis.first)
        filtered, saved = forward
        going_on = np.roll(filtered.proba.T - saved[kernels.EXIT], 1, axis=0).clip(0)
        going_on[trellis.bounds[:-1]] = 0.0
        return going_on + saved[kernels.ENTRY]

    def smooth(self, trellis: Trellis) -> Posterior:
        if isinstance(forward := self._forward(trellis), LogAges):
            return forward.smooth()
        (table, log_evidence, _), saved = forward
        moves = np.zeros(trellis.matrices.shape)
        chain = trellis.bounds, *self._describe(trellis)
        kernels.run_backward(table, *chain, saved, moves[0], self._make_work())
        first = table[:, trellis.bounds[:-1]].sum(axis=1)
        count = partial(self._count_by_age, trellis, saved, first, table.sum(axis=1))
        return Posterior(table, log_evidence.sum(), moves, first, count)

    def _count_by_age(
        self, trellis: Trellis, saved: Array, first: Array, sizes: Array
    ) -> Array:
        """Return by expanded state the expected stays that end, and that go on."""
        _, hazards, edges = self._describe(trellis)
        ended, cut_off = counts = np.zeros((2, len(hazards)))
        kernels.count_by_age(
            trellis.bounds,
            trellis.age,
            hazards,
            edges,
            saved,
            counts,
            self._make_work(),
        )
        ended *= hazards
        # A stay goes on from each age below its last, and from the oldest as long as
        # it takes to fill the state's rows.
        went_on = np.zeros(len(hazards))
        for k, span in enumerate(map(slice, edges, edges[1:])):
            reached = (ended + cut_off)[span][::-1].cumsum()[::-1]
            reached[: trellis.age + 1] -= first[k]
            went_on[span][:-1] = reached[1:].clip(0)
            accounted = (went_on + ended + cut_off)[span].sum()
            went_on[span][-1] = max(sizes[k] - accounted, 0.0)
        return np.array([ended, went_on])

    def decode(self, trellis: Trellis) -> Array:
        start = trellis.bounds, np.array(trellis.first[0]), trellis.age
        return kernels.viterbi(trellis.log_density(), *start, *self._describe(trellis))

    def sample(self, trellis: Trellis, uniform: Array) -> Array:
        if isinstance(forward := self._forward(trellis), LogAges):
            return forward.sample(uniform)
        filtered, saved = forward
        # A stay needs two draws. The second comes from the low digits of the first.
        draws = np.array([uniform, uniform * 2**26 % 1])
        paths = np.empty(uniform.shape, np.intp)
        kernels.sample(
            filtered.proba,
            trellis.bounds,
            trellis.age,
            *self._describe(trellis),
            saved,
            draws,
            paths,
        )
        return paths

    def log_advance(self, log_proba: Array, matrix: Array) -> Array:
        moved = np.empty(len(log_proba))
        log_advance(log_proba, describe_in_logs(matrix, self.gates, self.edges), moved)
        return moved

    def draw(self, uniform: Array, first: Array, matrices: Array) -> Array:
        totals = first.cumsum()
        ages = totals.searchsorted(uniform[:, 0] * totals[-1], side="right")
        paths = np.empty(uniform.shape, np.intp)
        kernels.draw(
            uniform, ages, np.array(matrices[0]), self.gates, self.edges, paths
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
