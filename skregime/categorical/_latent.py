"""The latent process, and the estimate of its mean from the labels' frequencies."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.special import ndtri
from scipy.stats import qmc

from skregime._core.limits import MAX_LATENT_NOISE
from skregime._core.typing import Array
from skregime._kernels.emissions.regression import floored_cholesky
from skregime._kernels.latent.observations import Gaussian, Softmax, category_proba
from skregime._kernels.simulate import draw_values

Observation = Softmax | Gaussian

_MIN_RELATIVE_VARIANCE = 1e-10
_QUADRATURE_POINTS = 1024


def factorise(covariance: Array) -> Array:
    """Return the lower Cholesky factor, even of a singular covariance."""
    floor = _MIN_RELATIVE_VARIANCE * covariance.diagonal() + 1e-200
    return floored_cholesky(covariance, floor)


def spectral_radius(coef: Array) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(coef)).max())


@dataclass(frozen=True)
class Latent:
    """``x[t] - mean = coef @ (x[t - 1] - mean) + factor @ noise``."""

    mean: Array
    coef: Array
    factor: Array  # lower triangular

    @property
    def intercept(self) -> Array:
        """The constant term."""
        return self.mean - self.coef @ self.mean

    @property
    def covariance(self) -> Array:
        """The covariance of the noise."""
        return self.factor @ self.factor.T

    @cached_property
    def stationary_factor(self) -> Array:
        """The Cholesky factor of the long-run covariance."""
        return factorise(solve_discrete_lyapunov(self.coef, self.covariance))

    def draw(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Return a stationary path, ``(n_rows, n_latent)``."""
        size = len(self.mean)
        before = self.mean + self.stationary_factor @ rng.standard_normal(size)
        weights = np.column_stack([self.intercept, self.coef])[None].copy()
        noise = rng.standard_normal((1, n_rows, size))
        states = np.zeros((1, n_rows), np.intp)
        history = before[None], np.empty((n_rows, 0)), np.empty((0, size))
        factors = self.factor[None].copy()
        return draw_values(noise, states, weights, factors, *history)[0]


class Process(NamedTuple):
    """A `Latent` with covariances instead of factors, for the normal filter."""

    mean: Array
    coef: Array
    covariance: Array
    stationary: Array  # the long-run covariance

    @classmethod
    def of(cls, latent: Latent) -> "Process":
        """Return the process with the same distribution."""
        stationary = latent.stationary_factor @ latent.stationary_factor.T
        return cls(latent.mean, latent.coef.copy(), latent.covariance, stationary)

    @property
    def intercept(self) -> Array:
        """The constant term."""
        return self.mean - self.coef @ self.mean


# The log-likelihood and the parameters at each pass of a fit.
Trace = list[tuple[float, Latent | Process]]


class Filtered(NamedTuple):
    """The output of either filter, for each row."""

    log_evidence: Array  # the log probability of the row, given the earlier ones
    means: Array
    predicted: Array  # the categories' probabilities, if they were asked for


def count_categories(edges: Array) -> int:
    """Return the number of categories in all columns together."""
    return edges[-1] + len(edges) - 1


def first_categories(edges: Array) -> Array:
    """Return the position of each column's first category among all categories."""
    return edges[:-1] + np.arange(len(edges) - 1)


def reference_categories(edges: Array) -> Array:
    """Return the position of each column's last category among all categories."""
    return edges[1:] + np.arange(len(edges) - 1)


def draw_codes(latent: Array, edges: Array, rng: np.random.Generator) -> Array:
    """Return a category per row and column, by the Gumbel trick."""
    codes = []
    for block in np.hsplit(latent, edges[1:-1]):
        logits = np.pad(block, ((0, 0), (0, 1)))
        codes.append((logits + rng.gumbel(size=logits.shape)).argmax(axis=1))
    return np.column_stack(codes)


@lru_cache
def _normal_points(n_latent: int) -> Array:
    points = qmc.Sobol(n_latent, seed=0).random(_QUADRATURE_POINTS)
    return ndtri(points).T


def _logits(proba: Array, edges: Array) -> Array:
    references = reference_categories(edges)
    logs = np.log(proba + 1e-300)
    return np.delete(logs, references) - np.repeat(logs[references], np.diff(edges))


def matching_mean(obs: Observation, stationary_factor: Array) -> Array:
    """Return the latent mean under which the long-run averages are those observed.

    The logit of the frequencies would be right only if the stationary variance were 0.
    """
    if isinstance(obs, Gaussian):
        return np.nanmean(obs.rows, axis=0)
    sizes = np.diff(obs.edges) + 1
    # Half a count each keeps a category that never occurs finite.
    counts = [
        np.bincount(codes[codes >= 0], minlength=size) + 0.5
        for codes, size in zip(obs.rows.T, sizes, strict=True)
    ]
    mean = target = _logits(np.concatenate(counts), obs.edges)
    points = stationary_factor @ _normal_points(len(stationary_factor))
    if len(obs.offsets):  # each point takes the offsets of one observed row
        rows = np.flatnonzero((obs.rows >= 0).any(axis=1))
        spaced = np.arange(_QUADRATURE_POINTS) * len(rows) // _QUADRATURE_POINTS
        points += obs.offsets[rows[spaced]].T
    weights = np.full(_QUADRATURE_POINTS, 1 / _QUADRATURE_POINTS)
    for _ in range(100):
        proba = category_proba(points + mean[:, None], weights, obs.edges)
        error = target - _logits(proba, obs.edges)
        if np.abs(error).max() < 1e-3:
            break
        mean = mean + error.clip(-3, 3)
    return mean


def symmetric_noise(obs: Observation) -> Array:
    """Return unit variances that treat a reference category like the others."""
    if not isinstance(obs, Softmax):
        return np.eye(obs.rows.shape[1])
    return block_diag(*((1 + np.eye(size)) / 2 for size in np.diff(obs.edges) if size))


def centred(obs: Observation, coef: Array, factor: Array) -> Latent:
    """Return the process with these dynamics whose mean is the `matching_mean`."""
    latent = Latent(np.zeros(len(coef)), coef, factor)
    return replace(latent, mean=matching_mean(obs, latent.stationary_factor))


def check_noise(noise: Any, n_latent: int) -> Array | None:
    """Return a user's noise as a covariance, or None if it is to be estimated."""
    if isinstance(noise, str):
        return None
    covariance = np.array(noise, dtype=float)
    if not covariance.ndim:
        covariance = covariance * np.eye(n_latent)
    valid = covariance.shape == (n_latent, n_latent) and np.isfinite(covariance).all()
    if valid and np.allclose(covariance, covariance.T):
        variances = np.linalg.eigvalsh(covariance)
        if variances.min() > 0 and variances.max() <= MAX_LATENT_NOISE:
            return covariance
    raise ValueError(
        f"noise must be a variance, or a symmetric positive definite matrix of shape "
        f"({n_latent}, {n_latent}), up to the limit of {MAX_LATENT_NOISE:g}; "
        f"got {noise!r}."
    )
