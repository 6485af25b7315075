"""The model behind every regime estimator: emissions plus a chain."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from skregime._core.design import Design, make_design
from skregime._core.input import Series
from skregime._core.typing import Array
from skregime._kernels import chain, gaussian, scaled
from skregime._kernels.transitions import stationary
from skregime.switching._counts import log_mass


class Posterior(NamedTuple):
    """What smoothing yields besides the probabilities."""

    log_likelihood: float
    moves: Array  # expected counts, (K, K) or one such matrix per row
    first: Array  # expected counts of the hidden state in which a sequence starts


class Filtered(NamedTuple):
    """What is known at each row from that row and the earlier ones."""

    proba: Array  # (n_hidden, n_rows)
    log_evidence: Array  # (n_rows,), zero in a gap


@dataclass(frozen=True)
class Model:
    """One regression per state, and a Markov chain between the states.

    The hidden state is what a row's density depends on. Here it is the state itself;
    `ExtendedModel` widens it, and lets the transitions vary.
    """

    weights: Array  # (K, n_channels, n_regressors), in the order of a Design
    cholesky: Array  # (K, n_channels, n_channels), of the noise covariance
    transition: Array  # (K, K)
    initial: Array  # (K,), for the first modelled row
    order: int
    family: str = "gaussian"

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.weights)

    @property
    def n_hidden(self) -> int:
        """The number of hidden states."""
        return len(self.weights)

    @property
    def n_channels(self) -> int:
        """The number of modelled channels."""
        return self.weights.shape[1]

    @property
    def lag_columns(self) -> slice:
        """Where `weights` holds the lags; the regressors follow."""
        return slice(1, 1 + self.order * self.n_channels)

    @property
    def covariance(self) -> Array:
        """The noise covariance of each state."""
        return self.cholesky @ self.cholesky.transpose(0, 2, 1)

    def select(self, states: Array) -> Self:
        """Return the model with its states in another order."""
        return replace(
            self,
            weights=self.weights[states],
            cholesky=self.cholesky[states],
            transition=self.transition[np.ix_(states, states)],
            initial=self.initial[states],
        )

    def split(self, state: int, exchange: float) -> Self:
        """Return the same process with a twin of `state` added last.

        Of the moves that stay within the pair, the share `exchange` changes twin.
        """
        twinned = self.select(np.append(np.arange(self.n_states), state))
        pair = [state, self.n_states]
        twinned.initial[pair] /= 2
        twinned.transition[:, pair] /= 2
        within = exchange + (1 - 2 * exchange) * np.eye(2)
        twinned.transition[np.ix_(pair, pair)] = self.transition[state, state] * within
        return twinned

    def design(self, series: Series) -> Design:
        """Lay out a series for this model."""
        return make_design(series, self.order, self.n_hidden)

    def lag_exog(self, exog: Array) -> Array:
        """Return the regressors that the hidden states' regressions take."""
        return exog

    def emissions(self) -> tuple[Array, Array]:
        """Return the weights and the noise factor of each hidden state."""
        return self.weights, self.cholesky

    def transitions(self, features: Array) -> Array:
        """Return the matrix that leads into each row, or a single one for all."""
        return self.transition[None]

    def start(self, features: Array) -> Array:
        """Return the hidden probabilities of the first modelled row of sequences.

        `features` is for that row and its lags, ``(n_sequences, order + 1, r)``.
        """
        return self.initial[None]

    def chain(self, design: Design) -> tuple[Array, Array]:
        """Return `start` and `transitions` for a design."""
        return self.initial[None], self.transition[None]

    def by_state(self, hidden: Array) -> Array:
        """Add up probabilities of hidden states, on the first axis, by state."""
        if len(hidden) == self.n_states:
            return hidden
        return hidden.reshape(-1, self.n_states, *hidden.shape[1:]).sum(axis=0)

    def log_density(self, design: Design, out: Array | None = None) -> Array:
        """Return the log density of each row in each hidden state."""
        if out is None:
            out = np.empty((self.n_hidden, design.n_rows))
        if self.family == "gaussian":
            gaussian.log_density(design.columns, *self.emissions(), out)
        else:
            log_mass(self.family, design, self.weights, out)
        return out

    def filter(self, design: Design, before: Array | None = None) -> Filtered:
        """Run the chain forward, from the probabilities one row `before` if given."""
        table, (initial, transitions) = self.log_density(design), self.chain(design)
        if before is not None:
            initial = advance(before[None], transitions[:1])
        log_evidence = chain.log_filter(table, design.bounds, initial, transitions)
        return Filtered(np.exp(table, out=table), log_evidence)

    def smooth(self, design: Design, out: Array) -> Posterior:
        """Write each row's hidden probabilities, given all rows, to `out`."""
        given = design.bounds, self.initial, self.transition
        self.log_density(design, out)
        result = scaled.forward_backward(out, *given)
        return (
            self.smooth_in_logs(design, out)
            if np.isnan(result[0])
            else Posterior(*result)
        )

    def smooth_in_logs(self, design: Design, out: Array) -> Posterior:
        """Smooth by the slower recursions, which suit any chain."""
        bounds, (initial, transitions) = design.bounds, self.chain(design)
        self.log_density(design, out)
        log_evidence = chain.log_filter(out, bounds, initial, transitions)
        moves = chain.smooth(out, bounds, transitions)
        first = out[:, bounds[:-1]].sum(axis=1)
        return Posterior(
            log_evidence.sum(), moves[0] if len(moves) == 1 else moves, first
        )

    def smoothed(self, design: Design) -> tuple[Array, float]:
        """Return the smoothed hidden probabilities and the log-likelihood."""
        proba = np.empty((self.n_hidden, design.n_rows))
        return proba, float(self.smooth(design, proba).log_likelihood)

    def decode(self, design: Design, decoder: str = "viterbi") -> Array:
        """Return the most probable path, or the greedy one."""
        with np.errstate(divide="ignore"):
            log_initial, log_transitions = map(np.log, self.chain(design))
        decode = chain.viterbi if decoder == "viterbi" else chain.greedy
        return decode(
            self.log_density(design), design.bounds, log_initial, log_transitions
        )


def advance(hidden: Array, transitions: Array) -> Array:
    """Move each row of hidden probabilities on, by its own matrix or a common one."""
    n_rows, n_states = len(hidden), transitions.shape[1]
    joint = hidden.reshape(n_rows, -1, n_states, 1) * transitions[:, None]
    return joint.reshape(n_rows, n_states, -1).sum(axis=1)


def all_communicate(allowed: Array) -> bool:
    """Tell whether every state can reach every other."""
    return bool(
        allowed.all() or connected_components(allowed, connection="strong")[0] == 1
    )


def stationary_or_even(transition: Array) -> Array:
    """Return the stationary distribution, or equal shares if it would omit a state.

    A left-to-right chain would otherwise start in its last state and never move.
    """
    if all_communicate(transition > 0):
        return stationary(transition)
    return np.full(len(transition), 1 / len(transition))


def join_weights(intercept: Array, coef: Array, exog_coef: Array) -> Array:
    """Lay the public coefficient arrays side by side, as `Model.weights`."""
    n_states, order, n_channels, _ = coef.shape
    lags = coef.transpose(0, 2, 1, 3).reshape(n_states, n_channels, order * n_channels)
    joined = np.concatenate([intercept[:, :, None], lags, exog_coef], axis=2)
    return np.ascontiguousarray(joined)


def split_weights(weights: Array, order: int) -> tuple[Array, Array, Array]:
    """Return the intercepts, AR coefficients and regressor coefficients."""
    n_states, n_channels, _ = weights.shape
    intercept, lags, exog_coef = np.split(weights, [1, 1 + order * n_channels], axis=2)
    coef = lags.reshape(n_states, n_channels, order, n_channels).transpose(0, 2, 1, 3)
    return intercept[:, :, 0].copy(), coef.copy(), exog_coef.copy()


def companion(weights: Array, order: int) -> Array:
    """Return each state's matrix that moves the stacked lags on by one row."""
    n_states, n_channels, _ = weights.shape
    size = max(order, 1) * n_channels
    matrices = np.tile(np.eye(size, k=-n_channels), (n_states, 1, 1))
    n_lags = order * n_channels
    matrices[:, :n_channels, :n_lags] = weights[:, :, 1 : 1 + n_lags]
    return matrices
