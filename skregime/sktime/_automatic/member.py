"""What the models of an automatic forecast have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skregime._core.typing import Array

# A series with this many values is long enough for a spectrum of several octaves.
_MIN_LONG_ROWS = 256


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

    order: int = 0
    n_states: int = 1
    is_differenced: bool = True
    n_parameters: float

    @abstractmethod
    def predict_seen(self, values: Array) -> Components:
        """Return the distribution of each row, given the earlier ones."""

    @abstractmethod
    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        """Return the distribution of the next rows; `persistence` scales the drift."""


def is_long(values: Array) -> bool:
    """Tell whether a series has enough values for the spectral models."""
    return int(np.count_nonzero(~np.isnan(values))) >= _MIN_LONG_ROWS


def trim(values: Array) -> Array:
    """Return a series from its first known value to its last."""
    known = np.flatnonzero(~np.isnan(values))
    return values[known[0] : known[-1] + 1] if len(known) else values[:0]


def damp_drift(
    forecast: Components,
    drift: Array | float,
    drift_variance: Array | float,
    persistence: Array,
) -> Components:
    """Let the drift fade from a forecast, and allow for the error of its estimate."""
    kept = persistence.cumsum()[:, None]
    steps = np.arange(1, len(kept) + 1)[:, None]
    lost = drift * (steps - kept)
    # The drift might last after all, so the part that was removed adds to the variance.
    variances = forecast.variances + drift_variance * kept**2 + lost**2
    return Components(forecast.weights, forecast.means - lost, variances)
