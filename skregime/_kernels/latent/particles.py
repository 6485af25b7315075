"""The bootstrap particle filter of a latent vector autoregression.

A window of recent rows is kept: ``history[slot]`` holds a row's particles, and
``parents[slot]`` tells which particle of the slot before each descends from.
"""

import numpy as np

from skregime._kernels.compiler.jit import kernel
from skregime._kernels.latent.observations import (
    Gaussian,
    Softmax,
    add_log_weights,
    category_proba,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_dot, fast_exp, fast_max, fast_sum


@kernel
def _uniform(seed: int, step: int, stream: int) -> float:
    """Return a uniform draw that depends on its arguments alone (SplitMix64)."""
    key = np.uint64((seed << 40) ^ (step << 8) ^ stream)
    bits = key * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def resample(weights: Array, offset: float, parents: Array) -> None:
    """Resample systematically, at ``(i + offset) / n``; the parents ascend."""
    size, reached = len(weights), 0.0
    parents.fill(0)
    # Marking where each particle's children end avoids an unpredictable branch.
    for i in range(size - 1):
        reached += weights[i]
        end = int(reached * size - offset + 1.0)
        if end < size:
            parents[end] += 1
    for i in range(1, size):
        parents[i] += parents[i - 1]


@kernel
def add_noise(
    particles: Array, factor: Array, pool: Array, seed: int, step: int
) -> None:
    """Add normal noise, taking each dimension from a random rotation in the pool."""
    n_latent, size = particles.shape
    for b in range(n_latent):
        pick = int(_uniform(seed, step, b + 1) * len(pool) * size)
        noise = pool[pick // size, pick % size :]
        for a in range(b, n_latent):
            scale = factor[a, b]
            for i in range(size if scale else 0):
                particles[a, i] += scale * noise[i]


@kernel
def filter_rows(
    seen: Softmax | Gaussian,
    row: int,
    dynamics: tuple[Array, Array, Array],
    pool: Array,
    seed: int,
    step: int,
    history: Array,
    parents: Array,
    log_weights: Array,
    edges: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """Filter from `row` on, filling every slot after the first.

    `out` receives each row's log evidence, its filtered mean, and the probabilities
    that were predicted for the categories that `edges` lays out.
    """
    intercept, coef, factor = dynamics
    n_rows, n_latent, size = len(history) - 1, *history.shape[1:]
    log_evidence, means, predicted = out
    weights, chosen = np.empty(size), np.empty(size)
    shifted = np.empty((n_latent, size))
    for i in range(size):
        weights[i] = fast_exp(log_weights[i])
    for t in range(n_rows):
        before, now, new_parents = history[t], history[t + 1], parents[t + 1]
        if fast_dot(weights, weights) * size > 1.25:  # a fifth of the sample is spent
            resample(weights, _uniform(seed, step + t, 0), new_parents)
            weights.fill(1 / size)
            log_weights.fill(-np.log(size))
        else:
            for i in range(size):
                new_parents[i] = i
        for a in range(n_latent):
            now[a].fill(intercept[a])
        for b in range(n_latent):
            for i in range(size):
                chosen[i] = before[b, np.uint64(new_parents[i])]
            for a in range(n_latent):
                slope = coef[a, b]
                for i in range(size if slope else 0):
                    now[a, i] += slope * chosen[i]
        add_noise(now, factor, pool, seed, step + t)
        logits = now
        if len(seen.offsets):
            logits = shifted
            for a in range(n_latent):
                for i in range(size):
                    shifted[a, i] = now[a, i] + seen.offsets[row + t, a]
        proba = category_proba(logits, weights, edges)
        for c in range(len(proba)):
            predicted[t, c] = proba[c]

        add_log_weights(seen, row + t, logits, log_weights)
        largest = fast_max(log_weights)
        for i in range(size):
            weights[i] = fast_exp(log_weights[i] - largest)
        total = fast_sum(weights)
        log_evidence[t] = shift = largest + np.log(total)
        for i in range(size):
            weights[i] *= 1 / total
            log_weights[i] = min(log_weights[i] - shift, 0.0)
        for a in range(n_latent):
            means[t, a] = fast_dot(weights, now[a])


@kernel
def smoothed_moments(
    history: Array,
    parents: Array,
    weights: Array,
    slots: Array,
    lag: int,
    centre: Array,
) -> Array:
    """Return E[z z'] for ``z = (1, x[slot - lag], x[slot])``, given the whole window.

    The latest weights are passed back along the particles' ancestry. `slots` ascend,
    and x is measured from `centre`.
    """
    n_latent, size = history.shape[1:]
    moments = np.zeros((len(slots), 1 + 2 * n_latent, 1 + 2 * n_latent))
    alive, mass, count = np.arange(size), weights.copy(), size
    points, weighted = np.ones((1 + 2 * n_latent, size)), np.empty(size)
    slot = len(history) - 1
    for wanted in range(len(slots) - 1, -1, -1):
        while slot > slots[wanted]:
            kept = 0
            for i in range(count):
                parent = parents[slot, alive[i]]
                if kept and alive[kept - 1] == parent:
                    mass[kept - 1] += mass[i]
                else:
                    alive[kept], mass[kept], kept = parent, mass[i], kept + 1
            count, slot = kept, slot - 1
        for i in range(count):
            ancestor = alive[i]
            for back in range(lag):
                ancestor = parents[slot - back, ancestor]
            for a in range(n_latent):
                points[1 + a, i] = history[slot - lag, a, ancestor] - centre[a]
                points[1 + n_latent + a, i] = history[slot, a, alive[i]] - centre[a]
        for a in range(len(points)):
            for i in range(count):
                weighted[i] = mass[i] * points[a, i]
            for b in range(a + 1):
                product = fast_dot(weighted[:count], points[b, :count])
                moments[wanted, a, b] = moments[wanted, b, a] = product
    return moments
