"""Fit a hidden Markov model to a series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.criteria import choose_best, compare_by_bic, find_feasible
from skregime._hmm.fit.frozen import restore_frozen
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.plan import plan_starts
from skregime._hmm.fit.restarts import Settings, optimise
from skregime._hmm.fit.result import (
    Decoder,
    FitResult,
    FittedModel,
    decode_chain,
    finalise,
    find_at_floor,
    reassess,
)
from skregime._hmm.missing import find_prior, make_gaps
from skregime._hmm.model import HMM
from skregime._hmm.outliers import find_bursts, find_outliers, find_spikes, mask_rows

# The outliers and the fit without them nearly always agree within this many rounds.
_MAX_ROUNDS = 5


def _fit_once(
    series: Series,
    constraints: Constraints,
    settings: Settings,
    decode: Decoder,
    start: FittedModel | None = None,
    smaller: HMM | None = None,
) -> FitResult:
    """Fit one set of constraints to all the values of a series."""
    objective, scaling = make_objective(series, constraints)
    columns = series.columns

    def standardise(model: HMM | None) -> HMM | None:
        return model and model.rescale(scaling.inverse(), columns)

    earlier = standardise(start.model if start else None)
    plan = plan_starts(objective, series, settings, earlier, standardise(smaller))
    run = optimise(objective, plan.starts, settings)
    at_floor = find_at_floor(run.model, objective.floor)
    del objective  # whose design may take gigabytes

    gaps = make_gaps(constraints, partial(find_prior, series))
    model = replace(run.model.rescale(scaling, columns), gaps=gaps)
    if start is not None and constraints.frozen:
        model = restore_frozen(model, start.model, constraints)
    fitted = FittedModel(model, constraints, columns, decode)
    return finalise(fitted, series, run, settings.tol, at_floor, plan.keeps_numbers)


def fit_hmm(
    series: Series,
    options: list[Constraints],
    settings: Settings,
    decode: Decoder = decode_chain,
    *,
    start: FittedModel | None = None,
    smaller: HMM | None = None,
) -> FitResult:
    """Return the best model under any of the `options`, by BIC. Nothing is changed.

    A `start`, or labels in `settings.init`, is continued and keeps its states' numbers.
    If a `smaller` model is given too, each way to split one of its states competes.
    """
    if start is not None:
        options = [match_start(options, start.constraints)]
    elif options[0].frozen:
        raise ValueError(
            f"frozen={options[0].frozen} keeps earlier values, and there are none. Set "
            "warm_start=True and frozen on a fitted estimator, or on one from "
            "from_parameters. Searches, the selector and sktime fit an unfitted copy."
        )
    if len(options) == 1 and options[0].outliers == "keep":
        return _fit_once(series, options[0], settings, decode, start, smaller)

    options, common_rows = find_feasible(series, options)
    results = []
    for constraints in options:
        fit = partial(
            _fit_once, constraints=constraints, settings=settings, decode=decode
        )
        if constraints.outliers == "keep":
            results.append(fit(series, start=start, smaller=smaller))
            continue
        for outliers in _guess_outliers(series, constraints, start):
            results.append(_fit_without_outliers(fit, series, outliers, start, smaller))
    return choose_best(
        replace(result, criterion=compare_by_bic(result, series, common_rows))
        for result in results
    )


def match_start(options: list[Constraints], last: Constraints) -> Constraints:
    """Return the option that is like an earlier fit's, or else the first."""
    names = "family", "order", "n_components"
    for option in options:
        if all(getattr(option, name) == getattr(last, name) for name in names):
            return option
    return options[0]


def _guess_outliers(
    series: Series, constraints: Constraints, start: FittedModel | None
) -> list[Array]:
    """Return the sets of rows that fits should start without."""
    if start is not None:
        return [find_outliers(start.model, series, look_ahead=True)]
    spikes = find_spikes(series, constraints.order)
    bursts = find_bursts(spikes)
    may_be_state = constraints.n_states > 1 and bursts.any()
    guesses = [spikes, spikes & ~bursts] if may_be_state else [spikes]
    if series.states is not None and (spikes & (series.states >= 0)).any():
        guesses.append(spikes & (series.states < 0))  # a known state may be brief
    return guesses


def _fit_without_outliers(
    fit: Callable[..., FitResult],
    series: Series,
    outliers: Array,
    start: FittedModel | None,
    smaller: HMM | None,
) -> FitResult:
    """Fit without some outliers and find them anew by that fit, until the two agree."""
    try:
        result = fit(mask_rows(series, outliers), start=start, smaller=smaller)
        for _ in range(_MAX_ROUNDS):
            before = outliers
            outliers = find_outliers(result.model, series, look_ahead=True)
            if np.array_equal(outliers, before):
                return replace(result, outliers=outliers)
            result = fit(mask_rows(series, outliers), start=result)
    except ValueError:  # what is left may be too short, or constant
        result = fit(series, start=start, smaller=smaller)
    outliers = find_outliers(result.model, series, look_ahead=True)
    result = reassess(result, result.model, mask_rows(series, outliers))
    return replace(result, outliers=outliers)
