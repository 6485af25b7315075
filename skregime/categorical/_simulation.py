"""Draws of labels that depend on the labels before them."""

import numpy as np

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.latent.observations import draw_lagged_labels
from skregime.categorical._filter import Cloud
from skregime.categorical._latent import Latent
from skregime.categorical._normal_filter import Normal

# This many paths put a probability within about 0.003. Long horizons get fewer, so that
# they draw about this many values.
_MOST_PATHS, _LEAST_PATHS, _MOST_VALUES = 2**15, 2**6, 2**23


def draw_labels(
    logits: Array,
    edges: Array,
    lag_coef: Array,
    recent: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return codes by path, row and column, and each row's mean probabilities.

    `logits` lack only the effects of the lags, which start from the `recent` codes.
    """
    (n_paths, n_rows, _), n_columns = logits.shape, len(edges) - 1
    codes = np.empty((n_paths, len(recent) + n_rows, n_columns), np.intp)
    codes[:, : len(recent)] = recent
    proba = np.zeros((n_rows, lag_coef.shape[2]))
    uniforms = rng.random((n_paths, n_rows, n_columns))
    draw_lagged_labels(
        logits, uniforms, edges, np.ascontiguousarray(lag_coef), codes, proba
    )
    return codes[:, len(recent) :], proba / n_paths


def forecast_by_simulation(
    latent: Latent,
    last: Cloud | Normal,
    offsets: Array,
    edges: Array,
    lag_coef: Array,
    recent: Array,
) -> Array:
    """Return the probabilities in the next rows, averaged over the labels between."""
    rng = np.random.default_rng(0)
    n_paths = int(np.clip(_MOST_VALUES // offsets.size, _LEAST_PATHS, _MOST_PATHS))
    logits, vectors = np.empty((n_paths, *offsets.shape)), last.draw(n_paths, rng)
    for t, offset in enumerate(offsets):
        checkpoint()
        noise = rng.standard_normal(vectors.shape) @ latent.factor.T
        vectors = latent.intercept + vectors @ latent.coef.T + noise
        logits[:, t] = vectors + offset
    return draw_labels(logits, edges, lag_coef, recent, rng)[1]
