"""Parameters that a fit leaves as its start has them."""

from dataclasses import replace

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.model import HMM
from skregime._kernels.emissions.regression import ABSENT

# The emissions' other attributes describe the noise, and count as "variance".
_PARTS_OF_WEIGHTS = {
    "intercept_": "intercept",
    "coef_": "coef",
    "exog_coef_": "exog",
    "trend_coef_": "exog",
}

# The arguments that could contradict the frozen values of each part.
_ARGUMENTS = {
    "intercept": "switching and fit_intercept",
    "coef": "switching, order and coef_structure",
    "exog": "switching",
    "variance": "switching and covariance_type, and the bounds of the family",
    "transitions": "transition_mask",
}

# Values agree if they differ by under this share of the largest in their array.
_ROUNDING = 1e-7


def agree(before: Array, after: Array | list[Array]) -> bool:
    """Tell whether two arrays of parameters are equal but for rounding."""
    if isinstance(after, list):  # of an array for each column of labels
        return all(map(agree, before, after))
    if np.shape(before) != after.shape:
        return False
    tolerance = _ROUNDING * np.abs(before).max(initial=1e-3)
    return bool((np.abs(before - after) <= tolerance).all())


def list_frozen_attributes(model: HMM, constraints: Constraints) -> dict[str, str]:
    """Return the name of each fitted attribute that is frozen, with its part."""
    if not constraints.frozen:
        return {}
    parts = (
        dict.fromkeys(model.emissions.to_attributes(), "variance") | _PARTS_OF_WEIGHTS
    )
    parts |= dict.fromkeys(model.chain.to_attributes(constraints), "transitions")
    if model.emissions.noise.is_discrete:  # its covariance follows from its mean
        del parts["covariance_"]
    return {
        name: part
        for part in constraints.frozen
        for name in parts
        if parts[name] == part and not name.startswith("_")
    }


def check_frozen(start: HMM, conformed: HMM, constraints: Constraints) -> None:
    """Refuse frozen values that had to change to obey the constraints."""

    def describe(model: HMM) -> dict[str, Array]:
        matrix = model.chain.matrices(np.zeros((1, constraints.n_features)))[0]
        return model.emissions.to_attributes() | {"transition_matrix_": matrix}

    for name, part in list_frozen_attributes(start, constraints).items():
        before = describe(start)
        if name in before and not agree(before[name], describe(conformed)[name]):
            raise ValueError(
                f"frozen holds {part!r}, but the present {name} is not among the "
                f"models that the arguments allow. Check {_ARGUMENTS[part]}, or "
                f"leave {part!r} out of frozen."
            )


def find_frozen_weights(emissions: Emissions, constraints: Constraints) -> Array:
    """Mark the weights that are frozen."""
    roles = constraints.roles * constraints.frozen_regressors
    return replace(constraints, roles=roles).find_roles(emissions.weights) != ABSENT


def keep_frozen(
    emissions: Emissions, start: Emissions, constraints: Constraints
) -> Emissions:
    """Return the emissions with the frozen parameters of `start`."""
    is_frozen = find_frozen_weights(emissions, constraints)
    weights = np.where(is_frozen, start.weights, emissions.weights)
    source = start if "variance" in constraints.frozen else emissions
    return source.replace(weights=weights)


def restore_frozen(model: HMM, start: HMM, constraints: Constraints) -> HMM:
    """Undo what changes of units did to the frozen parameters."""
    chain = model.chain
    if "transitions" in constraints.frozen:
        chain = chain.with_frozen(start.chain)
    emissions = keep_frozen(model.emissions, start.emissions, constraints)
    return HMM(chain, emissions, model.gaps)
