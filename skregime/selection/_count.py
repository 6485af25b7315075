"""The default choice of the number of states, by adding one state at a time."""

from dataclasses import replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from skregime._core.input.series import Series
from skregime._hmm.fit.result import FitResult, assess
from skregime._hmm.labels import rank_states
from skregime._hmm.missing import find_prior, make_gaps
from skregime._hmm.outliers import find_outliers, mask_rows
from skregime.selection._bootstrap import Bootstrap
from skregime.selection._candidates import add_gain_curves, tabulate_fits
from skregime.selection._preprocessing import has_many_ties
from skregime.selection._search import Search
from skregime.selection._trial import Trial
from skregime.switching._base import RegimeEstimator


def _find_threshold(
    search: Search,
    best: Trial,
    larger: Trial,
    criterion: str,
    bootstrap: Bootstrap | None,
) -> float:
    """Return the log-likelihood that `larger` must gain to replace `best`.

    For the gap criterion it lies between the penalties of AIC and BIC. The part for the
    new state comes from the bootstrap, and the part for any other change of
    specification from BIC.
    """
    by_aic = larger.n_parameters - best.n_parameters
    per_parameter = np.log(best.n_rows) / 2
    by_bic = per_parameter * by_aic
    gain = larger.log_likelihood - best.log_likelihood
    if criterion != "gap":
        return by_aic if criterion == "aic" else by_bic
    if gain > by_bic or by_aic <= 0 or bootstrap is None:
        return by_bic
    if gain <= by_aic:
        return by_aic
    if not (best.spec.is_normal and best.normality.is_normal):
        return by_bic  # since simulated series would be closer to normal than the data
    is_nested = best.spec == larger.spec
    smaller = best if is_nested else search.refit_with_fewer(larger, best)
    if smaller is None:
        return by_bic
    for_state = per_parameter * (larger.n_parameters - smaller.n_parameters)
    for_spec = by_bic - for_state
    for_state = bootstrap.find_threshold(
        smaller.candidate, smaller.series, gain - for_spec, for_state
    )
    return float(np.clip(for_spec + for_state, by_aic, by_bic))


def _is_spurious(search: Search, larger: Trial, best: Trial) -> bool:
    """Tell whether `larger` beats `best` for some reason other than a new regime."""
    return larger.aic < best.aic and (
        search.is_matched_by_fewer(larger) or search.is_drifting_season(larger, best)
    )


def count_regimes(
    search: Search,
    max_states: int,
    criterion: str,
    bootstrap: Bootstrap | None = None,
    *,
    tries_all: bool = False,
    verbose: bool = False,
) -> tuple[Trial, pd.DataFrame]:
    """Return the fit that a criterion chooses, and the table for `results_`.

    Each number of states gets its own specification, so the models are not nested.
    """
    best = search.fit_one_state()
    rows = {1: (best.log_likelihood, best.n_parameters, best.n_rows)}
    reference = {1: 0.0}
    levels: list[Trial] = []
    counts = range(2, max_states + 1)
    for n_states in tqdm(counts, "candidates") if verbose else counts:
        is_next = n_states == best.n_states + 1 or tries_all
        last = levels
        if is_next:
            levels = search.fit_levels(n_states, best)
            larger = search.fit_states(n_states, best, levels)
        else:
            # The previous number was rejected. But widely separated levels may help
            # only once each has a state, since until then a unit root fits better. So
            # continue for as long as the models in which only the level switches
            # improve.
            levels = search.fit_levels(n_states, best, init="nearest-mean", n_init=1)
            if not levels or (last and levels[0].bic >= last[0].bic):
                break
            larger = search.refine(levels)
            if larger is None or larger.bic >= best.bic:
                continue
        if larger is None or _is_spurious(search, larger, best):
            # The table shows the best fit so far, with one state duplicated.
            larger = None
            size = search.count_parameters(best, n_states)
            rows[n_states] = best.log_likelihood, size, best.n_rows
            threshold = float(size - best.n_parameters)
        else:
            rows[n_states] = larger.log_likelihood, larger.n_parameters, larger.n_rows
            threshold = _find_threshold(search, best, larger, criterion, bootstrap)
        reference[n_states] = reference[best.n_states] + threshold
        if larger and larger.log_likelihood - best.log_likelihood > threshold:
            for skipped in range(best.n_states + 1, n_states):
                reference.pop(skipped, None)
            best = larger
    results = tabulate_fits(rows, max_states)
    return best, add_gain_curves(results, reference if criterion == "gap" else {1: 0.0})


def finalise_trial(
    search: Search, trial: Trial, template: RegimeEstimator
) -> tuple[RegimeEstimator, FitResult, Series]:
    """Carry a trial over from the cleaned series to the original one.

    Returns an estimator with its specification, the fit, and that series.
    """
    series = search.original[trial.spec.preprocessing]
    estimator = template._draft(
        **trial.spec.as_arguments(series, trial.n_states),
        missing="skip" if trial.spec.lags == "demeaned" else "marginalize",
        random_state=search.template.random_state,
    )
    [constraints] = estimator._list_options(series.columns)
    gaps = make_gaps(constraints, lambda: find_prior(series))
    model = replace(trial.result.model, gaps=gaps)
    result = replace(trial.result, model=model, constraints=constraints)
    if has_many_ties(series):
        # Do not refit, since without the jitter a variance could shrink to zero.
        outliers = find_outliers(model, series, look_ahead=True)
        result = replace(result, outliers=outliers)
    else:
        result = estimator._bind_fit(series.columns)(series, start=result)
    kept = mask_rows(series, result.outliers)
    design = result.model.design(kept)
    states = rank_states(design, result.model.decode(design), trial.n_states)
    return estimator, replace(result, **assess(result.select(states), kept)), series
