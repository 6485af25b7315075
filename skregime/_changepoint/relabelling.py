"""Steps 1 and 2 in a row, and the labelling by the states that they find."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln

from skregime._changepoint.calibration import Calibration
from skregime._changepoint.clustering import (
    PROHIBITIVE,
    cluster_by_kmeans,
    merge_by_likelihood,
)
from skregime._changepoint.cost import Cost, pool
from skregime._changepoint.dynamic_programming import find_counted, most_changes
from skregime._changepoint.multiwindow import multiwindow
from skregime._changepoint.pelt import pelt
from skregime._core.design import Design
from skregime._core.limits import check_cells
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels import gaussian
from skregime._kernels.chain import count_moves
from skregime._kernels.runs import decode_runs

DETECTORS = {"pelt": pelt, "multiwindow": multiwindow}

# Relabelling has settled once it moves no more than this share of the rows.
_SETTLED = 1e-4

# If the user asked for a state that no run can pay for, the price of a change is halved
# until every state is used. Below one unit of log-likelihood, noise would pay it too.
_DISCOUNT, _LEAST_SWITCH_COST = 0.5, 1.0

# A segment with fewer rows per column than this is fitted almost exactly.
_LEAST_ROWS_PER_COLUMN = 2


@dataclass(frozen=True)
class Options:
    """What the user may set; the penalties are multiples of the automatic ones."""

    penalty: float = 1.0
    state_penalty: float = 1.0
    n_states: int | None = None
    n_change_points: int | None = None
    detector: str = "pelt"
    clustering: str = "likelihood"


@dataclass(frozen=True)
class Labeller:
    """States, and the rules by which a series is cut into runs of them."""

    weights: Array
    cholesky: Array
    offsets: Array  # (K,) what the dither takes from each row's log density
    switch_cost: float
    min_size: int
    n_change_points: int | None

    def select(self, states: Array) -> "Labeller":
        """Return the labeller with some of its states, in the order given."""
        parts = self.weights[states], self.cholesky[states], self.offsets[states]
        return Labeller(*parts, self.switch_cost, self.min_size, self.n_change_points)

    def label(self, design: Design) -> Array:
        """Label the rows of a design; a gap continues the run before it."""
        checkpoint()
        complete, n_states = design.without_gaps(), len(self.weights)
        if not complete.n_rows:
            return np.zeros(design.n_rows, np.intp)
        count = -1
        if self.n_change_points is not None and n_states > 1:
            count = min(
                self.n_change_points, most_changes(complete.bounds, self.min_size)
            )
        n_cells = complete.n_rows * (2 * n_states + (count + 1) * (n_states + 2) // 8)
        check_cells("the labelling tables", n_cells, "Ask for fewer states or changes.")
        table = np.empty((n_states, complete.n_rows))
        gaussian.log_density(complete.columns, self.weights, self.cholesky, table)
        table -= self.offsets[:, None]
        path = decode_runs(
            table, complete.bounds, self.min_size, self.switch_cost, count
        )
        if complete is design:
            return path
        seen = np.append(0, np.cumsum(design.observed))
        firsts = np.repeat(seen[design.bounds[:-1]], np.diff(design.bounds))
        return path[np.maximum(seen[1:] - 1, firsts).clip(max=len(path) - 1)]


@dataclass(frozen=True)
class Segmentation:
    """The outcome of steps 1 and 2."""

    labeller: Labeller
    n_iter: int
    converged: bool


def detect(calibration: Calibration, options: Options) -> Array:
    """Return the changes, as rows of the calibrated design."""
    cost, detector = calibration.cost, DETECTORS[options.detector]
    penalty, count = options.penalty * calibration.change, options.n_change_points
    if count is None:
        changes = detector(cost, penalty)
        count = (options.n_states or 0) - _is_long_enough(
            cost, cost.design.bounds
        ).sum()
        if len(changes) >= count:
            return changes
    return find_counted(cost, count, detector, penalty)


def _is_long_enough(cost: Cost, edges: Array) -> Array:
    """Mark the segments to learn states from; a very short sequence fits anything."""
    lengths = np.diff(edges)
    return lengths >= min(
        cost.min_size, _LEAST_ROWS_PER_COLUMN * len(cost.dither), lengths.max()
    )


def identify(
    calibration: Calibration,
    edges: Array,
    options: Options,
    rng: np.random.Generator,
    fit_intercept: bool = True,
) -> Array:
    """Return the state of each segment between `edges`."""
    cost = calibration.cost
    grams, usable = cost.grams(edges), _is_long_enough(cost, edges)
    apart = np.empty(0, np.intp)
    if options.n_change_points:
        apart = np.flatnonzero(~np.isin(edges[1:][usable], cost.design.bounds))
    if options.clustering == "likelihood":
        penalty = options.state_penalty * calibration.state
        savings = None
        if len(apart):
            savings = np.zeros((usable.sum(), usable.sum()))
            savings[apart, apart + 1] = -PROHIBITIVE
        found = merge_by_likelihood(
            cost, grams[usable], penalty, options.n_states, savings
        )
    else:
        points = cost.fit(grams[usable], fit_intercept)[0].reshape(usable.sum(), -1)
        shortest = np.diff(edges)[usable].min()
        settings = options.state_penalty, options.n_states, apart, rng
        found = cluster_by_kmeans(points, shortest, *settings)
    states = np.full(len(grams), -1)
    states[usable] = found
    return states


def run_edges(path: Array, bounds: Array) -> Array:
    """Return where the runs of a path begin, and its end."""
    return np.union1d(np.flatnonzero(np.diff(path)) + 1, bounds)


def _learn(calibration: Calibration, grams: Array, options: Options) -> Labeller:
    cost = calibration.cost
    weights, cholesky = cost.fit(grams)
    maps = gaussian.whiten(weights, cholesky)[0]
    offsets = 0.5 * (maps**2 @ cost.dither).sum(axis=1)
    rules = options.penalty * calibration.switch, cost.min_size, options.n_change_points
    return Labeller(weights, cholesky, offsets, *rules)


def _merging_saves(states: Array, bounds: Array, per_change: float) -> Array:
    """Return what two states save as one, half on each side of the diagonal.

    The changes between them go, and nothing has to say which segment is in which.
    """
    counts = np.bincount(states) + 1
    choices = -betaln(counts[:, None], counts)
    return per_change * count_moves(states, bounds, len(counts)) + choices / 2


def segment(
    calibration: Calibration, options: Options, max_iter: int, rng: np.random.Generator
) -> Segmentation:
    """Find changes and states, then relabel by those states until nothing moves.

    A known state is cheaper to recognise than a new one, so relabelling recovers short
    segments that the detector missed. It also joins neighbours of one state.
    """
    cost, design = calibration.cost, calibration.cost.design
    may_merge = options.clustering == "likelihood" and not options.n_change_points
    # Merging undoes a false change, while a missed one mixes two states for good.
    price = calibration.tentative if may_merge else calibration.change
    edges = np.union1d(
        detect(replace(calibration, change=price), options), design.bounds
    )
    states = identify(calibration, edges, options, rng)
    path = np.repeat(states, np.diff(edges))
    grams = pool(cost.grams(edges)[states >= 0], states[states >= 0])
    for n_iter in range(1, max_iter + 1):
        labeller, before = _learn(calibration, grams, options), path
        path = labeller.label(design)
        while (
            len(np.unique(path)) < (options.n_states or 0)
            and labeller.switch_cost > _LEAST_SWITCH_COST
        ):
            calibration = replace(calibration, switch=_DISCOUNT * calibration.switch)
            labeller = _learn(calibration, grams, options)
            path = labeller.label(design)
        edges = run_edges(path, design.bounds)
        used, states = np.unique(path[edges[:-1]], return_inverse=True)
        if options.n_states and len(used) < len(grams):
            return Segmentation(labeller, n_iter, True)
        labeller, grams = labeller.select(used), pool(cost.grams(edges), states)
        if may_merge and not options.n_states:
            penalty = options.state_penalty * calibration.state
            bounds = np.searchsorted(edges, design.bounds)
            savings = _merging_saves(
                states, bounds, options.penalty * calibration.state_switch
            )
            merged = merge_by_likelihood(cost, grams, penalty, None, savings)
            grams = pool(grams, merged)
        if len(grams) == len(used) and np.mean(path != before) <= _SETTLED:
            return Segmentation(labeller, n_iter, True)
    return Segmentation(labeller, max_iter, False)
