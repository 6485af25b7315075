"""The cost of the segments of one series."""

from dataclasses import dataclass

import numpy as np

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels.regression import least_squares
from skregime._kernels.segments import gram_costs, segment_grams

# The least dither, as a share of a column's variance.
LEAST_DITHER = 1e-11

# With fewer rows per column than this, a regression mostly fits the noise.
_ROWS_PER_COLUMN = 3


@dataclass(frozen=True)
class Cost:
    """A Gaussian vector-AR likelihood on a standardised design with no gaps."""

    design: Design
    dither: Array  # a variance per column of the design
    min_size: int

    @classmethod
    def with_noise(cls, design: Design, noise: Array | float, min_size: int) -> "Cost":
        """Return the cost when each channel, and so each lag, has `noise` added."""
        d, per_channel = design.n_channels, np.maximum(noise, LEAST_DITHER)
        dither = np.full(len(design.columns), LEAST_DITHER)
        dither[0], dither[-d:] = 0.0, per_channel
        dither[1 : 1 + design.order * d] = np.tile(dither[-d:], design.order)
        return cls(design, dither, min_size)

    @property
    def bic_penalty(self) -> float:
        """The price of one more segment by BIC, with its place counted twice."""
        d = self.design.n_channels
        n_parameters = d * self.design.n_regressors + d * (d + 1) // 2
        return (n_parameters + 2) / 2 * np.log(self.design.n_rows + 1)

    def grams(self, edges: Array) -> Array:
        """Return the Gram matrices of the segments between `edges`."""
        return segment_grams(self.design.columns, edges)

    def of(self, grams: Array) -> Array:
        """Return the cost of each Gram matrix."""
        return gram_costs(grams, self.dither, self.design.n_channels)

    def fit(self, grams: Array, fit_intercept: bool = True) -> tuple[Array, Array]:
        """Return the weights and the noise factor that attain each cost."""
        wanted = np.ones(self.design.n_regressors, dtype=bool)
        wanted[0] = fit_intercept
        dithered = grams + grams[:, :1, :1] * np.diag(self.dither)
        return least_squares(dithered, wanted, self.dither[len(wanted) :])


def least_size(design: Design) -> int:
    """Return the fewest rows from which a segment's fit can be trusted."""
    return _ROWS_PER_COLUMN * len(design.columns) + 2


def pool(grams: Array, labels: Array) -> Array:
    """Add up the Gram matrices that share a label."""
    pooled = np.zeros((labels.max() + 1, *grams.shape[1:]))
    np.add.at(pooled, labels, grams)
    return pooled
