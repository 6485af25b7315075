"""Particle EM, by each of the four methods of the LAMORE paper."""

from dataclasses import astuple
from itertools import product

import numpy as np
from tqdm import tqdm

from skregime._core.typing import Array
from skregime._kernels.emissions.regression import residual_covariance
from skregime._kernels.latent.sequential import update_rows
from skregime.categorical._filter import Window, stream_moments
from skregime.categorical._latent import (
    Latent,
    Observation,
    Trace,
    centred,
    factorise,
    matching_mean,
    spectral_radius,
    symmetric_noise,
)
from skregime.categorical._settings import (
    PRIOR_CROSS_DEVIATION,
    PRIOR_DEVIATION,
    PRIOR_PERSISTENCE,
    Settings,
)

_START_PERSISTENCE = (-0.7, -0.3, 0.2, 0.5, 0.7, 0.85, 0.95, 0.985)
_START_VARIANCES = (0.5, 2.0, 6.0, 16.0)  # in the long run, if the noise is estimated

# The proximal penalty keeps each update near the last. Its weight is this multiple of
# the information in the whole series, so that early and late rows count about equally.
_PROXIMAL_WEIGHT = 1.5

# The weight of asymptotic mean regularisation, relative to a row's squared error.
_AMOR_WEIGHT = 0.1

# Below this persistence the square root magnifies noise more than it adds information.
_MIN_ROOT = 0.3

_MAX_RADIUS = 0.998  # the largest spectral radius of the dynamics

# Labels hide most of the latent path, so plain EM is slow. Momentum speeds it up.
_MOMENTUM = 0.7

# The log-likelihood has dropped if it falls by this much plus a share of its size.
_DROP = 3.0
_DROP_SHARE = 0.01

# Iterations are compared, and in the end averaged, this many at a time.
_SPAN = 8


def find_start(
    obs: Observation, bounds: Array, settings: Settings, seed: int
) -> Latent:
    """Return the likeliest of a few processes with one persistence throughout."""
    noise = settings.noise
    shape = symmetric_noise(obs) if noise is None else noise
    variances = _START_VARIANCES if noise is None else (np.nan,)
    weight = 0.0 if settings.is_batch else settings.bayes_penalty
    options, log_posteriors = [], []
    for phi, variance in product(_START_PERSISTENCE, variances):
        covariance = shape * variance * (1 - phi**2) if noise is None else noise
        latent = centred(obs, phi * np.eye(len(shape)), factorise(covariance))
        window = Window(latent, settings.n_particles)
        rng = np.random.default_rng(seed)
        blocks = stream_moments(window, obs, bounds, latent.mean, (), rng)
        prior = weight * ((phi - PRIOR_PERSISTENCE) / PRIOR_DEVIATION) ** 2 / 2
        options.append(latent)
        log_posteriors.append(sum(evidence for evidence, _ in blocks) - prior)
    return options[int(np.argmax(log_posteriors))]


def _stabilise(coef: Array) -> Array:
    """Shrink dynamics into the stable range."""
    return coef * min(1.0, _MAX_RADIUS / max(spectral_radius(coef), 1e-12))


def _square_root(squared: Array, coef: Array) -> Array | None:
    """Return the principal root, if that can stand for `coef`."""
    values, vectors = np.linalg.eig(squared)
    roots = np.sqrt(values.astype(complex))
    smallest = min(roots.real.min(), np.linalg.eigvals(coef).real.min())
    if smallest < _MIN_ROOT or np.linalg.cond(vectors) > 1e6:
        return None
    return ((vectors * roots) @ np.linalg.inv(vectors)).real


def _augment(weights: Array, coarse: Array) -> Array:
    """Average in the weights learned at half the resolution, as one part in three."""
    root = _square_root(coarse[:, 1:], weights[:, 1:])
    if root is None:
        return weights
    intercept = np.linalg.solve(np.eye(len(root)) + root, coarse[:, 0])
    return (2 * weights + np.column_stack([intercept, root])) / 3


def _penalties(
    latent: Latent, settings: Settings, n_rows: int, stride: int
) -> tuple[Array, Array, Array]:
    """Return the penalties of the updates at one resolution.

    `proximal` keeps each update near the last, and `shrinkage` draws it to `target`.
    """
    identity = np.eye(len(latent.mean))
    count = n_rows / stride
    variances = np.append(1.0, (latent.stationary_factor**2).sum(axis=1))
    # A weaker penalty would forget all but the last rows.
    proximal = max(settings.bayes_penalty, 1) * _PROXIMAL_WEIGHT * count * variances
    shrinkage, target = np.zeros((2, len(identity), len(proximal)))
    if settings.penalises_mean:
        # The target is the origin, so the mean's error is (I - coef)^-1 @ intercept.
        gain = np.linalg.inv(identity - np.linalg.matrix_power(latent.coef, stride))
        shrinkage[:, 0] = settings.amor_penalty * _AMOR_WEIGHT * (gain**2).sum(axis=0)
    if stride == 1:
        deviation = np.where(identity, PRIOR_DEVIATION, PRIOR_CROSS_DEVIATION)
        noise = latent.covariance.diagonal()[:, None]
        shrinkage[:, 1:] = settings.bayes_penalty * noise / deviation**2 / count
        target[:, 1:] = PRIOR_PERSISTENCE * identity
    return proximal, shrinkage, target


def _em_step(
    latent: Latent,
    obs: Observation,
    bounds: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[float, Latent]:
    """Return the log-likelihood of a latent process, and an improved process."""
    identity = np.eye(len(latent.mean))
    n_rows = bounds[-1]
    centre = matching_mean(obs, latent.stationary_factor)
    is_free = np.ones((len(identity), 1 + len(identity)), bool)
    if settings.is_diagonal:
        is_free[:, 1:] = identity
    strides = settings.strides
    powers = [np.linalg.matrix_power(latent.coef, stride) for stride in strides]
    offset = latent.mean - centre
    weights = [
        np.column_stack([(identity - power) @ offset, power]) for power in powers
    ]
    penalties = [_penalties(latent, settings, n_rows, stride) for stride in strides]
    before = weights[0].copy()

    window = Window(latent, settings.n_particles)
    log_likelihood = 0.0
    total = np.zeros((1 + 2 * len(identity),) * 2)
    for evidence, moments in stream_moments(window, obs, bounds, centre, strides, rng):
        log_likelihood += evidence
        total += moments[0].sum(axis=0)
        if not settings.is_batch:
            for table, rows, penalty in zip(weights, moments, penalties, strict=True):
                update_rows(table, rows, is_free, *penalty)
    if settings.is_batch:
        update_rows(weights[0], total[None], is_free, *map(np.zeros_like, penalties[0]))

    learned = _augment(*weights) if len(strides) == 2 else weights[0]
    coef = _stabilise(learned[:, 1:])
    factor = latent.factor
    if settings.noise is None:
        factor = factorise(residual_covariance(total, before, n_rows))
    mean = centre + np.linalg.solve(identity - coef, learned[:, 0])
    return log_likelihood, Latent(mean, coef, factor)


def _has_converged(log_likelihoods: list[float], threshold: float) -> bool:
    """Tell whether the last span gained less than `threshold`, beyond its noise."""
    if len(log_likelihoods) < 2 * _SPAN:
        return False
    earlier, later = np.reshape(log_likelihoods[-2 * _SPAN :], (2, _SPAN))
    error = np.diff(later).std() / np.sqrt(_SPAN)
    return bool(later.mean() - earlier.mean() < threshold + error)


def _next_iterate(
    obs: Observation, before: Latent, now: Latent, update: Latent, n_drops: int
) -> Latent:
    """Move to an EM update: with momentum, or after drops with a smaller step."""
    momentum = 0.0 if n_drops else _MOMENTUM
    share = 0.5 ** max(n_drops - 1, 0)

    def move(earlier: Array, present: Array, target: Array) -> Array:
        return present + share * (target - present) + momentum * (present - earlier)

    coef = _stabilise(move(before.coef, now.coef, update.coef))
    factor = move(before.factor, now.factor, update.factor)
    # The mean that matches the labels depends on the variance, so update it too.
    old_match = matching_mean(obs, now.stationary_factor)
    shift = centred(obs, coef, factor).mean - old_match
    return Latent(now.mean + share * (update.mean - now.mean) + shift, coef, factor)


def fit_latent(
    start: Latent,
    obs: Observation,
    bounds: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Latent, Trace, bool]:
    """Iterate until the likelihood stops rising, and average the last iterations.

    After a significant drop it returns to its best parameters and takes smaller steps.
    Returns the estimate, the trace, and whether the fit converged.
    """
    trace: Trace = []
    kept: list[tuple[float, Latent]] = []
    before = now = best = start
    highest, n_drops, converged = -np.inf, 0, False
    passes = range(settings.max_iter)
    for _ in tqdm(passes, "passes") if settings.verbose else passes:
        log_likelihood, update = _em_step(now, obs, bounds, settings, rng)
        trace.append((log_likelihood, now))
        if log_likelihood < highest - _DROP - _DROP_SHARE * abs(highest):
            # The best is scored again, in case its score was Monte Carlo error.
            now, highest, n_drops = best, -np.inf, n_drops + 1
            continue
        kept.append((log_likelihood, now))
        if log_likelihood > highest:
            highest, best = log_likelihood, now
        before, now = now, _next_iterate(obs, before, now, update, n_drops)
        values = [value for value, _ in kept]
        if converged := _has_converged(values, settings.tol * bounds[-1]):
            break
    recent = [latent for _, latent in kept[-min(_SPAN, (len(kept) + 1) // 2) :]]
    recent = recent if len(kept) > 1 else [now]
    parts = zip(*map(astuple, recent), strict=True)
    mean, coef, factor = (np.mean(part, axis=0) for part in parts)
    return Latent(mean, _stabilise(coef), factor), trace, converged
