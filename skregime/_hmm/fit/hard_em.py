"""EM with hard labels: Sclove's relaxation, also known as Viterbi training."""

import hashlib

import numpy as np
from scipy.special import gammaln

from skregime._core.design import Design
from skregime._core.input.series import Series
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Durations, Trellis
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.model import HMM
from skregime._kernels.chain.logarithmic import count_moves, greedy

_JEFFREYS_COUNT = 0.5


def _decode(trellis: Trellis, decoder: str) -> Array:
    """Return the most probable path, or each row's best state given the one before."""
    if decoder == "viterbi":
        return Durations().decode(trellis)
    with np.errstate(divide="ignore"):
        logarithms = np.log(trellis.first), np.log(trellis.matrices)
    return greedy(trellis.log_density(), trellis.bounds, *logarithms)


def decode_classes(
    model: HMM, series: Series, design: Design | None, decoder: str
) -> Array:
    """Label a series as the passes of `run_hard_em` do."""
    return _decode(model.unroll(design or model.design(series)), decoder)


def _decode_backwards(model: HMM, design: Design, sizes: Array, decoder: str) -> Array:
    """Label from the last row to the first, by the time-reversed chain."""
    flow = (sizes[:, None] + 1) * model.chain.matrix
    flow += np.diag(~flow.any(axis=0))  # a state that nothing leads to
    matrix = np.ascontiguousarray((flow / flow.sum(axis=0)).T)
    trellis = Trellis(
        model.log_density(design)[:, ::-1].copy,
        design.n_rows - design.bounds[::-1],
        model.chain.initial[None],
        matrix[None],
    )
    return _decode(trellis, decoder)[::-1].copy()


def _joint_log_proba(objective: Objective, model: HMM, labels: Array) -> float:
    """Return the log probability of the rows and their labels.

    The transitions are integrated out under Jeffreys' prior. At their estimates, two
    classes that strictly alternate would cost nothing, and win with a spare mean.
    """
    design = objective.design
    allowed = objective.constraints.allowed
    emissions = np.take_along_axis(model.log_density(design), labels[None], axis=0)
    prior = _JEFFREYS_COUNT * allowed + objective.constraints.pseudo_moves
    posterior = prior + count_moves(labels, design.bounds, model.n_states)
    moves = (gammaln(posterior[allowed]) - gammaln(prior[allowed])).sum()
    totals = (gammaln(posterior.sum(axis=1)) - gammaln(prior.sum(axis=1))).sum()
    return emissions.sum() + moves - totals


def run_hard_em(
    objective: Objective,
    model: HMM,
    max_iter: int,
    tol: float,
    *,
    decoder: str,
    backcast: bool,
) -> Run:
    """Label and re-estimate in turn, until a labelling comes round again.

    That is a fixed point, or a cycle that greedy or backward passes have entered.
    `tol` has no part in it, and is there to match `run_em`.
    """
    design = objective.design
    n_states = model.n_states
    seen: list[bytes] = []
    sizes: Array = np.zeros(n_states)
    for n_iter in range(1, max_iter + 1):
        checkpoint()
        if backcast and n_iter % 2 == 0:
            labels = _decode_backwards(model, design, sizes, decoder)
        else:
            labels = _decode(model.unroll(design), decoder)
        model = objective.from_labels(labels, smoothing=0.0)
        sizes = np.bincount(labels, design.columns[0], n_states)
        digest = hashlib.sha1(labels.data, usedforsecurity=False).digest()
        if settled := digest in seen:
            break
        seen.append(digest)
    value = _joint_log_proba(objective, model, _decode(model.unroll(design), decoder))
    gain = -np.inf if settled else np.inf
    collapsed = objective.find_collapsed(model, sizes)
    return Run(model, value, n_iter, gain, collapsed, is_empty=not sizes.all())
