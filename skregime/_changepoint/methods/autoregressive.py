"""Segmenting by the likelihood of an autoregression, as the paper does."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaln

from skregime._changepoint import clustering
from skregime._changepoint.labeller import Evidence, Labeller
from skregime._changepoint.methods.base import (
    RegressionMethod,
    Segmentation,
    Sketch,
    detect,
    is_long_enough,
)
from skregime._changepoint.options import Options
from skregime._changepoint.regression.calibration import (
    Calibration,
    by_bic,
    by_slope_heuristic,
    exact_cost,
)
from skregime._changepoint.regression.cost import RegressionCost, pool
from skregime._changepoint.regression.order import (
    choose_order,
    highest_order,
    widest_sample,
)
from skregime._changepoint.regression.residuals import pool_segments
from skregime._changepoint.runs import run_edges
from skregime._core.design import Design, complete_rows, make_design
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.chain.logarithmic import count_moves
from skregime._kernels.emissions import gaussian

# Relabelling has converged once it changes at most this fraction of the labels.
_TOLERANCE = 1e-4

# Below a penalty of one unit of log-likelihood, noise alone would cause changes.
_MIN_PENALTY = 1.0


@dataclass(frozen=True, kw_only=True)
class RegressionLabeller(Labeller):
    """States that are each a Gaussian autoregression."""

    per_state = ("weights", "cholesky", "offsets")

    weights: Array
    cholesky: Array
    offsets: Array  # what the dither subtracts from each row's log density

    @classmethod
    def learn(cls, cost: RegressionCost, grams: Array, penalty: float) -> Self:
        """Return the states that have these Gram matrices."""
        weights, cholesky = cost.fit(grams)
        maps = gaussian.whiten(weights, cholesky)[0]
        return cls(
            weights=weights,
            cholesky=cholesky,
            offsets=0.5 * (maps**2 @ cost.dither).sum(axis=1),
            switch_cost=penalty,
            min_size=cost.min_size,
        )

    @property
    def order(self) -> int:
        """The number of lags."""
        _, n_channels, n_regressors = self.weights.shape
        return (n_regressors - 1) // n_channels

    def log_density(self, columns: Array) -> Array:
        """Return the log density of a design's rows in each state, with the dither."""
        table = np.empty((self.n_states, columns.shape[1]))
        gaussian.log_density(columns, self.weights, self.cholesky, table)
        table -= self.offsets[:, None] * columns[0]
        return table

    def read(self, series: Series, design: Design | None = None) -> Evidence:
        """Return the evidence in a series, reusing its design if that is given."""
        design = design or make_design(series, self.order, self.n_states)
        is_usable = complete_rows(series, self.order)
        return Evidence(design.without_gaps(), is_usable, series.layout.bounds)

    def weigh(self, data: Design) -> tuple[Array, Array]:
        return self.log_density(data.columns), data.bounds


class Autoregressive(RegressionMethod):
    """Each segment is an autoregression with a separate level and noise covariance."""

    name = "autoregressive"
    labeller_type = RegressionLabeller
    is_from_paper = True

    @staticmethod
    def calibrate_exact(series: Series, options: Options) -> Calibration | None:
        """Choose the order and the penalties by BIC; None if no autoregression fits."""
        order = options.order
        if order is None:
            order = choose_order(widest_sample(series, options.min_size))
        return by_bic(make_design(series, order), options.min_size)

    @staticmethod
    def calibrate_approximate(series: Series, options: Options) -> Calibration:
        """Use a long autoregression, which approximates the spectrum of any series."""
        order = options.order
        size = options.min_size
        # Lags absorb a clean shift of level, which stands out at order 0.
        orders = [highest_order(series, size), 0] if order is None else [order]
        return by_slope_heuristic((make_design(series, p) for p in orders), size)

    @classmethod
    def sketch(cls, sample: Series, options: Options) -> Sketch:
        order = choose_order(widest_sample(sample, options.min_size))
        cost = exact_cost(make_design(sample, order).without_gaps())
        edges = cost.coarse_edges()
        grams = cost.grams(edges)
        grams = pool(
            grams, clustering.by_likelihood(cost, grams, cost.bic_penalty, None)
        )
        # Relabelling removes the short segments whose lags straddle a level shift.
        labeller = RegressionLabeller.learn(cost, grams, np.log(cost.design.n_rows + 1))
        edges = run_edges(labeller.label(cost.design, None).path, cost.bounds)
        _, errors, cholesky = pool_segments(cost, edges)
        values = cost.design.targets
        # The autoregression models the level too, so the sketch has no separate levels.
        counts = len(edges) - len(cost.bounds), len(cholesky)
        levels, bic = np.zeros_like(values), cost.bic_per_row(edges)
        return Sketch(values, levels, errors, *counts, order, bic)

    def segment(self, rng: np.random.Generator) -> Segmentation:
        labeller, n_iter, converged = learn_states(self.calibration, self.options, rng)
        evidence = labeller.read(self.series, self.calibration.cost.design)
        return Segmentation(labeller, evidence, n_iter, converged, labeller.order)


def identify(
    calibration: Calibration,
    edges: Array,
    options: Options,
    rng: np.random.Generator,
    fit_intercept: bool = True,
) -> Array:
    """Step 2: return the state of each segment, or -1 if it is too short to tell."""
    cost = calibration.cost
    usable = is_long_enough(cost, edges)
    grams = cost.grams(edges)[usable]
    apart = np.empty(0, np.intp)
    if options.n_change_points:
        apart = np.flatnonzero(~np.isin(edges[1:][usable], cost.bounds))
    if options.clustering == "likelihood":
        penalty = options.state_penalty * calibration.state
        savings = clustering.keep_apart(len(grams), apart) if len(apart) else None
        ids = clustering.by_likelihood(cost, grams, penalty, options.n_states, savings)
    else:
        points = cost.fit(grams, fit_intercept)[0].reshape(len(grams), -1)
        shortest = np.diff(edges)[usable].min()
        ids = clustering.by_kmeans(points, shortest, apart, options, rng)
    states = np.full(len(usable), -1)
    states[usable] = ids
    return states


def _merging_savings(states: Array, bounds: Array, per_change: float) -> Array:
    """Return the penalty that merging two states saves, half on each side.

    Merging removes the changes between them, and the cost of encoding which of the two
    each segment belongs to.
    """
    counts = np.bincount(states) + 1
    choices = -betaln(counts[:, None], counts)
    return per_change * count_moves(states, bounds, len(counts)) + choices / 2


def learn_states(
    calibration: Calibration, options: Options, rng: np.random.Generator
) -> tuple[RegressionLabeller, int, bool]:
    """Find changes and states, then relabel by those states until convergence.

    A change to a known state has a lower penalty than one to a new state, so
    relabelling recovers short segments that the detector missed. It also joins adjacent
    segments of one state. Returns the labeller, the number of passes, and whether they
    converged.
    """
    cost = calibration.cost
    # Merging can undo a false change, but nothing separates two states after a missed
    # one.
    penalty = calibration.tentative if options.may_merge else calibration.change
    edges = detect(cost, penalty, options)
    states = identify(calibration, edges, options, rng)
    path = np.repeat(states, np.diff(edges))
    grams = pool(cost.grams(edges)[states >= 0], states[states >= 0])
    penalty = options.penalty * calibration.switch
    for n_iter in range(1, options.max_iter + 1):
        before = path
        labeller = RegressionLabeller.learn(cost, grams, penalty)
        labeller, path = labeller.use_all_states(cost.design, options, _MIN_PENALTY)
        penalty = labeller.switch_cost
        edges = run_edges(path, cost.bounds)
        used, states = np.unique(path[edges[:-1]], return_inverse=True)
        if options.n_states and len(used) < len(grams):
            return labeller, n_iter, True
        labeller = labeller.select(used)
        grams = pool(cost.grams(edges), states)
        if options.may_merge and not options.n_states:
            per_change = options.penalty * calibration.state_switch
            bounds = np.searchsorted(edges, cost.bounds)
            savings = _merging_savings(states, bounds, per_change)
            per_state = options.state_penalty * calibration.state
            merged = clustering.by_likelihood(cost, grams, per_state, None, savings)
            grams = pool(grams, merged)
        if len(grams) == len(used) and np.mean(path != before) <= _TOLERANCE:
            return labeller, n_iter, True
    return labeller, options.max_iter, False


def label_design(design: Design, options: Options, rng: np.random.Generator) -> Array:
    """Return the labels of a standardised design, as a start for another fit."""
    size = options.min_size
    calibration = by_bic(design, size) or by_slope_heuristic([design], size)
    labeller = learn_states(calibration, options, rng)[0]
    evidence = Evidence(calibration.cost.design, design.observed, design.bounds)
    return labeller.decode(evidence, None).path
