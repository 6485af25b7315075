"""An unconstrained parametrisation of a stable latent process, and its prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skregime._core.typing import Array
from skregime.categorical._latent import Process
from skregime.categorical._settings import (
    PRIOR_CROSS_DEVIATION,
    PRIOR_DEVIATION,
    PRIOR_PERSISTENCE,
)

# A coordinate of the dynamics is the inverse sinh of a slope, which in one dimension is
# the inverse tanh of the persistence. This bound is a persistence of about 0.998.
_MAX_DYNAMICS = 3.45
_MAX_NOISE = 4.5

# Labels carry little information on the noise, so a weak normal prior keeps it from
# zero and infinity. It acts on the log scales and the factor's off-diagonal entries.
_LOG_NOISE_MEAN, _LOG_NOISE_DEVIATION = -1.0, 1.5
_OFF_DIAGONAL_DEVIATION = 1.0

# With more latent dimensions than this, the prior concentrates around unit variances.
# Otherwise the many entries of the noise overfit, and exploit the filter's error.
_FEW_DIMENSIONS = 3

# This prior deviation keeps the mean finite for a category that never occurs.
_MEAN_DEVIATION = 10.0

# The rough standard errors of the mean, the dynamics and the noise, given one row.
_UNITS = 10.0, 5.0, 7.0

# The step of a central difference, and how many are taken at once.
_STEP = 1e-6
_BATCH = 128


def choose_noise_width(n_latent: int) -> float:
    """Return how wide the prior on an estimated noise is, from 0 to 1."""
    return min(_FEW_DIMENSIONS / n_latent, 1.0) ** 3


@dataclass(frozen=True)
class Coordinates:
    """A point holds the mean, then the dynamics, then the noise if that is estimated.

    Every point is stable. For full dynamics this is the map of Ansley and Kohn (1986).
    """

    shape: Array  # a Cholesky factor: of the noise, or else of its symmetric form
    is_diagonal: bool
    estimates_noise: bool
    prior_weight: float
    noise_width: float = 1.0  # multiplies the mean and deviations of the noise's prior

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        """Masks of the entries of the dynamics and of the noise's factor."""
        size = len(self.shape)
        dynamics = np.eye(size, dtype=bool) | (not self.is_diagonal)
        return dynamics, np.tri(size, dtype=bool) & self.estimates_noise

    @property
    def _counts(self) -> list[int]:
        return [len(self.shape), *(int(mask.sum()) for mask in self._free)]

    @property
    def limits(self) -> Array:
        """The largest size of each coordinate."""
        return np.repeat([np.inf, _MAX_DYNAMICS, _MAX_NOISE], self._counts)

    @property
    def units(self) -> Array:
        """About the standard error of each coordinate from a single row."""
        return np.repeat(_UNITS, self._counts)

    def _expand(self, points: Array) -> tuple[Process, Array]:
        """Return the processes at a batch of points, and their log priors."""
        size = len(self.shape)
        identity = np.eye(size)
        means, dynamics, noise = np.hsplit(points, np.cumsum(self._counts[:2]))
        slopes, entries = np.zeros((2, len(points), size, size))
        slopes[:, self._free[0]] = dynamics
        entries[:, self._free[1]] = noise
        logs = entries.diagonal(axis1=1, axis2=2)
        lower = np.tril(entries, -1)
        factor = self.shape @ (lower + identity) * np.exp(logs)[:, None]
        covariance = factor @ factor.swapaxes(1, 2)
        if self.is_diagonal:
            coef = np.tanh(slopes)
            phi = coef.diagonal(axis1=1, axis2=2)
            stationary = covariance / (1 - phi[:, None] * phi[:, :, None])
        else:
            slopes = np.sinh(slopes)
            gram = identity + slopes @ slopes.swapaxes(1, 2)
            wide = factor @ np.linalg.cholesky(gram)
            coef = factor @ slopes @ np.linalg.inv(wide)
            stationary = wide @ wide.swapaxes(1, 2)

        # Near a unit root even a small cross effect matters. The slopes grow there, so
        # off the diagonal the prior acts on the slopes and not on the coefficients.
        diagonal = (coef - PRIOR_PERSISTENCE) / PRIOR_DEVIATION
        squares = np.where(identity, diagonal, slopes / PRIOR_CROSS_DEVIATION) ** 2
        width = self.noise_width
        squares *= self.prior_weight
        squares += (lower / (width * _OFF_DIAGONAL_DEVIATION)) ** 2
        others = (means / _MEAN_DEVIATION) ** 2
        if self.estimates_noise:
            # The common scale is better identified than the scale of each dimension.
            common = logs.mean(axis=1, keepdims=True)
            scaled = (logs - common) / width + common / np.sqrt(width)
            others += ((scaled - _LOG_NOISE_MEAN * width) / _LOG_NOISE_DEVIATION) ** 2
        log_prior = -(squares.sum(axis=(1, 2)) + others.sum(axis=1)) / 2
        return Process(means, coef, covariance, stationary), log_prior

    def to_process(self, point: Array) -> tuple[Process, float]:
        """Return the process at a point, and its log prior."""
        batch, log_prior = self._expand(point[None])
        return Process(*(part[0].copy() for part in batch)), float(log_prior[0])

    def to_point(self, process: Process) -> Array:
        """Return the point of a process, or one near it that obeys the constraints."""
        identity = np.eye(len(self.shape))
        factor = np.linalg.cholesky(process.covariance)
        relative = np.linalg.solve(self.shape, factor)
        scales = relative.diagonal()
        noise = np.tril(relative / scales, -1) + np.diag(np.log(scales))
        if self.is_diagonal:
            slopes = np.arctanh((identity * process.coef).clip(-0.998, 0.998))
        else:
            wide = np.linalg.cholesky(process.stationary)
            slopes = np.arcsinh(np.linalg.solve(factor, process.coef @ wide))
        parts = process.mean, slopes[self._free[0]], noise[self._free[1]]
        return np.concatenate(parts).clip(-self.limits, self.limits)

    def gradient(self, point: Array, by_process: Process) -> Array:
        """Return the log posterior's gradient, by the chain rule from `by_process`.

        That is the likelihood's gradient in the process. The map from a point to its
        process is much cheaper than the filter, so central differences suffice.
        """
        slopes = []
        for first in range(0, len(point), _BATCH):
            steps = _STEP * np.eye(min(_BATCH, len(point) - first), len(point), first)
            batch, values = self._expand(np.vstack([point + steps, point - steps]))
            for part, slope in zip(batch, by_process, strict=True):
                values += part.reshape(len(values), -1) @ slope.ravel()
            slopes.append((values[: len(steps)] - values[len(steps) :]) / (2 * _STEP))
        return np.concatenate(slopes)
