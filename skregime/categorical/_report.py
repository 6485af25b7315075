"""The table of a fitted LavaCat's parameters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skregime._core.typing import Array
from skregime.categorical._effects import Effects
from skregime.categorical._laplace import Posterior
from skregime.categorical._normal_filter import Process

_STEP = 1e-4

# An error under this share of its estimate is only rounding.
_FIXED = 1e-8


def flatten(process: Process, effects: Effects) -> Array:
    """Return all parameters in the user's terms, in the order of `list_rows`."""
    intercept = process.mean - process.coef @ process.mean
    parts = (
        intercept,
        process.coef,
        process.covariance,
        effects.lag_coef,
        effects.exog_coef,
    )
    return np.concatenate(parts, axis=None)


def list_rows(
    latent: list[str],
    labels: list[str],
    exog: list[str],
    n_lags: int,
    is_diagonal: bool,
    estimates_noise: bool,
) -> Iterator[str | None]:
    """Yield the name of each parameter, or None if it is fixed or a repeat."""
    yield from (f"{own}: intercept" for own in latent)
    for own in latent:
        yield from (
            f"{own}: ar1.{other}" if other == own or not is_diagonal else None
            for other in latent
        )
    for i, own in enumerate(latent):
        for j, other in enumerate(latent):
            name = f"{own}: variance" if i == j else f"{own}: covariance.{other}"
            yield name if estimates_noise and j <= i else None
    for lag in range(1, n_lags + 1):
        yield from (f"{own}: lag{lag}.{label}" for own in latent for label in labels)
    yield from (f"{own}: X.{name}" for own in latent for name in exog)


def standard_errors(posterior: Posterior, point: Array) -> Array | str:
    """Return the errors of `flatten` by the delta method, or why there are none."""
    factor = posterior.factor_covariance(point)
    if factor is None:
        return "not at a maximum"

    def at(moved: Array) -> Array:
        return flatten(*posterior.to_parameters(moved))

    rises = [at(point + _STEP * step) - at(point - _STEP * step) for step in factor.T]
    return np.linalg.norm(rises, axis=0) / (2 * _STEP)


def tabulate(
    names: list[str | None], estimates: Array, errors: Array | str
) -> pd.DataFrame:
    """Return a row for each named parameter, with a 95% interval if it has an error."""
    note, errors = (
        (errors, np.full(len(names), np.nan))
        if isinstance(errors, str)
        else ("", errors)
    )
    table = pd.DataFrame(
        {"estimate": estimates, "std_error": errors}, pd.Index(names, name="parameter")
    )
    reach = np.outer(errors, ndtri([0.025, 0.975]))
    ends = estimates[:, None] + reach
    # A variance gets its interval on the logarithmic scale.
    rows = [i for i, name in enumerate(names) if name and name.endswith(": variance")]
    ends[rows] = estimates[rows, None] * np.exp(
        (reach[rows] / estimates[rows, None]).clip(max=700)
    )
    table[["lower", "upper"]] = ends
    table["note"] = note
    # Such a parameter is on its bound, or belongs to a constant regressor.
    is_fixed = errors <= _FIXED * abs(estimates)
    table.loc[is_fixed, ["std_error", "lower", "upper"]] = np.nan
    table.loc[is_fixed, "note"] = "on a boundary"
    return table[table.index.notna()]


def tabulate_trace(trace: list[tuple[float, Process]]) -> pd.DataFrame:
    """Return the log-likelihood and the latent process at each pass."""
    rows = [{"log_likelihood": value} for value, _ in trace]
    for row, (_, process) in zip(rows, trace, strict=True):
        intercept = process.mean - process.coef @ process.mean
        parts = {
            "intercept": intercept,
            "coef": process.coef,
            "covariance": process.covariance,
        }
        for name, part in parts.items():
            row |= {
                f"{name}{list(place)}": value for place, value in np.ndenumerate(part)
            }
    return pd.DataFrame(rows).rename_axis("iteration")
