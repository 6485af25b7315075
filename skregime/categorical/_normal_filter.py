"""Run the assumed-density filter, and differentiate its likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, roots_hermitenorm
from scipy.stats import qmc

from skregime._core.limits import check_cells
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.latent import assumed_density
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._filter import Filtered
from skregime.categorical._latent import Latent

# The rule has about this many points for each dimension, and at most this many.
_POINTS, _MAX_POINTS = 20, 1024

# Rows times points times squared dimensions between two chances to be interrupted.
_BLOCK_WORK = 10**8


class Process(NamedTuple):
    """A latent process, in the terms that the filter takes."""

    mean: Array
    coef: Array
    covariance: Array
    stationary: Array  # the long-run covariance

    @classmethod
    def of(cls, latent: Latent) -> "Process":
        """Return the process with the same distribution."""
        factor = latent.stationary_factor
        return cls(
            latent.mean, latent.coef.copy(), latent.covariance, factor @ factor.T
        )


@dataclass(frozen=True)
class Normal:
    """The distribution of the latent vector after some rows of a sequence."""

    mean: Array
    covariance: Array

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return draws, ``(n_draws, n_latent)``."""
        moments = self.mean, self.covariance
        return rng.multivariate_normal(*moments, n_draws, "ignore", method="eigh")


@lru_cache(maxsize=8)
def make_rule(n_latent: int, refinement: int) -> tuple[Array, Array]:
    """Return points and weights that integrate a standard normal's quadratics exactly.

    One dimension takes Gauss-Hermite quadrature, and more take Sobol points.
    """
    count = refinement * min(
        2 ** int(np.ceil(np.log2(_POINTS * n_latent))), _MAX_POINTS
    )
    if n_latent == 1:
        nodes, weights = roots_hermitenorm(count)
        return nodes[None].copy(), weights / weights.sum()
    half = ndtri(qmc.Sobol(n_latent, scramble=False).random(count // 2) + 1 / count)
    points = np.vstack([half, -half]).T
    factor = np.linalg.cholesky(points @ points.T / count)
    return np.ascontiguousarray(np.linalg.solve(factor, points)), np.full(
        count, 1 / count
    )


def _blocks(n_rows: int, rule: tuple[Array, Array]) -> list[tuple[int, int]]:
    size = 1 + _BLOCK_WORK // (rule[0].size * (len(rule[0]) + 5))
    return list(pairwise([*range(0, n_rows, size), n_rows]))


def _interruptibly(blocks: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    for block in blocks:
        checkpoint()
        yield block


def _forward(
    process: Process,
    seen: Softmax,
    bounds: Array,
    rule: tuple[Array, Array],
    predict: bool = False,
    before: Normal | None = None,
) -> tuple[Array, tuple[Array, Array, Array, Array]]:
    """Return which rows begin a sequence, and what the kernel writes."""
    n_rows, size = len(seen.rows), len(process.mean)
    check_cells("the filter's tables", n_rows * size * (size + 3), "Use fewer rows.")
    is_first = np.zeros(n_rows, dtype=bool)
    means = np.zeros((n_rows + 1, size))
    covariances = np.zeros((n_rows + 1, size, size))
    if before is None:
        is_first[bounds[:-1]] = True
    else:
        means[0], covariances[0] = before.mean, before.covariance
    predicted = np.empty((n_rows * predict, size + len(seen.edges) - 1))
    out = np.empty(n_rows), means, covariances, predicted
    for block in _interruptibly(_blocks(n_rows, rule)):
        assumed_density.filter_rows(seen, is_first, *block, process, rule, out)
    return is_first, out


def run_normal_filter(
    process: Process,
    seen: Softmax,
    bounds: Array,
    refinement: int,
    before: Normal | None = None,
) -> tuple[Filtered, Normal]:
    """Filter every sequence, or one from `before`; return the last state too."""
    rule = make_rule(len(process.mean), refinement)
    log_evidence, means, covariances, predicted = _forward(
        process, seen, bounds, rule, True, before
    )[1]
    last = Normal(means[-1].copy(), covariances[-1].copy())
    return Filtered(log_evidence, means[1:], predicted), last


def differentiate(
    process: Process, seen: Softmax, bounds: Array, refinement: int
) -> tuple[float, Process, Array]:
    """Return the log-likelihood, and its gradients by the process and the offsets."""
    rule = make_rule(len(process.mean), refinement)
    (n_rows, size) = (len(seen.rows), len(process.mean))
    is_first, (log_evidence, means, covariances, _) = _forward(
        process, seen, bounds, rule
    )
    by_process = Process(*(np.zeros(own.shape) for own in process))
    by_offsets = np.zeros((n_rows, size))
    later = np.zeros(size), np.zeros((size, size))
    filtered = means, covariances
    for block in _interruptibly(_blocks(n_rows, rule)[::-1]):
        assumed_density.backpropagate(
            seen,
            is_first,
            *block,
            process,
            rule,
            filtered,
            later,
            by_process,
            by_offsets,
        )
    return float(log_evidence.sum()), by_process, by_offsets
