"""A Kalman filter of each state's autoregression through missing values.

Each state has a separate filter, as if it had held since the last complete lags. The
filter's vector is a row followed by its lags, so it starts with the next row's lags.

``rows`` are those of a design, transposed, with NaN for what is missing. Where
``is_fresh``, a missing lag has the mean and variance in ``prior``.
"""

import math
from typing import NamedTuple

import numpy as np

from skregime._kernels.compiler.jit import Occasional, short_loops
from skregime._kernels.emissions.gaussian import LOG_2_PI
from skregime._kernels.typing import Array

# An explosive state restarts its filter once a variance is this many times the prior's.
_FORGET = 1e8


class Steps(NamedTuple):
    """The filter's intermediate results by state and row, for the backward pass."""

    is_carried: Array  # (K, T): whether missing lags came from the row before
    means: Array  # (K, T, n_lags) of the lags
    covariances: Array
    gains: Array  # (K, T, d, d + n_lags + 2), then the error and its variance


class Filtered(NamedTuple):
    """Each row's squared Mahalanobis distance, and its log density were that zero."""

    distances: Array  # (K, n_rows)
    constants: Array
    means: Array  # (K, d + n_lags) of the last row and its lags
    covariances: Array
    steps: Steps

    @property
    def lag_moments(self) -> tuple[Array, Array]:
        """The means and covariances of the lags of the row after the last."""
        lags = slice(self.steps.means.shape[2])
        return self.means[:, lags], self.covariances[:, lags, lags]


@Occasional
def _forward(
    rows: Array,
    is_fresh: Array,
    prior: Array,
    weights: Array,
    cholesky: Array,
    out: tuple[Array, Array, Array, Array],
    steps: tuple[Array, Array, Array, Array],
) -> None:
    short_loops()
    distances, constants, mean, joint = out
    is_carried, means, covariances, gains = steps
    n_states, d, n_regressors = weights.shape
    n_lags = means.shape[2]
    size = d + n_lags
    for k in range(n_states):
        for t in range(len(rows)):
            s = t % is_carried.shape[1]
            carry = not is_fresh[t]
            for i in range(d):
                carry = carry and joint[k, i, i] < _FORGET * prior[1, i]
            is_carried[k, s] = carry
            for a in range(n_lags):
                value = rows[t, 1 + a]
                is_missing = math.isnan(value)
                if is_missing:
                    value = mean[k, a] if carry else prior[0, a % d]
                means[k, s, a] = value
                for b in range(n_lags):
                    fresh = prior[1, a % d] if a == b and is_missing else 0.0
                    covariances[k, s, a, b] = joint[k, a, b] if carry else fresh

            for a in range(n_lags):
                mean[k, d + a] = means[k, s, a]
                for b in range(n_lags):
                    joint[k, d + a, d + b] = covariances[k, s, a, b]
            for i in range(d):
                total = 0.0
                for a in range(n_regressors):
                    value = means[k, s, a - 1] if 0 < a <= n_lags else rows[t, a]
                    total += weights[k, i, a] * value
                mean[k, i] = total
                # The channels' covariances need those with the lags, so go backwards.
                for b in range(size - 1, -1, -1):
                    if i < b < d:
                        continue
                    total = 0.0
                    for a in range(n_lags):
                        total += weights[k, i, 1 + a] * joint[k, b, d + a]
                    for j in range(b + 1 if b < d else 0):
                        total += cholesky[k, i, j] * cholesky[k, b, j]
                    joint[k, i, b] = joint[k, b, i] = total

            distances[k, t] = constants[k, t] = 0.0
            for i in range(d):
                value = rows[t, n_regressors + i]
                if math.isnan(value):
                    continue
                error = value - mean[k, i]
                variance = max(joint[k, i, i], cholesky[k, i, i] * cholesky[k, i, i])
                distances[k, t] += error * error / variance
                constants[k, t] -= 0.5 * (LOG_2_PI + math.log(variance))
                gains[k, s, i, size], gains[k, s, i, size + 1] = error, variance
                for a in range(size):
                    gains[k, s, i, a] = joint[k, a, i] / variance
                for a in range(size):
                    gain = gains[k, s, i, a]
                    mean[k, a] = value if a == i else mean[k, a] + gain * error
                    for b in range(size):
                        updated = joint[k, a, b] - gain * gains[k, s, i, b] * variance
                        joint[k, a, b] = 0.0 if a == i or b == i else updated


@Occasional
def _backward(
    rows: Array,
    weights: Array,
    proba: Array,
    steps: tuple[Array, Array, Array, Array],
    work: tuple[Array, Array, Array],
    by_weights: Array,
    by_noise: Array,
) -> None:
    """Differentiate the sum of ``proba[0] * constants - proba[1] * distances / 2``."""
    short_loops()
    is_carried, means, covariances, gains = steps
    n_states, d, n_regressors = weights.shape
    n_lags = means.shape[2]
    by_mean, spare, by_joint = work
    size = d + n_lags
    for k in range(n_states):
        for t in range(len(rows) - 1, -1, -1):
            # The first entries of this row's vector were the next row's lags.
            kept = n_lags if t + 1 < len(rows) and is_carried[k, t + 1] else 0
            for a in range(size):
                by_mean[a] = by_mean[d + a] if a < kept else 0.0
                for b in range(size):
                    by_joint[a, b] = by_joint[d + a, d + b] if max(a, b) < kept else 0.0

            for i in range(d - 1, -1, -1):
                if math.isnan(rows[t, n_regressors + i]):
                    continue
                variance = gains[k, t, i, size + 1]
                ratio = gains[k, t, i, size] / variance
                slope = proba[1, k, t] * ratio * ratio - proba[0, k, t] / variance
                corner = by_joint[i, i] + 0.5 * slope
                for a in range(size):
                    spare[a] = by_mean[a]
                for a in range(size):
                    by_mean[i] -= gains[k, t, i, a] * spare[a]
                for a in range(size):
                    spare[a] = 0.0
                    for b in range(size):
                        spare[a] += by_joint[a, b] * gains[k, t, i, b]
                    corner += gains[k, t, i, a] * spare[a]
                for a in range(size):
                    change = 0.5 * ratio * by_mean[a] - spare[a]
                    by_joint[i, a] = by_joint[a, i] = by_joint[a, i] + change
                by_joint[i, i] = corner + ratio * by_mean[i] - 2 * spare[i]
                by_mean[i] += proba[1, k, t] * ratio

            for i in range(d):
                for a in range(n_regressors):
                    value = means[k, t, a - 1] if 0 < a <= n_lags else rows[t, a]
                    by_weights[k, i, a] += by_mean[i] * value
                for j in range(d):
                    by_noise[k, i, j] += by_joint[i, j]
            for b in range(n_lags):
                for i in range(d):
                    by_mean[d + b] += weights[k, i, 1 + b] * by_mean[i]
                    for a in range(size):
                        by_joint[a, d + b] += by_joint[a, i] * weights[k, i, 1 + b]
            for b in range(n_lags):
                for i in range(d):
                    part = by_joint[i, d + b]
                    for a in range(n_lags):
                        by_weights[k, i, 1 + a] += 2 * part * covariances[k, t, b, a]
                        by_joint[d + a, d + b] += weights[k, i, 1 + a] * part


def _count_operations(rows: Array, weights: Array, n_lags: int) -> int:
    n_states, d, _ = weights.shape
    return 10 * n_states * len(rows) * d * (d + n_lags) ** 2


def run_filter(
    rows: Array,
    is_fresh: Array,
    prior: Array,
    weights: Array,
    cholesky: Array,
    order: int,
    *,
    keep_steps: bool = False,
    lag_moments: tuple[Array, Array] | None = None,
) -> Filtered:
    """Filter the rows in each state, from the first one's `lag_moments` if given."""
    n_states, d, _ = weights.shape
    n_lags = order * d
    size = d + n_lags
    shape = n_states, len(rows) if keep_steps else 1
    steps = (
        np.empty(shape, bool),
        np.empty((*shape, n_lags)),
        np.empty((*shape, n_lags, n_lags)),
        np.empty((*shape, d, size + 2)),
    )
    tables = np.empty((n_states, len(rows))), np.empty((n_states, len(rows)))
    means, covariances = np.zeros((n_states, size)), np.zeros((n_states, size, size))
    if lag_moments is not None:
        means[:, :n_lags], covariances[:, :n_lags, :n_lags] = lag_moments
    out = *tables, means, covariances
    work = _count_operations(rows, weights, n_lags)
    _forward(work, rows, is_fresh, prior, weights, cholesky, out, steps)
    return Filtered(*out, Steps(*steps))


def find_gram(
    rows: Array,
    weights: Array,
    cholesky: Array,
    steps: Steps,
    proba: Array,
    weighted: Array,
) -> Array:
    """Return Gram matrices from which a regression gets the rows' exact gradient.

    The regressors' block is what the filter expects. It only sets the length of the
    M-step, which is then about that of EM on the missing values.
    """
    n_states, d, _ = weights.shape
    n_lags = steps.means.shape[2]
    by_weights, by_noise = np.zeros(weights.shape), np.zeros((n_states, d, d))
    vectors = np.zeros(d + n_lags), np.zeros(d + n_lags), np.zeros((d + n_lags,) * 2)
    work = _count_operations(rows, weights, n_lags)
    factors = np.array([proba, weighted])
    _backward(work, rows, weights, factors, (*steps,), vectors, by_weights, by_noise)

    regressors = np.tile(rows[:, : weights.shape[2]], (n_states, 1, 1))
    lags = slice(1, 1 + n_lags)
    regressors[:, :, lags] = steps.means
    squares = np.einsum("kta,ktb->kab", regressors * weighted[:, :, None], regressors)
    squares[:, lags, lags] += np.einsum("kt,ktab->kab", proba, steps.covariances)
    noise = cholesky @ cholesky.swapaxes(1, 2)
    with_residuals = noise @ by_weights
    cross = weights @ squares + with_residuals
    targets = proba.sum(axis=1)[:, None, None] * noise + 2 * noise @ by_noise @ noise
    targets += cross @ weights.swapaxes(1, 2) + weights @ with_residuals.swapaxes(1, 2)
    return np.block([[squares, cross.swapaxes(1, 2)], [cross, targets]])
