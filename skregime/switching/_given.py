"""Check the parameters that a user hands to `from_parameters`."""

from typing import Any

import numpy as np

from skregime._core.typing import Array
from skregime.switching._model import Model, join_weights
from skregime.switching._specification import check_probabilities


def as_finite(values: Any, name: str) -> Array:
    """Return an array of finite numbers, or refuse."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers, got {values!r}.")
    return array


def _check_shape(array: Array, shape: tuple[int, ...], name: str, axes: str) -> None:
    if array.shape != shape:
        raise ValueError(
            f"{name} must have the shape {axes}, here {shape}; got {array.shape}. "
            "With one channel, the channel axes may be left out."
        )


def read_emissions(
    intercept: Any, coef: Any, covariance: Any, exog_coef: Any
) -> tuple[Array, Array, int]:
    """Return the weights, the Cholesky factors and the order."""
    intercept = as_finite(intercept, "intercept")
    if intercept.ndim not in (1, 2) or not intercept.size:
        raise ValueError("intercept must have the shape (K,) or (K, n_channels).")
    intercept = intercept.reshape(len(intercept), -1)
    n_states, d = intercept.shape

    coef = np.empty((n_states, 0, d, d)) if coef is None else as_finite(coef, "coef")
    if d == 1 and coef.ndim in (1, 2) and len(coef):
        coef = coef.reshape(len(coef), coef.size // len(coef), 1, 1)
    order = coef.shape[1] if coef.ndim == 4 else 1
    _check_shape(coef, (n_states, order, d, d), "coef", "(K, order, d, d)")

    if exog_coef is None:
        exog_coef = np.empty((n_states, d, 0))
    exog_coef = np.atleast_1d(as_finite(exog_coef, "exog_coef"))
    if d == 1 and exog_coef.ndim < 3:
        exog_coef = exog_coef.reshape(len(exog_coef), 1, -1)
    shape = (n_states, d, exog_coef.shape[-1])
    _check_shape(exog_coef, shape, "exog_coef", "(K, d, n_exog)")

    covariance = as_finite(covariance, "covariance")
    if d == 1 and covariance.ndim < 2:
        covariance = covariance * np.ones(n_states if covariance.ndim == 0 else 1)
        covariance = covariance[:, None, None]
    _check_shape(covariance, (n_states, d, d), "covariance", "(K, d, d)")
    problem = "covariance must be symmetric and positive definite in every state."
    if not np.allclose(covariance, covariance.swapaxes(1, 2), atol=0):
        raise ValueError(problem)
    try:
        cholesky = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError as error:
        raise ValueError(problem) from error
    return join_weights(intercept, coef, exog_coef), cholesky, order


def read_markov_model(
    intercept: Any, coef: Any, covariance: Any, exog_coef: Any, transition_matrix: Any
) -> Model:
    """Return the model, with every state equally likely at first."""
    weights, cholesky, order = read_emissions(intercept, coef, covariance, exog_coef)
    n_states = len(weights)
    shape = (n_states, n_states)
    transition = check_probabilities(transition_matrix, shape, "transition_matrix")
    return Model(weights, cholesky, transition, np.full(n_states, 1 / n_states), order)
