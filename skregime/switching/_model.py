"""The model behind every regime estimator: emissions plus a chain."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels import chain, gaussian, scaled
from skregime._kernels.transitions import stationary
from skregime.switching._counts import log_mass


class Posterior(NamedTuple):
    """What smoothing yields besides the probabilities."""

    log_likelihood: float
    moves: Array  # (K, K) expected counts
    first: Array  # (K,) expected counts of the state in which a sequence starts


class Filtered(NamedTuple):
    """What is known at each row from that row and the earlier ones."""

    proba: Array  # (K, n_rows)
    log_evidence: Array  # (n_rows,), zero in a gap


@dataclass(frozen=True)
class Model:
    """One regression per state, and a Markov chain between the states."""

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

    def select(self, states: Array) -> "Model":
        """Return the model with its states in another order."""
        return replace(
            self,
            weights=self.weights[states],
            cholesky=self.cholesky[states],
            transition=self.transition[np.ix_(states, states)],
            initial=self.initial[states],
        )

    def split(self, state: int, exchange: float) -> "Model":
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

    def log_density(self, design: Design, out: Array | None = None) -> Array:
        """Return the log density of each row in each state, ``(K, n_rows)``."""
        if out is None:
            out = np.empty((self.n_states, design.n_rows))
        if self.family == "gaussian":
            gaussian.log_density(design.columns, self.weights, self.cholesky, out)
        else:
            log_mass(self.family, design, self.weights, out)
        return out

    def filter(self, design: Design, before: Array | None = None) -> Filtered:
        """Run the chain forward, from the probabilities one row `before` if given."""
        table = self.log_density(design)
        initial = self.initial if before is None else before @ self.transition
        log_evidence = chain.log_filter(
            table, design.bounds, initial[None], self.transition[None]
        )
        return Filtered(np.exp(table, out=table), log_evidence)

    def smooth(self, design: Design, out: Array) -> Posterior:
        """Write each row's state probabilities, given all rows, to `out`."""
        bounds, states = design.bounds, scaled.state_range(self.n_states)
        self.log_density(design, out)
        result = scaled.forward_backward(
            out, bounds, self.initial, self.transition, states
        )
        if not np.isnan(result[0]):
            return Posterior(*result)
        self.log_density(design, out)
        transitions = self.transition[None]
        log_evidence = chain.log_filter(out, bounds, self.initial[None], transitions)
        moves = chain.smooth(out, bounds, transitions)
        return Posterior(log_evidence.sum(), moves[0], out[:, bounds[:-1]].sum(axis=1))

    def decode(self, design: Design, decoder: str = "viterbi") -> Array:
        """Return the most probable path, or the greedy one."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.initial[None]), np.log(self.transition[None])
        decode = chain.viterbi if decoder == "viterbi" else chain.greedy
        return decode(self.log_density(design), design.bounds, *logs)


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
