"""The table of a model's parameters."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.chain.base import Chain
from skregime._hmm.constraints import Constraints, all_communicate
from skregime._hmm.model import HMM
from skregime._hmm.parameters import Entry, per_state
from skregime._kernels.chain.transitions import stationary

# By name, each entry's standard error, its note and, if known, the estimate that they
# belong to. Or else the reason why no entry has an error.
Errors = dict[str, tuple] | str

# Squaring a matrix this often runs its chain for longer than any series lasts.
_SQUARINGS = 60


def _long_run_shares(chain: Chain) -> Array:
    matrix = chain.average_matrix
    if all_communicate(matrix > 0):
        return stationary(matrix)
    # The limit depends on the start; half steps keep a cycle from oscillating.
    limit = (matrix + np.eye(len(matrix))) / 2
    for _ in range(_SQUARINGS):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return chain.initial @ limit


def list_entries(model: HMM, constraints: Constraints, columns: Columns) -> list[Entry]:
    """Return the parameters, then each state's expected duration and long-run share."""
    entries = list(model.emissions.summarise(constraints, columns))
    if model.n_states > 1:
        chain = model.chain
        shares = _long_run_shares(chain)
        entries += chain.summarise(constraints, columns)
        entries += chain.summarise_stays()
        entries += per_state("share", shares, "probability", part="transitions")
    return entries


def _interval(entry: Entry, error: float) -> Array:
    """Return a 95% interval, made on the scale where the parameter is unbounded."""
    value = entry.value
    reach = ndtri([0.025, 0.975]) * error
    if entry.kind not in ("positive", "probability", "duration") or np.isnan(error):
        return value + reach
    if entry.kind == "probability":
        return expit(logit(value) + reach / (value * (1 - value)))
    low = 1.0 if entry.kind == "duration" else 0.0
    return low + (value - low) * np.exp((reach / (value - low)).clip(max=700))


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
    rows = [
        (np.nan, errors) if isinstance(errors, str) else errors[n][:2] for n in index
    ]
    table["std_error"], notes = zip(*rows, strict=True)
    is_frozen = np.array([entry.part in constraints.frozen for entry in entries], bool)
    table.loc[is_frozen, "std_error"] = np.nan
    table[["lower", "upper"]] = list(map(_interval, entries, table["std_error"]))
    return table.assign(note=np.where(is_frozen, "frozen", notes).tolist())
