"""The gradient of the penalised log-likelihood, by Fisher's identity.

It is the expected gradient of the likelihood with the states known, so one pass of the
smoother gives it exactly.
"""

from typing import NamedTuple

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.gaussian import weighted_gram
from skregime._kernels.transitions import stationary_gradient
from skregime.switching._extended import ExtendedDesign, ExtendedModel, histories
from skregime.switching._model import Model, Posterior
from skregime.switching._problem import Problem


class Score(NamedTuple):
    """The objective, its gradient by each part of a model, and expected counts."""

    objective: float
    weights: Array
    cholesky: Array
    logits: Array  # (K, K, 1 + n_features): of the transitions, then their slopes
    initial_logits: Array
    sizes: Array
    moves: Array
    first: Array


def _through_levels(model: ExtendedModel, by_history: Array) -> Array:
    """Turn the gradient by the histories' weights into that by the states'."""
    states = histories(model.n_states, model.depth)
    n_hidden, d, width = len(states), model.n_channels, model.weights.shape[2]
    levels, lags = model.levels, model.lag_columns
    # The gradient by each lag's term, coef @ level, which enters with a minus.
    by_term = np.empty((n_hidden, model.order, d, levels.shape[2]))
    by_term[..., 0] = -by_history[:, None, :, 0]
    lagged = by_history[:, :, width:].reshape(
        n_hidden, d, model.order, levels.shape[2] - 1
    )
    by_term[..., 1:] = -lagged.swapaxes(1, 2)

    own = by_history[:, :, :width].copy()
    by_coef = by_term @ levels[states[:, 1:]].swapaxes(2, 3)
    own[:, :, lags] += by_coef.swapaxes(1, 2).reshape(n_hidden, d, -1)
    gradient, by_level = model.by_state(own), np.zeros(levels.shape)
    np.add.at(
        by_level,
        states[:, 1:],
        model.lag_weights[states[:, 0]].swapaxes(2, 3) @ by_term,
    )
    gradient[:, :, 0] += by_level[:, :, 0]
    gradient[:, :, lags.stop :] += by_level[:, :, 1:]
    return gradient


def _emission_score(problem: Problem, model: Model, gram: Array) -> tuple[Array, Array]:
    """Return the gradient by the weights and by the Cholesky factors."""
    weights, split = model.emissions()[0], problem.design.n_regressors
    cross = gram[:, split:] - weights @ gram[:, :split]
    squares = model.by_state(
        cross[:, :, split:] - cross[:, :, :split] @ weights.swapaxes(1, 2)
    )
    inverse = np.linalg.inv(model.cholesky)
    precision = inverse.swapaxes(1, 2) @ inverse
    by_weights = precision[np.arange(len(gram)) % model.n_states] @ cross[:, :, :split]
    if isinstance(model, ExtendedModel) and model.depth:
        by_weights = _through_levels(model, by_weights)
    if problem.spec.alpha:
        width = model.weights.shape[2]
        shrunk = model.weights @ problem.ridge[:, :width, :width]
        by_weights = by_weights - precision @ shrunk
        squares = squares + shrunk @ model.weights.swapaxes(1, 2)
    sizes = model.by_state(gram[:, :1, :1])
    excess = precision @ squares - sizes * np.eye(model.n_channels)
    return by_weights, excess @ inverse.swapaxes(1, 2)


def _by_logits(moves: Array, transitions: Array) -> Array:
    return moves - moves.sum(axis=-1, keepdims=True) * transitions


def _varying_score(
    model: ExtendedModel, design: ExtendedDesign, moves: Array, openings: Array
) -> tuple[Array, Array]:
    """Return the gradient by the logits and slopes, and the counts of first states.

    `openings` holds each sequence's probabilities of its first history.
    """
    n_states, driven = model.n_states, len(model.typical) > 0
    openings = openings if driven else openings.sum(axis=0, keepdims=True)
    count = len(openings)
    earliest = openings.reshape(count, n_states, -1).sum(axis=2)
    first, *later = model.opening_transitions(design.opening)

    terms = [
        _by_logits(moves, model.transitions(design.features)),
        np.zeros(first.shape),
    ]
    if model.starts_stationary:
        terms[1] = first * list(map(stationary_gradient, first, earliest))
    for older, matrices in enumerate(later):
        pairs = openings.reshape(count, n_states**older, n_states, n_states, -1)
        terms.append(_by_logits(pairs.sum(axis=(1, 4)), matrices))
    by_row = np.concatenate(terms)
    gradient = by_row.sum(axis=0)[:, :, None]
    if driven:
        opening = design.opening[:, model.order - model.depth :].swapaxes(0, 1)
        offsets = model.offsets(np.concatenate([design.features, *opening]))
        gradient = np.dstack([gradient, np.einsum("tij,tr->ijr", by_row, offsets)])
    return gradient, earliest.sum(axis=0)


def _chain_score(
    problem: Problem, model: Model, posterior: Posterior, table: Array
) -> tuple[Array, Array]:
    """Return the gradient by the logits and slopes, and the counts of first states."""
    design, first = problem.design, posterior.first
    if isinstance(model, ExtendedModel) and isinstance(design, ExtendedDesign):
        openings = table[:, design.bounds[:-1]].T
        gradient, first = _varying_score(model, design, posterior.moves, openings)
    else:
        gradient = _by_logits(posterior.moves, model.transition)[:, :, None]
        if problem.spec.start == "stationary":
            gradient[..., 0] += model.transition * stationary_gradient(
                model.transition, first
            )
    if problem.spec.stickiness:
        gradient[..., 0] += _by_logits(problem.pseudo_moves, model.transition)
    return gradient, first


def score(problem: Problem, model: Model) -> Score:
    """Return the objective and its gradient at a model."""
    checkpoint()
    table = np.empty((model.n_hidden, problem.design.n_rows))
    posterior = model.smooth(problem.design, table)
    gram = weighted_gram(problem.design.columns, table)
    sizes = model.by_state(gram[:, 0, 0])
    logits, first = _chain_score(problem, model, posterior, table)
    first = sizes if problem.spec.start == "mixture" else first
    return Score(
        posterior.log_likelihood - problem.penalty(model),
        *_emission_score(problem, model, gram),
        logits,
        _by_logits(first, model.initial),
        sizes,
        posterior.moves.reshape(-1, *model.transition.shape).sum(axis=0),
        first,
    )
