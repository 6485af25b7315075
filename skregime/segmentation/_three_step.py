"""From the changes and states of the three-step method to a hidden Markov model."""

from dataclasses import replace

import numpy as np

from skregime._changepoint.methods.autoregressive import RegressionLabeller
from skregime._changepoint.options import Options
from skregime._changepoint.pipeline import prepare_method
from skregime._changepoint.regression.order import order_for_states
from skregime._core.design import Design, make_design, modelled_rows
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.parallel import make_generator
from skregime._core.scaling import describe_gross, find_scaling, mark_gross_rows
from skregime._core.typing import Array
from skregime._hmm.constraints import make_constraints
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.fit.restarts import Settings, optimise
from skregime._hmm.fit.result import FitResult, FittedModel, conclude, find_at_floor
from skregime._hmm.labels import follow_states, rank_states
from skregime._hmm.model import HMM
from skregime._hmm.outliers import describe_lone_spike, mask_rows
from skregime._kernels.chain.logarithmic import count_moves
from skregime.segmentation._decoder import RunDecoder

# If the segmentation ignores outliers, so do the states' means and variances. Here an
# outlier lies beyond the other values by this multiple of their range.
_OUTLIER_RANGES = 2.0
# Otherwise a warning names any outlier that is this many times as large as the others.
_LONE_SPIKE = 2.5


def _warn_of_spike(series: Series) -> str | None:
    """Return a warning if the series has an outlier that would distort the fit."""
    spike = describe_gross(series.table, series.columns.names, series.layout)
    spike = spike or describe_lone_spike(series, _LONE_SPIKE)
    return spike and (
        f"{spike} Replace it by NaN if it is an error, or leave cost and the "
        "autoregression's arguments at their defaults."
    )


def _warn_if_short(design: Design, min_size: int) -> str | None:
    """Return a warning if a single sequence is too short for two segments."""
    if len(design.bounds) > 2 or design.n_observed >= 2 * min_size:
        return None
    return (
        f"No change can be found: two segments need {2 * min_size} complete rows, and "
        f"X has {design.n_observed}. Lower min_size or the order, or use fewer "
        "channels."
    )


def _choose_order(standard: Series, labels: Array) -> int:
    """Return the order of lowest BIC whose initial lags end before the first change."""
    # The rows that serve only as lags take the next label, so they hold no change.
    changes = np.flatnonzero(np.diff(labels)) + 1
    offsets = positions_in_sequence(standard.layout.bounds)[changes]
    highest = offsets[offsets > 0].min(initial=len(labels)) - 1
    return min(order_for_states(standard, labels), int(highest))


def _estimate(objective: Objective, path: Array) -> HMM:
    """Return least squares within each state, and a chain with no zero transition."""
    model = objective.from_labels(path, smoothing=0.0)
    transitions = count_moves(path, objective.design.bounds, model.n_states)
    # Perks' prior: one pseudo-count for each state, spread evenly over its row.
    counts = transitions + 1 / model.n_states, model.chain.initial
    return HMM(model.chain.from_counts(objective.constraints, *counts), model.emissions)


def _relabel_by(model: HMM, min_size: int) -> RegressionLabeller:
    """Return a labeller with the states of a model and its mean switching penalty."""
    stay = model.chain.matrix.diagonal()
    leave = model.chain.initial * (1 - stay) + 1e-300
    odds = stay * max(model.n_states - 1, 1) / np.maximum(1 - stay, 1e-300)
    switch_cost = max(float(np.average(np.log(odds), weights=leave)), 0.0)
    weights, cholesky = model.emissions.as_regression()
    return RegressionLabeller(
        weights=weights,
        cholesky=cholesky,
        offsets=np.zeros(model.n_states),
        switch_cost=switch_cost,
        min_size=min_size,
    )


def fit_three_step(
    series: Series,
    cost: str,
    options: Options,
    settings: Settings,
    *,
    start: FitResult | None = None,
    smaller: HMM | None = None,
) -> FitResult:
    """Segment a series, and return the model of its states, as `fit_hmm` would.

    A `start` fixes the order, the number of states and their numbering. The selector
    also passes a `smaller` model, whose split states `fit_hmm` would try as further
    starts. The segmenter has no use for starts, so it then returns `start` unchanged.
    """
    if start is not None and smaller is not None:
        return start
    if start is not None:
        options = replace(
            options, order=start.model.order, n_states=start.model.n_states
        )
    options.check(series)
    scaling = find_scaling(series)
    method, channels = prepare_method(series, scaling, cost, options)
    segmentation = method.segment(make_generator(settings.random_state))
    labeller, evidence, n_iter, converged, order, warning = segmentation
    decoder = RunDecoder(method.name, labeller, channels)
    decoder, labels = decoder.train(evidence, options.n_change_points)
    keeps_spikes = channels.spike_heights is None and not method.is_robust
    del method, segmentation, evidence  # their designs may take gigabytes

    # Whatever the method, scores and forecasts come from an autoregression per state.
    spikes = None if keeps_spikes else mark_gross_rows(series.table, _OUTLIER_RANGES)
    standard = scaling.apply(mask_rows(series, spikes))
    if order is None or channels.directions is not None or channels.season:
        order = options.order
    if order is None:
        order = _choose_order(standard, labels)
    n_states = labeller.n_states
    constraints = make_constraints(series.columns, n_states, order)
    objective = Objective(make_design(standard, order, n_states), constraints)
    modelled = modelled_rows(series.layout.bounds, order)
    model = _estimate(objective, labels[modelled])
    gain = -np.inf if converged else np.inf
    run = Run(model, np.nan, n_iter, gain, np.zeros(n_states, dtype=bool))
    if options.refine:
        run = optimise(objective, model, settings)
        labeller = _relabel_by(run.model, labeller.min_size)
        evidence = labeller.read(standard, objective.design)
        decoder = replace(decoder, labeller=labeller)
        decoder, labels = decoder.train(evidence, options.n_change_points)
    at_floor = find_at_floor(run.model, objective.floor)
    del objective

    model = run.model.rescale(scaling, series.columns)
    path = labels[modelled]
    design = make_design(series, order, n_states)
    if start is None:
        ranks = rank_states(design, path, n_states)
    else:
        ranks = follow_states(start.decode(model, series, design), path, n_states)
    fitted = FittedModel(model, constraints, series.columns, decoder).select(ranks)
    path = np.argsort(ranks)[path]
    result = conclude(fitted, design, path, run, settings.tol, at_floor[ranks])
    if n_states == 1:
        warning = _warn_if_short(design, labeller.min_size) or warning
    if keeps_spikes:
        warning = _warn_of_spike(series) or warning
    notes = [UserWarning(warning)] if warning else []
    return replace(result, notes=(*result.notes, *notes))
