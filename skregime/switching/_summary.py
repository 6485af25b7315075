"""The table of a model's parameters."""

from collections.abc import Iterator
from itertools import product

import pandas as pd

from skregime._core.input import Columns
from skregime._kernels.regression import ABSENT, SHARED
from skregime.switching._model import Model
from skregime.switching._specification import Specification


def _rows(
    model: Model, spec: Specification, columns: Columns
) -> Iterator[tuple[str, float]]:
    channels, states = columns.channel_names, range(model.n_states)
    several = len(channels) > 1
    lags = [
        f"ar{lag}.{name}" if several else f"ar{lag}"
        for lag, name in product(range(1, model.order + 1), channels)
    ]
    regressors = ["intercept", *lags, *columns.named(columns.exog)]
    for (i, channel), (a, name), k in product(
        enumerate(channels), enumerate(regressors), states
    ):
        role = spec.roles[k, a]
        if role != ABSENT and (role != SHARED or k == 0):
            label = name if role == SHARED else f"{name}[{k}]"
            yield f"{channel}: {label}" if several else label, model.weights[k, i, a]

    covariance = model.covariance
    noisy = channels if model.family == "gaussian" else []
    for (i, channel), (j, other) in product(enumerate(noisy), repeat=2):
        name = "variance" if i == j else f"covariance.{other}"
        name = f"{channel}: {name}" if several else name
        for k in states[: 1 if spec.pooled else None] if j <= i else []:
            yield name if spec.pooled else f"{name}[{k}]", covariance[k, i, j]

    if spec.start == "mixture":
        yield from ((f"weight[{k}]", model.initial[k]) for k in states)
        return
    for i, j in product(states, repeat=2):
        if spec.allowed[i, j]:
            yield f"p[{i}->{j}]", model.transition[i, j]
    if spec.start == "estimated":
        yield from ((f"initial[{k}]", model.initial[k]) for k in states)


def summarise(model: Model, spec: Specification, columns: Columns) -> pd.DataFrame:
    """Return one row per parameter."""
    names, estimates = zip(*_rows(model, spec, columns), strict=True)
    return pd.DataFrame({"estimate": estimates}, pd.Index(names, name="parameter"))
