"""Fit one estimator with one more state each time, on real or simulated data."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skregime._core.criteria import information_criteria
from skregime._core.input.series import Series
from skregime._core.parallel import parallel_map
from skregime._hmm.fit.criteria import choose_best, choose_series
from skregime._hmm.fit.result import FitResult, reassess
from skregime._hmm.outliers import mask_rows
from skregime.switching._base import RegimeEstimator
from skregime.switching._preparation import list_training_series

# BIC is taken to have passed its minimum after this many more states.
_PATIENCE = 2

# The arguments for which a fit may choose among several models.
_CHOICES = {"family", "order", "n_components"}


class Candidate(NamedTuple):
    """An unfitted estimator with one count of states, and its fit."""

    estimator: RegimeEstimator
    result: FitResult


def fit_candidate(
    template: RegimeEstimator, series: Series, task: tuple[int, int]
) -> Candidate:
    n_states, seed = task
    estimator = template._draft(n_states=n_states, random_state=seed)
    return Candidate(estimator, estimator._bind_fit(series.columns)(series))


def improve_by_splitting(
    smaller: FitResult, larger: Candidate, series: Series
) -> Candidate:
    """Return `larger`, bettered if it can be by splitting a state of `smaller`."""
    fit = larger.estimator._bind_fit(series.columns)
    result = fit(series, start=larger.result, smaller=smaller.model)
    has_one_more = result.model.n_states == smaller.model.n_states + 1
    if has_one_more and result.log_likelihood < smaller.log_likelihood:
        # Twin states leave the likelihood as it is, so it never has to fall.
        twinned = smaller.model.split(0)
        result = replace(reassess(result, twinned, series), notes=())
    return Candidate(larger.estimator, result)


def settle_structure(
    template: RegimeEstimator, series: Series, seeds: list[int]
) -> tuple[RegimeEstimator, Series, Series]:
    """Fix what would otherwise differ between counts of states, and spoil their gains.

    What is "auto", and the outliers, are those of the count with the lowest BIC. The
    series comes back with the added terms, first whole and then without the outliers.
    """
    params = template.get_params()
    versions = list_training_series(series, params)
    choices = [params.get(name) for name in _CHOICES]
    is_open = "family" in params and (
        any(isinstance(choice, str) and choice == "auto" for choice in choices)
        or params["outliers"] == "ignore"
    )
    if not is_open and len(versions) == 1:
        return template, versions[0], versions[0]
    fits: list[tuple[FitResult, Series]] = []
    for task in enumerate(seeds, start=1):
        results = [
            fit_candidate(template, version, task).result for version in versions
        ]
        fits.append(choose_series(list(zip(results, versions, strict=True))))
        best = choose_best(result for result, _ in fits)
        if len(fits) - best.model.n_states >= _PATIENCE:
            break
    series = next(version for result, version in fits if result is best)
    fixed = {name: getattr(best.constraints, name) for name in params.keys() & _CHOICES}
    kept = mask_rows(series, best.outliers)
    # A column that is nearly always zero would be left constant.
    varies = np.fmax.reduce(kept.table) > np.fmin.reduce(kept.table)
    settled = template._draft(**fixed, outliers="keep")
    return settled, series, kept if varies.all() else series


def fit_candidates(
    template: RegimeEstimator,
    series: Series,
    seeds: list[int],
    n_jobs: int | None,
    verbose: bool,
) -> list[Candidate]:
    """Fit one more state for each seed, with a likelihood that never falls."""
    tasks = list(enumerate(seeds, start=1))
    progress = "candidates" if verbose else None
    # The slowest go first, which balances the workers and refuses a bad size early.
    candidates = parallel_map(
        partial(fit_candidate, template, series),
        tasks[::-1],
        n_jobs=n_jobs,
        progress=progress,
    )[::-1]
    for i in range(1, len(seeds)):
        candidates[i] = improve_by_splitting(
            candidates[i - 1].result, candidates[i], series
        )
    return candidates


def tabulate_fits(
    fits: dict[int, tuple[float, int, int]], max_states: int
) -> pd.DataFrame:
    """Return the criteria, given each count's log-likelihood, parameters and rows."""
    rows = {
        count: {"log_likelihood": fit[0], "n_parameters": fit[1]}
        | information_criteria(*fit)
        for count, fit in fits.items()
    }
    counts = pd.RangeIndex(1, max_states + 1, name="n_states")
    return pd.DataFrame.from_dict(rows, orient="index").reindex(counts)


def add_gain_curves(results: pd.DataFrame, reference: dict[int, float]) -> pd.DataFrame:
    """Add the log-likelihood gained over one state, its reference, and their gap."""
    observed = results["log_likelihood"] - results["log_likelihood"][1]
    curve = pd.Series(reference)
    return results.assign(observed=observed, reference=curve, gap=observed - curve)
