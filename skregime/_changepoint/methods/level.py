"""Segmenting by level, through ranks, so that spikes and skew do not matter.

Each value is known only by its quantile. Changes are proposed by the Gaussian cost of
the ranks. Segments then share a state unless their medians differ, by Mood's test, so a
change of spread alone does not make a new state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import xlogy
from scipy.stats import chi2, rankdata

from skregime._changepoint import clustering
from skregime._changepoint.dating import profile_by_rows
from skregime._changepoint.labeller import Evidence, Labeller
from skregime._changepoint.methods.base import Method, Segmentation, Sketch, detect
from skregime._changepoint.options import Options
from skregime._changepoint.regression.calibration import NOISE_DITHER, Calibration
from skregime._changepoint.regression.cost import RegressionCost, min_rows
from skregime._changepoint.runs import (
    bounds_of_rows,
    find_changes,
    label_segments,
    list_changes,
)
from skregime._changepoint.statistics import centred_ranks
from skregime._core.design import complete_rows, make_design
from skregime._core.input.series import Series
from skregime._core.typing import Array

# Each channel is cut into this many bins of equal count.
_BINS = 64

# The dependence of the noise is measured between blocks of at most this many rows.
_BLOCK = 50


class Bins(NamedTuple):
    """The bin of each value in the complete rows of a series."""

    table: Array  # (n_channels, n_rows)
    bounds: Array

    def histograms(self, labels: Array) -> Array:
        """Return a histogram for each label and channel."""
        size = (labels.max() + 1) * _BINS
        counts = [np.bincount(labels * _BINS + row, None, size) for row in self.table]
        return np.reshape(counts, (len(self.table), -1, _BINS)).swapaxes(0, 1)


def _find_thresholds(values: Array) -> Array:
    """Return the limits of the bins. They lie between values, so ties stay together."""
    distinct, counts = np.unique(values, return_counts=True)
    bins = (np.cumsum(counts) - counts / 2) * _BINS // len(values)
    limits = np.concatenate([[-np.inf], (distinct[1:] + distinct[:-1]) / 2, [np.inf]])
    return limits[np.searchsorted(bins, np.arange(1, _BINS))]


def _read_bins(series: Series, thresholds: Array) -> Evidence:
    is_usable = complete_rows(series, 0)
    pairs = zip(thresholds, series.table[is_usable].T, strict=True)
    table = np.array([limits.searchsorted(values) for limits, values in pairs], np.int8)
    bounds = bounds_of_rows(np.flatnonzero(is_usable), series.layout.bounds)
    return Evidence(Bins(table, bounds), is_usable, series.layout.bounds)


def variance_inflation(values: Array, errors: Array) -> float:
    """Return the factor by which serial dependence inflates the variance of a mean.

    It is the median squared Wilcoxon statistic between adjacent blocks, divided by its
    value for independent rows. Frequent level shifts would raise that median, so the
    result is bounded through the lag-1 autocorrelation of the `errors` within segments.
    """
    size = min(int(np.sqrt(len(values)) / 2), _BLOCK)
    if not size:
        return 1.0
    pairs = sliding_window_view(values, 2 * size)[:: max(len(values) // 1000, 1)]
    ranks = rankdata(pairs, axis=1) - size - 0.5
    variances = (ranks**2).sum(axis=1) * size / (4 * size - 2)
    squares = ranks[:, :size].sum(axis=1) ** 2 / (variances + 1e-9)
    bound = 1 + 2 * size * (errors[1:] @ errors[:-1]) / (errors @ errors + 1e-9)
    return float(max(min(np.median(squares) / chi2.median(1), bound), 1))


@dataclass(frozen=True, kw_only=True)
class LevelLabeller(Labeller):
    """States that each have a histogram of every channel."""

    per_state = ("log_proba",)

    log_proba: Array  # by state, channel and bin
    thresholds: Array  # by channel

    def read(self, series: Series) -> Evidence:
        return _read_bins(series, self.thresholds)

    def weigh(self, data: Bins) -> tuple[Array, Array]:
        table = np.zeros((self.n_states, data.table.shape[1]))
        for channel, bins in enumerate(data.table):
            table += self.log_proba[:, channel, bins]
        return table, data.bounds

    def profile_changes(self, data: Bins, path: Array) -> Iterator[tuple[int, Array]]:
        """Use the states' mean ranks, since histograms overfit their own rows."""
        proba = np.exp(self.log_proba)
        means = proba @ np.arange(_BINS)
        variances = proba @ np.arange(_BINS) ** 2 - means**2
        for start, change, stop in list_changes(path, data.bounds):
            pair = path[[start, change]]
            slopes = (means[pair[0]] - means[pair[1]]) / variances[pair].mean(axis=0)
            centred = data.table[:, start:stop] - means[pair].mean(axis=0)[:, None]
            yield start + 1, profile_by_rows(slopes @ centred, change - start, None)

    def score_past(self, series: Series) -> tuple[Array, Array]:
        """Return the log density of the histograms, with Pareto tails at their ends."""
        table = log_density = self.weigh_past(series)
        for limits, values in zip(self.thresholds, series.table.T, strict=True):
            limits = np.unique(limits[np.isfinite(limits)])
            limits = limits if len(limits) else np.zeros(1)
            widths = (
                np.pad(np.diff(limits), 1, "edge") if limits[1:].size else np.ones(2)
            )
            width = widths[limits.searchsorted(values)]
            beyond = abs(values - values.clip(limits[0], limits[-1]))
            log_density = log_density - np.log(width) - 2 * np.log1p(beyond / width)
        return table, log_density


class MedianGroups:
    """Groups whose loss is the log-likelihood ratio of Mood's median test."""

    def __init__(self, histograms: Array) -> None:
        self.size = len(histograms)
        self.counts = histograms.cumsum(axis=2)

    def losses(self, i: int, others: Array) -> Array:
        """Return what is lost by joining group i with each of the others."""
        parts = self.counts[[i]], self.counts[others]
        pooled = parts[0] + parts[1]
        median = abs(2 * pooled - pooled[..., -1:]).argmin(axis=2)[..., None]

        def entropy(counts: Array) -> Array:
            total = counts[..., -1:]
            below = np.take_along_axis(counts, median, axis=2)
            above = total - below
            nats = xlogy(total, total) - xlogy(below, below) - xlogy(above, above)
            return nats.sum(axis=(1, 2))

        return entropy(pooled) - entropy(parts[0]) - entropy(parts[1])

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""
        self.counts[i] += self.counts[j]


@dataclass
class Level(Method):
    """Each state is a median, with noise of any distribution."""

    name = "level"
    labeller_type = LevelLabeller
    is_robust = True

    thresholds: Array
    evidence: Evidence
    calibration: Calibration  # of the ranks, as if they were independent
    dependence: float  # the variance inflation factor, averaged over the channels
    overlap: float  # the largest eigenvalue of the channels' correlations in segments

    @classmethod
    def calibrate(cls, series: Series, options: Options) -> Self:
        channels = series.table[complete_rows(series, 0)].T
        thresholds = np.array([_find_thresholds(values) for values in channels])
        evidence = _read_bins(series, thresholds)
        design = make_design(series, 0).without_gaps()
        ranks = ((evidence.data.table + 0.5) / _BINS - 0.5) * np.sqrt(12)
        design = replace(design, columns=np.vstack([design.regressors, ranks]))
        size = options.min_size or min_rows(len(design.columns))
        cost = RegressionCost.with_noise(design, NOISE_DITHER, size)
        # The penalty is BIC's for one channel. Further parameters count as in AIC.
        n_parameters = len(channels) * (len(channels) + 3) / 2
        penalty = 2 * np.log(design.n_rows + 1) + n_parameters - 2
        calibration = Calibration.uniform(cost, penalty)
        pieces = np.split(channels, calibration.edges[1:-1], axis=1)
        errors = np.hstack([centred_ranks(piece) for piece in pieces])
        dependence = float(np.mean(list(map(variance_inflation, channels, errors))))
        errors /= np.linalg.norm(errors, axis=1, keepdims=True) + 1e-9
        overlap = max(float(np.linalg.eigvalsh(errors @ errors.T)[-1]), 1)
        return cls(
            series, options, thresholds, evidence, calibration, dependence, overlap
        )

    @classmethod
    def sketch(cls, sample: Series, options: Options) -> Sketch:
        method = cls.calibrate(sample, options)
        path = method._group(method._find_coarse_edges(), np.random.default_rng(0))
        path = method._learn(path).label(method.evidence.data, None).path
        values = sample.table[method.evidence.is_usable].T
        levels, errors = np.empty((2, *values.shape))
        states = np.unique(path)
        for rows in path == states[:, None]:
            levels[:, rows] = np.median(values[:, rows], axis=1, keepdims=True)
            errors[:, rows] = centred_ranks(values[:, rows])
        n_changes = len(find_changes(path, method.evidence.data.bounds))
        return Sketch(values, levels, errors, n_changes, len(states))

    def count_segments(self) -> int:
        return len(self._find_coarse_edges()) - 1

    def segment(self, rng: np.random.Generator) -> Segmentation:
        options = self.options
        bins = self.evidence.data
        # Merging undoes the changes that the dependence of the noise has caused.
        edges = detect(self.calibration.cost, self.calibration.change, options)
        path = self._group(edges, rng)
        for n_iter in range(1, options.max_iter + 1):
            labeller, path = self._learn(path).use_all_states(bins, options, 1.0)
            if options.n_states:
                return Segmentation(labeller, self.evidence, n_iter)
            used, path = np.unique(path, return_inverse=True)
            labeller = labeller.select(used)
            if options.may_merge:
                path = self._merge(bins.histograms(path))[path]
            if path.max() + 1 == len(used):
                return Segmentation(labeller, self.evidence, n_iter)
        return Segmentation(labeller, self.evidence, options.max_iter, converged=False)

    @property
    def _switch_cost(self) -> float:
        return self.dependence * float(np.log(self.evidence.data.bounds[-1] + 1))

    def _find_coarse_edges(self) -> Array:
        penalty = self.dependence * self.calibration.change
        return self.calibration.cost.coarse_edges(penalty)

    def _merge(self, histograms: Array, savings: Array | None = None) -> Array:
        # The penalty grows with the correlation between channels, whose noise is then
        # counted repeatedly, and with the number of channels.
        penalty = 1.5 * self.overlap * self._switch_cost
        penalty += (len(self.thresholds) - 1) * self.dependence
        penalty *= self.options.state_penalty
        groups = MedianGroups(histograms)
        return clustering.agglomerate(groups, penalty, self.options.n_states, savings)

    def _group(self, edges: Array, rng: np.random.Generator) -> Array:
        """Return a state for each row, or -1 if its segment is not learned from."""
        options = self.options
        lengths = np.diff(edges)
        used, apart = clustering.pick_longest(edges, self.calibration.cost)
        apart = apart if options.n_change_points else apart[:0]
        states = np.full(len(lengths), -1)
        if options.clustering == "likelihood":
            histograms = self.evidence.data.histograms(label_segments(edges))[used]
            savings = clustering.keep_apart(len(used), apart)
            states[used] = self._merge(histograms, savings)
        else:
            points = self.calibration.cost.describe(edges)[used]
            shortest = lengths[used].min()
            states[used] = clustering.by_kmeans(points, shortest, apart, options, rng)
        return states.repeat(lengths)

    def _learn(self, path: Array) -> LevelLabeller:
        """Return a labeller with the histogram of each label other than -1."""
        counts = self.evidence.data.histograms(path + 1)[1:]
        # Outliers may fall in any bin, so one bin's worth of counts is spread over all.
        counts = counts + (counts.mean(axis=2, keepdims=True) + 1) / _BINS
        return LevelLabeller(
            log_proba=np.log(counts / counts.sum(axis=2, keepdims=True)),
            thresholds=self.thresholds,
            switch_cost=self.options.penalty * self._switch_cost,
            min_size=self.calibration.cost.min_size,
        )
