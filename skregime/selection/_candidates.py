"""Fit one estimator with one more state each time, on real or simulated data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skregime._core.input import Series
from skregime._core.parallel import draw_seeds, parallel_map
from skregime._core.typing import Seed
from skregime.switching._base import RegimeEstimator
from skregime.switching._fitting import RestartedEstimator
from skregime.switching._predictive import imitate
from skregime.switching._specification import Specification

# A simulated fit stops once a round adds less than this to its log-likelihood.
_DRAW_PRECISION = 0.01


@dataclass(frozen=True)
class Candidate:
    """A fitted estimator, with the warnings to give if it is chosen."""

    estimator: RegimeEstimator
    warnings: list[Warning]


def _fit(template: RegimeEstimator, series: Series, task: tuple[int, int]) -> Candidate:
    n_states, seed = task
    estimator = template._draft().set_params(n_states=n_states, random_state=seed)
    return Candidate(estimator, estimator._fit_series(series))


def _grow(smaller: RegimeEstimator, larger: Candidate, series: Series) -> Candidate:
    """Return `larger`, bettered if it can be by splitting a state of `smaller`."""
    estimator, model = larger.estimator._draft(), smaller._get_model()
    if isinstance(estimator, RestartedEstimator):
        larger = Candidate(estimator, estimator._refit_from_splits(series, model))
    if estimator.log_likelihood_ < smaller.log_likelihood_:
        # Twin states leave the likelihood as it is, so it never has to fall.
        twinned = model.split(0, 0.5)
        design = twinned.design(series)
        estimator._store(twinned, Specification(**estimator._spec), series.columns)
        estimator._store_training(series, design, estimator._decode(twinned, design))
        larger = Candidate(estimator, [])
    return larger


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
        candidates[i] = _grow(candidates[i - 1].estimator, candidates[i], series)
    return candidates


def simulated_gain(
    template: RegimeEstimator, fitted: RegimeEstimator, series: Series, seed: int
) -> float:
    """Return what one more state gains on a series that `fitted` generated.

    The result is NaN if that series cannot be fitted, as when it explodes.
    """
    table = imitate(fitted._get_model(), series, np.random.default_rng(seed))
    if table is None:
        return np.nan
    series, n_states = replace(series, table=table), fitted.n_states_
    template, smaller = template._draft(), fitted._draft()
    if hasattr(template, "tol"):
        tol = max(template.tol, _DRAW_PRECISION / len(table))
        template.set_params(tol=tol)
        smaller.set_params(tol=tol)
    try:
        smaller._refit(series)
        larger = _grow(smaller, _fit(template, series, (n_states + 1, seed)), series)
    except ValueError:
        return np.nan
    return larger.estimator.log_likelihood_ - smaller.log_likelihood_
