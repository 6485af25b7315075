"""The preprocessing of a series before it is segmented or labelled."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.ndimage import median_filter

from skregime._changepoint.season import remove_season
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array

# Beyond this many channels, a full covariance makes the penalty for a change too high.
MANY_CHANNELS = 8

# Slowly varying directions are ranked by the variance of means over this many rows.
# Averaging reduces the noise but keeps a level shift, even one in a single channel.
_AVERAGED_ROWS = 8

# A direction is kept if its variance is this many times the most that noise gives.
_MARGIN = 1.3

# A spike is an isolated outlier. Its distance from the running median is over twice the
# 99.5% quantile of all such distances, so frequent pulses are not spikes.
_MEDIAN_ROWS, _SPIKE_FACTOR, _SPIKE_SHARE = 5, 2.0, 0.005


def _running_median(table: Array) -> Array:
    medians = table.copy()
    for column in medians.T:
        if len(known := np.flatnonzero(~np.isnan(column))) > _MEDIAN_ROWS:
            column[known] = median_filter(column[known], _MEDIAN_ROWS, mode="mirror")
    return medians


@dataclass(frozen=True)
class Channels:
    """Subtracts a season, standardises, replaces spikes and projects, in that order.

    A step is skipped if its field is None.
    """

    centre: Array
    scale: Array
    directions: Array | None = None  # (n_channels, n_directions)
    spike_heights: Array | None = None  # above or below the running median
    season: dict[str, Any] | None = None

    @classmethod
    def without_season(cls, series: Series, season: dict[str, Any]) -> Self:
        """Return channels that subtract a season, and standardise what is left."""
        table = remove_season(series, season)
        # An exactly periodic series leaves only rounding error, which must not be
        # scaled up.
        floor = 1e-6 * np.nanstd(series.table, axis=0)
        scale = np.maximum(np.nanstd(table, axis=0), floor)
        return cls(np.nanmean(table, axis=0), scale, season=season)

    def without_spikes(self, series: Series) -> tuple[Self, Series]:
        """Return a copy that also replaces spikes, and the series after applying it.

        One outlier would otherwise set the scale, and get a segment to itself.
        """
        standard = self.apply(series)
        medians = _running_median(standard.table)
        distances = abs(standard.table - medians)
        usual = np.nanquantile(distances, 1 - _SPIKE_SHARE, axis=0, method="lower")
        spread = np.nanstd(medians, axis=0)
        heights = np.maximum(_SPIKE_FACTOR * usual, spread / 2)
        heights = np.where(spread > 1e-12, heights, np.inf)
        if not (is_spike := distances > heights).any():
            return replace(self, spike_heights=heights), standard
        table = np.where(is_spike, medians, standard.table)
        centre = self.centre + self.scale * np.nanmean(table, axis=0)
        scale = np.nanstd(table, axis=0)
        cleaned = replace(
            self, centre=centre, scale=self.scale * scale, spike_heights=heights / scale
        )
        return cleaned, cleaned.apply(series)

    def apply(self, series: Series) -> Series:
        """Return the preprocessed series."""
        table = remove_season(series, self.season) if self.season else series.table
        table = (table - self.centre) / self.scale
        if self.spike_heights is not None:
            medians = _running_median(table)
            table = np.where(abs(table - medians) > self.spike_heights, medians, table)
        standard = Series(table, Columns.plain(table.shape[1]), series.layout)
        if self.directions is None:
            return standard
        return project(standard, self.directions)


def project(series: Series, directions: Array) -> Series:
    """Return the coordinates of a series along some directions."""
    table = series.table @ directions
    return Series(table, Columns.plain(table.shape[1]), series.layout)


def _principal_components(standard: Series, n_averaged: int) -> tuple[Array, Array]:
    """Return the principal components of means over some rows, the largest first.

    Their variances are relative to the most that pure noise would give: the upper edge
    of the Marchenko-Pastur distribution.
    """
    rows = standard.table[~np.isnan(standard.table).any(axis=1)]
    n_means = max(len(rows) // n_averaged, 1)
    starts = np.arange(n_means) * len(rows) // n_means
    means = np.add.reduceat(rows, starts) / np.diff(starts, append=len(rows))[:, None]
    variances, directions = np.linalg.eigh(means.T @ means / n_means)
    edge = (1 + np.sqrt(rows.shape[1] / n_means)) ** 2 * n_means / len(rows)
    return variances[::-1] / edge, directions[:, ::-1]


def slow_directions(standard: Series) -> Array:
    """Return the few directions, if any, whose level varies more than by chance."""
    variances, directions = _principal_components(standard, _AVERAGED_ROWS)
    directions = directions[:, variances > _MARGIN][:, :MANY_CHANNELS]
    return directions / np.nanstd(standard.table @ directions, axis=0)


def main_directions(standard: Series, max_count: int) -> Array:
    """Return the leading principal components: those above the noise, if any are.

    Averaging pairs of rows favours a smooth channel over white noise.
    """
    variances, directions = _principal_components(standard, 2)
    n_clear = np.count_nonzero(variances > 1) or max_count
    directions = directions[:, : min(n_clear, max_count)]
    return directions / np.sqrt(np.nanvar(standard.table @ directions, axis=0).mean())
