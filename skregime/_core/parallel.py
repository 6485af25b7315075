"""The one parallel map, and seeds that do not depend on how work is shared out."""

import os
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from functools import partial
from numbers import Integral
from typing import TypeVar

import joblib
import numpy as np
from joblib.parallel import ThreadingBackend, get_active_backend
from sklearn.utils import check_random_state
from tqdm import tqdm

from skregime._core.progress import report_if_slow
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

# Seconds. A wait with no limit misses Ctrl-C on Windows, or if another thread gets it.
_WAIT = 0.05


class _Thread(threading.local):
    job: uuid.UUID | None = None


_thread = _Thread()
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
    """Report a slow fit, and stop a task whose caller has left.

    A task has to ask, since Ctrl-C reaches the main thread alone.
    """
    report_if_slow()
    if _thread.job in _abandoned:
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


def _run_on_threads(
    calls: Sequence[Callable[[], Result]], n_threads: int
) -> list[Result]:
    """Share out the calls. joblib polls for its results, which can outlast a fit."""
    pool = ThreadPoolExecutor(n_threads)
    try:
        futures = [pool.submit(call) for call in calls]
        for future in futures:
            while not future.done():
                wait([future], _WAIT)
            future.result()  # a failure ends the others at once
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    progress: str | None = None,
    needs_gil: bool = False,
) -> list[Result]:
    """Apply a function to each task, on threads unless joblib is told otherwise.

    `progress` is the label of a progress bar. A map inside a parallel task runs in
    series, because the outer map already keeps the workers busy. So does one that
    `needs_gil` for most of its time, if its workers would be threads.
    """
    n_workers = 1 if n_jobs == 1 else joblib.effective_n_jobs(n_jobs)
    uses_threads = n_workers > 1 and isinstance(
        get_active_backend(prefer="threads")[0], ThreadingBackend
    )
    if uses_threads and needs_gil:
        n_jobs = n_workers = 1
    if (n_workers == 1 and not progress) or _thread.job is not None:
        return [function(task) for task in tasks]

    job, caller = uuid.uuid4(), _where()
    try:
        if uses_threads and not progress:
            calls = [partial(_run, function, task, job, caller) for task in tasks]
            return _run_on_threads(calls, n_workers)
        delayed = [joblib.delayed(_run)(function, task, job, caller) for task in tasks]
        pool = partial(joblib.Parallel, n_jobs, prefer="threads")
        return (
            _run_with_progress(pool, delayed, progress) if progress else pool()(delayed)
        )
    except BaseException:
        _abandoned.add(job)
        raise
