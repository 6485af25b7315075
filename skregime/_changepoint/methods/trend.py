"""Segmenting by trend: each segment is a straight line with a separate noise.

A flat segment belongs to a state by its level. A sloping one belongs by its slope, at
whatever level it lies, so that all the rises of a series can be one state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skregime._changepoint import clustering
from skregime._changepoint.labeller import Evidence, Labeller, Labelling
from skregime._changepoint.methods.autoregressive import count_needed_changes
from skregime._changepoint.methods.base import RegressionMethod, Segmentation, Sketch
from skregime._changepoint.options import Options
from skregime._changepoint.regression.calibration import Calibration, by_bic
from skregime._changepoint.regression.cost import RegressionCost, pool
from skregime._changepoint.runs import run_means, typical_length
from skregime._changepoint.search.detectors import (
    MIN_PENALTY_SHARE,
    find_edges,
    lower_penalty,
)
from skregime._changepoint.search.dynamic_programming import most_changes
from skregime._core.design import Design, complete_rows, make_design
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.chain.logarithmic import viterbi
from skregime._kernels.emissions.gaussian import whiten

# Short lines can follow any curve, so BIC is trusted only from this median length.
_MIN_EXACT_LENGTH = 25

# Otherwise this share of the whole variance is added to the noise, so that a slight
# bend is no change. The errors then persist, and a likelihood overstates the evidence
# more as rows are added: the penalty is this multiple of the root of their number.
_DITHER, _PENALTY = 0.03, 1.4

# A segment has at least this many rows more than there are channels.
_SPARE_ROWS = 4

# With fewer segments than states, the penalty falls by this factor.
_DISCOUNT = 0.7

_TIME = 1  # the column of a design that holds the time

# A cost, and a search of it that takes a penalty and a count and returns the edges.
Lines = tuple[RegressionCost, Callable[[float, int | None], Array]]


@dataclass(frozen=True, kw_only=True)
class TrendLabeller(Labeller):
    """States that are each a level or a slope, with noise."""

    per_state = ("weights", "cholesky", "is_flat")

    weights: Array
    cholesky: Array
    is_flat: Array
    dither: Array
    time_unit: float
    detector: str

    def read(self, series: Series) -> Evidence:
        design = _lay_out(series, self.time_unit)
        cost = RegressionCost(design, self.dither, self.min_size)
        data = cost, partial(find_edges, cost, self.detector)
        return Evidence(data, complete_rows(series, 0), series.layout.bounds)

    def _log_likelihood(self, grams: Array, level_penalty: float) -> Array:
        """Return the log-likelihood of each segment in each state."""
        maps, constants = whiten(self.weights, self.cholesky)
        precision = maps.swapaxes(1, 2) @ maps
        sizes = grams[:, 0, :1]
        noise = sizes[:, None] * np.diag(self.dither)
        flat = np.einsum("sij,kij->sk", grams + noise, precision)
        sloping = np.einsum("sij,kij->sk", _without_level(grams) + noise, precision)
        squares = np.where(self.is_flat, flat, sloping + level_penalty)
        return sizes * constants - 0.5 * squares

    def label(self, data: Lines, count: int | None) -> Labelling:
        """Cut a series into lines, and give each its likeliest state."""
        cost, search = data
        count = count and min(count, most_changes(cost.bounds, cost.min_size))
        edges = search(self.switch_cost, count)
        grams = cost.grams(edges)
        # Two neighbours that take the same state lose what their change had gained.
        gains = np.append(0, _gains(cost, grams))
        gains += 0 if count is None else clustering.PROHIBITIVE
        gains[np.isin(edges[:-1], cost.bounds)] = 0.0
        # Each step's matrix is -gain times the identity, as a view to save memory.
        band = np.pad(-gains[:, None], [(0, 0), (self.n_states - 1,) * 2])
        moves = sliding_window_view(band, self.n_states, axis=1)[:, ::-1]
        table = self._log_likelihood(grams, _level_penalty(cost.design)).T.copy()
        initial = np.zeros((1, self.n_states))
        states = viterbi(table, np.array([0, len(grams)]), initial, moves)
        score = -cost.of(grams).sum() - self.switch_cost * len(grams)
        return Labelling(np.repeat(states, np.diff(edges)), score)


class Trend(RegressionMethod):
    """Each segment is a regression on time."""

    name = "trend"
    labeller_type = TrendLabeller

    @staticmethod
    def calibrate_exact(series: Series, options: Options) -> Calibration | None:
        """Return the penalties of BIC, if the series is lines and white noise."""
        calibration = by_bic(_lay_out(series, _time_unit(series)), options.min_size)
        if calibration is None:
            return None
        lengths = np.diff(calibration.sample().cost.coarse_edges())
        return calibration if np.median(lengths) >= _MIN_EXACT_LENGTH else None

    @staticmethod
    def calibrate_approximate(series: Series, options: Options) -> Calibration:
        """Return the penalties for a series that lines only approximate."""
        design = _lay_out(series, _time_unit(series))
        size = options.min_size or design.n_channels + _SPARE_ROWS
        # A bend is also slight if it is small beside the season.
        cost = RegressionCost.with_noise(
            design, _DITHER + options.season_variance, size
        )
        penalty = _PENALTY * np.sqrt(typical_length(design.bounds))
        return Calibration.uniform(cost, max(penalty, cost.bic_penalty))

    @classmethod
    def sketch(cls, sample: Series, options: Options) -> Sketch:
        method = cls.calibrate(sample, options)
        cost, edges = method.calibration.cost, method.calibration.edges
        values = cost.design.targets
        levels = cost.transform(cost.fit(cost.grams(edges))[0], edges)
        errors = values - levels
        errors /= np.sqrt(run_means(errors**2, edges)) + 1e-9
        n_states = len(method._find_states(edges, np.random.default_rng(0))[0])
        return Sketch(values, levels, errors, len(edges) - len(cost.bounds), n_states)

    def segment(self, rng: np.random.Generator) -> Segmentation:
        cost = self.calibration.cost
        # Labelling the training series repeats these searches, so they are cached.
        search = cache(partial(find_edges, cost, self.options.detector))
        edges, penalty = self._find_edges(search)
        grams, is_flat = self._find_states(edges, rng)
        weights, cholesky = cost.fit(grams)
        labeller = TrendLabeller(
            weights=weights,
            cholesky=cholesky,
            is_flat=is_flat,
            dither=cost.dither,
            time_unit=_time_unit(self.series),
            detector=self.options.detector,
            switch_cost=penalty,
            min_size=cost.min_size,
        )
        if self.options.n_states is None:
            path = labeller.label((cost, search), self.options.n_change_points).path
            labeller = labeller.select(np.unique(path))
        rows = complete_rows(self.series, 0), self.series.layout.bounds
        return Segmentation(labeller, Evidence((cost, search), *rows))

    def _find_edges(self, search: Callable[..., Array]) -> tuple[Array, float]:
        """Return the edges of the segments, and a penalty at which to predict."""
        penalty = lowered = self.options.penalty * self.calibration.change
        if self.options.n_change_points is None:
            # Each requested state needs a segment, so segments are counted as states.
            floor = MIN_PENALTY_SHARE * penalty
            n_states = self.options.n_states
            lowered, ends = lower_penalty(
                lambda p: search(p, None)[1:], n_states, penalty, floor, _DISCOUNT
            )
            if lowered > floor:
                return np.append(0, ends), lowered
        count = count_needed_changes(self.calibration.cost, self.options)
        return search(penalty, count), lowered

    def _find_states(self, edges: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """Return the Gram matrix of each state, and whether it is flat."""
        cost = self.calibration.cost
        options = self.options
        lengths = np.diff(edges)
        used, apart = clustering.pick_longest(edges, cost)
        grams = cost.grams(edges)[used]
        flat, sloping = without_slope(grams), _without_level(grams)
        is_flat = are_flat(cost, grams)
        if options.clustering == "likelihood":
            # Neighbours that merge also lose what their change had gained.
            savings = clustering.keep_apart(len(grams), apart)
            if not options.n_change_points:
                savings[apart, apart + 1] = -_gains(cost, grams)[apart]
            groups = _TrendGroups(self.calibration, grams, is_flat)
            penalty = options.state_penalty * self.calibration.state
            states = clustering.agglomerate(groups, penalty, options.n_states, savings)
        else:
            weights = cost.fit(np.where(is_flat[:, None, None], flat, sloping))[0]
            points = weights.reshape(len(grams), -1)
            shortest = lengths[used].min()
            states = clustering.by_kmeans(points, shortest, apart, options, rng)
        is_flat = np.bincount(states, ~is_flat) == 0
        grams = np.where(is_flat[states, None, None], flat, sloping)
        return pool(grams, states), is_flat


class _TrendGroups:
    """Groups that are compared by level if both are flat, and otherwise by slope."""

    def __init__(self, calibration: Calibration, grams: Array, is_flat: Array) -> None:
        cost = calibration.cost
        self.size = len(grams)
        self.by_level = clustering.RegressionGroups(cost, without_slope(grams))
        self.by_slope = clustering.RegressionGroups(cost, _without_level(grams))
        self.is_flat = is_flat.copy()
        self.mixing_penalty = calibration.state

    def losses(self, i: int, others: Array) -> Array:
        is_mixed = self.is_flat[i] != self.is_flat[others]
        by_slope = self.by_slope.losses(i, others) + self.mixing_penalty * is_mixed
        both_flat = self.is_flat[i] & self.is_flat[others]
        return np.where(both_flat, self.by_level.losses(i, others), by_slope)

    def join(self, i: int, j: int) -> None:
        self.by_level.join(i, j)
        self.by_slope.join(i, j)
        self.is_flat[i] &= self.is_flat[j]


def _time_unit(series: Series) -> float:
    return float(np.diff(series.layout.bounds).max())


def _lay_out(series: Series, time_unit: float) -> Design:
    """Return the regression of a series on the time since its sequence began."""
    time = positions_in_sequence(series.layout.bounds)
    return make_design(series, 0, exog=time[:, None] / time_unit).without_gaps()


def without_slope(grams: Array) -> Array:
    """Return the Gram matrices of the same rows, with the time set to zero."""
    grams = grams.copy()
    grams[:, _TIME] = grams[:, :, _TIME] = 0.0
    return grams


def _without_level(grams: Array) -> Array:
    """Return the Gram matrices of the same rows, each less its segment's means."""
    centred = grams - grams[:, :, :1] * grams[:, :1] / grams[:, :1, :1]
    centred[:, 0, 0] = grams[:, 0, 0]
    return centred


def _level_penalty(design: Design) -> float:
    """Return the BIC penalty for a level, or for a slope, in every channel."""
    return design.n_channels * np.log(design.n_rows + 1)


def are_flat(cost: RegressionCost, grams: Array) -> Array:
    """Tell for each Gram matrix whether a slope gains less than its penalty."""
    return cost.of(without_slope(grams)) - cost.of(grams) < _level_penalty(cost.design)


def _gains(cost: RegressionCost, grams: Array) -> Array:
    """Return what each change gains, from the Gram matrices of successive segments."""
    costs = cost.of(grams)
    return cost.of(grams[1:] + grams[:-1]) - costs[1:] - costs[:-1]
