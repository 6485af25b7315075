"""The last stage of a fit: numbering the states, and what to tell the user."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skregime._core.design import Design
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.protocols import Diagnoses, Linear
from skregime._hmm.fit.objective import Run
from skregime._hmm.labels import rank_states
from skregime._hmm.model import HMM
from skregime._hmm.stability import find_growth

# A rule that labels the modelled rows of a series. It may be given the model's design
# of that series, to save making one.
Decoder = Callable[[HMM, Series, Design | None], Array]

# A state is in use if it is expected in two rows or more, and its log density differs
# from each other state's by this much, somewhere in a sample of the rows.
_MIN_SIZE = 2.0
_SAME_LOG_DENSITY = 0.1
_COMPARED_ROWS = 200

# The tolerated growth of a forecast depends on the series' length, within these bounds.
# The first triples a forecast in 1,100 steps, and the second in 74.
_TOLERATED_GROWTH = 0.001, 0.015


def decode_chain(model: HMM, series: Series, design: Design | None) -> Array:
    """Label by the model's most probable path."""
    return model.decode(design or model.design(series))


@dataclass(frozen=True)
class FittedModel:
    """A model in the user's units, with all that it takes to use it on a series."""

    model: HMM
    constraints: Constraints
    columns: Columns
    decode: Decoder

    def select(self, states: Array) -> "FittedModel":
        """Return the model with its states in another order."""
        decode = self.decode
        if hasattr(decode, "select"):  # a decoder that has states of its own
            decode = decode.select(states)
        return FittedModel(
            self.model.select(states), self.constraints, self.columns, decode
        )


@dataclass(frozen=True)
class FitResult(FittedModel):
    """A fitted model, and how it does on its training series."""

    path: Array  # the labels of the modelled rows
    log_likelihood: float
    n_observed: int
    sizes: Array  # the expected number of rows in each state
    n_iter: int
    converged: bool
    collapsed: bool = False
    notes: tuple[Warning, ...] = ()  # the warnings that the fit itself gave
    outliers: Array | None = None  # a mask of the rows that were ignored
    criterion: float = np.nan  # comparable across families, orders and outliers

    @property
    def warnings(self) -> list[Warning]:
        """What to tell the user. Only a fit that is kept is tested for stability."""
        return [*self.notes, *_warn_if_explosive(self.model, self.n_observed)]


def _smooth(model: HMM, design: Design) -> dict:
    """Return the fields of a `FitResult` that come from the smoother."""
    proba, log_likelihood = model.smooth(design)[:2]
    return {
        "log_likelihood": float(log_likelihood),
        "n_observed": design.n_observed,
        "sizes": model.by_state(np.einsum("kt,t", proba, design.columns[0])),
    }


def assess(fitted: FittedModel, series: Series) -> dict:
    """Return the fields of a `FitResult` that a model and its series determine."""
    design = fitted.model.design(series)
    path = fitted.decode(fitted.model, series, design)
    return vars(fitted) | _smooth(fitted.model, design) | {"path": path}


def reassess(result: FitResult, model: HMM, series: Series) -> FitResult:
    """Return a result with another model or series."""
    return FitResult(**assess(replace(result, model=model), series))


def find_at_floor(model: HMM, floor: Array) -> Array:
    """Mark the states in which some channel's variance is at its lower bound."""
    if isinstance(model.emissions, Linear):
        return np.asarray(model.emissions.at_floor(floor).any(axis=1))
    return np.zeros(model.n_states, dtype=bool)


def _diagnose(
    run: Run, converged: bool, is_empty: Array, at_floor: Array
) -> Iterator[str]:
    if run.stalled:
        yield (
            f"The fit stopped after {run.n_iter} iterations, short of a maximum, "
            "because a line search failed. Try other starts or fewer states, and look "
            "for outliers or a feature that separates the transitions."
        )
    elif not converged:
        yield (
            f"The fit did not converge in {run.n_iter} iterations. Raise max_iter, "
            "or ask for fewer states."
        )
    if is_empty.any():
        yield (
            f"States {np.flatnonzero(is_empty).tolist()} are empty: no row is "
            "labelled with them. The data may hold fewer states than n_states."
        )
    if len(exact := np.flatnonzero(at_floor)):
        yield (
            f"The variance of states {exact.tolist()} is at the variance floor, so "
            "the likelihood means little. Look for constant runs, a channel that "
            "repeats another, or a trend or outlier that dwarfs the noise."
        )
    elif run.has_collapsed and isinstance(run.model.emissions, Diagnoses):
        yield run.model.emissions.collapse_advice


def _warn_if_explosive(model: HMM, n_rows: int) -> Iterator[Warning]:
    # The estimate of a unit root often exceeds 1, but seldom by three over the length.
    if (growth := find_growth(model)) > 1 + np.clip(3 / n_rows, *_TOLERATED_GROWTH):
        yield UserWarning(
            f"The fitted model is explosive: its forecasts spread by a factor of "
            f"{growth:.4g} in each step. Difference the series or take logarithms, or "
            "use fewer states or lags. For a raw series with a trend, use "
            "skregime.sktime.AutoRegimeForecaster."
        )


def _is_in_use(model: HMM, design: Design, sizes: Array) -> Array:
    """Mark the states that hold some probability, and are no copy of another.

    The most probable path may avoid such a state, if it never lasts.
    """
    stride = 1 + design.n_observed // _COMPARED_ROWS
    table = model.log_density(design.take(np.flatnonzero(design.observed)[::stride]))
    table = model.by_state(table) * model.n_states / model.n_hidden
    apart = np.abs(table[:, None] - table).max(axis=2)
    np.fill_diagonal(apart, np.inf)
    return (sizes >= _MIN_SIZE) & (apart.min(axis=1) > _SAME_LOG_DENSITY)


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
    assessment = _smooth(fitted.model, design)
    is_empty = np.bincount(path, design.columns[0], fitted.model.n_states) == 0
    if fitted.decode is decode_chain and is_empty.any():
        is_empty &= ~_is_in_use(fitted.model, design, assessment["sizes"])
    return FitResult(
        **vars(fitted),
        **assessment,
        path=path,
        n_iter=run.n_iter,
        converged=converged,
        collapsed=run.has_collapsed,
        notes=(
            *map(ConvergenceWarning, _diagnose(run, converged, is_empty, at_floor)),
        ),
    )


def finalise(
    fitted: FittedModel,
    series: Series,
    run: Run,
    tol: float,
    at_floor: Array,
    keeps_numbers: bool,
) -> FitResult:
    """Label the training rows, number the states by their means, and conclude."""
    model = fitted.model
    design = model.design(series)
    path = fitted.decode(model, series, design)
    states = rank_states(design, path, model.n_states)
    if series.states is not None:  # only the states that are never named may move
        is_named = np.isin(np.arange(model.n_states), series.states)
        unnamed = states[~is_named[states]]
        states = np.arange(model.n_states)
        states[~is_named] = unnamed
    is_sorted = (states[1:] > states[:-1]).all()
    if not (keeps_numbers or is_sorted) and fitted.constraints.is_symmetric(states):
        fitted = fitted.select(states)
        at_floor = at_floor[states]
        path = fitted.decode(fitted.model, series, design)  # ties may break another way
    return conclude(fitted, design, path, run, tol, at_floor)
