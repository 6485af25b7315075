"""Information criteria."""

import numpy as np

from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.parametrization import pack
from skregime._hmm.model import HMM


def count_parameters(model: HMM, constraints: Constraints) -> int:
    """Return the number of free parameters."""
    any_floor = np.ones(constraints.n_channels)
    return sum(block.size for block in pack(model, constraints, any_floor))


def information_criteria(
    log_likelihood: float, n_parameters: int, n_rows: int
) -> dict[str, float]:
    """Return Akaike's criterion and Schwarz's; lower is better."""
    return {
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "bic": float(np.log(n_rows)) * n_parameters - 2 * log_likelihood,
    }
