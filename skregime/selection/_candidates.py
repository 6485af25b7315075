"""Fits of one estimator with each number of states, and their table of results."""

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
    """An unfitted estimator with one number of states, and its fit."""

    estimator: RegimeEstimator
    result: FitResult


def fit_candidate(
    template: RegimeEstimator, series: Series, task: tuple[int, int]
) -> Candidate:
    """Fit an estimator, given a number of states and a seed in `task`."""
    n_states, seed = task
    estimator = template._draft(n_states=n_states, random_state=seed)
    return Candidate(estimator, estimator._bind_fit(series.columns)(series))


def improve_by_splitting(
    smaller: FitResult, larger: Candidate, series: Series
) -> Candidate:
    """Return `larger`, or a better fit from splitting a state of `smaller`."""
    fit = larger.estimator._bind_fit(series.columns)
    result = fit(series, start=larger.result, smaller=smaller.model)
    has_one_more = result.model.n_states == smaller.model.n_states + 1
    if has_one_more and result.log_likelihood < smaller.log_likelihood:
        # Duplicating a state keeps the likelihood, so it need never fall.
        duplicated = smaller.model.split(0)
        result = replace(reassess(result, duplicated, series), notes=())
    return Candidate(larger.estimator, result)


def fix_auto_arguments(
    template: RegimeEstimator, series: Series, seeds: list[int]
) -> tuple[RegimeEstimator, Series, Series]:
    """Fix the "auto" arguments and the outliers, so that all fits are comparable.

    They are taken from the number of states with the lowest BIC. Returns the estimator,
    the series with any trend and seasons, and that series without its outliers.
    """
    params = template.get_params()
    versions = list_training_series(series, params)
    choices = [params.get(name) for name in _CHOICES]
    has_choices = "family" in params and (
        any(isinstance(choice, str) and choice == "auto" for choice in choices)
        or params["outliers"] == "ignore"
    )
    if not has_choices and len(versions) == 1:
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
    fixed_template = template._draft(**fixed, outliers="keep")
    return fixed_template, series, kept if varies.all() else series


def fit_candidates(
    template: RegimeEstimator,
    series: Series,
    seeds: list[int],
    n_jobs: int | None,
    verbose: bool,
) -> list[Candidate]:
    """Fit 1, 2... states, one number for each seed. The likelihood never falls."""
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
    """Tabulate AIC and BIC from each fit's log-likelihood, parameters and rows."""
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
