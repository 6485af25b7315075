"""The table of a model's parameters."""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from skregime._core.input import Columns
from skregime._core.typing import Array
from skregime._kernels.regression import ABSENT, SHARED
from skregime._kernels.transitions import stationary
from skregime.switching._extended import (
    ExtendedModel,
    against_reference,
    reference_moves,
)
from skregime.switching._model import Model, all_communicate
from skregime.switching._specification import Specification

# Each entry's standard error and note by name, or else the reason why none has one.
Errors = dict[str, tuple[float, str]] | str

_OWN_NAMES = re.compile(
    r"intercept|mean|variance|p|weight|initial|duration|share|(ar\d+|covariance)(\..*)?"
)


class Entry(NamedTuple):
    """One row of the table."""

    name: str
    value: float
    kind: str = "real"  # or "level", "lag", "variance", "probability", "duration"


def _name_columns(columns: Columns, positions: list[int]) -> list[str]:
    """Return the names of columns, marking any that the table uses for its own rows."""
    names = columns.named(positions)
    return [f"X.{name}" if _OWN_NAMES.fullmatch(name) else name for name in names]


def _emission_entries(
    model: Model, spec: Specification, columns: Columns
) -> Iterator[Entry]:
    channels, states = columns.channel_names, range(model.n_states)
    prefixes = [f"{name}: " if channels[1:] else "" for name in channels]
    lags = [
        f"ar{lag}.{name}" if channels[1:] else f"ar{lag}"
        for lag, name in product(range(1, model.order + 1), channels)
    ]
    regressors = [spec.form, *lags, *_name_columns(columns, columns.exog)]
    for (i, prefix), (a, name), k in product(
        enumerate(prefixes), enumerate(regressors), states
    ):
        role = spec.roles[k, a]
        if role != ABSENT and (role != SHARED or k == 0):
            suffix = "" if role == SHARED else f"[{k}]"
            kind = "level" if a == 0 else "lag" if a <= len(lags) else "real"
            yield Entry(prefix + name + suffix, model.weights[k, i, a], kind)
    if model.family != "gaussian":
        return
    covariance = model.covariance
    for i, j in np.transpose(np.tril_indices(len(channels))).tolist():
        name, kind = (
            ("variance",) * 2 if i == j else (f"covariance.{channels[j]}", "real")
        )
        for k in states[: 1 if spec.pooled else None]:
            suffix = "" if spec.pooled else f"[{k}]"
            yield Entry(prefixes[i] + name + suffix, covariance[k, i, j], kind)


def _per_state(name: str, values: Array, kind: str = "probability") -> list[Entry]:
    return [Entry(f"{name}[{k}]", value, kind) for k, value in enumerate(values)]


def _chain_entries(
    model: Model, spec: Specification, columns: Columns
) -> Iterator[Entry]:
    moves, transition = np.argwhere(spec.allowed), model.transition
    if spec.start == "mixture":
        yield from _per_state("weight", model.initial)
    else:
        yield from (
            Entry(f"p[{i}->{j}]", transition[i, j], "probability") for i, j in moves
        )
    if isinstance(model, ExtendedModel):
        slopes, reference = (
            against_reference(model.slopes, spec.allowed),
            reference_moves(spec.allowed),
        )
        for (r, name), (i, j) in product(
            enumerate(_name_columns(columns, columns.transition)), moves
        ):
            if j != reference[i]:
                yield Entry(f"{name}[{i}->{j}]", slopes[i, j, r])
    if spec.start == "estimated":
        yield from _per_state("initial", model.initial)
    with np.errstate(divide="ignore"):
        leaving = (transition * (1 - np.eye(len(transition)))).sum(axis=1)
        yield from _per_state("duration", 1 / leaving, "duration")
    if all_communicate(transition > 0):
        yield from _per_state("share", stationary(transition))
    else:  # the limit depends on the start; half steps keep a cycle from oscillating
        limit = (transition + np.eye(len(transition))) / 2
        for _ in range(60):
            limit = limit @ limit / (limit @ limit).sum(axis=1, keepdims=True)
        yield from _per_state("share", model.initial @ limit)


def list_entries(model: Model, spec: Specification, columns: Columns) -> list[Entry]:
    """Return the parameters, then each state's expected duration and long-run share."""
    entries = list(_emission_entries(model, spec, columns))
    return entries + list(
        _chain_entries(model, spec, columns) if model.n_states > 1 else []
    )


def _interval(entry: Entry, error: float) -> Array:
    """Return a 95% interval, made on the scale where the parameter is unbounded."""
    value, reach = entry.value, ndtri([0.025, 0.975]) * error
    if entry.kind in ("real", "level", "lag") or np.isnan(error):
        return value + reach
    if entry.kind == "probability":
        return expit(logit(value) + reach / (value * (1 - value)))
    least = 1.0 if entry.kind == "duration" else 0.0
    return least + (value - least) * np.exp((reach / (value - least)).clip(max=700))


def tabulate(
    model: Model, spec: Specification, columns: Columns, errors: Errors | None = None
) -> pd.DataFrame:
    """Return one row per entry, with its standard error if `errors` are given."""
    entries = list_entries(model, spec, columns)
    index = pd.Index([entry.name for entry in entries], name="parameter")
    table = pd.DataFrame({"estimate": [entry.value for entry in entries]}, index)
    if errors is None:
        return table
    table["std_error"], notes = zip(
        *(
            (np.nan, errors) if isinstance(errors, str) else errors[name]
            for name in index
        ),
        strict=True,
    )
    table[["lower", "upper"]] = list(map(_interval, entries, table["std_error"]))
    return table.assign(note=notes)
