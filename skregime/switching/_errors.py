"""Standard errors from the observed information."""

import numpy as np

from skregime._core.input import Series
from skregime._core.typing import Array
from skregime._kernels.transitions import LEAST_PROBABILITY
from skregime.switching._coordinates import Coordinates
from skregime.switching._model import Model
from skregime.switching._posing import pose
from skregime.switching._problem import Problem
from skregime.switching._score import score
from skregime.switching._specification import Specification
from skregime.switching._summary import Entry, Errors, list_entries
from skregime.switching._units import to_standard_units, to_user_units

_STEP = 1e-4

# A move or a start that is expected less often than this lies on the boundary.
_LEAST_COUNT = 0.01

# Information is taken as none below this share of the diagonal, or where it would put a
# coordinate's deviation above _WIDEST, as when a feature separates the moves perfectly.
_FLAT = 1e-9
_WIDEST = 10.0


def _on_boundary(problem: Problem, model: Model, coordinates: Coordinates) -> Array:
    """Mark the coordinates that cannot move both ways."""
    found = score(problem, model)
    raw = np.zeros(len(coordinates.owner), dtype=bool)
    _, factors, logits, initial = coordinates.split(raw)
    factors |= problem.at_floor(model)[:, :, None]
    logits |= (found.moves < _LEAST_COUNT)[:, :, None]
    if problem.spec.n_features:  # odds that rest on their floor bend the row's slopes
        floored = problem.spec.allowed & (model.transition < 100 * LEAST_PROBABILITY)
        logits[floored.any(axis=1)] = True
    initial |= found.first < _LEAST_COUNT
    return np.bincount(coordinates.owner + 1, raw)[1:] > 0


def _is_bounded(entry: Entry, response: float, n_rows: int) -> bool:
    """Tell whether an entry is on a boundary, or no free coordinate moves it."""
    rare = _LEAST_COUNT / n_rows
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


def standard_errors(model: Model, spec: Specification, series: Series) -> Errors:
    """Return a standard error and a note for each entry of the summary.

    The information is the difference quotient of the exact gradient. Parameters on a
    boundary are held fixed, and the delta method leads back to the user's units.
    """
    problem, scaling = pose(series, spec)
    model = to_standard_units(model, scaling, series.columns)
    coordinates = Coordinates.around(problem, model)
    free = ~_on_boundary(problem, model, coordinates)

    def evaluate(point: Array) -> tuple[Array, Array]:
        moved = coordinates.model(point)
        entries = list_entries(
            to_user_units(moved, scaling, series.columns), spec, series.columns
        )
        values = np.nan_to_num([entry.value for entry in entries], posinf=0.0)
        return coordinates.gradient(moved, score(problem, moved))[free], values

    steps = _STEP * np.eye(coordinates.size)[free]
    pairs = [zip(evaluate(step), evaluate(-step), strict=True) for step in steps]
    quotients = [[(high - low) / (2 * _STEP) for high, low in pair] for pair in pairs]
    entries = list_entries(
        to_user_units(model, scaling, series.columns), spec, series.columns
    )
    if not quotients:
        return "on a boundary"
    hessian, jacobian = (np.array(part) for part in zip(*quotients, strict=True))
    n_chain = sum(int(np.prod(shape)) for shape in coordinates.shapes[2:])
    is_logit = np.isin(np.arange(coordinates.size), coordinates.owner[-n_chain:])[free]
    deviations, unknown = _invert(-(hessian + hessian.T) / 2, is_logit)

    errors = np.linalg.norm(jacobian.T @ deviations, axis=1)
    response, notes = np.linalg.norm(jacobian, axis=0), np.full(len(errors), "", object)
    notes[np.linalg.norm(jacobian.T @ unknown, axis=1) > 0.01 * response] = (
        "not identified"
    )
    if spec.form == "mean":
        # Near a unit root the means run off, which the lags' errors would ignore.
        kinds = np.array([entry.kind for entry in entries])
        if (notes[kinds == "level"] != "").any():
            notes[kinds == "lag"] = "not identified"
    bounded = [
        _is_bounded(entry, size, len(series.table))
        for entry, size in zip(entries, response, strict=True)
    ]
    notes[bounded] = "on a boundary"
    return {
        entry.name: (np.nan if note else float(error), note)
        for entry, error, note in zip(entries, errors, notes, strict=True)
    }
