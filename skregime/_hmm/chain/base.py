"""The interface of a chain, whose defaults are those of a first-order Markov chain."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Durations, Trellis, extend_histories
from skregime._hmm.constraints import Constraints, all_communicate, check_probabilities
from skregime._hmm.parameters import Block, Entry, Parameters, per_state
from skregime._kernels.chain.transitions import (
    MIN_PROBABILITY,
    normalise,
    stationary,
    stationary_gradient,
)

# Log odds stay within this bound, which keeps a move above its smallest probability.
_MAX_LOGIT = 25.0

# A row says little about a rare move: 1 / sqrt(p (1 - p)) is about 3 at p = 0.1.
LOGIT_UNIT = 3.0

# A move or a first state that is expected less often than this lies on the boundary.
MIN_EXPECTED_COUNT = 0.01

# Fitted probabilities are this exact, so a larger discrepancy comes from an edit.
ROUNDING = 1e-9


class Counts(NamedTuple):
    """Expected counts under the posterior."""

    moves: Array  # (n_rows or 1, K, K), like the matrices that they were counted under
    first: Array  # (n_sequences or 1, n_hidden), of the state of the first row
    sizes: Array  # (K,), of the rows in the likelihood
    count_by_age: Callable[[], Array] | None = None  # as in a `Posterior`


def stationary_or_even(matrix: Array) -> Array:
    """Return the stationary distribution, or equal shares if it would omit a state.

    A left-to-right chain would otherwise start in its last state and never move.
    """
    if all_communicate(matrix > 0):
        return stationary(matrix)
    return np.full(len(matrix), 1 / len(matrix))


def pack_probabilities(proba: Array, free: Array | bool) -> Block:
    """Return rows of probabilities as logits, with the largest of each held fixed."""
    is_largest = np.arange(proba.shape[-1]) == proba.argmax(axis=-1, keepdims=True)
    logits = np.log(proba + 1e-300)
    return Block(logits, free & ~is_largest, False, LOGIT_UNIT, -_MAX_LOGIT, _MAX_LOGIT)


def gradient_by_logits(counts: Array, proba: Array) -> Array:
    """Differentiate a multinomial log-likelihood by the logits of `proba`."""
    return counts - counts.sum(axis=-1, keepdims=True) * proba


@dataclass(frozen=True)
class Chain(Parameters):
    """The probabilities of moves between states, and the durations of the stays.

    A subclass with a `name` is a kind of chain, and overrides what differs. The passes
    over a series belong to `durations`, so any kind combines with any durations.
    """

    matrix: Array  # (K, K)
    initial: Array  # (K,), for the first row whose state matters
    durations: Durations = field(default=Durations(), kw_only=True)

    name: ClassVar[str]  # as in `Constraints.chain`
    is_persistent: ClassVar[bool] = True  # whether a state bears on the next one

    @classmethod
    def check_constraints(cls, constraints: Constraints) -> None:
        """Refuse arguments that this kind cannot honour, such as a mask of moves."""

    @classmethod
    def uniform(cls, constraints: Constraints, durations: Durations) -> Self:
        """Return the chain whose allowed moves, and first states, are all alike."""
        allowed = constraints.allowed
        matrix = allowed / allowed.sum(axis=1, keepdims=True)
        return cls(matrix, np.full(len(matrix), 1 / len(matrix)), durations=durations)

    @property
    def average_matrix(self) -> Array:
        """The matrix of a Markov chain with the same mean durations and shares."""
        return self.durations.average(self.matrix)

    @property
    def row_matrix(self) -> Array:
        """The moves from one row to the next, once a stay is free to end."""
        return self.matrix

    @property
    def possible_moves(self) -> Array:
        """The mask of the moves that the parameters allow."""
        return self.matrix > 0

    # Laying the chain along a series

    def matrices(self, features: Array) -> Array:
        """Return the transition matrix into each row, or a single one for all rows."""
        return self.matrix[None]

    def start(self, opening: Array, memory: int) -> Array:
        """Return the hidden probabilities of the first row, by sequence or for all.

        `opening` has each sequence's features up to that row. A hidden state includes
        the states of `memory` earlier rows.
        """
        proba = self._start_history(opening, memory)
        for row in range(-memory, 0):
            proba = extend_histories(proba, self._matrices_at(opening, row))
        return proba

    def _start_history(self, opening: Array, memory: int) -> Array:
        """Return the probabilities of the oldest state of the first history."""
        return self.initial[None]

    def _matrices_at(self, opening: Array, row: int) -> Array:
        return self.matrices(opening[:, row] if opening.size else opening)

    def unroll(self, log_density: Callable[[], Array], design: Design) -> Trellis:
        """Lay the chain along a design. Its leading rows count towards a stay."""
        first = self.start(design.opening, design.memory)
        matrices = self.matrices(design.features)
        return Trellis(log_density, design.bounds, first, matrices, design.n_leading)

    def follow(
        self, excluded: Array, bounds: Array, initial: Array | None = None, age: int = 0
    ) -> Array:
        """Filter with no evidence but that some states are `excluded` from some rows.

        By default a sequence may start in any state. The result is NaN from the first
        row that no path can reach.
        """
        first = (
            np.full(len(excluded), 1 / len(excluded)) if initial is None else initial
        )
        table = np.where(excluded, -np.inf, 0.0)
        trellis = Trellis(table.copy, bounds, first[None], self.matrix[None], age)
        return self.durations.filter(trellis).proba

    # Estimation

    def from_counts(self, constraints: Constraints, moves: Array, first: Array) -> Self:
        """Return the chain in proportion to counts of moves and of first states."""
        matrix = normalise(moves, constraints.allowed)
        initial = constraints.initial
        if constraints.start == "stationary":
            initial = stationary(matrix)
        elif constraints.start == "estimated":
            initial = normalise(first[None], np.ones((1, len(first)), bool))[0]
        return self.replace(matrix=matrix, initial=initial)

    def conform(self, constraints: Constraints, other: "Chain") -> Self:
        """Return the chain of this kind, within the constraints, nearest to `other`."""
        return self.from_counts(constraints, other.row_matrix, other.initial)

    def simplify(self, constraints: Constraints) -> Constraints:
        """Return `constraints` if `maximise` is exact, or else those of a simpler kind.

        In that case EM only makes starts, on the simpler kind, and L-BFGS does the fit.
        """
        return constraints

    def maximise(self, constraints: Constraints, counts: Counts) -> Self:
        """Return the M-step, which is `from_counts` of the expected counts.

        That ignores what the first state says of the matrix under a stationary start.
        """
        is_frozen = "transitions" in constraints.frozen
        if is_frozen and constraints.start != "estimated":
            return self
        moves = self._count_moves(constraints, counts)
        update = self.from_counts(constraints, moves, counts.first[0])
        return self.replace(initial=update.initial) if is_frozen else update

    def _count_moves(self, constraints: Constraints, counts: Counts) -> Array:
        """Return the expected moves, with those that `stickiness` adds."""
        moves = counts.moves[0]
        return moves + constraints.pseudo_moves if constraints.stickiness else moves

    def name_compiled_update(self, constraints: Constraints) -> str | None:
        """Return the name of the compiled update that does what `maximise` does.

        It is a name in `_kernels.em.STARTS`, or None if there is no such update.
        """
        return None

    def pack(self, constraints: Constraints) -> list[Block]:
        """Return the parameters on the scale on which they are optimised."""
        is_free = constraints.allowed & ("transitions" not in constraints.frozen)
        return [
            pack_probabilities(self.matrix, is_free),
            pack_probabilities(self.initial, constraints.start == "estimated"),
        ]

    def unpack(self, constraints: Constraints, values: list[Array]) -> Self:
        """Return the chain whose blocks hold the given values."""
        return self.from_counts(constraints, np.exp(values[0]), np.exp(values[1]))

    def gradient(
        self, constraints: Constraints, design: Design, counts: Counts
    ) -> list[Array]:
        """Differentiate the expected log probability of the states by each block."""
        by_matrix = self._differentiate_matrices(constraints, design, counts)
        return self._add_up_gradient(constraints, by_matrix, counts)

    def _differentiate_matrices(
        self, constraints: Constraints, design: Design, counts: Counts
    ) -> Array:
        """Return the gradient by the logits of each matrix that the design uses.

        First the matrix into each row, then those between the states of the initial
        history, oldest first.
        """
        n_states = len(self.matrix)
        rows = range(-design.memory - 1, 0)
        oldest, *later = (self._matrices_at(design.opening, row) for row in rows)
        first = counts.first
        if len(oldest) == 1:
            first = first.sum(axis=0, keepdims=True)
        by_oldest = np.zeros(oldest.shape)
        if constraints.start == "stationary":
            shares = first.reshape(len(first), n_states, -1).sum(axis=2)
            by_oldest = oldest * list(map(stationary_gradient, oldest, shares))
        by_move = gradient_by_logits(counts.moves, self.matrices(design.features))
        terms = [by_move, by_oldest]
        for n_older, matrices in enumerate(later):
            pairs = first.reshape(len(first), n_states**n_older, n_states, n_states, -1)
            terms.append(gradient_by_logits(pairs.sum(axis=(1, 4)), matrices))
        return np.concatenate(terms)

    def _count_first_states(self, counts: Counts) -> Array:
        by_history = counts.first.sum(axis=0)
        return by_history.reshape(len(self.matrix), -1).sum(axis=1)

    def _add_up_gradient(
        self, constraints: Constraints, by_matrix: Array, counts: Counts
    ) -> list[Array]:
        by_moves = by_matrix.sum(axis=0)
        if constraints.stickiness:
            by_moves += gradient_by_logits(constraints.pseudo_moves, self.matrix)
        first = self._count_first_states(counts)
        return [by_moves, gradient_by_logits(first, self.initial)]

    def find_boundary(self, constraints: Constraints, counts: Counts) -> list[Array]:
        """Mark the entries of each block that have no standard error."""
        return [
            counts.moves.sum(axis=0) < MIN_EXPECTED_COUNT,
            self._count_first_states(counts) < MIN_EXPECTED_COUNT,
        ]

    # The same chain in another form

    def select(self, states: Array) -> Self:
        """Return the chain with its states in another order."""
        return self.replace(
            matrix=self.matrix[np.ix_(states, states)],
            initial=self.initial[states],
            durations=self.durations.select(states),
        )

    def split(self, state: int, exchange: float | None = None) -> Self:
        """Return the chain with a twin of `state` added last.

        Of the moves within the pair, the share `exchange` changes twin. The default
        leaves the likelihood as it is: where stays have ages, a change would reset one.
        """
        if exchange is None:
            exchange = MIN_PROBABILITY if np.max(self.durations.n_ages) > 1 else 0.5
        twinned = self.select(np.append(np.arange(len(self.matrix)), state))
        pair = [state, len(self.matrix)]
        twinned.initial[pair] /= 2
        twinned.matrix[:, pair] /= 2
        within = exchange + (1 - 2 * exchange) * np.eye(2)
        twinned.matrix[np.ix_(pair, pair)] = self.matrix[state, state] * within
        return twinned

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        """Return the chain for ``centre + scale * x``, given that for ``x``."""
        return self

    def with_frozen(self, start: Self) -> Self:
        """Return the chain with the parameters of `start` that can be frozen."""
        return self.replace(matrix=start.matrix)

    # What the user sees

    def to_attributes(self, constraints: Constraints) -> dict[str, Any]:
        """Return the fitted attributes of an estimator."""
        return {"transition_matrix_": self.matrix.copy(), "_initial": self.initial}

    def from_attributes(self, constraints: Constraints, fitted: Mapping) -> Self:
        """Undo `to_attributes`, or refuse a bad edit of the attributes."""
        name = "transition_matrix_"
        matrix = as_finite(fitted[name], name, self.matrix.shape)
        if matrix.min() < 0 or np.abs(matrix.sum(axis=1) - 1).max() > ROUNDING:
            matrix = check_probabilities(matrix, matrix.shape, name)
        initial = np.array(fitted["_initial"])
        has_moved = np.abs(initial @ matrix - initial).max() > ROUNDING
        if constraints.start == "stationary" and has_moved:
            initial = stationary_or_even(matrix)
        return self.replace(matrix=matrix, initial=initial)

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        """Yield the rows of the summary."""
        yield from self.summarise_moves(constraints, columns)
        if constraints.start == "estimated":
            yield from per_state("initial", self.initial, "probability", part="initial")

    def summarise_stays(self) -> list[Entry]:
        """Return the rows of the summary with each state's expected duration."""
        leaving = self.average_matrix * (1 - np.eye(len(self.matrix)))
        with np.errstate(divide="ignore"):
            durations = 1 / leaving.sum(axis=1)
        return per_state("duration", durations, "duration", part="transitions")

    def summarise_moves(
        self, constraints: Constraints, columns: Columns
    ) -> Iterator[Entry]:
        """Yield the rows of the summary that describe the matrix."""
        for i, j in np.argwhere(constraints.allowed):
            yield Entry(f"p[{i}->{j}]", self.matrix[i, j], "probability", "transitions")
