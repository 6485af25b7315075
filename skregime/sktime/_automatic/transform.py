"""A variance-stabilising transform whose inverse cannot grow exponentially."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skregime._core.typing import Array

# The logarithm applies from this share of the minimum to this multiple of the maximum.
_BELOW, _ABOVE = 1e-3, 1.25


@dataclass(frozen=True)
class Transform:
    """A standardisation, perhaps after a logarithm.

    Outside `log_range` the logarithm is extended linearly. So growth far beyond the
    data is linear, and later values can be transformed even if they are negative.
    """

    centre: float
    scale: float
    log_range: tuple[float, float] | None = None
    offset: float = 0.0  # added before the logarithm is taken

    @classmethod
    def linear(cls, values: Array) -> Self:
        """Return the standardisation of some values."""
        centre, scale = float(np.nanmean(values)), float(np.nanstd(values))
        return cls(centre, scale if scale > 1e-14 * abs(centre) else abs(centre) or 1.0)

    @classmethod
    def logarithmic(cls, values: Array, offset: float = 0.0) -> Self:
        """Return the standardised logarithm of values that an offset makes positive."""
        moved = values + offset
        ends = _BELOW * float(np.nanmin(moved)), _ABOVE * float(np.nanmax(moved))
        linear = cls.linear(np.log(moved))
        return cls(linear.centre, linear.scale, ends, offset)

    def apply(self, values: Array) -> Array:
        """Return the transformed values."""
        if self.log_range is not None:
            values = values + self.offset
            inner = np.clip(values, *self.log_range)
            values = np.log(inner) + (values - inner) / inner
        return (values - self.centre) / self.scale

    def invert(self, transformed: Array) -> Array:
        """Undo `apply`."""
        values = self.centre + self.scale * transformed
        if self.log_range is None:
            return values
        inner = np.clip(values, *np.log(self.log_range))
        return np.exp(inner) * (1 + values - inner) - self.offset

    def find_shortfall(self, transformed: Array) -> Array:
        """Return roughly how far the linear extension lies below exponential growth.

        The result is on the transformed scale, and at most the distance beyond
        `log_range`.
        """
        if self.log_range is None:
            return np.zeros(transformed.shape)
        beyond = self.centre + self.scale * transformed - np.log(self.log_range[1])
        beyond = beyond.clip(0)
        return np.minimum(beyond**2 / 2, beyond) / self.scale

    def log_jacobian(self, values: Array) -> Array:
        """Return the log Jacobian of `apply`."""
        if self.log_range is None:
            return np.full(np.shape(values), -np.log(self.scale))
        return -np.log(self.scale * np.clip(values + self.offset, *self.log_range))
