"""The cost of a segment under a Gaussian regression."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from skregime._changepoint.cost import Cost, CostsEndingAt
from skregime._changepoint.search.pelt import compiled_pelt, pelt, refine_changes
from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels.changepoint import segments
from skregime._kernels.emissions.regression import least_squares

_MIN_DITHER = 1e-11  # as a share of a column's variance

# With fewer rows per column than this, a regression mostly fits the noise.
_ROWS_PER_COLUMN = 3

# A change that merging can undo later need only gain this share of the penalty.
TENTATIVE = 0.5

# PELT tries every row while rows**2 * columns**3 stays within this.
_EXACT_WORK = 3e8

# A coarse search tries this many positions per `min_size` rows. It is a beam search
# that keeps this many candidates for the start of the last segment.
_PLACES, _BEAM = 3, 40


@dataclass(frozen=True)
class RegressionCost(Cost):
    """The negative log-likelihood of a regression, on a standardised design.

    It is computed as if independent noise, the dither, had been added to the data.
    Nothing is drawn: the variances are added to the diagonal of each Gram matrix, as in
    ridge regression. That keeps the cost of a constant segment finite, and hides
    differences that are smaller than the dither.
    """

    design: Design
    dither: Array  # a variance that is added to each column of the design
    min_size: int
    is_coarse: bool = False  # whether even a short sequence is searched coarsely

    @classmethod
    def with_noise(cls, design: Design, noise: Array | float, min_size: int) -> Self:
        """Return the cost when each channel, and so each lag, has `noise` added."""
        d = design.n_channels
        dither = np.full(len(design.columns), _MIN_DITHER)
        dither[0] = 0.0
        dither[-d:] = np.maximum(noise, _MIN_DITHER)
        dither[1 : 1 + design.order * d] = np.tile(dither[-d:], design.order)
        return cls(design, dither, min_size)

    @property
    def bounds(self) -> Array:  # type: ignore[override]
        return self.design.bounds

    @property
    def min_window(self) -> int:
        return max(self.min_size, 2 * len(self.design.columns))

    @property
    def bic_penalty(self) -> float:
        """The BIC penalty for one more segment, with its position counted twice."""
        d = self.design.n_channels
        n_parameters = d * self.design.n_regressors + d * (d + 1) // 2
        return (n_parameters + 2) / 2 * np.log(self.design.n_rows + 1)

    def bic_per_row(self, edges: Array) -> float:
        """Return half the BIC per row, with the tentative penalty for each change."""
        n_penalties = 1 + TENTATIVE * (len(edges) - 2)
        cost = self.of_grams(self.grams(edges)).sum()
        return float((cost + n_penalties * self.bic_penalty) / self.design.n_rows)

    def grams(self, edges: Array) -> Array:
        """Return the Gram matrices of the segments between `edges`."""
        return segments.segment_grams(self.design.columns, edges)

    def of_grams(self, grams: Array) -> Array:
        """Return the cost of each Gram matrix."""
        return segments.gram_costs(grams, self.dither, self.design.n_channels)

    def fit(self, grams: Array, fit_intercept: bool = True) -> tuple[Array, Array]:
        """Return the weights and the noise's Cholesky factor for each Gram matrix."""
        wanted = np.ones(self.design.n_regressors, dtype=bool)
        wanted[0] = fit_intercept
        dithered = grams + grams[:, :1, :1] * np.diag(self.dither)
        return least_squares(dithered, wanted, self.dither[len(wanted) :])

    def transform(self, matrices: Array, edges: Array) -> Array:
        """Multiply the columns of each segment by its matrix, and join the results."""
        columns = self.design.columns[: matrices.shape[2]]
        pieces = (columns[:, start:stop] for start, stop in pairwise(edges))
        return np.hstack(list(map(np.matmul, matrices, pieces)))

    def evaluate(self, starts: Array | int, stops: Array | int) -> Array:
        spans = np.column_stack(np.broadcast_arrays(starts, stops))
        return self.of_grams(np.concatenate([self.grams(span) for span in spans]))

    def describe(self, edges: Array) -> Array:
        """Return the coefficients of each segment between `edges`."""
        return self.fit(self.grams(edges))[0].reshape(len(edges) - 1, -1)

    def restrict_to(self, edges: Array) -> CostsEndingAt:
        blocks = self.grams(edges)
        return lambda first, last, min_size: segments.costs_ending_at(
            blocks, first, last, self.dither, self.design.n_channels, min_size
        )

    def split(self, start: int, stop: int, low: int, high: int) -> tuple[int, float]:
        segment = self.design.columns, start, stop, self.dither, self.design.n_channels
        stride = max(int(np.sqrt((high - low) / 2)), 1)
        place, _ = segments.best_split(*segment, np.arange(low, high + 1, stride))
        low, high = max(low, place - 2 * stride), min(high, place + 2 * stride)
        return segments.best_split(*segment, np.arange(low, high + 1))

    def partition(self, start: int, stop: int, penalty: float) -> Array:
        """Search a short sequence exactly, and a long one coarsely.

        Pruning saves nothing where there is no change. So a long sequence is searched
        on a grid, from a bounded number of starts, and then refined row by row.
        """
        columns = self.design.columns
        problem = columns, self.dither, self.design.n_channels, penalty, self.min_size
        work = (stop - start) ** 2 * len(columns) ** 3
        if work <= _EXACT_WORK and not self.is_coarse:
            return compiled_pelt(*problem, np.arange(start, stop + 1), stop - start)
        grid = np.append(np.arange(start, stop, -(-self.min_size // _PLACES)), stop)
        changes = compiled_pelt(*problem, grid, _BEAM)
        return refine_changes(self, start, stop, changes, penalty)

    def coarse_edges(self, penalty: float | None = None) -> Array:
        """Return the edges from a quick search, by default at the tentative penalty."""
        penalty = penalty or TENTATIVE * self.bic_penalty
        return np.union1d(pelt(replace(self, is_coarse=True), penalty), self.bounds)


def min_rows(n_columns: int) -> int:
    """Return the fewest rows from which a design this wide can be fitted reliably."""
    return _ROWS_PER_COLUMN * n_columns + 2


def pool(grams: Array, labels: Array) -> Array:
    """Add up the Gram matrices that share a label."""
    pooled = np.zeros((labels.max() + 1, *grams.shape[1:]))
    for label, gram in zip(labels.tolist(), grams, strict=True):
        pooled[label] += gram
    return pooled
