"""The Markov chain between the states.

If a row depends on `memory` earlier states too, the hidden state is a history of
states, numbered as in `_kernels.chain`. If stays have a least length, the chain is over
the ages of each state, numbered as in `_kernels.durations`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skregime._core.input.series import Columns
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, all_communicate
from skregime._kernels.chain.durations import filter_rows
from skregime._kernels.chain.transitions import normalise, stationary, update_stationary

# The odds of an allowed move against the likeliest never fall below exp of this.
_LEAST_LOG_ODDS = -60.0

# At this exchange, a row is as likely to be in either of two twin states.
EVEN_EXCHANGE = 0.5


class Logit(NamedTuple):
    """How features change the log odds of each move."""

    slopes: Array  # (K, K, n_features)
    means: Array  # of the features; they also stand in for missing ones
    starts_stationary: bool  # whether each sequence does, under its own first matrix


@dataclass(frozen=True)
class Transitions:
    """Transition probabilities, which features may drive by a multinomial logit."""

    matrix: Array  # (K, K); with features, at their means
    initial: Array  # (K,), for the first row whose state matters
    logit: Logit | None = None
    min_duration: Array | None = None  # (K,): the rows before `matrix` takes over

    @classmethod
    def from_counts(
        cls, constraints: Constraints, moves: Array, first: Array
    ) -> "Transitions":
        """Return the chain in proportion to counts of moves and of first states."""
        matrix = normalise(moves, constraints.allowed)
        if constraints.start == "stationary":
            initial = stationary(matrix)
        elif constraints.start == "estimated":
            initial = normalise(first[None], np.ones((1, len(first)), bool))[0]
        else:
            initial = (
                matrix[0] if constraints.start == "mixture" else constraints.initial
            )
        return Transitions(matrix, initial, None, constraints.min_duration)

    def maximise(
        self, constraints: Constraints, moves: Array, first: Array, sizes: Array
    ) -> "Transitions":
        """Return the M-step, given expected counts of moves, first states and rows."""
        if constraints.start == "mixture":
            moves = sizes[None].repeat(len(sizes), axis=0)
        if constraints.stickiness:
            moves = moves + constraints.pseudo_moves
        if constraints.start == "stationary":
            found = update_stationary(self.matrix, moves, first, constraints.allowed)
            update = Transitions(*found, None, constraints.min_duration)
        else:
            update = self.from_counts(constraints, moves, first)
        return update.with_frozen(self, constraints)

    def with_frozen(self, start: Self, constraints: Constraints) -> Self:
        """Return this chain or, if frozen, `start` with any estimated `initial`."""
        if "transitions" not in constraints.frozen:
            return self
        is_estimated = constraints.start == "estimated"
        return replace(start, initial=self.initial) if is_estimated else start

    @property
    def durations(self) -> Array:
        """The expected length of a stay in each state."""
        with np.errstate(divide="ignore"):
            free = 1 / (self.matrix * (1 - np.eye(len(self.matrix)))).sum(axis=1)
        return free if self.min_duration is None else free + self.min_duration - 1

    @property
    def average_matrix(self) -> Array:
        """The matrix of a plain chain with the same expected stays and shares."""
        if self.min_duration is None:
            return self.matrix
        leaving = self.matrix * (1 - np.eye(len(self.matrix)))
        leaving /= 1 + (self.min_duration[:, None] - 1) * leaving.sum(1, keepdims=True)
        return leaving + np.diag(1 - leaving.sum(axis=1))

    def by_age(self, proba: Array, age: int) -> Array:
        """Return the probabilities of the ages, if each stay has had `age` rows."""
        if self.min_duration is None:
            return proba
        edges = find_edges(self.min_duration)
        ages = np.zeros((len(proba), edges[-1]))
        ages[:, edges[:-1] + np.minimum(age, self.min_duration - 1)] = proba
        return ages

    def follow(self, excluded: Array, bounds: Array, age: int = 0) -> Array:
        """Filter with no evidence but some `excluded` states, from `initial` at `age`.

        The result is NaN from a row that no path can reach.
        """
        least = (
            np.ones(len(self.matrix), np.intp)
            if self.min_duration is None
            else self.min_duration
        )
        with np.errstate(divide="ignore"):
            log_first = np.log(self.by_age(self.initial[None], age))
        table = np.ascontiguousarray(np.where(excluded, -np.inf, 0.0))
        filter_rows(table, bounds, log_first, self.matrix[None], find_edges(least))
        return table

    @property
    def slopes(self) -> Array:
        """Those of the logit; with no features, an empty array."""
        return self.logit.slopes if self.logit else np.zeros((*self.matrix.shape, 0))

    def with_slopes(
        self, constraints: Constraints, slopes: Array, means: Array | float = 0.0
    ) -> Self:
        """Return the chain with the features that drive it, if there are any."""
        if not constraints.n_features:
            return self
        means = np.full(constraints.n_features, means)
        return replace(
            self, logit=Logit(slopes, means, constraints.start == "stationary")
        )

    def select(self, states: Array) -> "Transitions":
        """Return the chain with its states in another order."""
        pairs = np.ix_(states, states)
        logit = self.logit and self.logit._replace(slopes=self.slopes[pairs])
        least = None if self.min_duration is None else self.min_duration[states]
        return Transitions(self.matrix[pairs], self.initial[states], logit, least)

    def split(self, state: int, exchange: float) -> "Transitions":
        """Return the same process with a twin of `state` added last.

        Of the moves that stay within the pair, the share `exchange` changes twin.
        """
        twinned = self.select(np.append(np.arange(len(self.matrix)), state))
        pair = [state, len(self.matrix)]
        twinned.initial[pair] /= 2
        twinned.matrix[:, pair] /= 2
        within = exchange + (1 - 2 * exchange) * np.eye(2)
        twinned.matrix[np.ix_(pair, pair)] = self.matrix[state, state] * within
        return twinned

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        """Return the chain for ``centre + scale * x``, given that for ``x``."""
        if self.logit is None:
            return self
        unit = scaling.scale[columns.transition]
        means = scaling.centre[columns.transition] + unit * self.logit.means
        return replace(
            self, logit=self.logit._replace(slopes=self.slopes / unit, means=means)
        )

    def at(self, features: Array) -> Array:
        """Return the matrix that leads into each row, or a single one for all."""
        if self.logit is None:
            return self.matrix[None]
        offsets = np.nan_to_num(features - self.logit.means)
        with np.errstate(divide="ignore"):
            logits = np.log(self.matrix) + np.einsum(
                "ijr,tr->tij", self.slopes, offsets
            )
        logits = (logits - logits.max(axis=2, keepdims=True)).clip(_LEAST_LOG_ODDS)
        odds = np.exp(logits) * (self.matrix > 0)
        return np.ascontiguousarray(odds / odds.sum(axis=2, keepdims=True))

    def at_opening(self, opening: Array, memory: int) -> list[Array]:
        """Return the matrices into the rows of the first history, oldest first.

        `opening` has the features of each sequence up to its first modelled row.
        """
        if self.logit is None:
            return [self.matrix[None]] * (memory + 1)
        return [self.at(opening[:, row]) for row in range(-memory - 1, 0)]

    def start(self, opening: Array, memory: int) -> Array:
        """Return the probabilities of the first history, by sequence or for all."""
        (first, *later), proba = self.at_opening(opening, memory), self.initial[None]
        if self.logit and self.logit.starts_stationary:
            proba = np.array([stationary(matrix) for matrix in first])
        for matrices in later:
            proba = _extend(proba, matrices)
        return proba


def _extend(hidden: Array, matrices: Array) -> Array:
    """Return the probabilities of the histories that are one state longer."""
    joint = hidden.reshape(len(hidden), -1, matrices.shape[1], 1) * matrices[:, None]
    return joint.reshape(len(joint), -1)


def find_edges(min_duration: Array) -> Array:
    """Return where each state's ages begin, and then their count."""
    return np.append(0, min_duration.cumsum())


def advance(hidden: Array, matrices: Array, min_duration: Array | None = None) -> Array:
    """Move each row of hidden probabilities on, by its own matrix or a common one."""
    n_rows, n_hidden = hidden.shape
    if min_duration is None:
        return _extend(hidden, matrices).reshape(n_rows, -1, n_hidden).sum(axis=1)
    edges, is_stay = find_edges(min_duration), np.eye(len(min_duration))
    flows, older = hidden[:, edges[1:] - 1, None] * matrices, np.roll(hidden, 1, axis=1)
    older[:, edges[:-1]] = (flows * (1 - is_stay)).sum(axis=1)
    older[:, edges[1:] - 1] += flows.diagonal(axis1=1, axis2=2)
    return older


def condition_on_states(
    states: Array, first: Array, matrices: Array, min_duration: Array | None
) -> tuple[Array, Array]:
    """Return the chain given its first `states`, or -1, by Doob's h-transform.

    `matrices` has one that leads into each row, and `first` is hidden.
    """
    n_states, matrices = matrices.shape[1], matrices.copy()
    least = np.ones(n_states, np.intp) if min_duration is None else min_duration
    edges, owners = find_edges(least), np.arange(n_states).repeat(least)
    # The probability of the states still to come, by the present state and its age.
    ahead, is_stay = np.ones(len(owners)), np.eye(n_states, dtype=bool)
    for t in reversed(range(len(states))):
        ahead = ahead * ((states[t] < 0) | (owners == states[t]))
        ahead /= ahead.max()
        if t > 0:
            odds = matrices[t] * np.where(
                is_stay, ahead[edges[1:] - 1], ahead[edges[:-1]]
            )
            totals = odds.sum(axis=1, keepdims=True)
            np.divide(odds, totals, out=matrices[t], where=totals > 0)
            ahead = np.roll(ahead, -1)
            ahead[edges[1:] - 1] = totals[:, 0]
    # A state whose probability has underflowed is still possible.
    first = np.maximum(first, 1e-300) * np.resize(ahead, len(first))
    return first / first.sum(), matrices


def stationary_or_even(matrix: Array) -> Array:
    """Return the stationary distribution, or equal shares if it would omit a state.

    A left-to-right chain would otherwise start in its last state and never move.
    """
    if all_communicate(matrix > 0):
        return stationary(matrix)
    return np.full(len(matrix), 1 / len(matrix))


def reference_moves(allowed: Array) -> Array:
    """Return the move that each row's odds are against: staying, if it may."""
    return (allowed * (1 + np.eye(len(allowed)))).argmax(axis=1)


def against_reference(slopes: Array, allowed: Array) -> Array:
    """Return the same slopes, with zero for the reference and the forbidden moves."""
    reference = slopes[np.arange(len(slopes)), reference_moves(allowed)]
    return np.where(allowed[:, :, None], slopes - reference[:, None], 0.0)
