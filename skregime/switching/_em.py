"""Expectation-maximisation, sped up by extrapolation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.gaussian import weighted_gram
from skregime.switching._model import Model
from skregime.switching._problem import Problem

# Iterations per round of extrapolation. Convergence is judged over a whole round.
_ROUND = 3


@dataclass(frozen=True)
class Fit:
    """Where one start ended."""

    model: Model
    objective: float  # the penalised log-likelihood
    n_iter: int
    gain: float  # per row, over the last round
    spikes: Array  # which states have collapsed

    @property
    def spiked(self) -> bool:
        """Whether any state has collapsed."""
        return bool(self.spikes.any())


class _Step(NamedTuple):
    objective: float  # of the model that went in
    update: Model
    sizes: Array  # the expected number of rows in each state


def _step(problem: Problem, model: Model, table: Array) -> _Step:
    checkpoint()
    log_likelihood, moves, first = model.smooth(problem.design, table)
    gram = weighted_gram(problem.design.columns, table)
    update = problem.maximise(model, gram, moves, first)
    return _Step(log_likelihood - problem.penalty(model), update, gram[:, 0, 0])


def _flatten(model: Model) -> Array:
    # Square roots keep extrapolated probabilities positive, and zeros at zero.
    roots = np.sqrt(model.transition).ravel(), np.sqrt(model.initial)
    return np.concatenate((model.weights.ravel(), model.cholesky.ravel(), *roots))


def _unflatten(problem: Problem, flat: Array, like: Model) -> Model:
    n_states, n_channels, middle = like.n_states, like.n_channels, like.weights.size
    end = middle + like.cholesky.size
    cholesky = flat[middle:end].reshape(n_states, -1)
    diagonal = cholesky[:, :: n_channels + 1]
    np.maximum(np.abs(diagonal), np.sqrt(problem.floor), out=diagonal)
    proba = flat[end:].reshape(-1, n_states) ** 2
    weights = flat[:middle].reshape(like.weights.shape)
    factors = cholesky.reshape(like.cholesky.shape)
    return problem.assemble(weights, factors, proba[:-1], proba[-1])


def _iterate(problem: Problem, model: Model) -> Iterator[_Step]:
    """Yield the best step so far after each pass over the data.

    Two plain steps show where EM is heading, and a third starts from a leap along
    that curve (SQUAREM, of Varadhan and Roland). A leap that loses is dropped, so
    the objective never falls.
    """
    table, reach = problem.new_table(), 4.0
    while True:
        yield (first := _step(problem, model, table))
        yield (best := _step(problem, first.update, table))
        origin, middle = _flatten(model), _flatten(first.update)
        move = middle - origin
        bend = _flatten(best.update) - middle - move
        length = math.sqrt(move.dot(move) / (bend.dot(bend) + 1e-200))
        length = min(max(length, 1.0), reach)
        flat = origin + 2 * length * move + length**2 * bend
        leap = _step(problem, _unflatten(problem, flat, model), table)
        if leap.objective >= best.objective:
            best, reach = leap, min(max(reach, 2 * length), 1e3)
        else:
            reach = max(length / 2, 1.0)
        yield best
        model = best.update


def run_em(problem: Problem, model: Model, max_iter: int, tol: float) -> Fit:
    """Improve a model until a round gains less than `tol` per row."""
    history: list[float] = []
    for step in islice(_iterate(problem, model), max_iter):
        history.append(step.objective)
        before = history[-1 - _ROUND] if len(history) > _ROUND else -math.inf
        gain = abs(step.objective - before) / problem.design.n_observed
        if gain < tol or not math.isfinite(step.objective):
            break
    spikes = problem.find_spikes(step.update, step.sizes)
    return Fit(step.update, step.objective, len(history), gain, spikes)
