"""Stationary distributions, and the M-step of a transition matrix."""

import numpy as np

from skregime._kernels.compiler.jit import in_place, on_stack, short_loops, subroutine
from skregime._kernels.typing import Array

# An allowed move keeps this probability, so that new data can always make it.
MIN_PROBABILITY = 1e-12

# A step that lowers the objective by more than rounding is halved.
_ROUNDING = 1e-14
_MAX_HALVINGS = 10


@in_place
def fill_stationary(transition: Array, reduced: Array, shares: Array) -> None:
    """Write the stationary distribution, by the GTH algorithm of state reduction.

    Nothing is subtracted, so rare moves keep their precision. The diagonal of `reduced`
    ends up with each state's probability of leaving for a lower one.
    """
    short_loops()
    n_states = len(transition)
    for i in range(n_states):
        for j in range(n_states):
            reduced[i, j] = transition[i, j]
    for last in range(n_states - 1, 0, -1):
        leaving = 0.0
        for j in range(last):
            leaving += reduced[last, j]
        reduced[last, last] = leaving
        for i in range(last):
            reduced[i, last] /= leaving
            for j in range(last):
                reduced[i, j] += reduced[i, last] * reduced[last, j]
    total = 0.0
    for j in range(n_states):
        shares[j] = j == 0
        for i in range(j):
            shares[j] += shares[i] * reduced[i, j]
        total += shares[j]
    for j in range(n_states):
        shares[j] /= total


def stationary(transition: Array) -> Array:
    """Return the long-run state shares of a chain whose states all communicate."""
    shares = np.empty(len(transition))
    fill_stationary(transition, np.empty(transition.shape), shares)
    return shares


@in_place
def _differentiate(transition: Array, first: Array, shares: Array, out: Array) -> None:
    """Overwrite the reduced chain in `out` with the gradient."""
    short_loops()
    n_states = len(transition)
    # Solve the Poisson equation (I - P) potential = first / shares - sum(first).
    potential = on_stack((n_states,))
    n_sequences = 0.0
    for k in range(n_states):
        n_sequences += first[k]
    for i in range(n_states - 1, 0, -1):
        potential[i] = first[i] / shares[i] - n_sequences
        for last in range(i + 1, n_states):
            potential[i] += out[i, last] * potential[last]
    potential[0] = 0.0
    for i in range(1, n_states):
        for j in range(i):
            potential[i] += out[i, j] * potential[j]
        potential[i] /= out[i, i]

    for i in range(n_states):
        mean = 0.0
        for j in range(n_states):
            mean += transition[i, j] * potential[j]
        for j in range(n_states):
            out[i, j] = shares[i] * (potential[j] - mean)


def stationary_gradient(transition: Array, first: Array) -> Array:
    """Differentiate ``first @ log(stationary(transition))`` by the transitions.

    Each row is centred so that its mean under that row's probabilities is zero.
    """
    gradient, shares = np.empty(transition.shape), np.empty(len(transition))
    fill_stationary(transition, gradient, shares)
    _differentiate(transition, first, shares, gradient)
    return gradient


@in_place
def fill_normalised(counts: Array, allowed: Array, out: Array) -> None:
    """Write what `normalise` returns; `out` may be `counts`."""
    short_loops()
    for i in range(len(counts)):
        total = 1e-300
        floored_total = 0.0
        for j in range(counts.shape[1]):
            total += counts[i, j] * allowed[i, j]
        for j in range(counts.shape[1]):
            out[i, j] = max(counts[i, j] / total, MIN_PROBABILITY) * allowed[i, j]
            floored_total += out[i, j]
        for j in range(counts.shape[1]):
            out[i, j] /= floored_total


def normalise(counts: Array, allowed: Array) -> Array:
    """Make rows sum to one over the allowed moves; an empty row becomes uniform."""
    transition = np.empty(counts.shape)
    fill_normalised(counts, allowed, transition)
    return transition


@subroutine
def _propose(transition: Array, moves: Array, gradient: Array) -> None:
    """Overwrite the `gradient` of the stationary term with the proposed odds."""
    for i in range(len(transition)):
        visits = 1e-300
        for j in range(len(transition)):
            visits += moves[i, j]
        for j in range(len(transition)):
            gain = moves[i, j] + transition[i, j] * max(gradient[i, j], 0.0)
            gradient[i, j] = gain / (visits + max(-gradient[i, j], 0.0))


@subroutine
def _expected_log_proba(
    transition: Array, shares: Array, moves: Array, first: Array
) -> float:
    total = 0.0
    for i in range(len(transition)):
        total += first[i] * np.log(shares[i])
        for j in range(len(transition)):
            if transition[i, j] > 0:
                total += moves[i, j] * np.log(transition[i, j])
    return total


@in_place
def improve_stationary(
    transition: Array,
    moves: Array,
    first: Array,
    allowed: Array,
    proposal: Array,
    shares: Array,
) -> None:
    """Write what `update_stationary` returns."""
    short_loops()
    n_states = len(transition)
    work = on_stack((n_states, n_states))
    fill_stationary(transition, work, shares)
    minimum = (1 + _ROUNDING) * _expected_log_proba(transition, shares, moves, first)
    _differentiate(transition, first, shares, work)
    _propose(transition, moves, work)
    fill_normalised(work, allowed, proposal)
    for n_halvings in range(1, _MAX_HALVINGS + 2):
        fill_stationary(proposal, work, shares)
        value = _expected_log_proba(proposal, shares, moves, first)
        if value >= minimum or n_halvings > _MAX_HALVINGS:
            return
        kept = 0.5 * (n_halvings < _MAX_HALVINGS)  # the last try drops the step
        for i in range(n_states):
            for j in range(n_states):
                proposal[i, j] = kept * proposal[i, j] + (1 - kept) * transition[i, j]


def update_stationary(
    transition: Array, moves: Array, first: Array, allowed: Array
) -> tuple[Array, Array]:
    """Improve a chain that starts from its stationary distribution; return both.

    Dividing the counts by their sum ignores that start, and so stops short of the
    maximum. Here each probability is multiplied by the ratio of the positive to the
    negative part of its gradient, and the step is halved until it gains.
    """
    updated, shares = np.empty(transition.shape), np.empty(len(transition))
    improve_stationary(transition, moves, first, allowed, updated, shares)
    return updated, shares
