"""Information criteria."""

import numpy as np


def information_criteria(
    log_likelihood: float, n_parameters: int, n_rows: int
) -> dict[str, float]:
    """Return Akaike's criterion and Schwarz's; lower is better."""
    return {
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "bic": float(np.log(n_rows)) * n_parameters - 2 * log_likelihood,
    }
