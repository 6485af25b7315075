"""Labelling by lines, and the regression on time that they share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import cauchy

from skregime._changepoint import clustering
from skregime._changepoint.labeller import Evidence, Labeller, Labelling
from skregime._changepoint.regression.cost import RegressionCost
from skregime._changepoint.runs import list_changes
from skregime._changepoint.search.detectors import find_edges
from skregime._changepoint.search.dynamic_programming import most_changes
from skregime._core.design import Design, complete_rows, make_design
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.chain.logarithmic import viterbi
from skregime._kernels.emissions.gaussian import whiten

# A change is dated within this many rows of its estimate.
_MAX_DATE_ERROR = 2000

# In `score_past`, a row has this probability of belonging to none of the lines.
_JUMP_PROBA = 0.01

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
    memory: int = 1  # how many past rows give a sloping state's intercept

    def read(self, series: Series) -> Evidence:
        design = trend_design(series, self.time_unit)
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
        sloping = np.einsum("sij,kij->sk", without_level(grams) + noise, precision)
        squares = np.where(self.is_flat, flat, sloping + level_penalty)
        return sizes * constants - 0.5 * squares

    def label(self, data: Lines, count: int | None) -> Labelling:
        """Cut a series into lines, and give each its likeliest state."""
        cost, search = data
        count = count and min(count, most_changes(cost.bounds, cost.min_size))
        edges = search(self.switch_cost, count)
        grams = cost.grams(edges)
        # Two neighbours that take the same state lose what their change had gained.
        gains = np.append(0, measure_gains(cost, grams))
        gains += 0 if count is None else clustering.PROHIBITIVE
        gains[np.isin(edges[:-1], cost.bounds)] = 0.0
        # Each step's matrix is -gain times the identity, as a view to save memory.
        band = np.pad(-gains[:, None], [(0, 0), (self.n_states - 1,) * 2])
        transitions = sliding_window_view(band, self.n_states, axis=1)[:, ::-1]
        table = self._log_likelihood(grams, _level_penalty(cost.design)).T.copy()
        initial = np.zeros((1, self.n_states))
        states = viterbi(table, np.array([0, len(grams)]), initial, transitions)
        score = -cost.of_grams(grams).sum() - self.switch_cost * len(grams)
        return Labelling(np.repeat(states, np.diff(edges)), score)

    def weigh(self, data: Lines) -> tuple[Array, Array]:
        """Score each row under the line of its segment, and the two adjacent lines."""
        cost, search = data
        edges = search(self.switch_cost, None)
        path = self.label(data, None).path
        weights, cholesky = cost.fit(cost.grams(edges))
        table = np.full((self.n_states, len(path)), -np.inf)
        sequences = np.searchsorted(cost.bounds, edges[:-1], side="right")
        for i, sequence in enumerate(sequences):
            start = max(edges[max(i - 1, 0)], cost.bounds[sequence - 1])
            stop = min(edges[min(i + 2, len(sequences))], cost.bounds[sequence])
            maps, constants = whiten(weights[[i]], cholesky[[i]])
            errors = maps[0] @ cost.design.columns[:, start:stop]
            row = table[path[edges[i]], start:stop]
            np.maximum(row, constants[0] - 0.5 * (errors**2).sum(axis=0), out=row)
        return np.maximum(table, table.max(axis=0) - self.switch_cost), cost.bounds

    def weigh_past(self, series: Series) -> Array:
        """Score each row under each state's line, using no later row.

        A sloping state takes its intercept from the previous `memory` rows.
        """
        design = trend_design(series, self.time_unit)
        rows = np.arange(design.n_rows)
        counts = np.minimum(positions_in_sequence(design.bounds), self.memory)
        table = np.empty((self.n_states, design.n_rows))
        for k, (whitening, constant) in enumerate(
            zip(*whiten(self.weights, self.cholesky), strict=True)
        ):
            errors = whitening @ design.columns
            variance = np.ones(design.n_rows)
            if not self.is_flat[k]:
                sums = np.pad(errors.cumsum(axis=1), [(0, 0), (1, 0)])
                errors -= (sums[:, :-1] - sums[:, rows - counts]) / counts.clip(1)
                variance += 1 / counts.clip(1)
            squares = errors**2 / variance + np.log(variance)
            table[k] = constant - 0.5 * squares.sum(axis=0)
        full = np.zeros((self.n_states, len(series.table)))
        full[:, complete_rows(series, 0)] = table * (counts > 0)
        return full

    def score_past(self, series: Series) -> tuple[Array, Array]:
        """Mix in a wide Cauchy density, since a new series may jump to any level."""
        anywhere = cauchy.logpdf(series.table).sum(axis=1) + np.log(_JUMP_PROBA)
        table = self.weigh_past(series)
        mixed = np.logaddexp(table + np.log1p(-_JUMP_PROBA), np.nan_to_num(anywhere))
        return table, np.where(complete_rows(series, 1), mixed, np.nan)

    def profile_changes(self, data: Lines, path: Array) -> Iterator[tuple[int, Array]]:
        """Refit both lines for each position, since their coefficients depend on it."""
        cost, search = data
        lines = search(self.switch_cost, None)
        cost = replace(cost, dither=np.minimum(cost.dither, 1e-8))
        shortest = cost.design.n_channels + 2
        for start, change, stop in list_changes(path, cost.bounds):
            # A run of one state may hold several lines.
            start = max(start, lines[lines <= max(change - cost.min_size, 0)].max())
            stop = min(
                stop, lines[lines >= min(change + cost.min_size, lines[-1])].min()
            )
            low = min(max(start + shortest, change - _MAX_DATE_ERROR), change)
            high = max(min(stop - shortest, change + _MAX_DATE_ERROR), change)
            grams = cost.grams(np.r_[start, low : high + 1, stop])
            before = grams.cumsum(axis=0)[:-1]
            after = grams[::-1].cumsum(axis=0)[-2::-1].copy()
            dependence = _long_run_ratio(cost, np.array([start, change, stop]))
            apart = -(cost.of_grams(before) + cost.of_grams(after)) / dependence
            # Lines that meet save a parameter in each channel, which BIC rewards.
            times = cost.design.columns[_TIME, low - 1 : high]
            jumps = _standardise_jumps(cost, before, after, times) ** 2 / dependence
            meeting = np.sum(np.log(stop - start) - jumps, axis=1) / 2
            yield low, apart + np.logaddexp(0, meeting)


def _standardise_jumps(
    cost: RegressionCost, before: Array, after: Array, times: Array
) -> Array:
    """Return how many standard errors lie between pairs of lines, at some times."""
    points = np.column_stack([np.ones(len(times)), times])[:, :, None]
    heights, variances = [], []
    for grams in before, after:
        weights, cholesky = cost.fit(grams)
        leverage = points.mT @ np.linalg.pinv(grams[:, :2, :2], hermitian=True) @ points
        heights.append((weights @ points)[..., 0])
        variances.append(leverage[:, 0] * (cholesky**2).sum(axis=2))
    return np.subtract(*heights) / np.sqrt(np.add(*variances) + 1e-300)


def _long_run_ratio(cost: RegressionCost, edges: Array) -> float:
    """Return the long-run variance of some lines' errors over their plain variance."""
    maps = whiten(*cost.fit(cost.grams(edges)))[0]
    errors = cost.transform(maps, edges)
    correlation = np.sum(errors[:, 1:] * errors[:, :-1]) / (np.sum(errors**2) + 1e-12)
    return max((1 + correlation) / (1 - correlation), 1)


def trend_design(series: Series, time_unit: float) -> Design:
    """Return the regression of a series on the time since its sequence began."""
    time = positions_in_sequence(series.layout.bounds)
    return make_design(series, 0, exog=time[:, None] / time_unit).without_gaps()


def without_slope(grams: Array) -> Array:
    """Return the Gram matrices of the same rows, with the time set to zero."""
    grams = grams.copy()
    grams[:, _TIME] = grams[:, :, _TIME] = 0.0
    return grams


def without_level(grams: Array) -> Array:
    """Return the Gram matrices of the same rows, each less its segment's means."""
    centred = grams - grams[:, :, :1] * grams[:, :1] / grams[:, :1, :1]
    centred[:, 0, 0] = grams[:, 0, 0]
    return centred


def _level_penalty(design: Design) -> float:
    """Return the BIC penalty for a level, or for a slope, in every channel."""
    return design.n_channels * np.log(design.n_rows + 1)


def are_flat(cost: RegressionCost, grams: Array) -> Array:
    """Tell for each Gram matrix whether a slope gains less than its penalty."""
    gains = cost.of_grams(without_slope(grams)) - cost.of_grams(grams)
    return gains < _level_penalty(cost.design)


def measure_gains(cost: RegressionCost, grams: Array) -> Array:
    """Return what each change gains, from the Gram matrices of successive segments."""
    costs = cost.of_grams(grams)
    return cost.of_grams(grams[1:] + grams[:-1]) - costs[1:] - costs[:-1]
