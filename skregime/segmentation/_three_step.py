"""From the changes and states of the three-step method to a hidden Markov model."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from skregime._changepoint.preparation import prepare
from skregime._changepoint.relabelling import Labeller, Options, segment
from skregime._core.design import Design, make_design
from skregime._core.input import Series
from skregime._core.parallel import make_generator
from skregime._core.typing import Array
from skregime._hmm.constraints import make_constraints
from skregime._hmm.emissions.gaussian import Gaussian
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.fit.restarts import Settings, continue_from
from skregime._hmm.fit.result import FitResult, FittedModel, conclude
from skregime._hmm.labels import follow_states, rank_states
from skregime._hmm.model import HMM
from skregime._hmm.transitions import Transitions
from skregime._kernels.chain import count_moves


def _checksum(design: Design) -> int:
    return zlib.crc32(design.targets.astype("<f8").tobytes())


@dataclass(frozen=True)
class RunDecoder:
    """Labels by runs of a least length, whatever the model's transitions."""

    labeller: Labeller
    trained_on: int | None = None  # a checksum of the series whose changes are counted

    def __call__(self, model: HMM, design: Design) -> Array:
        """Label the rows of a design."""
        labeller = self.labeller
        # A known count of changes says nothing about another series.
        if labeller.n_change_points is not None and self.trained_on != _checksum(
            design
        ):
            labeller = replace(labeller, n_change_points=None)
        return labeller.label(design)


def _estimate(objective: Objective, path: Array) -> HMM:
    """Return least squares within each state, and a chain that can make any move."""
    model = objective.from_labels(path, smoothing=0.0)
    moves = count_moves(path, objective.design.bounds, model.n_states)
    # Each state gets one more move, spread evenly: Perks' prior.
    counts = moves + 1 / model.n_states, model.transitions.initial
    return HMM(Transitions.from_counts(objective.constraints, *counts), model.emissions)


def _relabel_by(labeller: Labeller, model: HMM) -> Labeller:
    """Return a labeller with the states of a model, and its mean price of a change."""
    stay, n_states = model.transitions.matrix.diagonal(), model.n_states
    leave = model.transitions.initial * (1 - stay) + 1e-300
    odds = stay * max(n_states - 1, 1) / np.maximum(1 - stay, 1e-300)
    switch_cost = max(float(np.average(np.log(odds), weights=leave)), 0.0)
    states = *model.emissions.as_regression(), np.zeros(n_states)
    return Labeller(*states, switch_cost, labeller.min_size, labeller.n_change_points)


def fit_three_step(
    series: Series,
    order: int | str,
    min_size: int | str,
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
        order = start.model.order
        options = replace(options, n_states=start.model.n_states)
    calibration, scaling = prepare(series, order, min_size, options)
    rng = make_generator(settings.random_state)
    found = segment(calibration, options, settings.max_iter, rng)

    labeller = found.labeller
    order = calibration.cost.design.order
    columns = series.columns
    n_states = len(labeller.weights)
    constraints = make_constraints(columns, n_states, order)
    objective = Objective(
        make_design(scaling.apply(series), order, n_states), constraints
    )
    model = _estimate(objective, labeller.label(objective.design))
    gain = -np.inf if found.converged else np.inf
    run = Run(model, np.nan, found.n_iter, gain, np.zeros(n_states, dtype=bool))
    if refine:
        run = continue_from(objective, model, settings)
        labeller = _relabel_by(labeller, run.model)

    states = Gaussian(labeller.weights, order, labeller.cholesky).rescale(
        scaling, columns
    )
    labeller = replace(labeller, weights=states.weights, cholesky=states.cholesky)
    model = run.model.rescale(scaling, columns)
    design = make_design(series, order, n_states)
    path = labeller.label(design)
    if start is None:
        ranks = rank_states(design, path, n_states)
    else:
        assert isinstance(start.decode, RunDecoder)
        earlier = RunDecoder(start.decode.labeller)(model, design)
        ranks = follow_states(earlier, path, n_states)
    trained_on = None if labeller.n_change_points is None else _checksum(design)
    decode = RunDecoder(labeller.select(ranks), trained_on)
    fitted = FittedModel(model.select(ranks), constraints, columns, decode)
    at_floor = run.model.emissions.at_floor(objective.floor)[ranks]
    result = conclude(
        fitted, design, decode(model, design), run, settings.tol, at_floor
    )
    if len(design.bounds) == 2 and design.n_observed < 2 * labeller.min_size:
        note = UserWarning(
            f"No change can be found: two segments need {2 * labeller.min_size} "
            f"complete rows, and X has {design.n_observed}. Lower min_size or the "
            "order, or use fewer channels."
        )
        return replace(result, warnings=(*result.warnings, note))
    return result
