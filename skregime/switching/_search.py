"""Many starts, run briefly; the most promising, run to the end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skregime._core.parallel import draw_seeds, parallel_map
from skregime._core.typing import Seed
from skregime.switching._em import Fit, run_em
from skregime.switching._model import Model
from skregime.switching._problem import Problem
from skregime.switching._starts import Start, align_with_settings

Optimiser = Callable[[Problem, Model, int, float], Fit]

# Starts are compared on at most this many rows, after this many iterations or once
# a round adds less than this to the log-likelihood.
_SCREENING_ROWS = 200_000
_STRETCHES = 200
_SCREENING_ITER = 12
_SCREENING_GAIN = 0.1

# Up to this many go on, if within _MARGIN of the best. Starts closer together than
# _SAME have found one maximum, and count once.
_FINALISTS = 3
_MARGIN = 3.0
_SAME = 0.01


@dataclass(frozen=True)
class Search:
    """How hard to look for the maximum."""

    max_iter: int
    tol: float
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: bool = False
    optimise: Optimiser = run_em


def _screen(problem: Problem, search: Search, task: tuple[Start | Model, int]) -> Fit:
    start, seed = task
    if not isinstance(start, Model):
        labels = start(problem.basic, np.random.default_rng(seed))
        start = problem.from_labels(align_with_settings(problem, labels))
    max_iter = min(search.max_iter, _SCREENING_ITER)
    tol = max(search.tol, _SCREENING_GAIN / problem.design.n_observed)
    return search.optimise(problem, start, max_iter, tol)


def _finish(problem: Problem, search: Search, fit: Fit) -> Fit:
    if fit.n_iter >= search.max_iter or fit.gain < search.tol:
        return fit
    rest = search.optimise(problem, fit.model, search.max_iter - fit.n_iter, search.tol)
    return replace(rest, n_iter=fit.n_iter + rest.n_iter)


def _rank(fits: Sequence[Fit], resolution: float = 0.0) -> list[Fit]:
    """Sort the best first and spikes last; drop failures and repeats."""
    sound = [fit for fit in fits if np.isfinite(fit.objective)]
    if not sound:
        raise ValueError(
            "No start gave a finite likelihood. Look for wild values in X, or try a "
            "smaller model."
        )
    sound.sort(key=lambda fit: (fit.spiked, -fit.objective))
    gaps = np.abs(np.diff([fit.objective for fit in sound], prepend=np.inf))
    return [fit for fit, gap in zip(sound, gaps, strict=True) if gap >= resolution]


def _widen_spikes(problem: Problem, fit: Fit, search: Search) -> Fit:
    if not fit.spiked or problem.spec.family != "gaussian":
        return fit
    guarded = problem.without_spikes(fit.model, fit.spikes)
    start = guarded.conform(fit.model)
    refit = search.optimise(guarded, start, search.max_iter, search.tol)
    return replace(refit, spikes=fit.spikes)


def find_best(problem: Problem, starts: Sequence[Start | Model], search: Search) -> Fit:
    """Return the best fit without a spike, or else one with its spikes held wide."""
    sample = problem.thinned(_SCREENING_ROWS, _STRETCHES)
    tasks = list(zip(starts, draw_seeds(search.random_state, len(starts)), strict=True))
    screened = parallel_map(
        partial(_screen, sample, search),
        tasks,
        n_jobs=search.n_jobs,
        progress="starts" if search.verbose else None,
    )
    waiting = _rank(screened, resolution=_SAME)
    if sample is not problem:  # every start gets its full count on the whole series
        waiting = [replace(fit, n_iter=0, gain=np.inf) for fit in waiting]
    finished: list[Fit] = []
    while waiting and all(fit.spiked for fit in finished):
        least = waiting[0].objective - _MARGIN
        count = sum(fit.objective >= least for fit in waiting[:_FINALISTS])
        batch, waiting = waiting[:count], waiting[count:]
        n_jobs = search.n_jobs if count > 1 else 1
        finished += parallel_map(
            partial(_finish, problem, search), batch, n_jobs=n_jobs
        )
    return _widen_spikes(problem, _rank(finished)[0], search)


def continue_from(problem: Problem, start: Model, search: Search) -> Fit:
    """Run a single start to the end."""
    fit = search.optimise(problem, start, search.max_iter, search.tol)
    return _widen_spikes(problem, _rank([fit])[0], search)
