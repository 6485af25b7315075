"""One pass over the data, by each of the four methods of the LAMORE paper."""

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.emissions.regression import residual_covariance
from skregime._kernels.latent.sequential import update_rows
from skregime.categorical._filter import Window, stream_moments
from skregime.categorical._latent import (
    MAX_RADIUS,
    Latent,
    Observation,
    factorise,
    matching_mean,
    spectral_radius,
)
from skregime.categorical._settings import (
    PRIOR_CROSS_DEVIATION,
    PRIOR_DEVIATION,
    PRIOR_PERSISTENCE,
    Settings,
)

# Each row is tied to the last by this many times the information in the whole series,
# so early and late rows count nearly alike.
_HOLD = 1.5

# The weight of the asymptotic mean, against that of a row's squared error.
_AMOR = 0.1

# Below this persistence the square root magnifies noise more than it adds information.
_MIN_ROOT = 0.3


def stabilise(coef: Array) -> Array:
    """Shrink dynamics into the stable range."""
    return coef * min(1.0, MAX_RADIUS / max(spectral_radius(coef), 1e-12))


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
    latent: Latent, settings: Settings, n_rows: int, lag: int
) -> tuple[Array, Array, Array]:
    """Return the penalties of the updates at one resolution.

    `hold` ties each update to the last one, and `pull` draws it to `goal`.
    """
    identity = np.eye(len(latent.mean))
    count = n_rows / lag
    variances = np.append(1.0, (latent.stationary_factor**2).sum(axis=1))
    # A weaker hold would forget all but the last rows.
    hold = max(settings.bayes_penalty, 1) * _HOLD * count * variances
    pull, goal = np.zeros((2, len(identity), len(hold)))
    if settings.method != "baseline":
        # The target is the origin, so the mean's error is (I - coef)^-1 @ intercept.
        gain = np.linalg.inv(identity - np.linalg.matrix_power(latent.coef, lag))
        pull[:, 0] = settings.amor_penalty * _AMOR * (gain**2).sum(axis=0)
    if lag == 1:
        deviation = np.where(identity, PRIOR_DEVIATION, PRIOR_CROSS_DEVIATION)
        noise = latent.covariance.diagonal()[:, None]
        pull[:, 1:] = settings.bayes_penalty * noise / deviation**2 / count
        goal[:, 1:] = PRIOR_PERSISTENCE * identity
    return hold, pull, goal


def one_pass(
    latent: Latent,
    seen: Observation,
    bounds: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[float, Latent]:
    """Return the log-likelihood of a latent process, and an improved process."""
    identity = np.eye(len(latent.mean))
    n_rows = bounds[-1]
    centre = matching_mean(seen, latent.stationary_factor)
    is_free = np.ones((len(identity), 1 + len(identity)), bool)
    if settings.is_diagonal:
        is_free[:, 1:] = identity
    lags = (1, 2) if settings.method == "lamore" else (1,)
    powers = [np.linalg.matrix_power(latent.coef, lag) for lag in lags]
    offset = latent.mean - centre
    weights = [
        np.column_stack([(identity - power) @ offset, power]) for power in powers
    ]
    penalties = [_penalties(latent, settings, n_rows, lag) for lag in lags]
    before = weights[0].copy()

    window = Window(latent, settings.n_particles)
    log_likelihood = 0.0
    total = np.zeros((1 + 2 * len(identity),) * 2)
    for evidence, moments in stream_moments(window, seen, bounds, centre, lags, rng):
        log_likelihood += evidence
        total += moments[0].sum(axis=0)
        if settings.method != "bpem":
            for table, rows, penalty in zip(weights, moments, penalties, strict=True):
                update_rows(table, rows, is_free, *penalty)
    if settings.method == "bpem":
        update_rows(weights[0], total[None], is_free, *map(np.zeros_like, penalties[0]))

    learned = _augment(*weights) if len(lags) == 2 else weights[0]
    coef = stabilise(learned[:, 1:])
    factor = latent.factor
    if settings.noise is None:
        factor = factorise(residual_covariance(total, before, n_rows))
    mean = centre + np.linalg.solve(identity - coef, learned[:, 0])
    return log_likelihood, Latent(mean, coef, factor)
