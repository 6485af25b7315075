"""Stationary distributions, and the M-step of a transition matrix."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.jit import kernel

# An allowed move keeps this probability, so that new data can always make it.
LEAST_PROBABILITY = 1e-12


@kernel
def _reduce(transition: Array) -> Array:
    """Fold the states into one another, last first (Grassmann, Taksar and Heyman).

    Nothing is subtracted, so rare moves keep their precision. The diagonal ends up
    with each state's probability of leaving for a lower one.
    """
    reduced = transition.copy()
    for last in range(len(reduced) - 1, 0, -1):
        leaving = 0.0
        for j in range(last):
            leaving += reduced[last, j]
        reduced[last, last] = leaving
        for i in range(last):
            reduced[i, last] /= leaving
            for j in range(last):
                reduced[i, j] += reduced[i, last] * reduced[last, j]
    return reduced


@kernel
def stationary(transition: Array) -> Array:
    """Return the long-run state shares of a chain whose states all communicate."""
    reduced = _reduce(transition)
    shares = np.zeros(len(reduced))
    shares[0] = total = 1.0
    for j in range(1, len(shares)):
        for i in range(j):
            shares[j] += shares[i] * reduced[i, j]
        total += shares[j]
    for j in range(len(shares)):
        shares[j] /= total
    return shares


@kernel
def stationary_gradient(transition: Array, first: Array) -> Array:
    """Differentiate ``first @ log(stationary(transition))`` by the transitions.

    Each row is centred so that its mean under that row's probabilities is zero.
    """
    n_states = len(transition)
    reduced, shares = _reduce(transition), stationary(transition)
    # Solve the Poisson equation (I - P) potential = first / shares - sum(first).
    potential = np.empty(n_states)
    for k in range(n_states):
        potential[k] = first[k] / shares[k] - first.sum()
    for last in range(n_states - 1, 0, -1):
        for i in range(last):
            potential[i] += reduced[i, last] * potential[last]
    potential[0] = 0.0
    for i in range(1, n_states):
        for j in range(i):
            potential[i] += reduced[i, j] * potential[j]
        potential[i] /= reduced[i, i]

    gradient = np.empty((n_states, n_states))
    for i in range(n_states):
        mean = 0.0
        for j in range(n_states):
            mean += transition[i, j] * potential[j]
        for j in range(n_states):
            gradient[i, j] = shares[i] * (potential[j] - mean)
    return gradient


@kernel
def normalise(counts: Array, allowed: Array) -> Array:
    """Scale rows to sum to one over the allowed moves; an empty row becomes even."""
    transition = np.zeros(counts.shape)
    for i in range(len(counts)):
        total, raised = 1e-300, 0.0
        for j in range(counts.shape[1]):
            total += counts[i, j] * allowed[i, j]
        for j in range(counts.shape[1]):
            if allowed[i, j]:
                transition[i, j] = max(counts[i, j] / total, LEAST_PROBABILITY)
                raised += transition[i, j]
        for j in range(counts.shape[1]):
            transition[i, j] /= raised
    return transition


@kernel
def _expected_log_proba(transition: Array, moves: Array, first: Array) -> float:
    shares = stationary(transition)
    total = 0.0
    for i in range(len(transition)):
        total += first[i] * np.log(shares[i])
        for j in range(len(transition)):
            if transition[i, j] > 0:
                total += moves[i, j] * np.log(transition[i, j])
    return total


@kernel
def update_stationary(
    transition: Array, moves: Array, first: Array, allowed: Array
) -> Array:
    """Improve a chain that starts from its own stationary distribution.

    Dividing the counts by their sum ignores that start, and so stops short of the
    maximum. Here each probability is multiplied by the ratio of the positive to the
    negative part of its gradient, and the step is halved until it gains.
    """
    n_states = len(transition)
    pull = stationary_gradient(transition, first)
    proposal = np.empty((n_states, n_states))
    for i in range(n_states):
        visits = moves[i].sum() + 1e-300
        for j in range(n_states):
            gain = moves[i, j] + transition[i, j] * max(pull[i, j], 0.0)
            proposal[i, j] = gain / (visits + max(-pull[i, j], 0.0))
    proposal = normalise(proposal, allowed)

    current = _expected_log_proba(transition, moves, first)
    for _ in range(10):
        if _expected_log_proba(proposal, moves, first) >= current:
            return proposal
        for i in range(n_states):
            for j in range(n_states):
                proposal[i, j] = 0.5 * (proposal[i, j] + transition[i, j])
    return transition
