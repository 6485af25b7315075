"""How long a stay in a state lasts, and the recursions that follow from that.

A row's density depends on its *hidden state*. That is the present state or, in
Hamilton's form, a history of states, numbered as in `_kernels.chain.logarithmic`.
A *stay*, or sojourn, is a run of rows in one state, and its *age* is its length so far.
If the chance of leaving depends on that age, each hidden state is divided into
*expanded states*, one for each age (Langrock and Zucchini, 2011).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.chain.paths import PathTracker, RecentStates
from skregime._hmm.parameters import Parameters
from skregime._kernels.chain import logarithmic, sampling, scaled, viterbi
from skregime._kernels.compiler.lanes import MIN_UNROLLED_ROWS
from skregime._kernels.simulate import draw_states

# With a move rarer than this, a probability that has underflowed may matter later.
_SAFE_MOVE = 1e-30


class Trellis(NamedTuple):
    """A chain laid out along the rows of a series."""

    # It returns a table of log densities, (n_hidden, n_rows), which a pass overwrites.
    log_density: Callable[[], Array]
    bounds: Array  # the first row of each sequence, and then the count of rows
    first: Array  # the hidden probabilities of the first row, by sequence or for all
    matrices: Array  # the transition matrix into each row, or one for all
    age: int = 0  # how many rows the first stay has lasted before the first row

    @property
    def is_homogeneous(self) -> bool:
        """Whether one matrix between the states and one start serve all sequences."""
        return self.first.shape == self.matrices.shape[:2] and len(self.first) == 1


class Filtered(NamedTuple):
    """What is known at each row from that row and the earlier ones."""

    proba: Array  # (n_hidden, n_rows)
    log_evidence: Array  # (n_rows,), zero in a gap
    last: Array  # the log probabilities of the expanded states after the last row


class Posterior(NamedTuple):
    """What is known given all the rows."""

    proba: Array  # (n_hidden, n_rows)
    log_likelihood: float
    moves: Array  # expected counts, in the shape of `Trellis.matrices`
    first: Array  # expected counts of the hidden state in which a sequence starts
    # For learned durations, this counts the stays that end and go on at each age.
    count_by_age: Callable[[], Array] | None = None


def extend_histories(proba: Array, matrices: Array) -> Array:
    """Return the probabilities of the histories that are one state longer."""
    joint = proba.reshape(len(proba), -1, matrices.shape[1], 1) * matrices[:, None]
    return joint.reshape(len(joint), -1)


@dataclass(frozen=True)
class Durations(Parameters):
    """Geometric durations: a stay ends with the same probability in every row.

    The passes use the scaled recursions where they apply. If those might lose precision
    to underflow they give up, and the slower recursions in logarithms take over.
    """

    name: ClassVar[str] = "geometric"
    argument: ClassVar[str] = ""  # the estimator's argument, if it can rule out paths

    @property
    def n_ages(self) -> Array | int:
        """How many expanded states each state has."""
        return 1

    @property
    def hazards(self) -> Array | float:
        """The probability that the matrix picks the next state, by expanded state."""
        return 1.0

    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""
        return {"name": self.name, "arrays": self.arrays}

    def average(self, matrix: Array) -> Array:
        """Return the Markov chain with the same mean durations and long-run shares."""
        return matrix

    def select(self, states: Array) -> Self:
        """Return the durations of some states, in the order given."""
        return type(self)(**{name: a[states] for name, a in self.arrays.items()})

    # Passes over a series

    def log_likelihood(self, trellis: Trellis) -> float:
        """Return the log density of all the rows."""
        if trellis.is_homogeneous:
            passes = scaled.Passes(trellis.log_density(), trellis.bounds)
            total = passes.forward(trellis.first[0], trellis.matrices[0])
            if not math.isnan(total):
                return total
        return float(self.filter(trellis).log_evidence.sum())

    def filter(self, trellis: Trellis) -> Filtered:
        """Run the forward algorithm."""
        log_density, bounds, first, matrices, _ = trellis
        if trellis.is_homogeneous and matrices.min() >= _SAFE_MOVE:
            table = log_density()
            log_evidence = scaled.Passes(table, bounds).filter(first[0], matrices[0])
            if log_evidence is not None:
                with np.errstate(divide="ignore"):
                    return Filtered(table, log_evidence, np.log(table[:, -1]))
        table = log_density()
        log_evidence = logarithmic.log_filter(table, bounds, first, matrices)
        last = table[:, -1].copy()
        return Filtered(np.exp(table, out=table), log_evidence, last)

    def predict(self, trellis: Trellis) -> Array:
        """Return each row's hidden probabilities given the earlier rows, by row."""
        before = np.roll(self.filter(trellis).proba.T, 1, axis=0)
        proba = self.advance(before, trellis.matrices)
        proba[trellis.bounds[:-1]] = trellis.first
        return proba

    def smooth(self, trellis: Trellis) -> Posterior:
        """Run the forward-backward algorithm."""
        log_density, bounds, first, matrices, _ = trellis
        if trellis.is_homogeneous:
            passes = scaled.Passes(log_density(), bounds)
            total = passes.smooth(first[0], matrices[0])
            if not math.isnan(total):
                return Posterior(passes.table, total, passes.moves[None], passes.first)
        table = log_density()
        total = logarithmic.log_filter(table, bounds, first, matrices).sum()
        moves = logarithmic.smooth(table, bounds, matrices)
        return Posterior(table, total, moves, table[:, bounds[:-1]].sum(axis=1))

    def decode(self, trellis: Trellis) -> Array:
        """Return the most probable path of states, by the Viterbi algorithm."""
        table = trellis.log_density()
        with np.errstate(divide="ignore"):
            log_first = np.log(trellis.first)
            log_matrices = np.log(trellis.matrices)
        if trellis.is_homogeneous and table.shape[1] >= MIN_UNROLLED_ROWS:
            return viterbi.decode(table, trellis.bounds, log_first[0], log_matrices[0])
        return logarithmic.viterbi(table, trellis.bounds, log_first, log_matrices)

    def sample(self, trellis: Trellis, uniform: Array) -> Array:
        """Turn uniform draws ``(n_paths, n_rows)`` into paths from the posterior."""
        log_density, bounds, first, matrices, _ = trellis
        table = log_density()
        logarithmic.log_filter(table, bounds, first, matrices)
        paths = np.empty(uniform.shape, np.intp)
        with np.errstate(divide="ignore"):
            sampling.sample_histories(table, bounds, np.log(matrices), uniform, paths)
        return paths

    # Single steps, for forecasts and streams

    def expand(self, proba: Array, age: int) -> Array:
        """Turn rows of hidden probabilities into expanded ones, for stays of an age."""
        return proba

    def advance(self, proba: Array, matrices: Array) -> Array:
        """Move each row of expanded probabilities on, by its matrix or a common one."""
        n_rows, n_hidden = proba.shape
        longer = extend_histories(proba, matrices)
        return longer.reshape(n_rows, -1, n_hidden).sum(axis=1)

    def log_advance(self, log_proba: Array, matrix: Array) -> Array:
        """Move one vector of expanded probabilities on, in logarithms."""
        moved = np.empty(len(log_proba))
        logarithmic.log_advance(log_proba, matrix, moved)
        return moved

    def draw(self, uniform: Array, first: Array, matrices: Array) -> Array:
        """Turn uniform draws ``(n_paths, n_rows)`` into paths of hidden states."""
        return draw_states(uniform, first, matrices)

    def track_paths(
        self, first: Array, n_states: int, n_rows: int, limit: int
    ) -> PathTracker:
        """Return the paths that a forecast keeps apart; `limit` bounds their count."""
        return RecentStates(first, n_states, n_rows, limit)
