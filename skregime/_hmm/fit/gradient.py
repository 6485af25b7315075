"""The gradient of the penalised log-likelihood, by Fisher's identity.

It is the expected gradient of the likelihood with the states known, so one pass of the
smoother gives it exactly.
"""

from typing import NamedTuple

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._hmm.chain.base import Counts
from skregime._hmm.fit.objective import Objective
from skregime._hmm.model import HMM


class Evaluation(NamedTuple):
    """The objective at a model, its gradient, and the expected counts behind it."""

    value: float
    gradient: list[Array]  # by the emissions' blocks, and then by the chain's
    counts: Counts


def evaluate(objective: Objective, model: HMM) -> Evaluation:
    """Return the objective and its gradient at a model."""
    checkpoint()
    design = objective.design
    table = np.empty((model.n_hidden, design.n_rows))
    value, posterior, statistics = objective.e_step(model, table)
    first = table[:, design.bounds[:-1]].T
    counts = Counts(
        posterior.moves, first, model.by_state(statistics.sizes), posterior.count_by_age
    )
    gradient = model.emissions.gradient(objective, statistics)
    gradient += model.chain.gradient(objective.constraints, design, counts)
    return Evaluation(value, gradient, counts)
