"""Weighted least squares for each state, from Gram matrices."""

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import regression
from skregime._kernels.emissions.gaussian import weighted_gram

_KMEANS_STEPS = 3


def update_regression(
    training: TrainingSet, gram: Array, sizes: Array, weights: Array, cholesky: Array
) -> tuple[Array, Array]:
    """Return the best weights for the covariances, and then the best covariances."""
    constraints = training.constraints
    if constraints.alpha:
        gram = gram + training.ridge
    reduced = training.without_frozen(gram, weights)
    if constraints.has_own_lags:
        update = regression.update_restricted(
            reduced, sizes, training.unfrozen.weight_roles, weights, cholesky
        )
    else:
        update = regression.update_weights(
            reduced, sizes, training.unfrozen.roles, training.shared, weights, cholesky
        )
    if constraints.frozen:
        update = np.where(constraints.frozen_regressors, weights, update)
    is_diagonal = constraints.covariance_type == "diag"
    return update, regression.update_cholesky(
        gram, sizes, update, cholesky, training.floor, constraints.pooled, is_diagonal
    )


def fit_regression(training: TrainingSet, proba: Array) -> tuple[Array, Array]:
    """Return the weights and Cholesky factors, given each row's state probabilities."""
    n_states, width = training.constraints.roles.shape
    d = training.design.n_channels
    weights = np.zeros((n_states, d, width))
    cholesky = np.zeros((n_states, d, d))
    cholesky.reshape(n_states, -1)[:, :: d + 1] = np.sqrt(np.maximum(training.floor, 1))
    gram = weighted_gram(training.design.columns, proba)
    sizes = gram[:, 0, 0].copy()
    for _ in range(training.n_alternations):
        weights, cholesky = update_regression(training, gram, sizes, weights, cholesky)
    return weights, cholesky


def cluster_residuals(residuals: Array, proba: Array, n_groups: int) -> Array:
    """Share out each row's probability among groups of its residuals ``(d, n_rows)``.

    The groups start as quantiles along the first principal axis; k-means moves them.
    """
    axis = np.linalg.eigh((residuals * proba) @ residuals.T)[1][:, -1]
    order = np.argsort(axis * np.sign(axis[0] or 1) @ residuals)
    levels = proba[order].cumsum() / proba.sum()
    labels = np.empty(len(proba), np.intp)
    labels[order] = (levels * n_groups).clip(0, n_groups - 1)
    for _ in range(_KMEANS_STEPS):
        members = proba * (labels == np.arange(n_groups)[:, None])
        centres = members @ residuals.T / (members.sum(axis=1, keepdims=True) + 1e-300)
        distances = (centres**2).sum(axis=1)[:, None] - 2 * centres @ residuals
        labels = distances.argmin(axis=0)
    # Every group keeps a little of every row, so that none starts empty or flat.
    return proba * ((labels == np.arange(n_groups)[:, None]) + 1e-3)
