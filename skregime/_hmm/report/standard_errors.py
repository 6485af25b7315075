"""Standard errors from the observed information."""

import numpy as np

from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.chain.base import MIN_EXPECTED_COUNT
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.gradient import evaluate
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.parametrization import Parametrization
from skregime._hmm.model import HMM
from skregime._hmm.parameters import Entry
from skregime._hmm.report.summary import Errors, list_entries

_STEP = 1e-4

# Information is taken as none below this share of the diagonal, or where it would put a
# coordinate's deviation above _WIDEST, as when a feature separates the transitions.
_FLAT = 1e-9
_WIDEST = 10.0

# An entry is not identified if flat directions make up this share of what moves it.
_FLAT_SHARE = 0.01


def _is_bounded(entry: Entry, response: float, n_rows: int) -> bool:
    """Tell whether an entry is on a boundary, or no free coordinate moves it."""
    rare = MIN_EXPECTED_COUNT / n_rows
    if entry.kind == "probability":
        return not rare < entry.value < 1 - rare or response < rare
    if entry.kind == "duration":
        return not 1 + rare < entry.value < 1 / rare or response < rare
    return response == 0


def _invert(information: Array, is_logit: Array) -> tuple[Array, Array]:
    """Return a factor of the covariance, and the directions with no information."""
    diagonal = information.diagonal()
    known = diagonal > np.where(is_logit, _WIDEST**-2, 0.0)
    scale = np.eye(len(known))[:, known] / np.sqrt(diagonal[known])
    values, vectors = np.linalg.eigh(scale.T @ information @ scale)
    directions = scale @ vectors
    deviations = directions / np.sqrt(np.maximum(values, _FLAT))
    flat = (values < _FLAT) | (np.abs(deviations[is_logit]) > _WIDEST).any(axis=0)
    unknown = np.hstack([directions[:, flat], np.eye(len(known))[:, ~known]])
    return deviations[:, ~flat], unknown / np.linalg.norm(unknown, axis=0)


def standard_errors(model: HMM, constraints: Constraints, series: Series) -> Errors:
    """Return a standard error and a note for each entry of the summary.

    The information is the difference quotient of the exact gradient. Parameters on a
    boundary are held fixed, and the delta method leads back to the user's units.
    """
    if not model.emissions.noise.is_smooth:
        return "density not smooth"
    objective, scaling = make_objective(series, constraints)
    columns = series.columns
    entries = list_entries(model, constraints, columns)
    model = model.rescale(scaling.inverse(), columns)
    coordinates = Parametrization(objective, model)
    split = coordinates.n_emission_blocks
    in_emissions = [block.on_boundary for block in coordinates.blocks[:split]]
    in_chain = model.chain.find_boundary(constraints, evaluate(objective, model).counts)
    free = ~coordinates.mark([*in_emissions, *in_chain])
    if not free.any():
        return "on a boundary"

    def gradient_and_entries(point: Array) -> Array:
        moved = coordinates.model(point)
        gradient = coordinates.gradient(evaluate(objective, moved).gradient)
        rows = list_entries(moved.rescale(scaling, columns), constraints, columns)
        values = np.nan_to_num([row.value for row in rows], posinf=0.0)
        return np.concatenate([gradient[free], values])

    steps = _STEP * np.eye(coordinates.size)[free]
    with np.errstate(all="ignore"):
        rises = [
            gradient_and_entries(step) - gradient_and_entries(-step) for step in steps
        ]
    if not np.isfinite(rises).all():  # a step has left the models that exist
        return "on a boundary"
    hessian, jacobian = np.hsplit(np.array(rises) / (2 * _STEP), [len(steps)])
    is_logit = coordinates.mark([False] * split + [True] * len(in_chain))
    deviations, unknown = _invert(-(hessian + hessian.T) / 2, is_logit[free])

    errors = np.linalg.norm(jacobian.T @ deviations, axis=1)
    response = np.linalg.norm(jacobian, axis=0)
    is_flat = np.linalg.norm(jacobian.T @ unknown, axis=1) > _FLAT_SHARE * response
    # Near a unit root the means run off, which the lags' errors would ignore.
    kinds = np.array([entry.kind for entry in entries])
    is_flat |= (kinds == "lag") & is_flat[kinds == "mean"].any()
    by_name: dict[str, tuple] = {}
    for entry, error, size, flat in zip(
        entries, errors, response, is_flat, strict=True
    ):
        note = "not identified" * bool(flat)
        if _is_bounded(entry, size, len(series.table)):
            note = "on a boundary"
        by_name[entry.name] = np.nan if note else float(error), note, float(entry.value)
    return by_name
