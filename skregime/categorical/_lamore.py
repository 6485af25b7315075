"""Start, iterate and stop a particle EM."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from tqdm import trange

from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax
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

# A fall in the log-likelihood is clear if it exceeds this plus this share of it.
_FALL = 3.0
_FALL_SHARE = 0.01

# Iterations are compared, and in the end averaged, this many at a time.
_SPAN = 8


@dataclass(frozen=True)
class LatentFit:
    """The estimate, and the way to it."""

    latent: Latent
    trace: list[tuple[float, Latent]]  # each pass's log-likelihood and parameters
    converged: bool


def symmetric_noise(seen: Observation) -> Array:
    """Return unit variances that treat a reference category like the others."""
    if not isinstance(seen, Softmax):
        return np.eye(seen.rows.shape[1])
    return block_diag(*((1 + np.eye(size)) / 2 for size in np.diff(seen.edges) if size))


def centred(seen: Observation, coef: Array, factor: Array) -> Latent:
    """Return the process whose mean suits the observed averages."""
    latent = Latent(np.zeros(len(coef)), coef, factor)
    return replace(latent, mean=matching_mean(seen, latent.stationary_factor))


def find_start(
    seen: Observation, bounds: Array, noise: Array | None, settings: Settings, seed: int
) -> Latent:
    """Return the likeliest of a few processes with one persistence throughout."""
    shape = symmetric_noise(seen) if noise is None else noise
    variances = _START_VARIANCES if noise is None else (np.nan,)
    weight = 0.0 if settings.method == "bpem" else settings.bayes_penalty
    options, merits = [], []
    for phi, variance in product(_START_PERSISTENCE, variances):
        covariance = shape * variance * (1 - phi**2) if noise is None else noise
        latent = centred(seen, phi * np.eye(len(shape)), factorise(covariance))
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


def _step(
    seen: Observation, before: Latent, now: Latent, update: Latent, setbacks: int
) -> Latent:
    """Move to an update: with momentum at first, and after setbacks only part way."""
    momentum, share = _MOMENTUM * (not setbacks), 0.5 ** max(setbacks - 1, 0)

    def move(name: str, momentum: float) -> Array:
        earlier, present, goal = (getattr(own, name) for own in (before, now, update))
        return present + share * (goal - present) + momentum * (present - earlier)

    coef, factor = stabilise(move("coef", momentum)), move("factor", momentum)
    # The mean that fits the labels shifts with the spread, and must keep up.
    shift = centred(seen, coef, factor).mean - matching_mean(
        seen, now.stationary_factor
    )
    return Latent(move("mean", 0.0) + shift, coef, factor)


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
    """Iterate until the likelihood levels off, and average the last iterations.

    After a clear fall it goes back to its best parameters, and takes smaller steps.
    """
    trace: list[tuple[float, Latent]] = []
    kept: list[tuple[float, Latent]] = []
    before = now = best = start
    highest, setbacks, converged = -np.inf, 0, False
    for _ in trange(max_iter, desc="passes") if verbose else range(max_iter):
        log_likelihood, update = one_pass(now, seen, bounds, settings, rng)
        trace.append((log_likelihood, now))
        if log_likelihood < highest - _FALL - _FALL_SHARE * abs(highest):
            # The best is scored afresh, in case its score was luck.
            now, highest, setbacks = best, -np.inf, setbacks + 1
            continue
        kept.append(trace[-1])
        if log_likelihood > highest:
            highest, best = log_likelihood, now
        before, now = now, _step(seen, before, now, update, setbacks)
        if converged := _has_levelled([value for value, _ in kept], tol * bounds[-1]):
            break
    recent = [latent for _, latent in kept[-min(_SPAN, (len(kept) + 1) // 2) :]]
    recent = recent if len(kept) > 1 else [now]
    mean, coef, factor = (
        np.mean([getattr(latent, name) for latent in recent], axis=0)
        for name in ("mean", "coef", "factor")
    )
    return LatentFit(Latent(mean, stabilise(coef), factor), trace, converged)
