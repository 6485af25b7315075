"""Expectation-maximisation, accelerated by SQUAREM (Varadhan and Roland, 2008)."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._hmm.emissions.protocols import HasMStep
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.model import HMM
from skregime._kernels import em
from skregime._kernels.extrapolation import (
    FIRST_MAX_LENGTH,
    ROUND,
    adapt_bound,
    extrapolate,
)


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


def _extrapolate(
    objective: Objective, models: tuple[HMM, HMM, HMM], max_length: float
) -> tuple[HMM, float]:
    """Return a model further along the curve through three, and the step's length."""
    parts: list[Array] = []
    for model in models:
        arrays = model.emissions.arrays
        chain = model.chain
        parts += [*arrays.values(), chain.matrix, chain.initial]
    points = np.concatenate(parts, axis=None).reshape(3, -1)
    split = points.shape[1] - chain.matrix.size - chain.initial.size
    length = extrapolate(points, split, max_length)
    start = 0
    for name, array in arrays.items():
        arrays[name] = points[0, start : start + array.size].reshape(array.shape)
        start += array.size
    proba = points[0, split:].reshape(-1, len(chain.initial))
    chain = chain.from_counts(objective.constraints, proba[:-1], proba[-1])
    assert isinstance(model.emissions, HasMStep)
    return HMM(chain, model.emissions.with_arrays(arrays).clip(objective)), length


def _iterate(objective: Objective, model: HMM) -> Iterator[_Step]:
    """Yield the best step so far after each pass over the data.

    Two plain steps show where EM is heading, and a third starts from a point further
    along that curve. If that loses, it is dropped, so the objective never falls.
    """
    table = np.empty((model.n_hidden, objective.design.n_rows))
    max_length = FIRST_MAX_LENGTH
    while True:
        yield (first := _step(objective, model, table))
        yield (best := _step(objective, first.update, table))
        models = model, first.update, best.update
        further, length = _extrapolate(objective, models, max_length)
        extrapolated = _step(objective, further, table)
        has_gained = extrapolated.value >= best.value
        max_length = adapt_bound(max_length, length, has_gained)
        best = extrapolated if has_gained else best
        yield best
        model = best.update


def _run_compiled(
    objective: Objective, model: HMM, max_iter: int, tol: float
) -> Run | None:
    """Do the same iterations without Python, if the model is simple enough."""
    if (problem := objective.compiled_problem) is None:
        return None
    n_rows = objective.design.n_observed
    emissions, chain = model.emissions, model.chain
    assert isinstance(emissions, Regression)
    [inverse_df] = emissions.noise.arrays.values() or [np.empty(0)]
    start = (
        emissions.weights,
        emissions.cholesky,
        inverse_df,
        chain.matrix,
        chain.initial,
    )
    if (end := em.run(problem, start, max_iter, tol * n_rows, checkpoint)) is None:
        return None
    noise = emissions.noise.apply(lambda _: end.inverse_df)
    model = HMM(
        chain.replace(matrix=end.chain[:-1], initial=end.chain[-1]),
        emissions.replace(weights=end.weights, cholesky=end.cholesky, noise=noise),
    )
    collapsed = objective.find_collapsed(model, end.sizes)
    return Run(model, end.value, end.n_iter, end.gain / n_rows, collapsed)


def run_em(objective: Objective, model: HMM, max_iter: int, tol: float) -> Run:
    """Improve a model until a round gains less than `tol` per row."""
    if (run := _run_compiled(objective, model, max_iter, tol)) is not None:
        return run
    trace: list[float] = []
    for step in islice(_iterate(objective, model), max_iter):
        trace.append(step.value)
        before = trace[-1 - ROUND] if len(trace) > ROUND else -math.inf
        gain = abs(step.value - before) / objective.design.n_observed
        if gain < tol or not math.isfinite(step.value):
            break
    collapsed = objective.find_collapsed(step.update, step.sizes)
    return Run(step.update, step.value, len(trace), gain, collapsed)
