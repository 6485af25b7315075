"""Angles in radians."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.parameters import Block, Entry, per_state

_ROUNDED_TURN = 6.3  # two pi, as it may be written in a file


@dataclass(frozen=True)
class VonMises(Noise):
    """The density is proportional to ``exp(concentration * cos(angle - mean))``."""

    log_concentration: Array  # (K, 1)

    name = "von-mises"
    needs_own_block = True
    bounds = np.log(1e-6), np.log(1e7)
    row_names = ("concentration",)

    @classmethod
    def check_values(cls, series: Series) -> None:
        if len(wrong := series.values[abs(series.values) > _ROUNDED_TURN]):
            raise ValueError(
                "family='von-mises' needs angles in radians, within a turn of zero, "
                f"but column {series.columns.channel_names[0]!r} holds {wrong[0]}. "
                "Convert degrees with numpy.radians."
            )

    @classmethod
    def start(cls, n_states: int, n_channels: int) -> Self:
        return cls(np.zeros((n_states, 1)))

    def pack(self, pooled: bool) -> list[Block]:
        values = self.log_concentration
        low, high = self.bounds
        on_boundary = (values < low + 1) | (values > high - 1)
        return [Block(values, True, pooled, 2.0, low, high, on_boundary)]

    def to_attributes(self) -> dict[str, Array]:
        return {"concentration_": np.exp(self.log_concentration)}

    def from_attributes(self, fitted: Mapping) -> Self:
        concentration = as_finite(fitted["concentration_"], "concentration_")
        if concentration.min() < 0:
            raise ValueError("concentration_ must not be negative.")
        return type(self)(np.log(concentration.clip(1e-300)))

    def summarise(self, pooled: bool, columns: Columns) -> Iterator[Entry]:
        values = np.exp(self.log_concentration[:, 0])
        yield from per_state("concentration", values, "positive", pooled)
