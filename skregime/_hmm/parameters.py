"""How a model describes its parameters to an optimiser and to a reader."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skregime._core.input.series import Columns
from skregime._core.typing import Array

_ROW_NAMES = re.compile(
    r"intercept|mean|variance|p|weight|initial|duration|share|(ar\d+|covariance)(\..*)?"
)


class Parameters:
    """A frozen dataclass whose arrays are the parameters of one part of a model."""

    @property
    def arrays(self) -> dict[str, Array]:
        """The fields that are arrays."""
        fields = vars(self).items()
        return {name: value for name, value in fields if isinstance(value, np.ndarray)}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other fields, more quickly than `dataclasses.replace`."""
        copy = object.__new__(type(self))
        object.__setattr__(copy, "__dict__", self.__dict__ | changes)
        return copy


@dataclass(frozen=True)
class Block:
    """An array of parameters on the scale on which they are optimised.

    States are on the first axis of `values`. The other fields broadcast to its shape.
    """

    values: Array
    free: Array | bool = True
    shared: Array | bool = False  # whether all states have one value
    unit: Array | float = 1.0  # about the standard error from a single row
    low: Array | float = -np.inf
    high: Array | float = np.inf
    on_boundary: Array | bool = False  # whether standard errors hold it fixed

    def spread(self, field: Array | float) -> Array:
        """Return one of the fields in the shape of the values."""
        return np.broadcast_to(field, self.values.shape)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        free = self.spread(self.free)
        return int(free.sum() - (free & self.shared)[1:].sum())


class Entry(NamedTuple):
    """One row of the summary. Its `kind` sets the scale of its confidence interval."""

    name: str
    value: float
    kind: str = "real"  # or "positive", "probability", "duration", "lag", or the form
    part: str = "variance"  # the name under which it can be frozen


def name_columns(columns: Columns, positions: list[int], *taken: str) -> list[str]:
    """Return the names of columns, marking any that the summary uses for its rows."""
    names = columns.named(positions)
    return [
        f"X.{name}" if _ROW_NAMES.fullmatch(name) or name in taken else name
        for name in names
    ]


def name_channels(columns: Columns) -> list[str]:
    """Return what each channel's rows begin with: nothing, if there is just one."""
    names = columns.channel_names
    return [f"{name}: " if names[1:] else "" for name in names]


def per_state(
    name: str, values: Array, kind: str, shared: bool = False, part: str = "variance"
) -> list[Entry]:
    """Return a row for each state, or a single one if they share the value."""
    if shared:
        return [Entry(name, values[0], kind, part)]
    return [Entry(f"{name}[{k}]", value, kind, part) for k, value in enumerate(values)]


def join_weights(intercept: Array, coef: Array, exog_coef: Array) -> Array:
    """Lay the public coefficient arrays side by side, in the order of a `Design`."""
    n_states, order, n_channels, _ = coef.shape
    lags = coef.transpose(0, 2, 1, 3).reshape(n_states, n_channels, order * n_channels)
    joined = np.concatenate([intercept[:, :, None], lags, exog_coef], axis=2)
    return np.ascontiguousarray(joined)


def split_weights(weights: Array, order: int) -> tuple[Array, Array, Array]:
    """Return the intercepts, AR coefficients and regressor coefficients."""
    n_states, n_channels, _ = weights.shape
    end = 1 + order * n_channels
    lags = weights[:, :, 1:end].reshape(n_states, n_channels, order, n_channels)
    return (
        weights[:, :, 0].copy(),
        lags.swapaxes(1, 2).copy(),
        weights[..., end:].copy(),
    )


def companion(weights: Array, order: int) -> Array:
    """Return each state's companion matrix, which moves the stacked lags on one row."""
    n_states, n_channels, _ = weights.shape
    size = max(order, 1) * n_channels
    matrices = np.tile(np.eye(size, k=-n_channels), (n_states, 1, 1))
    n_lags = order * n_channels
    matrices[:, :n_channels, :n_lags] = weights[:, :, 1 : 1 + n_lags]
    return matrices
