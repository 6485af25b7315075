"""Sclove's relaxation: EM with hard labels."""

import hashlib
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from skregime._core.design import Design
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.chain import count_moves
from skregime.switching._em import Fit
from skregime.switching._model import Model
from skregime.switching._problem import Problem


def _decode_backwards(
    model: Model, design: Design, sizes: Array, decoder: str
) -> Array:
    """Label from the last row to the first, by the chain run in reverse."""
    flow = (sizes[:, None] + 1) * model.transition
    flow += np.diag(~flow.any(axis=0))  # a state that nothing leads to
    reverse = replace(
        model, transition=np.ascontiguousarray((flow / flow.sum(axis=0)).T)
    )
    bounds = design.n_rows - design.bounds[::-1]
    mirrored = replace(design, columns=design.columns[:, ::-1].copy(), bounds=bounds)
    return reverse.decode(mirrored, decoder)[::-1].copy()


def _merit(problem: Problem, model: Model, labels: Array) -> float:
    """Return the log probability of the rows and their labels.

    The transitions are integrated out under Jeffreys' prior. At their estimates, two
    classes that strictly alternate would cost nothing, and win with a spare mean.
    """
    design, allowed = problem.design, problem.spec.allowed
    emissions = np.take_along_axis(
        model.log_density(design), labels[None], axis=0
    ).sum()
    prior = 0.5 * allowed + problem.pseudo_moves
    posterior = prior + count_moves(labels, design.bounds, model.n_states)
    moves = (gammaln(posterior[allowed]) - gammaln(prior[allowed])).sum()
    totals = (gammaln(posterior.sum(axis=1)) - gammaln(prior.sum(axis=1))).sum()
    return emissions + moves - totals


def relax(
    problem: Problem,
    model: Model,
    max_iter: int,
    tol: float,
    *,
    decoder: str,
    backcast: bool,
) -> Fit:
    """Label and re-estimate in turn, until a labelling comes round again.

    That is a fixed point, or a cycle that greedy or backward passes have entered.
    `tol` has no part in it, and is there to match `run_em`.
    """
    design, n_states = problem.design, model.n_states
    seen: list[bytes] = []
    sizes: Array = np.zeros(n_states)
    for n_iter in range(1, max_iter + 1):
        checkpoint()
        backwards = backcast and n_iter % 2 == 0
        if backwards:
            labels = _decode_backwards(model, design, sizes, decoder)
        else:
            labels = model.decode(design, decoder)
        model = problem.from_labels(labels, smoothing=0.0)
        sizes = np.bincount(labels, design.columns[0], n_states)
        digest = hashlib.sha1(labels.data, usedforsecurity=False).digest()
        if settled := digest in seen:
            break
        seen.append(digest)
    labels = model.decode(design, decoder)
    objective = _merit(problem, model, labels)
    gain = -np.inf if settled else np.inf
    return Fit(model, objective, n_iter, gain, problem.find_spikes(model, sizes))
