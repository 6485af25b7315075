"""From the changes and states of the three-step method to a hidden Markov model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skregime._changepoint.autoregressive.calibration import order_for_states
from skregime._changepoint.autoregressive.relabelling import RegressionLabeller
from skregime._changepoint.choice import Choice, choose, segment_series
from skregime._changepoint.labeller import Labeller
from skregime._changepoint.options import Options
from skregime._changepoint.preparation import prepare
from skregime._changepoint.shape.labeller import ShapeLabeller
from skregime._changepoint.shape.windows import LEAST_ROWS
from skregime._core.design import Design, make_design, modelled_rows
from skregime._core.input.series import Series
from skregime._core.parallel import make_generator
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import make_constraints
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.fit.restarts import Settings, continue_from
from skregime._hmm.fit.result import FitResult, FittedModel, conclude
from skregime._hmm.labels import follow_states, rank_states
from skregime._hmm.model import HMM
from skregime._hmm.transitions import Transitions
from skregime._kernels.chain.logarithmic import count_moves
from skregime.segmentation._decoder import RunDecoder


def _estimate(objective: Objective, path: Array) -> HMM:
    """Return least squares within each state, and a chain that can make any move."""
    model = objective.from_labels(path, smoothing=0.0)
    moves = count_moves(path, objective.design.bounds, model.n_states)
    # Each state gets one more move, spread evenly: Perks' prior.
    counts = moves + 1 / model.n_states, model.transitions.initial
    return HMM(Transitions.from_counts(objective.constraints, *counts), model.emissions)


def _relabel_by(model: HMM, min_size: int) -> Labeller:
    """Return a labeller with the states of a model, and its mean price of a change."""
    stay, n_states = model.transitions.matrix.diagonal(), model.n_states
    leave = model.transitions.initial * (1 - stay) + 1e-300
    odds = stay * max(n_states - 1, 1) / np.maximum(1 - stay, 1e-300)
    switch_cost = max(float(np.average(np.log(odds), weights=leave)), 0.0)
    weights, cholesky = model.emissions.as_regression()
    return RegressionLabeller(
        weights=weights,
        cholesky=cholesky,
        offsets=np.zeros(n_states),
        switch_cost=switch_cost,
        min_size=min_size,
    )


def _choose(
    series: Series, scaling: Scaling, cost: str, options: Options, refine: bool
) -> Choice:
    """Choose the cost. Any of the paper's own settings asks for the paper's method."""
    is_papers = cost in ("auto", "autoregressive") and (
        options.order is not None
        or options.detector == "multiwindow"
        or options.clustering == "kmeans"
        or refine
    )
    cost = "autoregressive" if is_papers else cost
    return choose(series, scaling, cost, options, may_project=not is_papers)


def _list_notes(labeller: Labeller, design: Design) -> Iterator[str]:
    if len(design.bounds) == 2 and design.n_observed < 2 * labeller.min_size:
        yield (
            f"No change can be found: two segments need {2 * labeller.min_size} "
            f"complete rows, and X has {design.n_observed}. Lower min_size or the "
            "order, or use fewer channels."
        )
    elif isinstance(labeller, ShapeLabeller) and not labeller.libraries:
        yield (
            f"No shapes can be compared: that needs {LEAST_ROWS} rows, mostly in "
            "unbroken runs of 8 or more. Only the autoregression was used, so set "
            "cost='autoregressive', or give more data."
        )


def fit_three_step(
    series: Series,
    cost: str,
    options: Options,
    settings: Settings,
    refine: bool,
    *,
    start: FitResult | None = None,
    smaller: HMM | None = None,
) -> FitResult:
    """Segment a series, and return the model of its states, as `fit_hmm` would.

    A `start` gives the order, the count of states and their numbers. With no restarts
    for the splits of a `smaller` model to join, it is then the result as it stands.
    """
    if start is not None and smaller is not None:
        return start
    if start is not None:
        options = replace(
            options, order=start.model.order, n_states=start.model.n_states
        )
    scaling = prepare(series, options)
    choice = _choose(series, scaling, cost, options, refine)
    rng = make_generator(settings.random_state)
    found = segment_series(series, choice, options, rng)
    decode = RunDecoder(choice.cost, found.labeller, choice.channels)
    decode, labels = decode.train(found.evidence, options.n_change_points)

    # Whatever the cost, scores and forecasts come from an autoregression per state.
    standard, order = scaling.apply(series), options.order
    n_states = found.labeller.n_states
    if (
        isinstance(found.labeller, RegressionLabeller)
        and choice.channels.directions is None
    ):
        order = found.labeller.order
    elif order is None:
        order = order_for_states(standard, labels)
    gain, n_iter = -np.inf if found.converged else np.inf, found.n_iter
    del choice, found  # whose designs may take gigabytes
    constraints = make_constraints(series.columns, n_states, order)
    objective = Objective(make_design(standard, order, n_states), constraints)
    modelled = modelled_rows(series.layout.bounds, order)
    model = _estimate(objective, labels[modelled])
    run = Run(model, np.nan, n_iter, gain, np.zeros(n_states, dtype=bool))
    if refine:
        run = continue_from(objective, model, settings)
        labeller = _relabel_by(run.model, decode.labeller.min_size)
        evidence = objective.design, series.layout.bounds
        decode = replace(decode, labeller=labeller)
        decode, labels = decode.train(evidence, options.n_change_points)
    at_floor = run.model.emissions.at_floor(objective.floor)
    del objective

    model, path = run.model.rescale(scaling, series.columns), labels[modelled]
    design = make_design(series, order, n_states)
    if start is None:
        ranks = rank_states(design, path, n_states)
    else:
        ranks = follow_states(start.decode(model, series, design), path, n_states)
    decode = decode.select(ranks)
    fitted = FittedModel(model.select(ranks), constraints, series.columns, decode)
    path = np.argsort(ranks)[path]
    result = conclude(fitted, design, path, run, settings.tol, at_floor[ranks])
    notes = map(UserWarning, _list_notes(decode.labeller, design))
    return replace(result, warnings=(*result.warnings, *notes))
