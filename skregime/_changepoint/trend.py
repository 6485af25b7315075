"""Segmenting by trend: each segment is a straight line, with noise of its own size.

A flat segment belongs to a state by its level. A sloping one belongs by its slope, at
whatever level it lies, so that all the rises of a series can be one state.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skregime._changepoint.autoregressive.calibration import (
    Calibration,
    by_bic,
    rough_edges,
    sample_rows,
)
from skregime._changepoint.autoregressive.relabelling import detect
from skregime._changepoint.clustering import (
    PROHIBITIVE,
    RegressionGroups,
    agglomerate,
    cluster_by_kmeans,
    keep_apart,
)
from skregime._changepoint.cost import RegressionCost, pool
from skregime._changepoint.labeller import (
    Labeller,
    Labelling,
    Segmentation,
    continue_over_gaps,
)
from skregime._changepoint.options import DETECTORS, Options
from skregime._changepoint.search.dynamic_programming import find_counted, most_changes
from skregime._core.design import Design, make_design
from skregime._core.input.series import Series
from skregime._core.limits import MAX_STATES
from skregime._core.typing import Array
from skregime._kernels.emissions.gaussian import whiten

# Lines with white noise are priced by BIC. Short lines follow any curve, so the claim
# needs segments of this typical length.
_LEAST_TRUE_LENGTH = 40

# Otherwise this share of the whole variance is added to the noise, so that a slight
# bend is no change. The errors then persist, and a likelihood overstates the evidence
# more as rows are added: the price is this multiple of the root of their number.
_DITHER, _PRICE = 0.03, 1.4
_STATE_SHARE = 0.7

# The least segment has this many rows beyond one for each channel.
_SPARE_ROWS = 4

# States are learned from at most this many segments, since merging takes their cube.
_MAX_MERGED = 600

# While the segments are too few for the states, the price is lowered by this factor.
_DISCOUNT, _MAX_DISCOUNTS = 0.7, 30

_TIME = 1  # the column of a design that holds it


def lay_out_trend(series: Series, time_unit: float) -> Design:
    """Return the regression of a series on the time since its sequence began."""
    bounds = series.layout.bounds
    time = np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds))
    return make_design(series, 0, exog=time[:, None] / time_unit)


def _time_unit(series: Series) -> float:
    return float(np.diff(series.layout.bounds).max())


def calibrate_true_trend(series: Series, min_size: int | None) -> Calibration | None:
    """Return the prices by BIC, or None unless the series is lines and white noise."""
    design = lay_out_trend(series, _time_unit(series)).without_gaps()
    calibration = by_bic(design, min_size)
    if calibration is None:
        return None
    edges = rough_edges(replace(calibration.cost, design=sample_rows(design)))
    return calibration if np.median(np.diff(edges)) >= _LEAST_TRUE_LENGTH else None


def calibrate_rough_trend(series: Series, min_size: int | None) -> Calibration:
    """Return the prices for a series that lines only approximate."""
    design = lay_out_trend(series, _time_unit(series)).without_gaps()
    size = min_size or design.n_channels + _SPARE_ROWS
    cost = RegressionCost.with_noise(design, _DITHER, size)
    lengths = np.diff(design.bounds)
    price = max(_PRICE * np.sqrt(lengths @ lengths / design.n_rows), cost.bic_penalty)
    return Calibration(cost, price, price, price, _STATE_SHARE * price, 0.0)


def without_slope(grams: Array) -> Array:
    """Return the Gram matrices of the same rows, as if time stood still."""
    grams = grams.copy()
    grams[:, _TIME] = grams[:, :, _TIME] = 0.0
    return grams


def _without_level(grams: Array) -> Array:
    """Return the Gram matrices of the same rows, each less its segment's means."""
    centred = grams - grams[:, :, :1] * grams[:, :1] / grams[:, :1, :1]
    centred[:, 0, 0] = grams[:, 0, 0]
    return centred


def _level_price(design: Design) -> float:
    """Return the price by BIC of a level, or of a slope, in every channel."""
    return design.n_channels * np.log(design.n_rows + 1)


def are_flat(cost: RegressionCost, grams: Array) -> Array:
    """Tell for each Gram matrix whether a slope fails to pay its price."""
    return cost.of(without_slope(grams)) - cost.of(grams) < _level_price(cost.design)


def _gains(cost: RegressionCost, grams: Array) -> Array:
    """Return what each change gains, from the Gram matrices of successive segments."""
    own = cost.of(grams)
    return cost.of(grams[1:] + grams[:-1]) - own[1:] - own[:-1]


class _TrendGroups:
    """Groups that are compared by level if both are flat, and otherwise by slope."""

    def __init__(
        self, cost: RegressionCost, grams: Array, is_flat: Array, mixing_price: float
    ) -> None:
        self.by_level = RegressionGroups(cost, without_slope(grams))
        self.by_slope = RegressionGroups(cost, _without_level(grams))
        self.is_flat, self.mixing_price = is_flat.copy(), mixing_price

    def losses(self, i: int, others: Array) -> Array:
        own, theirs = self.is_flat[i], self.is_flat[others]
        by_slope = self.by_slope.losses(i, others) + self.mixing_price * (own != theirs)
        return np.where(own & theirs, self.by_level.losses(i, others), by_slope)

    def join(self, i: int, j: int) -> None:
        self.by_level.join(i, j)
        self.by_slope.join(i, j)
        self.is_flat[i] &= self.is_flat[j]


class _Cut(NamedTuple):
    """The segments of a series, before they have states."""

    edges: Array
    grams: Array
    gains: Array  # of the change before each segment; zero where a sequence starts


@dataclass(frozen=True, kw_only=True)
class TrendLabeller(Labeller):
    """States that are each a level or a slope, with noise."""

    weights: Array
    cholesky: Array
    is_flat: Array
    dither: Array
    time_unit: float
    detector: str

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.weights)

    def select(self, states: Array) -> Self:
        """Return the labeller with some of its states, in the order given."""
        return replace(
            self,
            weights=self.weights[states],
            cholesky=self.cholesky[states],
            is_flat=self.is_flat[states],
        )

    def read(self, series: Series) -> Design:
        """Return the regression of a standardised series on time."""
        return lay_out_trend(series, self.time_unit)

    def _cut(self, cost: RegressionCost, count: int | None) -> _Cut:
        search = DETECTORS[self.detector]
        if count is None:
            changes = search(cost, self.switch_cost)
        else:
            count = min(count, most_changes(cost.bounds, cost.min_size))
            changes = find_counted(cost, count, search, self.switch_cost)
        edges = np.union1d(changes, cost.bounds)
        grams = cost.grams(edges)
        gains = np.append(0, _gains(cost, grams))
        gains += 0 if count is None else PROHIBITIVE
        return _Cut(edges, grams, np.where(np.isin(edges[:-1], cost.bounds), 0, gains))

    def _log_likelihood(self, grams: Array, level_price: float) -> Array:
        """Return the log-likelihood of each segment in each state."""
        maps, constants = whiten(self.weights, self.cholesky)
        precision, sizes = maps.swapaxes(1, 2) @ maps, grams[:, 0, :1]
        noise = sizes[:, None] * np.diag(self.dither)
        flat, sloping = (
            np.einsum("sij,kij->sk", own + noise, precision)
            for own in (grams, _without_level(grams))
        )
        squares = np.where(self.is_flat, flat, sloping + level_price)
        return sizes * constants - 0.5 * squares

    def decode(self, evidence: Design, count: int | None) -> Labelling:
        """Cut a series into lines, and give each its likeliest state.

        Two neighbours that take the same state lose what their change had gained.
        """
        design, path, score = evidence.without_gaps(), np.empty(0, np.intp), 0.0
        if design.n_rows:
            cost = RegressionCost(design, self.dither, self.min_size)
            edges, grams, gains = self._cut(cost, count)
            table = self._log_likelihood(grams, _level_price(design))
            path = np.repeat(_viterbi(table, gains), np.diff(edges))
            score = -cost.of(grams).sum() - self.switch_cost * len(grams)
        path = continue_over_gaps(path, evidence.observed, evidence.bounds)
        return Labelling(path, score)


def _viterbi(table: Array, stay_costs: Array) -> Array:
    """Return the best state for each row of `table`, where staying has a price."""
    n_rows, n_states = table.shape
    best, before = np.zeros(n_states), np.empty(table.shape, np.intp)
    for t in range(n_rows):
        moves = best[:, None] - stay_costs[t] * np.eye(n_states)
        best, before[t] = moves.max(axis=0) + table[t], moves.argmax(axis=0)
    path = [best.argmax()]
    for row in before[:0:-1]:
        path.append(row[path[-1]])
    return np.array(path[::-1])


def _find_edges(calibration: Calibration, options: Options) -> tuple[Array, float]:
    """Return the edges of the segments, and a price at which `predict` finds them."""
    cost, price = calibration.cost, options.penalty * calibration.change
    if options.n_change_points is None:
        # Each state that was asked for needs a segment.
        for _ in range(_MAX_DISCOUNTS):
            changes = DETECTORS[options.detector](cost, price)
            if len(changes) + len(cost.bounds) > (options.n_states or 0):
                return np.union1d(changes, cost.bounds), price
            price *= _DISCOUNT
    return np.union1d(detect(calibration, options), cost.bounds), price


def _find_states(
    calibration: Calibration, edges: Array, options: Options, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the Gram matrix of each state, and whether it is flat."""
    cost = calibration.cost
    lengths = np.diff(edges)
    # A very short sequence would fit any line.
    n_usable = np.count_nonzero(lengths >= min(cost.min_size, lengths.max()))
    chosen = np.sort(np.argsort(-lengths, kind="stable")[: min(n_usable, _MAX_MERGED)])
    raw = cost.grams(edges)[chosen]
    flat, sloping = without_slope(raw), _without_level(raw)
    is_flat = are_flat(cost, raw)
    follows = (np.diff(chosen) == 1) & ~np.isin(edges[chosen[1:]], cost.bounds)
    apart = np.flatnonzero(follows)
    if options.clustering == "likelihood":
        # Neighbours that merge also lose what their change had gained.
        savings = keep_apart(len(raw), apart)
        if not options.n_change_points:
            savings[apart, apart + 1] = -_gains(cost, raw)[apart]
        groups = _TrendGroups(cost, raw, is_flat, calibration.state)
        penalty = options.state_penalty * calibration.state
        counts = options.n_states or 1, options.n_states or MAX_STATES
        states = agglomerate(groups, len(raw), penalty, *counts, savings)
    else:
        grams = np.where(is_flat[:, None, None], flat, sloping)
        points = cost.fit(grams)[0].reshape(len(grams), -1)
        settings = options.state_penalty, options.n_states, apart, rng
        states = cluster_by_kmeans(points, raw[:, 0, 0].min(), *settings)
    is_flat = np.bincount(states, ~is_flat) == 0
    pooled = pool(flat, states), pool(sloping, states)
    return np.where(is_flat[:, None, None], *pooled), is_flat


def segment_by_trend(
    series: Series, calibration: Calibration, options: Options, rng: np.random.Generator
) -> Segmentation:
    """Find the changes and the states of a standardised series."""
    cost = calibration.cost
    edges, price = _find_edges(calibration, options)
    grams, is_flat = _find_states(calibration, edges, options, rng)
    weights, cholesky = cost.fit(grams)
    labeller = TrendLabeller(
        weights=weights,
        cholesky=cholesky,
        is_flat=is_flat,
        dither=cost.dither,
        time_unit=_time_unit(series),
        detector=options.detector,
        switch_cost=price,
        min_size=cost.min_size,
    )
    evidence = labeller.read(series)
    if options.n_states is None:
        path = labeller.decode(evidence, options.n_change_points).path
        labeller = labeller.select(np.unique(path))
    return Segmentation(labeller, evidence, 1, True)
