"""The papers' gap statistic: prediction error against that of random filters."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from skregime._core.checks import COUNT, NATURAL
from skregime._core.input.series import Series
from skregime._core.limits import check_cells, check_limit
from skregime._core.parallel import checkpoint
from skregime._core.sklearn import validate_params
from skregime._core.typing import Array
from skregime._hmm.missing import SKIP_GAPS
from skregime._hmm.model import HMM
from skregime._hmm.parameters import companion
from skregime._kernels.medoids import medoid_costs
from skregime.selection._filters import (
    RADIUS,
    autocovariance_matrix,
    sample_stable_filters,
)


@lru_cache(maxsize=512)
def _mean_costs(
    order: int,
    max_states: int,
    radius: float,
    n_filters: int,
    n_repeats: int,
    seed: int,
) -> tuple[float, ...]:
    rng = np.random.default_rng(seed)
    costs = []
    for _ in range(n_repeats):
        checkpoint()
        filters = sample_stable_filters(
            n_filters, order, radius=radius, random_state=rng
        )
        errors = filters[:, None] - filters
        distance = np.einsum(
            "uvi,uvi->uv", errors @ autocovariance_matrix(filters), errors
        )
        costs.append(medoid_costs(distance, max_states))
    return tuple(np.mean(costs, axis=0))


@validate_params(
    {
        "order": [COUNT],
        "max_states": [COUNT],
        "radius": [RADIUS],
        "n_filters": [COUNT],
        "n_repeats": [COUNT],
        "random_state": [NATURAL],
    },
    prefer_skip_nested_validation=True,
)
def reference_curve(
    order: int,
    max_states: int,
    *,
    radius: float = 1.0,
    n_filters: int = 1000,
    n_repeats: int = 20,
    random_state: int = 0,
) -> Array:
    """Return the log prediction error that random filters leave, by number of states.

    Uniform stable filters are clustered by k-medoids on `filter_distance`, with the
    medoid as the generating filter. Curves are kept for reuse within the process.

    Parameters
    ----------
    order : int
        The number of lags.
    max_states : int
        The length of the curve.
    radius : float, default=1.0
        The bound on the filters' roots.
    n_filters : int, default=1000
        The number of filters in one clustering.
    n_repeats : int, default=20
        The number of clusterings to average.
    random_state : int, default=0
        Seeds the filters.

    Returns
    -------
    curve : ndarray of shape (max_states,)
        The log of one plus the mean distance from the nearest medoid.

    Examples
    --------
    >>> from skregime.selection import reference_curve
    >>> reference_curve(1, 3).round(1)
    array([0.3, 0.1, 0.1])
    """
    check_limit("max_states", max_states, n_filters, "Raise n_filters.")
    check_cells("the distances", n_filters**2 * (2 * order + 1), "Lower n_filters.")
    settings = n_filters, n_repeats, random_state
    return np.log1p(_mean_costs(order, max_states, float(radius), *settings))


def _root_radius(model: HMM) -> float:
    """Return the largest root of any state, at most 1, and rounded for caching."""
    dynamics = companion(model.emissions.weights, model.order)
    largest = np.abs(np.linalg.eigvals(dynamics)).max()
    return float(np.clip(round(largest, 2), 0.01, 1.0))


def _log_prediction_error(model: HMM, series: Series) -> float:
    """Return the log mean squared residual, weighted by the smoothed probabilities."""
    model = replace(model, gaps=SKIP_GAPS)  # residuals need their lags
    design = model.design(series)
    proba = model.smooth(design).proba
    weights = model.emissions.expand().as_regression()[0]
    residuals = design.targets - weights[:, 0] @ design.columns[:-1]
    return float(np.log((proba * residuals**2).sum() / design.n_observed + 1e-300))


def add_error_curves(
    results: pd.DataFrame, models: list[HMM], series: Series, is_bounded: bool
) -> pd.DataFrame:
    """Add the models' log prediction errors, those of random filters, and their gap."""
    observed = np.array([_log_prediction_error(model, series) for model in models])
    radius = _root_radius(models[-1]) if is_bounded else 1.0
    curve = reference_curve(models[-1].order, len(models), radius=radius)
    return results.assign(observed=observed, reference=curve, gap=curve - observed)
