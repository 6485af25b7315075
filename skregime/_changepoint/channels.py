"""The channels that a labeller sees: all of them, or a few directions among many."""

from dataclasses import dataclass

import numpy as np

from skregime._core.input import Columns, Series
from skregime._core.typing import Array

# Beyond this many channels, a full covariance makes a change too dear.
MANY_CHANNELS = 8

# Shapes are compared in at most this many.
MAX_SHAPE_CHANNELS = 16

# Slow directions are ranked by the variance of means over this many rows. That
# quiets the noise and leaves a shift of level, even one in a single channel.
_AVERAGED_ROWS = 8

# A direction stands out if its variance is this many times the most that noise gives.
_MARGIN = 1.3


@dataclass(frozen=True)
class Channels:
    """A change of units, and then perhaps a projection."""

    centre: Array
    scale: Array
    directions: Array | None = None  # (n_channels, n_directions)

    def apply(self, series: Series) -> Series:
        """Return the series as the labeller sees it."""
        table = (series.table - self.centre) / self.scale
        if self.directions is not None:
            table = table @ self.directions
        return Series(table, Columns.plain(table.shape[1]), series.layout)


def _principal_components(standard: Series, n_averaged: int) -> tuple[Array, Array]:
    """Return the principal components of means over some rows, the largest first.

    Their variances are relative to the most that pure noise would give: the upper edge
    of the Marchenko-Pastur distribution.
    """
    rows = standard.table[~np.isnan(standard.table).any(axis=1)]
    n_means, n_channels = max(len(rows) // n_averaged, 1), rows.shape[1]
    starts = np.arange(n_means) * len(rows) // n_means
    means = np.add.reduceat(rows, starts) / np.diff(starts, append=len(rows))[:, None]
    variances, directions = np.linalg.eigh(means.T @ means / n_means)
    edge = (1 + np.sqrt(n_channels / n_means)) ** 2 * n_means / len(rows)
    return variances[::-1] / edge, directions[:, ::-1]


def find_slow_directions(standard: Series) -> Array:
    """Return the few directions, if any, whose level moves more than by chance."""
    variances, directions = _principal_components(standard, _AVERAGED_ROWS)
    directions = directions[:, variances > _MARGIN][:, :MANY_CHANNELS]
    return directions / np.nanstd(standard.table @ directions, axis=0)


def find_main_directions(standard: Series) -> Array:
    """Return as many principal components as a window has room for."""
    directions = _principal_components(standard, 1)[1][:, :MAX_SHAPE_CHANNELS]
    return directions / np.sqrt(np.nanvar(standard.table @ directions, axis=0).mean())
