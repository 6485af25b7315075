"""Run the assumed-density filter, and differentiate its likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm
from scipy.stats import qmc

from skregime._core.limits import check_cells
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.latent import assumed_density
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._latent import Filtered, Latent, Process, count_categories

# The size of the quadrature rule.
_POINTS_PER_DIMENSION = 20
_MAX_POINTS = 1024

# The work between two checks for an interrupt, as rows * points * dimensions squared.
_BLOCK_WORK = 10**8

_NOT_FIRST = np.zeros(1, bool)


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
    power_of_two = 2 ** int(np.ceil(np.log2(_POINTS_PER_DIMENSION * n_latent)))
    count = refinement * min(power_of_two, _MAX_POINTS)
    if n_latent == 1:
        nodes, weights = roots_hermitenorm(count)
        return nodes[None].copy(), weights / weights.sum()
    half = ndtri(qmc.Sobol(n_latent, scramble=False).random(count // 2) + 1 / count)
    points = np.vstack([half, -half]).T
    factor = np.linalg.cholesky(points @ points.T / count)
    whitened = np.ascontiguousarray(np.linalg.solve(factor, points))
    return whitened, np.full(count, 1 / count)


def _blocks(
    n_rows: int, rule: tuple[Array, Array], direction: int = 1
) -> Iterator[tuple[int, int]]:
    """Yield ranges of rows, and check for an interrupt before each."""
    size = 1 + _BLOCK_WORK // (rule[0].size * (len(rule[0]) + 5))
    for start in range(0, n_rows, size)[::direction]:
        checkpoint()
        yield start, min(start + size, n_rows)


def _forward(
    process: Process,
    obs: Softmax,
    bounds: Array,
    rule: tuple[Array, Array],
    predict: bool = False,
    before: Normal | None = None,
) -> tuple[Array, tuple[Array, Array, Array, Array]]:
    """Return which rows begin a sequence, and what the kernel writes."""
    n_rows, size = len(obs.rows), len(process.mean)
    check_cells("the filter's tables", n_rows * size * (size + 3), "Use fewer rows.")
    is_first = np.zeros(n_rows, dtype=bool)
    means = np.zeros((n_rows + 1, size))
    covariances = np.zeros((n_rows + 1, size, size))
    if before is None:
        is_first[bounds[:-1]] = True
    else:
        means[0], covariances[0] = before.mean, before.covariance
    predicted = np.empty((n_rows * predict, count_categories(obs.edges)))
    out = np.empty(n_rows), means, covariances, predicted
    for block in _blocks(n_rows, rule):
        assumed_density.filter_rows(obs, is_first, *block, process, rule, out)
    return is_first, out


def run_normal_filter(
    process: Process,
    obs: Softmax,
    bounds: Array,
    refinement: int,
    before: Normal | None = None,
    predict: bool = True,
) -> tuple[Filtered, Normal]:
    """Filter every sequence, or one from `before`; return the last state too."""
    rule = make_rule(len(process.mean), refinement)
    _, out = _forward(process, obs, bounds, rule, predict, before)
    log_evidence, means, covariances, predicted = out
    last = Normal(means[-1].copy(), covariances[-1].copy())
    return Filtered(log_evidence, means[1:], predicted), last


class NormalFilter:
    """The assumed-density filter of a fitted model. See also `ParticleFilter`."""

    State = Normal

    def __init__(self, latent: Latent, refinement: int) -> None:
        self._process = Process.of(latent)
        self._refinement = refinement
        self._rule = make_rule(len(latent.mean), refinement)

    def begin(self) -> Normal:
        """Return the state before a sequence: the stationary distribution."""
        return Normal(self._process.mean, self._process.stationary)

    def run(
        self, obs: Softmax, bounds: Array, before: Normal | None, predict: bool
    ) -> tuple[Filtered, Normal]:
        """Filter every sequence, or one from `before`; return the last state too."""
        return run_normal_filter(
            self._process, obs, bounds, self._refinement, before, predict
        )

    def step(self, obs: Softmax, before: Normal) -> tuple[float, Array, Normal]:
        """Return one row's log evidence, the filtered mean, and the state after it."""
        size = len(before.mean)
        means, covariances = np.empty((2, size)), np.empty((2, size, size))
        means[0], covariances[0] = before.mean, before.covariance
        out = (
            np.empty(1),
            means,
            covariances,
            np.empty((0, size + len(obs.edges) - 1)),
        )
        model = self._process, self._rule
        assumed_density.filter_rows(obs, _NOT_FIRST, 0, 1, *model, out)
        return out[0][0], means[1], Normal(means[1], covariances[1])


def differentiate(
    process: Process, obs: Softmax, bounds: Array, refinement: int
) -> tuple[float, Process, Array]:
    """Return the log-likelihood, and its gradients in the process and the offsets."""
    rule = make_rule(len(process.mean), refinement)
    n_rows, size = len(obs.rows), len(process.mean)
    is_first, out = _forward(process, obs, bounds, rule)
    log_evidence, means, covariances, _ = out
    by_process = Process(*(np.zeros(part.shape) for part in process))
    by_offsets = np.zeros((n_rows, size))
    by_later_state = np.zeros(size), np.zeros((size, size))
    tables = (means, covariances), by_later_state, by_process, by_offsets
    for start, stop in _blocks(n_rows, rule, direction=-1):
        assumed_density.backpropagate(
            obs, is_first, start, stop, process, rule, *tables
        )
    return float(log_evidence.sum()), by_process, by_offsets
