"""The table of a fitted LavaCat's parameters."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skregime._core.limits import MAX_ERRORS
from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._coordinates import Coordinates
from skregime.categorical._effects import Effects, Features
from skregime.categorical._encoding import Rows
from skregime.categorical._laplace import Estimate, Posterior
from skregime.categorical._latent import Latent, Process, Trace
from skregime.categorical._model import LabelModel

_STEP = 1e-4

# An error under this share of its estimate is only rounding.
_FIXED = 1e-8


def flatten(process: Latent | Process, effects: Effects) -> Array:
    """Return all parameters in the user's terms, in the order of `list_rows`."""
    parts = process.intercept, process.coef, process.covariance
    return np.concatenate([*parts, effects.lag_coef, effects.exog_coef], axis=None)


def list_rows(
    model: LabelModel, is_diagonal: bool, estimates_noise: bool
) -> Iterator[str | None]:
    """Yield the name of each parameter, or None if it is fixed or a repeat."""
    latent = model.join_names(slice(-1))
    labels = model.join_names(slice(None))
    exog = model.columns.named(model.columns.exog)
    lags = range(1, len(model.effects.lag_coef) + 1)
    yield from (f"{row}: intercept" for row in latent)
    for row, other in product(latent, latent):
        yield f"{row}: ar1.{other}" if other == row or not is_diagonal else None
    for (i, row), (j, other) in product(enumerate(latent), repeat=2):
        name = f"{row}: variance" if i == j else f"{row}: covariance.{other}"
        yield name if estimates_noise and j <= i else None
    for lag, row, label in product(lags, latent, labels):
        yield f"{row}: lag{lag}.{label}"
    yield from (f"{row}: X.{name}" for row, name in product(latent, exog))


def defer_errors(rows: Rows, fit: Estimate) -> dict[str, Any]:
    """Return plain values from which `standard_errors` can rebuild the posterior."""
    return {
        "data": (rows.obs.rows, rows.obs.edges, rows.exog, rows.layout.bounds),
        "n_lags": len(fit.effects.lag_coef),
        "coordinates": asdict(fit.posterior.coordinates),
        "refinement": fit.posterior.refinement,
        "point": fit.point,
    }


def standard_errors(
    data: tuple, n_lags: int, coordinates: dict, refinement: int, point: Array
) -> Array | str:
    """Return the errors of `flatten` by the delta method, or why there are none."""
    if len(point) > MAX_ERRORS:
        return f"over {MAX_ERRORS} parameters"
    codes, edges, exog, bounds = data
    features = Features.lay_out(codes, edges, exog, bounds, n_lags)
    space = Coordinates(**coordinates)
    posterior = Posterior(Softmax(codes, edges), bounds, features, space, refinement)
    factor = posterior.factor_covariance(point)
    if factor is None:
        return "not at a maximum"

    def at(moved: Array) -> Array:
        return flatten(*posterior.to_parameters(moved))

    changes = [at(point + step) - at(point - step) for step in _STEP * factor.T]
    return np.linalg.norm(changes, axis=0) / (2 * _STEP)


def tabulate(
    names: list[str | None], estimates: Array, errors: Array | str
) -> pd.DataFrame:
    """Return a row for each named parameter, with a 95% interval if it has an error."""
    note = ""
    if isinstance(errors, str):
        note, errors = errors, np.full(len(names), np.nan)
    index = pd.Index(names, name="parameter")
    table = pd.DataFrame({"estimate": estimates, "std_error": errors}, index)
    margins = np.outer(errors, ndtri([0.025, 0.975]))
    ends = estimates[:, None] + margins
    # A variance gets its interval on the logarithmic scale.
    rows = [i for i, name in enumerate(names) if name and name.endswith(": variance")]
    relative = (margins[rows] / estimates[rows, None]).clip(max=700)
    ends[rows] = estimates[rows, None] * np.exp(relative)
    table[["lower", "upper"]] = ends
    table["note"] = note
    # Such a parameter is on its bound, or belongs to a constant regressor.
    is_fixed = errors <= _FIXED * abs(estimates)
    table.loc[is_fixed, ["std_error", "lower", "upper"]] = np.nan
    table.loc[is_fixed, "note"] = "on a boundary"
    return table[table.index.notna()]


def tabulate_trace(trace: Trace) -> pd.DataFrame:
    """Return the log-likelihood and the latent process at each pass."""
    rows = []
    for log_likelihood, process in trace:
        row = {"log_likelihood": log_likelihood}
        for name in "intercept", "coef", "covariance":
            for place, value in np.ndenumerate(getattr(process, name)):
                row[f"{name}{list(place)}"] = value
        rows.append(row)
    return pd.DataFrame(rows).rename_axis("iteration")
