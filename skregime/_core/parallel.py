"""The one parallel map, and seeds that do not depend on how work is shared out."""

import os
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from numbers import Integral
from typing import TypeVar

import joblib
import numpy as np
from sklearn.utils import check_random_state
from tqdm import tqdm

from skregime._core.sklearn import Interval
from skregime._core.typing import Array, Seed

Task = TypeVar("Task")
Result = TypeVar("Result")

SEED_CONSTRAINT = ["random_state", np.random.Generator]
JOBS_CONSTRAINT = [
    Interval(Integral, None, -1, closed="right"),
    Interval(Integral, 1, None, closed="left"),
    None,
]

_thread = threading.local()
_abandoned: set[uuid.UUID] = set()


def make_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for anything that scikit-learn takes as a seed."""
    if isinstance(random_state, np.random.Generator | Integral):
        return np.random.default_rng(random_state)  # type: ignore[arg-type]
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))


def draw_seeds(random_state: Seed, count: int) -> list[int]:
    """Return one seed per task."""
    return make_generator(random_state).integers(2**31 - 1, size=count).tolist()


def draw_index(weights: Array, rng: np.random.Generator) -> int:
    """Draw a position by its weight, as `rng.choice` would, but without its checks."""
    totals = weights.cumsum()
    return int(totals.searchsorted(rng.random() * totals[-1], side="right"))


def checkpoint() -> None:
    """Stop a task whose caller has left: Ctrl-C reaches the main thread alone."""
    if getattr(_thread, "job", None) in _abandoned:
        raise CancelledError


def _where() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _run(
    function: Callable[[Task], Result],
    task: Task,
    job: uuid.UUID,
    caller: tuple[int, int],
) -> Result:
    if _where() == caller:  # this map runs in series, which leaves the workers free
        return function(task)
    _thread.job = job
    try:
        checkpoint()
        return function(task)
    finally:
        _thread.job = None


def _run_with_progress(pool: Callable, calls: list, label: str) -> list:
    try:
        parallel = pool(return_as="generator")
    except ValueError:  # this backend returns all results at once, so count the starts
        return pool()(tqdm(calls, label))
    return list(tqdm(parallel(calls), label, len(calls)))


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    progress: str | None = None,
) -> list[Result]:
    """Apply a function to each task through joblib, on threads unless told otherwise.

    `progress` is the label of a progress bar. A map inside a parallel task runs in
    series, because the outer map already keeps the workers busy.
    """
    is_serial = not progress and joblib.effective_n_jobs(n_jobs) == 1
    if is_serial or getattr(_thread, "job", None) is not None:
        return [function(task) for task in tasks]

    job, caller, run = uuid.uuid4(), _where(), joblib.delayed(_run)
    calls = [run(function, task, job, caller) for task in tasks]
    pool = partial(joblib.Parallel, n_jobs, prefer="threads")
    try:
        return _run_with_progress(pool, calls, progress) if progress else pool()(calls)
    except BaseException:
        _abandoned.add(job)
        raise
