"""Fit a hidden Markov model to a series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skregime._core.input.series import Series
from skregime._core.parallel import make_generator
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.criteria import choose_best, compare_by_bic, find_feasible
from skregime._hmm.fit.frozen import check_frozen, restore_frozen
from skregime._hmm.fit.objective import Objective, Run, make_objective
from skregime._hmm.fit.restarts import Settings, continue_from, find_best, maximise
from skregime._hmm.fit.result import (
    Decoder,
    FitResult,
    FittedModel,
    conclude,
    decode_chain,
    reassess,
)
from skregime._hmm.fit.starts import plan_starts, split_starts, start_from_labels
from skregime._hmm.known_states import (
    agree_with_known,
    check_possible,
    loosest_chain,
    renumber_by_known,
)
from skregime._hmm.labels import rank_states, read_labels
from skregime._hmm.missing import find_prior, make_gaps
from skregime._hmm.model import HMM
from skregime._hmm.outliers import find_bursts, find_outliers, find_spikes, mask_rows
from skregime._hmm.transitions import Transitions
from skregime._kernels.emissions.regression import OWN

# The outliers and the fit without them nearly always agree within this many rounds.
_MAX_ROUNDS = 5

# The tolerance of a fit that only gives starts.
_ROUGH_TOL = 1e-4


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
    common = None
    if options[1:] or options[0].outliers == "ignore":
        options, common = find_feasible(series, options)
    results = []
    for constraints in options:
        fit = partial(
            _fit_rows, constraints=constraints, settings=settings, decode=decode
        )
        if constraints.outliers == "ignore":
            results += [
                _fit_without_outliers(fit, series, wild, start, smaller)
                for wild in _guess_outliers(series, constraints, start)
            ]
        else:
            results.append(fit(series, start=start, smaller=smaller))
    if common is not None:
        results = [
            replace(own, criterion=compare_by_bic(own, series, common))
            for own in results
        ]
    return choose_best(results)


def match_start(options: list[Constraints], last: Constraints) -> Constraints:
    """Return the option with an earlier fit's family and order, or else the first."""
    same = (
        own for own in options if (own.family, own.order) == (last.family, last.order)
    )
    return next(same, options[0])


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
    wild: Array,
    start: FittedModel | None,
    smaller: HMM | None,
) -> FitResult:
    """Fit the rows that are not wild and judge all by that fit, until both agree."""
    try:
        result = fit(mask_rows(series, wild), start=start, smaller=smaller)
        for _ in range(_MAX_ROUNDS):
            found = find_outliers(result.model, series, look_ahead=True)
            if np.array_equal(found, wild):
                return replace(result, outliers=wild)
            wild, result = found, fit(mask_rows(series, found), start=result)
    except ValueError:  # what is left may be too short, or constant
        result = fit(series, start=start, smaller=smaller)
    wild = find_outliers(result.model, series, look_ahead=True)
    result = reassess(result, result.model, mask_rows(series, wild))
    return replace(result, outliers=wild)


def _start_from_free_fit(objective: Objective, settings: Settings) -> HMM:
    """Return the fit that ignores the known states, numbered to agree with them.

    A few known rows can mislead a rough start, whose numbers are hard to match.
    """
    simple = objective.simplified
    free = Objective(simple.design.without_known_states(), simple.constraints)
    rough = replace(settings, tol=max(settings.tol, _ROUGH_TOL), verbose=False)
    labels = find_best(free, _list_starts(free, rough), rough).model.decode(free.design)
    n_states = objective.constraints.n_states
    return start_from_labels(
        objective, agree_with_known(labels, objective.known, n_states)
    )


def _list_starts(objective: Objective, settings: Settings) -> list:
    """Return the starts: a family's own, if it has any, and then the usual ones."""
    constraints, family = objective.constraints, objective.family
    usual = plan_starts(settings.init, settings.n_init, constraints)
    if objective.design.excluded is not None and settings.init == "auto":
        known = start_from_labels(objective, objective.known)
        is_complete = (objective.known[objective.design.observed] >= 0).all()
        if is_complete and family.has_m_step:
            return [known]
        return [known, _start_from_free_fit(objective, settings), *usual[:-2]]
    if settings.init != "auto" or not family.has_own_starts:
        return usual
    single = objective.without_features.with_free_states(1)
    found = maximise(single, single.one_state, settings.max_iter, _ROUGH_TOL)
    own = [
        objective.conform(HMM(_chain_with(stays), emissions))
        for emissions, stays in found.model.emissions.list_starts(constraints.n_states)
    ]
    # Those differ in their noise, so states that differ in their means need the others.
    own = own[: -(-len(usual) // 2) if (constraints.roles == OWN).any() else len(usual)]
    return own + usual[: len(usual) - len(own)]


def _chain_with(stays: Array) -> Transitions:
    """Return the chain that leaves each state for all the others alike."""
    leave = (1 - stays[:, None]) / (len(stays) - 1)
    matrix = np.where(np.eye(len(stays), dtype=bool), stays, leave)
    return Transitions(matrix, np.full(len(stays), 1 / len(stays)))


def _search(objective: Objective, starts: list, settings: Settings) -> Run:
    """Find the best start on the quickest objective, and finish it on the true one."""
    run = find_best(objective.quickest, starts, settings)
    if objective.quickest is objective:
        return run
    rest = replace(
        settings, max_iter=max(settings.max_iter - run.n_iter, 1), verbose=False
    )
    finished = continue_from(objective, run.model, rest)
    return finished._replace(
        n_iter=min(run.n_iter + finished.n_iter, settings.max_iter)
    )


def _fit_rows(
    series: Series,
    constraints: Constraints,
    settings: Settings,
    decode: Decoder,
    start: FittedModel | None = None,
    smaller: HMM | None = None,
) -> FitResult:
    """Fit one structure to all the values of a series."""
    objective, scaling = make_objective(series, constraints)
    columns, n_states, inverse = series.columns, constraints.n_states, scaling.inverse()

    keeps_numbers = smaller is None and (start or not isinstance(settings.init, str))
    if start is not None and smaller is not None:
        rng = make_generator(settings.random_state)
        splits = split_starts(objective, smaller.rescale(inverse, columns), rng)
        run = _search(
            objective, [start.model.rescale(inverse, columns), *splits], settings
        )
    elif start is not None:
        given = start.model.rescale(inverse, columns)
        own = objective.conform(given)
        check_frozen(given, own, constraints)
        if series.states is not None and "transitions" in constraints.frozen:
            chain = replace(loosest_chain(constraints), matrix=given.transitions.matrix)
            if constraints.start == "mixture":
                chain = given.transitions
            check_possible(series, chain, "frozen")
        own = renumber_by_known(own, objective.design, constraints)
        run = continue_from(objective, own, settings)
    elif (
        n_states == 1
        and objective.family.has_own_starts
        and isinstance(settings.init, str)
    ):
        # Screening a lone start would only cost L-BFGS its memory.
        labels = np.zeros(objective.design.n_rows, np.intp)
        run = continue_from(objective, start_from_labels(objective, labels), settings)
    elif isinstance(settings.init, str):
        run = _search(objective, _list_starts(objective, settings), settings)
    else:
        labels = read_labels(
            settings.init, series, n_states, objective.design.n_leading
        )
        own = start_from_labels(objective, labels)
        own = renumber_by_known(own, objective.design, constraints)
        run = continue_from(objective, own, settings)

    at_floor = run.model.emissions.at_floor(objective.floor)
    gaps = make_gaps(constraints, partial(find_prior, series))
    model = replace(run.model.rescale(scaling, columns), gaps=gaps)
    if start is not None and constraints.frozen:
        model = restore_frozen(model, start.model, constraints)
    del objective  # whose design may take gigabytes
    design = model.design(series)
    path = decode(model, series, design)
    states = rank_states(design, path, n_states)
    if series.states is not None:  # only the states that are never named may move
        is_named = np.isin(np.arange(n_states), series.states)
        states, ranked = np.arange(n_states), states
        states[~is_named] = ranked[~is_named[ranked]]
    is_sorted = (states[1:] > states[:-1]).all()
    if not (keeps_numbers or is_sorted) and constraints.is_symmetric(states):
        model, at_floor = model.select(states), at_floor[states]
        path = decode(model, series, design)  # ties may now break another way
    fitted = FittedModel(model, constraints, columns, decode)
    return conclude(fitted, design, path, run, settings.tol, at_floor)
