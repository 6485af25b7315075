"""What a fit returns, and what the user should be told about it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skregime._core.design import Design
from skregime._core.input import Columns
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.objective import Run
from skregime._hmm.model import HMM

# A rule that labels the rows of a design, such as `HMM.decode`.
Decoder = Callable[[HMM, Design], Array]


@dataclass(frozen=True)
class FittedModel:
    """A model in the user's units, with all that it takes to use it on a series."""

    model: HMM
    constraints: Constraints
    columns: Columns
    decode: Decoder


@dataclass(frozen=True)
class FitResult(FittedModel):
    """A fitted model, and how it does on its training series."""

    path: Array  # the labels of the modelled rows
    log_likelihood: float
    n_observed: int
    last_proba: Array  # of the hidden states, from the last row with evidence on
    n_iter: int
    converged: bool
    collapsed: bool
    warnings: tuple[Warning, ...]


def assess(model: HMM, design: Design) -> dict:
    """Return the fields of a `FitResult` that take a pass over the training rows."""
    proba, log_likelihood = model.smoothed(design)
    last = design.n_rows - 1 - design.observed[::-1].argmax()
    return {
        "log_likelihood": log_likelihood,
        "n_observed": design.n_observed,
        "last_proba": proba[:, last:].copy(),
    }


def _diagnose(
    run: Run, converged: bool, sizes: Array, at_floor: Array
) -> Iterator[str]:
    if run.stalled:
        yield (
            f"The fit stopped after {run.n_iter} iterations, short of a maximum, "
            "because a line search failed. Try other starts or fewer states, and look "
            "for wild values or a feature that separates the moves."
        )
    elif not converged:
        yield (
            f"The fit did not converge in {run.n_iter} iterations. Raise max_iter, "
            "or ask for fewer states."
        )
    if not sizes.all():
        yield (
            f"States {np.flatnonzero(sizes == 0).tolist()} are empty: no row is "
            "labelled with them. The data may hold fewer states than n_states."
        )
    if len(exact := np.flatnonzero(at_floor.any(axis=1))):
        yield (
            f"The variance of states {exact.tolist()} rests on its floor, so the "
            "likelihood means little. Look for constant runs, a channel that repeats "
            "another, or a trend or wild value that dwarfs the noise."
        )
    elif run.has_collapsed:
        yield run.model.emissions.collapse_advice


def conclude(
    fitted: FittedModel,
    design: Design,
    path: Array,
    run: Run,
    tol: float,
    at_floor: Array,
) -> FitResult:
    """Return the result of a run; `at_floor` is by the states' final numbers."""
    converged = bool(run.gain < tol)
    sizes = np.bincount(path, design.columns[0], fitted.model.n_states)
    return FitResult(
        **vars(fitted),
        **assess(fitted.model, design),
        path=path,
        n_iter=run.n_iter,
        converged=converged,
        collapsed=run.has_collapsed,
        warnings=tuple(
            map(ConvergenceWarning, _diagnose(run, converged, sizes, at_floor))
        ),
    )
