"""Steps 1 and 2 in a row, and the labelling by the states that they find."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln

from skregime._changepoint.autoregressive.calibration import Calibration
from skregime._changepoint.clustering import (
    cluster_by_kmeans,
    keep_apart,
    merge_by_likelihood,
)
from skregime._changepoint.cost import RegressionCost, pool
from skregime._changepoint.labeller import (
    Labeller,
    Labelling,
    continue_over_gaps,
    run_edges,
)
from skregime._changepoint.options import DETECTORS, Options
from skregime._changepoint.search.dynamic_programming import check_room, find_counted
from skregime._core.design import Design, make_design, spread
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.chain.logarithmic import count_moves
from skregime._kernels.emissions import gaussian

# Relabelling has settled once it moves no more than this share of the rows.
_SETTLED = 1e-4

# If the user asked for a state that no run can pay for, the price of a change is halved
# until every state is used. Below one unit of log-likelihood, noise would pay it too.
_DISCOUNT, _LEAST_SWITCH_COST = 0.5, 1.0

# A segment with fewer rows per column than this is fitted almost exactly.
_LEAST_ROWS_PER_COLUMN = 2


@dataclass(frozen=True, kw_only=True)
class RegressionLabeller(Labeller):
    """States that each have their own Gaussian autoregression."""

    weights: Array
    cholesky: Array
    offsets: Array  # (K,) what the dither takes from each row's log density

    @classmethod
    def learn(
        cls, cost: RegressionCost, grams: Array, switch_cost: float, min_size: int
    ) -> Self:
        """Return the states that have these Gram matrices."""
        weights, cholesky = cost.fit(grams)
        maps = gaussian.whiten(weights, cholesky)[0]
        return cls(
            weights=weights,
            cholesky=cholesky,
            offsets=0.5 * (maps**2 @ cost.dither).sum(axis=1),
            switch_cost=switch_cost,
            min_size=min_size,
        )

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.weights)

    @property
    def order(self) -> int:
        """The number of lags."""
        _, n_channels, n_regressors = self.weights.shape
        return (n_regressors - 1) // n_channels

    def select(self, states: Array) -> Self:
        """Return the labeller with some of its states, in the order given."""
        return replace(
            self,
            weights=self.weights[states],
            cholesky=self.cholesky[states],
            offsets=self.offsets[states],
        )

    def log_density(self, columns: Array) -> Array:
        """Return the log density of a design's rows in each state, with the dither."""
        table = np.empty((self.n_states, columns.shape[1]))
        gaussian.log_density(columns, self.weights, self.cholesky, table)
        table -= self.offsets[:, None] * columns[0]
        return table

    def label(self, design: Design, count: int | None = None) -> Labelling:
        """Label the rows of a design."""
        complete, path, score = design.without_gaps(), np.empty(0, np.intp), 0.0
        if complete.n_rows:
            table = self.log_density(complete.columns)
            path, score = self._decode_table(table, complete.bounds, count)
        return Labelling(
            continue_over_gaps(path, design.observed, design.bounds), score
        )

    def read(self, series: Series) -> tuple[Design, Array]:
        """Return the design of a series, and the bounds of its sequences."""
        return make_design(series, self.order, self.n_states), series.layout.bounds

    def decode(self, evidence: tuple[Design, Array], count: int | None) -> Labelling:
        """Label all rows of the series, with `count` changes unless that is None."""
        design, bounds = evidence
        path, score = self.label(design, count)
        return Labelling(spread(path, bounds, self.order), score)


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
    check_room(cost.bounds, count, cost.min_size, cost.design.order)
    return find_counted(cost, count, detector, penalty)


def _is_long_enough(cost: RegressionCost, edges: Array) -> Array:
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
        savings = keep_apart(usable.sum(), apart) if len(apart) else None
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


def _learn(
    calibration: Calibration, grams: Array, options: Options
) -> RegressionLabeller:
    cost, switch_cost = calibration.cost, options.penalty * calibration.switch
    return RegressionLabeller.learn(cost, grams, switch_cost, cost.min_size)


def _merging_saves(states: Array, bounds: Array, per_change: float) -> Array:
    """Return what two states save as one, half on each side of the diagonal.

    The changes between them go, and nothing has to say which segment is in which.
    """
    counts = np.bincount(states) + 1
    choices = -betaln(counts[:, None], counts)
    return per_change * count_moves(states, bounds, len(counts)) + choices / 2


def segment(
    calibration: Calibration, options: Options, rng: np.random.Generator
) -> tuple[RegressionLabeller, int, bool]:
    """Find changes and states, then relabel by those states until nothing moves.

    A known state is cheaper to recognise than a new one, so relabelling recovers short
    segments that the detector missed. It also joins neighbours of one state.
    With the labeller come the count of passes, and whether they settled.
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
    for n_iter in range(1, options.max_iter + 1):
        labeller, before = _learn(calibration, grams, options), path
        path = labeller.label(design, options.n_change_points).path
        while (
            len(np.unique(path)) < (options.n_states or 0)
            and labeller.switch_cost > _LEAST_SWITCH_COST
        ):
            calibration = replace(calibration, switch=_DISCOUNT * calibration.switch)
            labeller = _learn(calibration, grams, options)
            path = labeller.label(design, options.n_change_points).path
        edges = run_edges(path, design.bounds)
        used, states = np.unique(path[edges[:-1]], return_inverse=True)
        if options.n_states and len(used) < len(grams):
            return labeller, n_iter, True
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
            return labeller, n_iter, True
    return labeller, options.max_iter, False
