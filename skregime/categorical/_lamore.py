"""Start, iterate and stop a particle EM."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from tqdm import trange

from skregime._core.typing import Array
from skregime._kernels.observations import Softmax
from skregime.categorical._filter import Window, stream_moments
from skregime.categorical._latent import Latent, Observation, factorise, matching_mean
from skregime.categorical._updates import (
    PRIOR_DEVIATION,
    PRIOR_PERSISTENCE,
    Settings,
    one_pass,
    stabilise,
)

_START_PERSISTENCE = (-0.7, -0.3, 0.2, 0.5, 0.7, 0.85, 0.95, 0.985)
_START_VARIANCES = (0.5, 2.0, 6.0, 16.0)  # in the long run, if the noise is estimated

# Labels hide most of the latent path, so plain EM crawls. Momentum carries it along.
_MOMENTUM = 0.7

# Iterations are compared, and in the end averaged, this many at a time.
_SPAN = 8


@dataclass(frozen=True)
class LatentFit:
    """The estimate, and the way to it."""

    latent: Latent
    trace: list[Latent]
    log_likelihoods: list[float]
    converged: bool


def _symmetric_noise(seen: Observation) -> Array:
    """Return unit variances that treat a reference category like the others."""
    if not isinstance(seen, Softmax):
        return np.eye(seen.rows.shape[1])
    return block_diag(*((1 + np.eye(size)) / 2 for size in np.diff(seen.edges) if size))


def _centred(seen: Observation, coef: Array, factor: Array) -> Latent:
    latent = Latent(np.zeros(len(coef)), coef, factor)
    return replace(latent, mean=matching_mean(seen, latent.stationary_factor))


def find_start(
    seen: Observation, bounds: Array, noise: Array | None, settings: Settings, seed: int
) -> Latent:
    """Return the likeliest of a few processes with one persistence throughout."""
    shape = _symmetric_noise(seen) if noise is None else noise
    variances = _START_VARIANCES if noise is None else (np.nan,)
    weight = 0.0 if settings.method == "bpem" else settings.bayes_penalty
    options, merits = [], []
    for phi, variance in product(_START_PERSISTENCE, variances):
        covariance = shape * variance * (1 - phi**2) if noise is None else noise
        latent = _centred(seen, phi * np.eye(len(shape)), factorise(covariance))
        window, rng = Window(latent, settings.n_particles), np.random.default_rng(seed)
        blocks = stream_moments(window, seen, bounds, latent.mean, (), rng)
        prior = weight * ((phi - PRIOR_PERSISTENCE) / PRIOR_DEVIATION) ** 2 / 2
        options.append(latent)
        merits.append(sum(evidence for evidence, _ in blocks) - prior)
    return options[int(np.argmax(merits))]


def _has_levelled(log_likelihoods: list[float], threshold: float) -> bool:
    """Tell whether the last span gained less than `threshold`, beyond its noise."""
    if len(log_likelihoods) < 2 * _SPAN:
        return False
    earlier, later = np.reshape(log_likelihoods[-2 * _SPAN :], (2, _SPAN))
    error = np.diff(later).std() / np.sqrt(_SPAN)
    return bool(later.mean() - earlier.mean() < threshold + error)


def _push(seen: Observation, update: Latent, now: Latent, before: Latent) -> Latent:
    """Carry an update on along the last step of the dynamics and the noise."""
    coef = stabilise(update.coef + _MOMENTUM * (now.coef - before.coef))
    factor = update.factor + _MOMENTUM * (now.factor - before.factor)
    # The mean that fits the labels shifts with the spread, and must keep up.
    shift = _centred(seen, coef, factor).mean - matching_mean(
        seen, now.stationary_factor
    )
    return Latent(update.mean + shift, coef, factor)


def fit_latent(
    start: Latent,
    seen: Observation,
    bounds: Array,
    settings: Settings,
    *,
    max_iter: int,
    tol: float,
    rng: np.random.Generator,
    verbose: bool = False,
) -> LatentFit:
    """Iterate until the likelihood levels off, and average the last iterations."""
    trace, log_likelihoods = [start], []
    for _ in trange(max_iter, desc="passes") if verbose else range(max_iter):
        log_likelihood, update = one_pass(trace[-1], seen, bounds, settings, rng)
        log_likelihoods.append(log_likelihood)
        trace.append(_push(seen, update, trace[-1], trace[-2:][0]))
        if converged := _has_levelled(log_likelihoods, tol * bounds[-1]):
            break
    recent = trace[-min(_SPAN, len(trace) // 2) :]
    mean, coef, factor = (
        np.mean([getattr(latent, name) for latent in recent], axis=0)
        for name in ("mean", "coef", "factor")
    )
    estimate = Latent(mean, stabilise(coef), factor)
    return LatentFit(estimate, trace[:-1], log_likelihoods, converged)
