"""The exponentials of rate matrices over many intervals, and their gradient."""

import numpy as np
from scipy.linalg import expm

from skregime._core.typing import Array

# Eigenvectors with a larger condition number than this lose too many digits.
_MAX_CONDITION = 1e5


class Exponentials:
    """``expm(rates[t] * intervals[t])``, where one matrix of rates may serve all t.

    They come from an eigendecomposition, or where that is ill-conditioned from `expm`.
    """

    def __init__(self, rates: Array, intervals: Array) -> None:
        self._scaled = rates * intervals[:, None, None]
        values, vectors = np.linalg.eig(rates)
        is_poor = ~(np.linalg.cond(vectors) < _MAX_CONDITION)
        vectors[is_poor] = np.eye(rates.shape[1])
        self._vectors = vectors
        self._inverses = np.linalg.inv(vectors)
        self._values = values * intervals[:, None]
        self._is_poor = np.broadcast_to(is_poor, intervals.shape)

    def evaluate(self) -> Array:
        """Return the exponential for each interval."""
        matrices = (
            (self._vectors * np.exp(self._values)[:, None]) @ self._inverses
        ).real
        if self._is_poor.any():
            matrices[self._is_poor] = expm(self._scaled[self._is_poor])
        return np.ascontiguousarray(matrices)

    def differentiate(self, by_matrices: Array) -> Array:
        """Turn a gradient by the exponentials into one by the rates times the interval.

        This is the formula of Kalbfleisch and Lawless (1985).
        """
        values = self._values
        differences = values[:, :, None] - values[:, None]
        exponentials = np.exp(values)
        is_close = abs(differences) < 1e-5
        quotients = np.where(
            is_close,
            (exponentials[:, :, None] + exponentials[:, None]) / 2,
            (exponentials[:, :, None] - exponentials[:, None])
            / np.where(is_close, 1, differences),
        )
        inner = self._vectors.mT @ by_matrices @ self._inverses.mT * quotients
        gradient = (self._inverses.mT @ inner @ self._vectors.mT).real
        if self._is_poor.any():  # the corner of a larger exponential (Van Loan, 1978)
            scaled = self._scaled[self._is_poor].mT
            sizes = (
                abs(by_matrices[self._is_poor]).max(axis=(1, 2), keepdims=True) + 1e-300
            )
            joint = np.block(
                [[scaled, by_matrices[self._is_poor] / sizes], [0 * scaled, scaled]]
            )
            n_states = scaled.shape[1]
            gradient[self._is_poor] = expm(joint)[:, :n_states, n_states:] * sizes
        return gradient
