"""The gradient of the penalised log-likelihood, by Fisher's identity.

It is the expected gradient of the likelihood with the states known, so one pass of the
smoother gives it exactly.
"""

from typing import NamedTuple

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._hmm.fit.objective import Objective
from skregime._hmm.model import HMM
from skregime._kernels.chain.transitions import stationary_gradient


class Evaluation(NamedTuple):
    """The objective at a model, its gradient, and the expected counts behind it."""

    value: float
    gradient: list[Array]  # by the emissions' blocks, the logits and the initial logits
    sizes: Array
    moves: Array
    first: Array


def _by_logits(moves: Array, matrices: Array) -> Array:
    return moves - moves.sum(axis=-1, keepdims=True) * matrices


def _by_transitions(
    objective: Objective, model: HMM, moves: Array, openings: Array
) -> tuple[Array, Array]:
    """Return the gradient by the logits and slopes, and the counts of first states.

    `openings` holds each sequence's probabilities of its first history.
    """
    design, constraints = objective.design, objective.constraints
    n_states = model.n_states
    transitions = model.transitions
    memory = model.emissions.memory
    if not constraints.n_features:
        openings = openings.sum(axis=0, keepdims=True)
    count = len(openings)
    earliest = openings.reshape(count, n_states, -1).sum(axis=2)
    first, *later = transitions.at_opening(design.opening, memory)

    terms = [_by_logits(moves, transitions.at(design.features)), np.zeros(first.shape)]
    if constraints.start == "stationary":
        terms[1] = first * list(map(stationary_gradient, first, earliest))
    for older, matrices in enumerate(later):
        pairs = openings.reshape(count, n_states**older, n_states, n_states, -1)
        terms.append(_by_logits(pairs.sum(axis=(1, 4)), matrices))
    by_row = np.concatenate(terms)
    gradient = by_row.sum(axis=0)[:, :, None]
    if constraints.stickiness:
        gradient[..., 0] += _by_logits(constraints.pseudo_moves, transitions.matrix)
    if transitions.logit is not None:
        opening = design.opening[:, -memory - 1 :].swapaxes(0, 1)
        features = np.concatenate([design.features, *opening])
        offsets = np.nan_to_num(features - transitions.logit.means)
        gradient = np.dstack([gradient, np.einsum("tij,tr->ijr", by_row, offsets)])
    return gradient, earliest.sum(axis=0)


def evaluate(objective: Objective, model: HMM) -> Evaluation:
    """Return the objective and its gradient at a model."""
    checkpoint()
    table = np.empty((model.n_hidden, objective.design.n_rows))
    value, posterior, statistics = objective.e_step(model, table)
    sizes = model.by_state(statistics.sizes)
    openings = table[:, objective.design.bounds[:-1]]
    logits, first = _by_transitions(objective, model, posterior.moves, openings.T)
    if objective.constraints.start == "mixture":
        first = sizes
    gradient = model.emissions.gradient(objective, statistics)
    gradient += [logits, _by_logits(first, model.transitions.initial)]
    moves = posterior.moves.reshape(-1, model.n_states, model.n_states).sum(axis=0)
    return Evaluation(value, gradient, sizes, moves, first)
