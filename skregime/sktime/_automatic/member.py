"""The interface of the models in an `Ensemble`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from skregime._core.typing import Array


class Components(NamedTuple):
    """A mixture for each of some rows. The arrays broadcast to rows by components."""

    weights: Array
    means: Array
    variances: Array

    @classmethod
    def single(cls, means: Array, variances: Array | float) -> "Components":
        """Return one component for each row."""
        ones = np.ones((len(means), 1))
        return cls(ones, means[:, None], ones * np.reshape(variances, (-1, 1)))

    def merged(self) -> "Components":
        """Return one component with the same mean and variance."""
        mean = (self.weights * self.means).sum(axis=1)
        spread = self.variances + (self.means - mean[:, None]) ** 2
        return Components.single(mean, (self.weights * spread).sum(axis=1))


@dataclass(frozen=True, kw_only=True)
class Member(ABC):
    """A model of an adjusted series whose first and last values are known."""

    kind: ClassVar[str]  # its name in ``models_`` and in pickles

    order: int = 0
    n_states: int = 1
    is_differenced: bool = True
    n_parameters: float

    @abstractmethod
    def predict_in_sample(self, values: Array) -> Components:
        """Return the distribution of each row, given the earlier ones."""

    @abstractmethod
    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        """Return the distribution of the next rows.

        `persistence` holds, for each step, the share of the drift that remains.
        """


def damp_drift(
    forecast: Components,
    drift: Array | float,
    drift_variance: Array | float,
    persistence: Array,
) -> Components:
    """Damp the drift of a forecast, and add the variance of its estimate."""
    kept = persistence.cumsum()[:, None]
    steps = np.arange(1, len(kept) + 1)[:, None]
    lost = drift * (steps - kept)
    # The drift might last after all, so the part that was removed adds to the variance.
    variances = forecast.variances + drift_variance * kept**2 + lost**2
    return Components(forecast.weights, forecast.means - lost, variances)
