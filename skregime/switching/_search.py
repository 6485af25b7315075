"""From an estimator's arguments to a search over starts, families and orders."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from skregime._core.checks import COUNT, NATURAL
from skregime._core.input.series import Columns
from skregime._core.parallel import JOBS_CONSTRAINT, SEED_CONSTRAINT
from skregime._core.sklearn import StrOptions
from skregime._core.typing import Array
from skregime._hmm.chain import CHAINS
from skregime._hmm.constraints import Constraints, make_constraints
from skregime._hmm.emissions import check_emissions, choose_structure, make_emissions
from skregime._hmm.emissions.protocols import Linear
from skregime._hmm.fit.result import FittedModel
from skregime.switching._families import FAMILIES, read_family

FEATURES_CONSTRAINT = ["array-like", str, Integral, None]
TERMS_CONSTRAINTS: dict[str, list] = {
    "trend": ["boolean", StrOptions({"auto"})],
    "seasonal": [Real, "array-like", StrOptions({"auto"}), None],
}

# The valid values of the arguments that all estimators with restarts have.
SEARCH_CONSTRAINTS: dict[str, list] = {
    "n_states": [COUNT],
    "order": [NATURAL, StrOptions({"auto"})],
    "family": [StrOptions({*FAMILIES, "auto"}), dict, list, tuple],
    "covariance_type": [StrOptions({"full", "diag"})],
    "coef_structure": [StrOptions({"full", "diagonal"})],
    "missing": [StrOptions({"skip", "marginalize"})],
    "outliers": [StrOptions({"keep", "ignore"})],
    "switching": ["array-like", str, set, frozenset],
    "max_iter": [COUNT],
    "n_init": [COUNT],
    "init": [
        StrOptions({"auto", "windows", "nearest-mean", "random", "three-step"}),
        "array-like",
    ],
    "warm_start": ["boolean"],
    "n_jobs": JOBS_CONSTRAINT,
    "random_state": SEED_CONSTRAINT,
    "verbose": ["verbose"],
}

# `make_constraints` works these fields out, so an argument cannot set them.
_DERIVED_FIELDS = {"roles", "pooled", "allowed", "start", "n_channels", "n_features"}

# An argument describes the model if it is one of these or any other field.
_MODEL_ARGUMENTS = {"n_states", "switching", "fit_intercept", "transition_mask"}
_MODEL_ARGUMENTS |= {field.name for field in fields(Constraints)} - _DERIVED_FIELDS

# What "auto" tries. The order covers two years of quarters, or a week of days.
_AUTO: dict[str, Sequence] = {
    "order": range(9),
    "family": ("gaussian", "student"),
    "n_components": range(1, 5),
}

# In Hamilton's form it stops before a row would depend on more histories of states.
MAX_AUTO_HISTORIES = 64


def list_options(arguments: Mapping[str, Any], columns: Columns) -> list[Constraints]:
    """Return the constraints of each model to try, lowest order first."""
    model = {name: arguments[name] for name in arguments.keys() & _MODEL_ARGUMENTS}
    if "family" in model:
        model |= read_family(arguments, columns)
    choices = {name: [model.pop(name)] for name in _AUTO if name in model}
    for name, [value] in choices.items():
        if isinstance(value, str) and value == "auto":
            choices[name] = list(_AUTO[name])
    options: list[Constraints] = []
    refusals = []
    for values in product(*choices.values()):
        try:
            option = make_constraints(
                columns, **dict(zip(choices, values, strict=True)), **model
            )
            CHAINS[option.chain].check_constraints(option)
            check_emissions(option, columns)
        except ValueError as error:  # as when only the lags switch, at order 0
            refusals.append(error)
            continue
        n_histories = option.n_states ** (option.order + 1) * (option.form == "mean")
        is_lowest = not options or option.order == options[0].order
        if is_lowest or n_histories <= MAX_AUTO_HISTORIES:
            options.append(option)
    if not options:
        raise refusals[0]
    return options


def find_implied_mask(start: FittedModel, was_implied: bool) -> Array | None:
    """Return the mask that keeps the zeros of a matrix that the user gave.

    Zeros that came from an earlier `transition_mask` are not kept.
    """
    allowed = start.model.chain.possible_moves
    before = start.constraints.allowed
    # A chain that never repeats a state has an empty diagonal without any mask.
    is_moot = np.eye(len(before), dtype=bool) & (
        start.constraints.durations != "geometric"
    )
    is_given = (before | is_moot).all() or was_implied
    return allowed if is_given and not (allowed | is_moot).all() else None


def adapt_start(
    start: FittedModel, constraints: Constraints, columns: Columns, was_fitted: bool
) -> FittedModel:
    """Return a warm start in the form that a fit needs, or refuse it.

    Parameters that the user gave are Gaussian, and may start any family or volatility.
    What those add, such as the degrees of freedom, gets its usual start.
    """
    last = start.constraints
    is_same_kind = last.family == constraints.family
    is_same_kind &= last.blocks == constraints.blocks
    is_same_kind &= last.zero_inflated == constraints.zero_inflated
    is_same_kind &= last.n_components == constraints.n_components
    is_same_kind &= choose_structure(last) is choose_structure(constraints)
    is_usable = last.roles.shape == constraints.roles.shape and all(
        getattr(last, name) == getattr(constraints, name)
        for name in ("n_channels", "order", "form", "n_features")
    )
    if was_fitted or last.blocks or constraints.blocks:
        is_usable &= is_same_kind and start.columns.channels == columns.channels
    if not is_usable:
        raise ValueError(
            "warm_start=True needs the states, order, form, family, volatility, "
            "components and columns of the last fit. To change them, set "
            "warm_start=False."
        )
    if is_same_kind:
        return start
    check_emissions(constraints, start.columns)
    blank = make_emissions(constraints)
    weights, cholesky = start.model.emissions.as_regression()
    attributes = blank.from_regression(weights, cholesky).to_attributes()
    if isinstance(blank, Linear):  # the covariance is given, and not the scale matrix
        attributes["covariance_"] = start.model.emissions.covariance
    model = replace(start.model, emissions=blank.from_attributes(weights, attributes))
    return replace(start, model=model, constraints=constraints)
