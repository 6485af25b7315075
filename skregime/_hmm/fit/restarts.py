"""The second stage of a fit: run all starts briefly, and the best ones to the end."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from skregime._core.parallel import draw_seeds, parallel_map
from skregime._core.typing import Seed
from skregime._hmm.emissions.protocols import Linear
from skregime._hmm.fit.em import run_em
from skregime._hmm.fit.lbfgs import run_lbfgs
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.fit.starts import (
    Start,
    align_with_constraints,
    by_levels,
    by_posterior,
    start_from_labels,
)
from skregime._hmm.model import HMM

# Starts are compared on at most this many rows, after this many iterations or once
# a round adds less than this to the log-likelihood.
_SCREENING_ROWS = 200_000
_STRETCHES = 200
_SCREENING_ITER = 12
_SCREENING_GAIN = 0.1

# Up to this many starts go on, if they are within _MARGIN of the best. Starts that are
# closer together than _SAME have found the same maximum, and count once.
_FINALISTS = 3
_MARGIN = 3.0
_SAME = 0.01

# L-BFGS crosses plateaus on its way, so its early values say less than those of EM.
_LBFGS_MARGIN = 10.0

_MAX_MOVES = 5  # of a local search

# A state could have come first if it has this probability in one of the opening rows.
_POSSIBLE = 0.01
_OPENING_ROWS = 10
# A move is rare if it is expected this often. When one is dropped, each other gets this
# much probability, so that EM can take it up.
_RARE_MOVES = 0.2, 2.0
_MAX_ROUTES = 8
_REOPENED = 0.01

# Threads pay from this many rows times states times columns. They pay sooner in the
# compiled loop of EM, which holds no GIL.
_MIN_COMPILED_CELLS = 50_000
_MIN_CELLS = 300_000


def maximise(objective: Objective, model: HMM, max_iter: int, tol: float) -> Run:
    """Maximise the likelihood by the method that suits it."""
    optimiser = run_em if objective.has_m_step else run_lbfgs
    return optimiser(objective, model, max_iter, tol)


@dataclass(frozen=True)
class Settings:
    """How to look for the maximum."""

    max_iter: int
    tol: float
    init: Any = "auto"
    n_init: int = 1
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: int = 0
    optimiser: Callable[[Objective, HMM, int, float], Run] = maximise
    n_neighbours: int = 0  # starts near each good run, after the others

    @property
    def progress(self) -> str | None:
        """The label of the progress bar, if there is to be one."""
        return "starts" if self.verbose else None


def _is_small(objective: Objective, settings: Settings) -> bool:
    """Tell whether threads would mostly wait for one another's Python."""
    design = objective.design
    n_cells = design.n_rows * objective.constraints.n_states * len(design.columns)
    is_compiled = (
        settings.optimiser is maximise and objective.compiled_problem is not None
    )
    return n_cells < (_MIN_COMPILED_CELLS if is_compiled else _MIN_CELLS)


def _screen(
    objective: Objective, settings: Settings, task: tuple[Start | HMM, int]
) -> Run:
    start, seed = task
    if not isinstance(start, HMM):
        labels = start(objective.simplified, np.random.default_rng(seed))
        start = start_from_labels(objective, align_with_constraints(objective, labels))
    max_iter = min(settings.max_iter, _SCREENING_ITER)
    tol = max(settings.tol, _SCREENING_GAIN / objective.design.n_observed)
    return settings.optimiser(objective, start, max_iter, tol)


def _finish(objective: Objective, settings: Settings, run: Run) -> Run:
    if run.n_iter >= settings.max_iter or run.gain < settings.tol:
        return run
    max_iter = settings.max_iter - run.n_iter
    finished = settings.optimiser(objective, run.model, max_iter, settings.tol)
    return finished._replace(n_iter=run.n_iter + finished.n_iter)


def _rank(runs: Sequence[Run], resolution: float = 0.0) -> list[Run]:
    """Sort the best first and the collapsed last; drop failures and repeats."""
    sound = [run for run in runs if math.isfinite(run.value)]
    if not sound:
        raise ValueError(
            "No start gave a finite likelihood. Look for outliers in X, or try a "
            "smaller model."
        )
    sound.sort(key=lambda run: (run.has_collapsed, -run.value))
    pairs = pairwise(sound)
    return sound[:1] + [
        run for last, run in pairs if abs(run.value - last.value) >= resolution
    ]


def _undo_collapse(objective: Objective, settings: Settings, run: Run) -> Run:
    """Refit with a higher floor on the variances, if a state has collapsed."""
    if not (run.has_collapsed and isinstance(run.model.emissions, Linear)):
        return run
    floor = run.model.emissions.find_safe_floor(run.collapsed)
    guarded = replace(objective, min_variance=np.maximum(floor, objective.floor))
    start = guarded.conform(run.model)
    refit = settings.optimiser(guarded, start, settings.max_iter, settings.tol)
    return refit._replace(collapsed=run.collapsed)


def _search_nearby(
    objective: Objective, settings: Settings, runs: list[Run], seed: int
) -> list[Run]:
    """Add the runs of a local search around the best that use all their states."""
    rng = np.random.default_rng(seed)
    searched = set[float]()
    for _ in range(_MAX_MOVES):
        ranked = _rank(runs, resolution=_SAME)
        rivals = [
            run
            for run in ranked
            if not run.is_empty and run.value > ranked[0].value - _MARGIN
        ]
        tasks: list[tuple[Start, int]] = []
        for run in rivals[:_FINALISTS]:
            if run.value not in searched:
                searched.add(run.value)
                start = partial(by_posterior, run.model.smooth(objective.design).proba)
                tasks += product([start], draw_seeds(rng, settings.n_neighbours))
        screen = partial(_screen, objective, settings)
        runs = runs + parallel_map(
            screen,
            tasks,
            n_jobs=settings.n_jobs if tasks else 1,
            needs_gil=_is_small(objective, settings),
        )
    return runs


def _start_from_levels(
    objective: Objective, settings: Settings, runs: list[Run], seed: int
) -> list[Run]:
    """Return a clearly better run, if the highest likelihood came from a collapse.

    When two levels lie far apart, the usual starts fit both by one state with a unit
    root, and spend another state on the jump between them.
    """
    if (
        not objective.constraints.order
        or not max(runs, key=lambda run: run.value).has_collapsed
    ):
        return []
    labels = by_levels(objective.simplified, np.random.default_rng(seed))
    start = start_from_labels(objective, align_with_constraints(objective, labels), 0.0)
    run = _screen(objective, settings, (start, seed))
    return [run] if runs[0].has_collapsed or run.value > runs[0].value + _MARGIN else []


def _list_other_routes(objective: Objective, model: HMM) -> Iterator[HMM]:
    """Yield the model with another first state, or without one of its rare moves."""
    chain = model.chain
    posterior = model.smooth(objective.design)
    for state in np.flatnonzero(
        (chain.initial < 0.5)
        & (posterior.proba[: model.n_states, :_OPENING_ROWS].max(axis=1) > _POSSIBLE)
    ):
        yield replace(model, chain=chain.replace(initial=np.eye(model.n_states)[state]))
    counts = posterior.moves.sum(axis=0)
    is_rare = (counts > _RARE_MOVES[0]) & (counts < _RARE_MOVES[1])
    for origin, target in np.argwhere(is_rare)[:_MAX_ROUTES]:
        matrix = chain.matrix + _REOPENED * objective.constraints.allowed
        matrix[origin, target] *= 1e-9
        matrix /= matrix.sum(axis=1, keepdims=True)
        yield replace(model, chain=chain.replace(matrix=matrix))


def _try_other_routes(objective: Objective, settings: Settings, run: Run) -> Run:
    """Return the best of a run and those that take other routes through its states.

    If a lone sequence has its initial probabilities estimated, states may be transient.
    Each order in which to visit them then has a maximum, which EM cannot leave.
    """
    design = objective.design
    is_lone = len(design.bounds) == 2 and design.excluded is None and not design.memory
    if objective.constraints.start != "estimated" or not (
        is_lone and objective.has_m_step
    ):
        return run
    runs = [
        settings.optimiser(objective, start, settings.max_iter, settings.tol)
        for start in _list_other_routes(objective, run.model)
    ]
    best = _rank([run, *runs])[0]
    return best if best.value > run.value + _SAME else run


def find_best(
    objective: Objective, starts: Sequence[Start | HMM], settings: Settings
) -> Run:
    """Return the best run with no collapsed state, or else one with a high floor."""
    sample = objective.subsample(_SCREENING_ROWS, _STRETCHES)
    seeds = draw_seeds(settings.random_state, len(starts))
    needs_gil = _is_small(objective, settings)
    screened = parallel_map(
        partial(_screen, sample, settings),
        list(zip(starts, seeds, strict=True)),
        n_jobs=settings.n_jobs,
        progress=settings.progress,
        needs_gil=needs_gil,
    )
    if isinstance(settings.init, str) and settings.init == "auto":
        screened += _start_from_levels(sample, settings, _rank(screened), seeds[0])
        if settings.n_neighbours:
            screened = _search_nearby(sample, settings, screened, seeds[0])
    waiting = _rank(screened, resolution=_SAME)
    if sample is not objective:  # every start gets its full count on the whole series
        waiting = [run._replace(n_iter=0, gain=np.inf) for run in waiting]
    finished: list[Run] = []
    while waiting and all(run.has_collapsed for run in finished):
        margin = _MARGIN if objective.has_m_step else _LBFGS_MARGIN
        to_beat = waiting[0].value - margin
        count = sum(run.value >= to_beat for run in waiting[:_FINALISTS])
        finished += parallel_map(
            partial(_finish, objective, settings),
            waiting[:count],
            n_jobs=settings.n_jobs if count > 1 else 1,
            needs_gil=needs_gil,
        )
        waiting = waiting[count:]
    best = _try_other_routes(objective, settings, _rank(finished)[0])
    return _undo_collapse(objective, settings, best)


def _continue_from(objective: Objective, start: HMM, settings: Settings) -> Run:
    """Run a single start to the end."""
    finish = partial(_finish, objective, settings)
    begun = Run(start, -np.inf, 0, np.inf, np.zeros(start.n_states, dtype=bool))
    [run] = parallel_map(finish, [begun], n_jobs=1, progress=settings.progress)
    return _undo_collapse(objective, settings, _rank([run])[0])


def optimise(
    objective: Objective, starts: Sequence[Start | HMM] | HMM, settings: Settings
) -> Run:
    """Continue a single model, or find the best of several starts.

    Starts are compared without the incomplete rows, if those are few. The winner is
    then finished on all rows.
    """
    if isinstance(starts, HMM):
        return _continue_from(objective, starts, settings)
    run = find_best(objective.quickest, starts, settings)
    if objective.quickest is objective:
        return run
    max_iter = max(settings.max_iter - run.n_iter, 1)
    remaining = replace(settings, max_iter=max_iter, verbose=False)
    finished = _continue_from(objective, run.model, remaining)
    return finished._replace(
        n_iter=min(run.n_iter + finished.n_iter, settings.max_iter)
    )
