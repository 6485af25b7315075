"""Stays that last a minimum number of rows, which is a hidden semi-Markov model.

A stay passes through the ages of its state one row at a time. Only at the last age is
it *mature*, and follows the transition matrix.
"""

from dataclasses import dataclass

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.chain.durations import Durations, Filtered, Posterior, Trellis
from skregime._hmm.chain.paths import PathTracker, StatesAndAges
from skregime._hmm.constraints import Constraints
from skregime._kernels.chain import delay_line, durations, sampling
from skregime._kernels.simulate import draw_states


def make_durations(constraints: Constraints) -> Durations:
    """Return the durations that the constraints ask for."""
    minimum = constraints.min_duration
    if minimum is None:
        return Durations()
    return MinimumDuration(minimum, np.append(0, minimum.cumsum()))


class AgedDurations(Durations):
    """Durations that divide each state into ages, of which the last holds for good.

    At each age a stay follows the matrix with the probability in `hazards`, and else
    grows older.
    """

    edges: Array  # the first expanded state of each state, and then their count

    def expand(self, proba: Array, age: int) -> Array:
        edges = self.edges
        expanded = np.zeros((len(proba), edges[-1]))
        expanded[:, np.minimum(edges[:-1] + age, edges[1:] - 1)] = proba
        return expanded

    def advance(self, proba: Array, matrices: Array) -> Array:
        youngest, oldest = self.edges[:-1], self.edges[1:] - 1
        following = proba * self.hazards
        flows = np.add.reduceat(following, youngest, axis=1)[:, :, None] * matrices
        going_on = proba - following
        older = np.roll(going_on, 1, axis=1)
        older[:, youngest] = (flows * (1 - np.eye(len(oldest)))).sum(axis=1)
        older[:, oldest] += going_on[:, oldest] + flows.diagonal(axis1=1, axis2=2)
        return older

    def track_paths(
        self, first: Array, n_states: int, n_rows: int, limit: int
    ) -> PathTracker:
        return StatesAndAges(first, self.edges, np.asarray(self.hazards), limit)


@dataclass(frozen=True)
class MinimumDuration(AgedDurations):
    """A stay lasts `minimum` rows, and from then on its duration is geometric."""

    minimum: Array  # (n_states,)
    edges: Array

    name = "minimum"
    argument = "min_duration"

    @property
    def n_ages(self) -> Array:
        return self.minimum

    @property
    def hazards(self) -> Array:
        return np.bincount(self.edges[1:] - 1).astype(float)

    def average(self, matrix: Array) -> Array:
        leaving = matrix * (1 - np.eye(len(matrix)))
        leaving /= 1 + (self.minimum[:, None] - 1) * leaving.sum(axis=1, keepdims=True)
        return leaving + np.diag(1 - leaving.sum(axis=1))

    def select(self, states: Array) -> "MinimumDuration":
        minimum = self.minimum[states]
        return MinimumDuration(minimum, np.append(0, minimum.cumsum()))

    def _log_first(self, trellis: Trellis) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.expand(trellis.first, trellis.age))

    def _forward(self, trellis: Trellis) -> tuple[Filtered, Array]:
        """Filter, and return what is known of the mature stays."""
        table = trellis.log_density()
        log_evidence, last, mature = durations.filter_rows(
            table,
            trellis.bounds,
            self._log_first(trellis),
            trellis.matrices,
            self.edges,
        )
        return Filtered(table, log_evidence, last), mature

    def _run_delay_line(self, trellis: Trellis) -> tuple[float, tuple]:
        """Return the log-likelihood, and the arguments of the backward pass."""
        table = trellis.log_density()
        saved = np.empty((delay_line.N_SAVED, *table.T.shape))
        with np.errstate(divide="ignore"):
            start = np.log(trellis.first), trellis.age
            chain = np.log(trellis.matrices), self.minimum, saved
        total = delay_line.run_forward(table, trellis.bounds, *start, *chain)
        return total, (table, trellis.bounds, *chain)

    def log_likelihood(self, trellis: Trellis) -> float:
        return self._run_delay_line(trellis)[0]

    def filter(self, trellis: Trellis) -> Filtered:
        return self._forward(trellis)[0]

    def predict(self, trellis: Trellis) -> Array:
        filtered, log_mature = self._forward(trellis)
        mature = np.exp(log_mature[0])
        must_stay = (filtered.proba.T - mature).clip(0)
        mature, must_stay = np.roll([mature, must_stay], 1, axis=1)
        proba = must_stay + (mature[:, None] @ trellis.matrices)[:, 0]
        proba[trellis.bounds[:-1]] = trellis.first
        return proba

    def smooth(self, trellis: Trellis) -> Posterior:
        total, (table, bounds, *chain) = self._run_delay_line(trellis)
        moves = delay_line.run_backward(table, bounds, *chain)
        return Posterior(table, total, moves, table[:, bounds[:-1]].sum(axis=1))

    def decode(self, trellis: Trellis) -> Array:
        table = trellis.log_density()
        with np.errstate(divide="ignore"):
            log_matrices = np.log(trellis.matrices)
        return durations.viterbi(
            table, trellis.bounds, self._log_first(trellis), log_matrices, self.edges
        )

    def sample(self, trellis: Trellis, uniform: Array) -> Array:
        filtered, saved = self._forward(trellis)
        with np.errstate(divide="ignore"):
            chain = trellis.bounds, np.log(trellis.matrices), self.minimum
        paths = np.empty(uniform.shape, np.intp)
        sampling.sample_stays(filtered.proba, saved, *chain, uniform, paths)
        return paths

    def log_advance(self, log_proba: Array, matrix: Array) -> Array:
        moved = np.empty(len(log_proba))
        newly_mature = np.empty(len(matrix))
        durations.log_advance(log_proba, matrix, self.edges, moved, newly_mature)
        return moved

    def draw(self, uniform: Array, first: Array, matrices: Array) -> Array:
        return draw_states(uniform, first, matrices, self.edges)
