"""Expectation-maximisation, accelerated by SQUAREM (Varadhan and Roland, 2008)."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.model import HMM
from skregime._hmm.transitions import Transitions

# Iterations per round of extrapolation. Convergence is judged over a whole round.
_ROUND = 3

# The bound on the extrapolation's step length starts here, doubles with each success
# and halves with each failure. A length of one is plain EM.
_FIRST_MAX_LENGTH, _LAST_MAX_LENGTH = 4.0, 1e3


class _Step(NamedTuple):
    value: float  # of the model that went in
    update: HMM
    sizes: Array  # the expected number of rows in each state


def _step(objective: Objective, model: HMM, table: Array) -> _Step:
    checkpoint()
    value, posterior, statistics = objective.e_step(model, table)
    return _Step(
        value, objective.m_step(model, posterior, statistics), statistics.sizes
    )


def _flatten(*models: HMM) -> Array:
    """Return a row of parameters for each model."""
    parts = []
    for model in models:
        # Square roots keep extrapolated probabilities positive, and zeros at zero.
        chain = np.sqrt(model.transitions.matrix), np.sqrt(model.transitions.initial)
        parts += [*model.emissions.arrays.values(), *chain]
    return np.concatenate([part.ravel() for part in parts]).reshape(len(models), -1)


def _unflatten(objective: Objective, flat: Array, like: HMM) -> HMM:
    arrays: dict[str, Any] = {}
    for name, array in like.emissions.arrays.items():
        arrays[name], flat = flat[: array.size].reshape(array.shape), flat[array.size :]
    proba = flat.reshape(-1, like.n_states) ** 2
    transitions = Transitions.from_counts(objective.constraints, proba[:-1], proba[-1])
    return HMM(transitions, like.emissions.replace(**arrays).clip(objective))


def _iterate(objective: Objective, model: HMM) -> Iterator[_Step]:
    """Yield the best step so far after each pass over the data.

    Two plain steps show where EM is heading, and a third starts from a point further
    along that curve. If that loses, it is dropped, so the objective never falls.
    """
    table = np.empty((model.n_hidden, objective.design.n_rows))
    max_length = _FIRST_MAX_LENGTH
    while True:
        yield (first := _step(objective, model, table))
        yield (best := _step(objective, first.update, table))
        origin, middle, end = _flatten(model, first.update, best.update)
        move = middle - origin
        bend = end - middle - move
        length = math.sqrt(move.dot(move) / (bend.dot(bend) + 1e-200))
        length = min(max(length, 1.0), max_length)
        flat = origin + 2 * length * move + length**2 * bend
        extrapolated = _step(objective, _unflatten(objective, flat, model), table)
        if extrapolated.value >= best.value:
            best = extrapolated
            max_length = min(max(max_length, 2 * length), _LAST_MAX_LENGTH)
        else:
            max_length = max(length / 2, 1.0)
        yield best
        model = best.update


def run_em(objective: Objective, model: HMM, max_iter: int, tol: float) -> Run:
    """Improve a model until a round gains less than `tol` per row."""
    trace: list[float] = []
    for step in islice(_iterate(objective, model), max_iter):
        trace.append(step.value)
        before = trace[-1 - _ROUND] if len(trace) > _ROUND else -math.inf
        gain = abs(step.value - before) / objective.design.n_observed
        if gain < tol or not math.isfinite(step.value):
            break
    collapsed = objective.find_collapsed(step.update, step.sizes)
    return Run(step.update, step.value, len(trace), gain, collapsed)
