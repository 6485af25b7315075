"""The default count: add states, each in its best form, until they stop paying."""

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
from skregime.selection._search import Search
from skregime.selection._trial import Trial
from skregime.selection._views import is_coarse
from skregime.switching._base import RegimeEstimator


def _find_demand(
    search: Search,
    best: Trial,
    rival: Trial,
    criterion: str,
    bootstrap: Bootstrap | None,
) -> float:
    """Return the gain in log-likelihood that a rival must exceed to replace the best.

    For the gap it lies between the demands of AIC and BIC. The new state is charged
    what it gains by chance, and any other change of form what BIC asks.
    """
    by_aic = rival.n_parameters - best.n_parameters
    price = np.log(best.n_rows) / 2
    by_bic = price * by_aic
    gain = rival.log_likelihood - best.log_likelihood
    if criterion != "gap":
        return by_aic if criterion == "aic" else by_bic
    if gain > by_bic or by_aic <= 0 or bootstrap is None:
        return by_bic
    if gain <= by_aic:
        return by_aic
    if not (best.form.is_normal and best.residual_shape.is_normal):
        return by_bic  # since simulated series would be tamer than the data
    smaller = best if best.form == rival.form else search.drop_state(rival, best)
    if smaller is None:
        return by_bic
    for_state = price * (rival.n_parameters - smaller.n_parameters)
    for_form = by_bic - for_state
    for_state = bootstrap.find_threshold(
        smaller.candidate, smaller.series, gain - for_form, for_state
    )
    return float(np.clip(for_form + for_state, by_aic, by_bic))


def _is_spurious(search: Search, rival: Trial, best: Trial) -> bool:
    """Tell whether a rival gains on the best fit by something other than regimes."""
    return rival.aic < best.aic and (
        search.is_explained(rival) or search.is_drifting_season(rival, best)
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
    """Return the count that a criterion chooses, with each count in its own form."""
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
            rival = search.fit_states(n_states, best, levels)
        else:
            # Far-apart levels may pay only once all have a state. Until then, a unit
            # root follows them better. So go on, while levels alone keep improving.
            levels = search.fit_levels(n_states, best, init="nearest-mean", n_init=1)
            if not levels or (last and levels[0].bic >= last[0].bic):
                break
            rival = search.refine(levels)
            if rival is None or rival.bic >= best.bic:
                continue
        if rival is None or _is_spurious(search, rival, best):
            rival = None  # and the best fit, with one state doubled, stands in
            size = search.count_parameters(best, n_states)
            rows[n_states] = best.log_likelihood, size, best.n_rows
            demand = float(size - best.n_parameters)
        else:
            rows[n_states] = rival.log_likelihood, rival.n_parameters, rival.n_rows
            demand = _find_demand(search, best, rival, criterion, bootstrap)
        reference[n_states] = reference[best.n_states] + demand
        if rival and rival.log_likelihood - best.log_likelihood > demand:
            for overtaken in range(best.n_states + 1, n_states):
                reference.pop(overtaken, None)
            best = rival
    results = tabulate_fits(rows, max_states)
    return best, add_gain_curves(results, reference if criterion == "gap" else {1: 0.0})


def finish(
    search: Search, trial: Trial, template: RegimeEstimator
) -> tuple[RegimeEstimator, FitResult, Series]:
    """Return an estimator of a trial's form, its fit, and the user's series for it."""
    series = search.exact[trial.form.view]
    estimator = template._draft(
        **trial.form.as_arguments(series, trial.n_states),
        missing="skip" if trial.form.lags == "demeaned" else "marginalize",
        random_state=search.template.random_state,
    )
    [constraints] = estimator._list_options(series.columns)
    gaps = make_gaps(constraints, lambda: find_prior(series))
    model = replace(trial.result.model, gaps=gaps)
    result = replace(trial.result, model=model, constraints=constraints)
    if is_coarse(series):  # without the jitter, a variance could collapse on a tie
        outliers = find_outliers(model, series, look_ahead=True)
        result = replace(result, outliers=outliers)
    else:
        result = estimator._bind_fit(series.columns)(series, start=result)
    kept = mask_rows(series, result.outliers)
    design = result.model.design(kept)
    states = rank_states(design, result.model.decode(design), trial.n_states)
    return estimator, replace(result, **assess(result.select(states), kept)), series
