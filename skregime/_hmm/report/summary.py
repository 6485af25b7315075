"""The table of a model's parameters."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, all_communicate
from skregime._hmm.model import HMM
from skregime._hmm.parameters import Entry, name_columns, per_state
from skregime._hmm.transitions import Transitions, against_reference, reference_moves
from skregime._kernels.chain.transitions import stationary

# By name, each entry's standard error, its note and, from format 2, its estimate. Or
# else the reason why none has an error.
Errors = dict[str, tuple] | str

# Squaring a matrix this often runs its chain for longer than any series lasts.
_SQUARINGS = 60


def _long_run_shares(transitions: Transitions) -> Array:
    matrix = transitions.average_matrix
    if all_communicate(matrix > 0):
        return stationary(matrix)
    # The limit depends on the start; half steps keep a cycle from oscillating.
    limit = (matrix + np.eye(len(matrix))) / 2
    for _ in range(_SQUARINGS):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return transitions.initial @ limit


def _list_transitions(
    transitions: Transitions, constraints: Constraints, columns: Columns
) -> Iterator[Entry]:
    allowed, matrix = constraints.allowed, transitions.matrix
    if constraints.start == "mixture":
        yield from per_state("weight", transitions.initial, "probability")
    else:
        for i, j in np.argwhere(allowed):
            yield Entry(f"p[{i}->{j}]", matrix[i, j], "probability")
    if names := name_columns(columns, columns.transition):
        slopes = against_reference(transitions.slopes, allowed)
        for (r, name), (i, j) in product(enumerate(names), np.argwhere(allowed)):
            if j != reference_moves(allowed)[i]:
                yield Entry(f"{name}[{i}->{j}]", slopes[i, j, r])
    if constraints.start == "estimated":
        yield from per_state("initial", transitions.initial, "probability")
    yield from per_state("duration", transitions.durations, "duration")
    yield from per_state("share", _long_run_shares(transitions), "probability")


def list_entries(model: HMM, constraints: Constraints, columns: Columns) -> list[Entry]:
    """Return the parameters, then each state's expected duration and long-run share."""
    entries = list(model.emissions.summarise(constraints, columns))
    if model.n_states > 1:
        entries += [
            own._replace(
                block="initial" if own.name.startswith("initial[") else "transitions"
            )
            for own in _list_transitions(model.transitions, constraints, columns)
        ]
    return entries


def _interval(entry: Entry, error: float) -> Array:
    """Return a 95% interval, made on the scale where the parameter is unbounded."""
    value, reach = entry.value, ndtri([0.025, 0.975]) * error
    if entry.kind not in ("positive", "probability", "duration") or np.isnan(error):
        return value + reach
    if entry.kind == "probability":
        return expit(logit(value) + reach / (value * (1 - value)))
    least = 1.0 if entry.kind == "duration" else 0.0
    return least + (value - least) * np.exp((reach / (value - least)).clip(max=700))


def _is_edited(entry: Entry, errors: dict[str, tuple]) -> bool:
    if entry.name not in errors:
        return True
    return not np.allclose(errors[entry.name][2:], entry.value, rtol=1e-9, atol=0)


def tabulate(
    model: HMM, constraints: Constraints, columns: Columns, errors: Errors | None = None
) -> pd.DataFrame:
    """Return one row per entry, with its standard error if `errors` are given."""
    entries = list_entries(model, constraints, columns)
    index = pd.Index([entry.name for entry in entries], name="parameter")
    table = pd.DataFrame({"estimate": [entry.value for entry in entries]}, index)
    if errors is None:
        return table
    if isinstance(errors, dict) and any(_is_edited(entry, errors) for entry in entries):
        errors = "given, not estimated"
    table["std_error"], notes = zip(
        *(
            (np.nan, errors) if isinstance(errors, str) else errors[name][:2]
            for name in index
        ),
        strict=True,
    )
    is_frozen = np.array([entry.block in constraints.frozen for entry in entries], bool)
    table.loc[is_frozen, "std_error"] = np.nan
    table[["lower", "upper"]] = list(map(_interval, entries, table["std_error"]))
    return table.assign(note=np.where(is_frozen, "frozen", notes).tolist())
