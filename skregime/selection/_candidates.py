"""Fit one estimator with one more state each time, on real or simulated data."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skregime._core.input import Series
from skregime._core.parallel import draw_seeds, parallel_map
from skregime._core.typing import Seed
from skregime._hmm.fit.result import FitResult, assess
from skregime._hmm.forecast.simulate import bootstrap_series
from skregime.switching._base import RegimeEstimator
from skregime.switching._bridge import bind_fit, with_params

# A simulated fit stops once a round adds less than this to its log-likelihood.
_DRAW_PRECISION = 0.01


class Candidate(NamedTuple):
    """An unfitted estimator with one count of states, and its fit."""

    estimator: RegimeEstimator
    result: FitResult


def _fit(template: RegimeEstimator, series: Series, task: tuple[int, int]) -> Candidate:
    n_states, seed = task
    estimator = with_params(template, n_states=n_states, random_state=seed)
    return Candidate(estimator, bind_fit(estimator, series.columns)(series))


def _grow(smaller: FitResult, larger: Candidate, series: Series) -> Candidate:
    """Return `larger`, bettered if it can be by splitting a state of `smaller`."""
    fit = bind_fit(larger.estimator, series.columns)
    result = fit(series, start=larger.result, smaller=smaller.model)
    has_one_more = result.model.n_states == smaller.model.n_states + 1
    if has_one_more and result.log_likelihood < smaller.log_likelihood:
        # Twin states leave the likelihood as it is, so it never has to fall.
        model = smaller.model.split(0, 0.5)
        design = model.design(series)
        found = {"path": result.decode(model, design), **assess(model, design)}
        result = replace(result, model=model, warnings=(), **found)
    return Candidate(larger.estimator, result)


def fit_candidates(
    template: RegimeEstimator,
    series: Series,
    max_states: int,
    random_state: Seed,
    n_jobs: int | None,
    verbose: bool,
) -> list[Candidate]:
    """Fit from 1 to `max_states` states, with a likelihood that never falls."""
    tasks = list(enumerate(draw_seeds(random_state, max_states), start=1))
    progress = "candidates" if verbose else None
    # The slowest go first, which balances the workers and refuses a bad size early.
    candidates = parallel_map(
        partial(_fit, template, series), tasks[::-1], n_jobs=n_jobs, progress=progress
    )[::-1]
    for i in range(1, max_states):
        candidates[i] = _grow(candidates[i - 1].result, candidates[i], series)
    return candidates


def simulated_gain(candidate: Candidate, series: Series, seed: int) -> float:
    """Return what one more state gains on a series that a candidate generated.

    The result is NaN if that series cannot be fitted, as when it explodes.
    """
    estimator, result = candidate
    drawn = bootstrap_series(result.model, series, np.random.default_rng(seed))
    if drawn is None:
        return np.nan
    if hasattr(estimator, "tol"):
        tol = max(estimator.tol, _DRAW_PRECISION / len(series.table))
        estimator = with_params(estimator, tol=tol)
    try:
        smaller = bind_fit(estimator, series.columns)(drawn, start=result)
        larger = _fit(estimator, drawn, (result.model.n_states + 1, seed))
        larger = _grow(smaller, larger, drawn)
    except ValueError:
        return np.nan
    return larger.result.log_likelihood - smaller.log_likelihood
