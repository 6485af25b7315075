"""The assumed-density filter of a latent vector autoregression, and its gradient.

After each row the latent vector is taken as normal, with the mean and covariance of its
posterior. Those come from a fixed quadrature rule: `points` of a standard normal, by
dimension and point, and their `weights`. So the likelihood is a smooth function.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel, reduction
from skregime._kernels.latent.observations import Softmax
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp

# Log odds are clipped here, so that no product of probabilities underflows early.
_MAX_LOGIT = 60.0


@kernel
def _multiply(
    left: Array, right: Array, out: Array, flip_left: bool, flip_right: bool
) -> None:
    """Multiply two small square matrices, either of which may be transposed."""
    size = len(out)
    for a in range(size):
        for b in range(size):
            total = 0.0
            for c in range(size):
                entry = left[c, a] if flip_left else left[a, c]
                total += entry * (right[b, c] if flip_right else right[c, b])
            out[a, b] = total


@kernel
def _predict(
    process: tuple[Array, Array, Array, Array],
    is_first: bool,
    before: tuple[Array, Array],
    mean: Array,
    factor: Array,
    work: Array,
) -> None:
    """Write the mean and the Cholesky factor of the next latent vector."""
    level, coef, noise, stationary = process
    size = len(mean)
    _multiply(coef, before[1], work, False, False)
    _multiply(work, coef, factor, False, True)
    for a in range(size):
        mean[a] = level[a]
        for b in range(0 if is_first else size):
            mean[a] += coef[a, b] * (before[0][b] - level[b])
        for b in range(a + 1):
            term = stationary[a, b] if is_first else factor[a, b] + noise[a, b]
            for c in range(b):
                term -= factor[a, c] * factor[b, c]
            factor[a, b] = np.sqrt(max(term, 1e-20)) if a == b else term / factor[b, b]
        for b in range(a + 1, size):
            factor[a, b] = 0.0


@reduction
def _weigh(
    seen: Softmax,
    row: int,
    prior: tuple[Array, Array],
    rule: tuple[Array, Array],
    proba: Array,
    posterior: Array,
    moments: tuple[Array, Array],
) -> float:
    """Weigh the points by a row's labels, and return the row's probability.

    `proba` gets each point's probabilities of all categories, and `moments` the mean
    and covariance of the points under the `posterior` weights.
    """
    (mean, factor), (points, weights), (centre, spread) = prior, rule, moments
    size, n_points = points.shape
    for i in range(n_points):
        posterior[i] = weights[i]
    for column in range(len(seen.edges) - 1):
        first, stop = seen.edges[column], seen.edges[column + 1]
        last = stop + column
        for i in range(n_points):
            proba[last, i] = 1.0
        for a in range(first, stop):
            logit = mean[a] + (seen.offsets[row, a] if len(seen.offsets) else 0.0)
            odds, total = proba[a + column], proba[last]
            for i in range(n_points):
                odds[i] = logit
            for b in range(a + 1):
                slope = factor[a, b]
                for i in range(n_points):
                    odds[i] += slope * points[b, i]
            for i in range(n_points):
                odds[i] = fast_exp(min(max(odds[i], -_MAX_LOGIT), _MAX_LOGIT))
            for i in range(n_points):
                total[i] += odds[i]
        total = proba[last]
        for i in range(n_points):
            total[i] = 1 / total[i]
        for a in range(first, stop):
            odds = proba[a + column]
            for i in range(n_points):
                odds[i] *= total[i]
        if seen.rows[row, column] >= 0:
            likelihood = proba[first + column + seen.rows[row, column]]
            for i in range(n_points):
                posterior[i] *= likelihood[i]
    evidence = 1e-300
    for i in range(n_points):
        evidence += posterior[i]
    scale = 1 / evidence
    for i in range(n_points):
        posterior[i] *= scale
    for a in range(size):
        moment = 0.0
        for i in range(n_points):
            moment += posterior[i] * points[a, i]
        centre[a] = moment
        for b in range(a + 1):
            moment = 0.0
            for i in range(n_points):
                moment += posterior[i] * points[a, i] * points[b, i]
            spread[a, b] = spread[b, a] = moment - centre[a] * centre[b]
    return evidence


@reduction
def filter_rows(
    seen: Softmax,
    is_first: Array,
    start: int,
    stop: int,
    process: tuple[Array, Array, Array, Array],
    rule: tuple[Array, Array],
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Filter some rows; `process` is a mean, dynamics, and two covariances.

    `out` holds each row's log evidence, the filtered means and covariances, which have
    one more row in front, and the predicted probabilities unless that has no rows.
    """
    log_evidence, means, covariances, predicted = out
    (size, n_points), n_categories = rule[0].shape, predicted.shape[1]
    proba, posterior = np.empty((n_categories, n_points)), np.empty(n_points)
    mean, centre = np.empty(size), np.empty(size)
    factor = np.empty((size, size))
    spread = np.empty((size, size))
    work = np.empty((size, size))
    for t in range(start, stop):
        _predict(process, is_first[t], (means[t], covariances[t]), mean, factor, work)
        prior = mean, factor
        evidence = _weigh(seen, t, prior, rule, proba, posterior, (centre, spread))
        log_evidence[t] = np.log(evidence)
        for a in range(size):
            means[t + 1, a] = mean[a]
            for b in range(a + 1):
                means[t + 1, a] += factor[a, b] * centre[b]
        _multiply(factor, spread, work, False, False)
        _multiply(work, factor, covariances[t + 1], False, True)
        for c in range(n_categories if len(predicted) else 0):
            total = 0.0
            for i in range(n_points):
                total += rule[1][i] * proba[c, i]
            predicted[t, c] = total


@kernel
def _through_cholesky(factor: Array, by_factor: Array, out: Array) -> None:
    """Turn a gradient by a Cholesky factor into one by its matrix (Murray, 2016)."""
    size = len(out)
    _multiply(factor, by_factor, out, True, False)
    for a in range(size):
        for b in range(a + 1):
            out[a, b] = out[b, a] = out[a, b] / 2
    for _ in range(2):  # solve from the left, and then from the right
        for b in range(size):
            for a in range(size - 1, -1, -1):
                for c in range(a + 1, size):
                    out[a, b] -= factor[c, a] * out[c, b]
                out[a, b] /= factor[a, a]
        for a in range(size):
            for b in range(a):
                out[a, b], out[b, a] = out[b, a], out[a, b]


@reduction
def _through_weights(
    seen: Softmax,
    row: int,
    points: Array,
    proba: Array,
    posterior: Array,
    by_moments: tuple[Array, Array],
    by_log_weight: Array,
    by_logit: Array,
    by_factor: Array,
) -> None:
    """Pass the gradient by the points' moments, and the row's own, to the log odds."""
    (size, n_points), (by_first, by_second) = points.shape, by_moments
    for i in range(n_points):
        by_log_weight[i] = 0.0
    for a in range(size):
        slope = by_first[a]
        for i in range(n_points):
            by_log_weight[i] += slope * points[a, i]
        for b in range(a + 1):
            slope = by_second[a, b] * (1 if a == b else 2)
            for i in range(n_points):
                by_log_weight[i] += slope * points[a, i] * points[b, i]
    average = 0.0
    for i in range(n_points):
        average += posterior[i] * by_log_weight[i]
    for i in range(n_points):
        by_log_weight[i] = posterior[i] * (1 + by_log_weight[i] - average)
    for column in range(len(seen.edges) - 1):
        first, code = seen.edges[column], seen.rows[row, column]
        for a in range(first, seen.edges[column + 1] if code >= 0 else first):
            terms, is_seen, total = proba[a + column], 1.0 * (a == first + code), 0.0
            for i in range(n_points):
                terms[i] = by_log_weight[i] * (is_seen - terms[i])
                total += terms[i]
            by_logit[a] = total
            for b in range(a + 1):
                total = 0.0
                for i in range(n_points):
                    total += terms[i] * points[b, i]
                by_factor[a, b] += total


@kernel
def backpropagate(
    seen: Softmax,
    is_first: Array,
    start: int,
    stop: int,
    process: tuple[Array, Array, Array, Array],
    rule: tuple[Array, Array],
    filtered: tuple[Array, Array],
    later: tuple[Array, Array],
    by_process: tuple[Array, Array, Array, Array],
    by_offsets: Array,
) -> None:
    """Add some rows' share of the log-likelihood's gradient, the last row first.

    `later` carries the gradient by the filtered mean and covariance from call to call.
    """
    (means, covariances), (by_mean, by_covariance) = filtered, later
    (level, coef, _, _) = process
    (by_level, by_coef, by_noise, by_stationary) = by_process
    (size, n_points), n_categories = rule[0].shape, len(level) + len(seen.edges) - 1
    proba, vectors = np.empty((n_categories, n_points)), np.empty((2, n_points))
    small, square = np.empty((4, size)), np.empty((6, size, size))
    mean, centre, by_centre, by_prior_mean = small[0], small[1], small[2], small[3]
    factor, spread, work = square[0], square[1], square[2]
    by_factor, by_spread, by_prior = square[3], square[4], square[5]
    for t in range(stop - 1, start - 1, -1):
        _predict(process, is_first[t], (means[t], covariances[t]), mean, factor, work)
        _weigh(seen, t, (mean, factor), rule, proba, vectors[0], (centre, spread))

        _multiply(by_covariance, factor, work, False, False)
        _multiply(factor, work, by_spread, True, False)
        _multiply(work, spread, by_factor, False, False)
        for a in range(size):
            by_centre[a] = 0.0
            for b in range(size):
                through_spread = 2 * by_spread[a, b] * centre[b]
                by_centre[a] += factor[b, a] * by_mean[b] - through_spread
                slope = 2 * by_factor[a, b] + by_mean[a] * centre[b]
                by_factor[a, b] = slope * (b <= a)
        weighed = rule[0], proba, vectors[0], (by_centre, by_spread), vectors[1]
        _through_weights(seen, t, *weighed, by_offsets[t], by_factor)
        _through_cholesky(factor, by_factor, by_prior)

        # A sequence's first row does not depend on the row before.
        kept = 0.0 if is_first[t] else 1.0
        _multiply(by_prior, coef, work, False, False)
        _multiply(coef, work, by_covariance, True, False)
        _multiply(work, covariances[t], spread, False, False)
        for a in range(size):
            by_prior_mean[a] = by_mean[a] + by_offsets[t, a]
        for a in range(size):
            by_mean[a] = 0.0
            for b in range(size):
                by_mean[a] += kept * coef[b, a] * by_prior_mean[b]
                by_covariance[a, b] *= kept
                moved = by_prior_mean[a] * (means[t, b] - level[b])
                by_coef[a, b] += kept * (moved + 2 * spread[a, b])
                by_noise[a, b] += kept * by_prior[a, b]
                by_stationary[a, b] += (1 - kept) * by_prior[a, b]
            by_level[a] += by_prior_mean[a] - by_mean[a]
