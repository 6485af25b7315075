"""Steps 1 and 2 under the trend cost."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from skregime._changepoint import clustering
from skregime._changepoint.labeller import Evidence
from skregime._changepoint.methods.base import (
    RegressionMethod,
    Segmentation,
    Sketch,
    count_needed_changes,
)
from skregime._changepoint.methods.trend.labeller import (
    TrendLabeller,
    are_flat,
    measure_gains,
    trend_design,
    without_level,
    without_slope,
)
from skregime._changepoint.options import Options
from skregime._changepoint.regression.calibration import Calibration, by_bic
from skregime._changepoint.regression.cost import RegressionCost, pool
from skregime._changepoint.runs import run_means, typical_length
from skregime._changepoint.search.detectors import (
    MIN_PENALTY_SHARE,
    find_edges,
    lower_penalty,
)
from skregime._core.design import complete_rows
from skregime._core.input.series import Series
from skregime._core.typing import Array

# Short lines can follow any curve, so BIC is trusted only from this median length.
_MIN_EXACT_LENGTH = 25

# Otherwise this fraction of the total variance is added to the noise, so that a slight
# bend does not count as a change. The residuals are then autocorrelated, and the
# likelihood overstates the evidence more as rows are added. So the penalty is this
# multiple of the square root of the number of rows.
_DITHER, _PENALTY = 0.03, 1.4

# A segment has at least this many rows more than there are channels.
_SPARE_ROWS = 4

# With fewer segments than states, the penalty falls by this factor.
_DISCOUNT = 0.7


class Trend(RegressionMethod):
    """Each segment is a regression on time."""

    name = "trend"
    labeller_type = TrendLabeller

    @staticmethod
    def calibrate_exact(series: Series, options: Options) -> Calibration | None:
        """Return the penalties of BIC, if the series is lines and white noise."""
        calibration = by_bic(trend_design(series, _time_unit(series)), options.min_size)
        if calibration is None:
            return None
        lengths = np.diff(calibration.sample().cost.coarse_edges())
        return calibration if np.median(lengths) >= _MIN_EXACT_LENGTH else None

    @staticmethod
    def calibrate_approximate(series: Series, options: Options) -> Calibration:
        """Return the penalties for a series that lines only approximate."""
        design = trend_design(series, _time_unit(series))
        size = options.min_size or design.n_channels + _SPARE_ROWS
        # A bend that is small relative to the removed season is ignored too.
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
        n_changes, bic = len(edges) - len(cost.bounds), cost.bic_per_row(edges)
        return Sketch(values, levels, errors, n_changes, n_states, bic=bic)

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
            memory=max(int(np.median(np.diff(edges))) // 4, cost.min_size),
            switch_cost=penalty,
            min_size=cost.min_size,
        )
        if self.options.n_states is None:
            path = labeller.label((cost, search), self.options.n_change_points).path
            labeller = labeller.select(np.unique(path))
        rows = complete_rows(self.series, 0), self.series.layout.bounds
        return Segmentation(labeller, Evidence((cost, search), *rows))

    def _find_edges(self, search: Callable[..., Array]) -> tuple[Array, float]:
        """Return the edges of the segments, and the penalty that `predict` will use."""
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
        flat, sloping = without_slope(grams), without_level(grams)
        is_flat = are_flat(cost, grams)
        if options.clustering == "likelihood":
            # Neighbours that merge also lose what their change had gained.
            savings = clustering.keep_apart(len(grams), apart)
            if not options.n_change_points:
                savings[apart, apart + 1] = -measure_gains(cost, grams)[apart]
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
        self.by_slope = clustering.RegressionGroups(cost, without_level(grams))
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
