"""Parameters that a fit leaves as its start has them."""

from dataclasses import replace

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.model import HMM

# The fitted attributes of each block, and the arguments that could contradict them.
ATTRIBUTES = {
    "intercept": ("intercept_",),
    "coef": ("coef_",),
    "exog": ("exog_coef_",),
    "variance": ("covariance_", "df_", "dispersion_", "volatility_coef_"),
    "transitions": ("transition_matrix_", "weights_", "transition_coef_"),
}
_ARGUMENTS = {
    "intercept": "switching and fit_intercept",
    "coef": "switching, order and coef_structure",
    "exog": "switching",
    "variance": "switching and covariance_type, and the bounds of the family",
    "transitions": "transition_mask",
}

# Values agree if they differ by under this share of the largest in their array.
_ROUNDING = 1e-7


def agree(given: Array, other: Array) -> bool:
    """Tell whether two arrays of parameters are equal but for rounding."""
    if np.shape(given) != other.shape:
        return False
    tolerance = _ROUNDING * np.abs(given).max(initial=1e-3)
    return bool((np.abs(given - other) <= tolerance).all())


def _describe(model: HMM, constraints: Constraints) -> dict[str, Array]:
    attributes = model.emissions.to_attributes()
    if model.emissions.is_discrete:  # whose covariance follows from the mean
        del attributes["covariance_"]
    matrix = model.transitions.at(np.zeros((1, constraints.n_features)))[0]
    return attributes | {"transition_matrix_": matrix}


def check_frozen(start: HMM, conformed: HMM, constraints: Constraints) -> None:
    """Refuse frozen values that had to change to obey the constraints."""
    if not constraints.frozen:
        return
    given, found = _describe(start, constraints), _describe(conformed, constraints)
    for block in constraints.frozen:
        for name in given.keys() & ATTRIBUTES[block]:
            if not agree(given[name], found[name]):
                raise ValueError(
                    f"frozen holds {block!r}, but the present {name} is not among the "
                    f"models that the arguments allow. Check {_ARGUMENTS[block]}, or "
                    f"leave {block!r} out of frozen."
                )


def restore_frozen(model: HMM, start: HMM, constraints: Constraints) -> HMM:
    """Undo what changes of units did to the frozen parameters."""
    emissions = model.emissions.with_frozen(start.emissions, constraints)
    transitions, given = model.transitions, start.transitions
    if "transitions" in constraints.frozen:
        transitions = replace(transitions, matrix=given.matrix)
        if constraints.start == "mixture":
            transitions = replace(transitions, initial=given.initial)
        if given.logit is not None:
            means = given.logit.means
            transitions = transitions.with_slopes(constraints, given.slopes, means)
    return replace(model, transitions=transitions, emissions=emissions)
