"""Start, iterate and stop a particle EM."""

from itertools import product

import numpy as np
from tqdm import tqdm

from skregime._core.typing import Array
from skregime.categorical._filter import Window, stream_moments
from skregime.categorical._latent import (
    Latent,
    Observation,
    Trace,
    centred,
    factorise,
    matching_mean,
    symmetric_noise,
)
from skregime.categorical._settings import PRIOR_DEVIATION, PRIOR_PERSISTENCE, Settings
from skregime.categorical._updates import one_pass, stabilise

_START_PERSISTENCE = (-0.7, -0.3, 0.2, 0.5, 0.7, 0.85, 0.95, 0.985)
_START_VARIANCES = (0.5, 2.0, 6.0, 16.0)  # in the long run, if the noise is estimated

# Labels hide most of the latent path, so plain EM is slow. Momentum speeds it up.
_MOMENTUM = 0.7

# The log-likelihood has clearly fallen if it drops by _FALL plus a share of its size.
_FALL = 3.0
_FALL_SHARE = 0.01

# Iterations are compared, and in the end averaged, this many at a time.
_SPAN = 8


def find_start(
    seen: Observation, bounds: Array, settings: Settings, seed: int
) -> Latent:
    """Return the likeliest of a few processes with one persistence throughout."""
    noise = settings.noise
    shape = symmetric_noise(seen) if noise is None else noise
    variances = _START_VARIANCES if noise is None else (np.nan,)
    weight = 0.0 if settings.method == "bpem" else settings.bayes_penalty
    options, log_posteriors = [], []
    for phi, variance in product(_START_PERSISTENCE, variances):
        covariance = shape * variance * (1 - phi**2) if noise is None else noise
        latent = centred(seen, phi * np.eye(len(shape)), factorise(covariance))
        window = Window(latent, settings.n_particles)
        rng = np.random.default_rng(seed)
        blocks = stream_moments(window, seen, bounds, latent.mean, (), rng)
        prior = weight * ((phi - PRIOR_PERSISTENCE) / PRIOR_DEVIATION) ** 2 / 2
        options.append(latent)
        log_posteriors.append(sum(evidence for evidence, _ in blocks) - prior)
    return options[int(np.argmax(log_posteriors))]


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
    momentum = 0.0 if setbacks else _MOMENTUM
    share = 0.5 ** max(setbacks - 1, 0)

    def move(earlier: Array, present: Array, goal: Array) -> Array:
        return present + share * (goal - present) + momentum * (present - earlier)

    coef = stabilise(move(before.coef, now.coef, update.coef))
    factor = move(before.factor, now.factor, update.factor)
    # The mean that matches the labels depends on the spread, so it moves with that.
    old_match = matching_mean(seen, now.stationary_factor)
    shift = centred(seen, coef, factor).mean - old_match
    return Latent(now.mean + share * (update.mean - now.mean) + shift, coef, factor)


def fit_latent(
    start: Latent,
    seen: Observation,
    bounds: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Latent, Trace, bool]:
    """Iterate until the likelihood levels off, and average the last iterations.

    After a clear fall it goes back to its best parameters, and takes smaller steps.
    Returns the estimate, the trace, and whether the fit converged.
    """
    trace: Trace = []
    kept: list[tuple[float, Latent]] = []
    before = now = best = start
    highest, setbacks, converged = -np.inf, 0, False
    passes = range(settings.max_iter)
    for _ in tqdm(passes, "passes") if settings.verbose else passes:
        log_likelihood, update = one_pass(now, seen, bounds, settings, rng)
        trace.append((log_likelihood, now))
        if log_likelihood < highest - _FALL - _FALL_SHARE * abs(highest):
            # The best is scored afresh, in case its score was luck.
            now, highest, setbacks = best, -np.inf, setbacks + 1
            continue
        kept.append((log_likelihood, now))
        if log_likelihood > highest:
            highest, best = log_likelihood, now
        before, now = now, _step(seen, before, now, update, setbacks)
        values = [value for value, _ in kept]
        if converged := _has_levelled(values, settings.tol * bounds[-1]):
            break
    recent = [latent for _, latent in kept[-min(_SPAN, (len(kept) + 1) // 2) :]]
    recent = recent if len(kept) > 1 else [now]
    mean, coef, factor = (
        np.mean([getattr(latent, name) for latent in recent], axis=0)
        for name in ("mean", "coef", "factor")
    )
    return Latent(mean, stabilise(coef), factor), trace, converged
