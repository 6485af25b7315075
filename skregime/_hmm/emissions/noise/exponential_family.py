"""Noise whose variance follows from its mean, as in a generalised linear model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.parameters import Block, Entry, name_channels, per_state

# A mean with less variance than this lies on the edge of the support.
NEGLIGIBLE_VARIANCE = 1e-6

# The logarithm of a dispersion moves at most this far in one M-step.
MAX_DISPERSION_STEP = 2.0


class ExponentialFamily(Noise):
    """Independent channels, whose means reach a linear predictor through a link.

    Its one field, if it has any, is a log dispersion for each state and channel. Tables
    of linear `predictors` are ``(n_states, n_rows)``, and belong to one `channel`.
    """

    support: ClassVar[tuple[float, float]]  # the smallest and the largest value
    has_units: ClassVar[bool] = False  # whether a change of units keeps the family
    collapse_advice: ClassVar[str] = "Ask for fewer states."

    @staticmethod
    @abstractmethod
    def link(means: Array) -> Array:
        """Return the linear predictors of some means."""

    @staticmethod
    @abstractmethod
    def inverse_link(predictors: Array) -> Array:
        """Return the means, within the support."""

    @staticmethod
    @abstractmethod
    def variance_function(means: Array) -> Array:
        """Return the variance without dispersion, which is the inverse link's slope."""

    def variance(self, means: Array) -> Array:
        """Return the variances of means ``(n_states, n_channels, n_rows)``."""
        return self.variance_function(means)

    @abstractmethod
    def fill_log_density(self, predictors: Array, values: Array, channel: int) -> None:
        """Overwrite predictors with the terms of the log density that they enter."""

    @abstractmethod
    def log_base_measure(self, values: Array, channel: int) -> Array:
        """Return the terms of the log density that the mean does not enter."""

    @abstractmethod
    def differentiate(
        self, predictors: Array, values: Array, channel: int, proba: Array
    ) -> tuple[Array, Array]:
        """Return the log density's slope and negative curvature, times `proba`."""

    @abstractmethod
    def draw(
        self, states: Array, weights: Array, past: tuple, rng: np.random.Generator
    ) -> Array:
        """Do as `Emissions.draw` does, given weights on the scale of the link."""

    def find_degenerate(self, means: Array) -> Array:
        """Mark the states whose constant means merely copy the data."""
        return np.zeros(len(means), dtype=bool)

    def find_misfit(
        self, values: Array, means: Array, seen: Array, names: list[str]
    ) -> str | None:
        """Return advice, if values ``(n_channels, n_rows)`` contradict the noise."""
        return None

    @classmethod
    def check_values(cls, series: Series) -> None:
        values = series.values
        low, high = cls.support
        wrong = (values < low) | (values > high) | (cls.is_discrete & (values % 1 > 0))
        if wrong.any():
            row, channel = np.argwhere(wrong)[0]
            raise ValueError(
                f"family={cls.name!r} needs {'whole ' * cls.is_discrete}numbers from "
                f"{low:g} to {high:g}, but column "
                f"{series.columns.channel_names[channel]!r} holds "
                f"{values[row, channel]}. Recode it, or use 'gaussian'."
            )


@dataclass(frozen=True)
class Dispersed(ExponentialFamily):
    """A family with a dispersion for each state and channel."""

    log_dispersion: Array  # (K, n_channels)

    first_dispersion: ClassVar[float]
    row_names = ("dispersion",)

    @classmethod
    def start(cls, n_states: int, n_channels: int) -> Self:
        return cls(np.full((n_states, n_channels), np.log(cls.first_dispersion)))

    def pack(self, pooled: bool) -> list[Block]:
        values = self.log_dispersion
        low, high = self.bounds
        unit = MAX_DISPERSION_STEP
        on_boundary = (values < low + unit) | (values > high - unit)
        return [Block(values, True, pooled, unit, low, high, on_boundary)]

    def to_attributes(self) -> dict[str, Array]:
        return {"dispersion_": np.exp(self.log_dispersion)}

    def from_attributes(self, fitted: Mapping) -> Self:
        shape = self.log_dispersion.shape
        dispersion = as_finite(fitted["dispersion_"], "dispersion_", shape)
        if dispersion.min() <= 0:
            raise ValueError(
                "dispersion_ must be positive. For counts without any, use "
                "family='poisson'."
            )
        return self.replace(log_dispersion=np.log(dispersion))

    def summarise(self, pooled: bool, columns: Columns) -> Iterator[Entry]:
        by_channel = np.exp(self.log_dispersion.T)
        for prefix, values in zip(name_channels(columns), by_channel, strict=True):
            yield from per_state(f"{prefix}dispersion", values, "positive", pooled)
