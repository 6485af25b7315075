"""Noise that is added to a mean, and stretched by a scale matrix."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.base import Noise


class Elliptical(Noise):
    """Noise whose density depends only on a row's squared Mahalanobis distance.

    The normal, Student's t and every other scale mixture of normals are of this kind.
    Tables of `distances` are ``(n_states, n_rows)``. A `dimension` is the number of
    values seen in a row, so the density must be the right one for any subset of them.
    """

    @abstractmethod
    def bind_log_density(self, dimension: Array | int) -> Callable[[Array], Array]:
        """Return the function from a table of distances to log densities.

        It leaves out the constant of the normal density with the same scale matrix,
        so for the normal itself it is ``-distances / 2``.
        """

    @abstractmethod
    def weigh(
        self, measure: Callable[[], Array], design: Design, proba: Array
    ) -> tuple[Array, list[Array]]:
        """Return each row's weight in EM, and the gradient by the blocks of `pack`.

        The weight is `proba` times -2 times the slope of the log density by the
        distance. It must be finite in a gap, where the distance and the dimension are
        zero. `measure` returns the distances, which may be overwritten.
        """

    @abstractmethod
    def draw(self, states: Array, n_channels: int, rng: np.random.Generator) -> Array:
        """Draw noise of unit scale, with a last axis for the channels."""

    @property
    def variance_ratio(self) -> Array:
        """The covariance over the scale matrix, for each state or for all."""
        return np.ones(1)

    def draw_standardised(self, states: Array, rng: np.random.Generator) -> Array:
        """Draw one channel with unit variance."""
        ratio = self.variance_ratio.take(states, mode="wrap")
        return self.draw(states, 1, rng)[..., 0] / np.sqrt(ratio)

    def critical_distance(self, dimension: Array, level: float) -> Array:
        """Return a distance that is exceeded with at most this probability.

        By default it is Bonferroni's bound, which is exact for one channel.
        """
        variances = self.variance_ratio[:, None]
        channel = self.distribution(0 * variances, variances, np.c_[self.shapes])
        return dimension * channel.ppf(level / (2 * dimension)) ** 2

    def fill_log_density(self, table: Array, design: Design, constants: Array) -> None:
        """Turn distances into log densities in place; a gap gets zero.

        `constants` are the normal log densities at a distance of zero, by state or by
        state and row.
        """
        table[:] = self.bind_log_density(design.dimension.clip(1))(table)
        table += constants.reshape(len(table), -1)
        table[:, ~design.observed] = 0.0

    # A noise with parameters of its own also overrides these two.

    def maximise(
        self, gradient: Sequence[Array], sizes: Array, n_channels: int, pooled: bool
    ) -> Self:
        """Take a step uphill, given the gradient and each state's count of rows."""
        return self

    def differentiate_variance_ratio(self) -> list[Array]:
        """Return the slope of the logarithm of `variance_ratio` by each block."""
        return []
