"""What every noise has: its own parameters, and its distribution in one channel."""

from abc import ABC
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.parameters import Block, Entry, Parameters


class Frozen:
    """A SciPy distribution with its parameters, without the cost of freezing it."""

    def __init__(self, distribution: Any, *parameters: Array | float) -> None:
        self._distribution = distribution
        self._parameters = parameters

    def __getattr__(self, name: str) -> Callable:
        if name.startswith("_"):
            raise AttributeError(name)
        method = getattr(self._distribution, name)
        return lambda *values, **options: method(*values, *self._parameters, **options)


@dataclass(frozen=True)
class Noise(Parameters, ABC):
    """The distribution of a row, given what a structure says of its mean and scale.

    A subclass with a `name` is a value of the argument `family`. Its fields, if it has
    any, are arrays with the states on their first axis. They switch between states, or
    are frozen, together with the variance.
    """

    name: ClassVar[str]
    is_discrete: ClassVar[bool] = False
    is_normal: ClassVar[bool] = False  # which allows exact forecasts and faster fits
    has_compiled_em: ClassVar[bool] = False  # whether `_kernels.em` can fit it
    is_transformed: ClassVar[bool] = False  # whether the model has a scale of its own
    is_robust: ClassVar[bool] = False  # whether a gross value leaves the fit alone
    allows_extra_zeros: ClassVar[bool] = False  # under `zero_inflated`
    needs_own_block: ClassVar[bool] = False  # whether even a lone column is a block
    is_smooth: ClassVar[bool] = True  # standard errors need a density with no kink
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the fields
    row_names: ClassVar[tuple[str, ...]] = ()  # of the rows that it adds to a summary

    # E|Z| from the mean and variance of Z, if differences stay within the family.
    mean_absolute: ClassVar[Callable[[Array, Array], Array] | None] = None

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        """Return one channel's distribution, with the methods of a SciPy one."""
        raise TypeError(f"Two moments do not describe family={cls.name!r}.")

    @property
    def shapes(self) -> Array | float:
        """What `distribution` needs to know of each state, besides two moments."""
        return 0.0

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array | None:
        """Return E max(x - X, 0) under `distribution`, or None to integrate it."""
        return None

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        """Return earlier values as they enter the regression."""
        return values

    @classmethod
    def check_constraints(cls, constraints: Constraints) -> None:
        """Refuse arguments that make no sense for this noise."""

    @classmethod
    def check_values(cls, series: Series) -> None:
        """Refuse values that this noise cannot produce."""

    # A noise that `is_transformed` overrides these. Its `distribution` is that of
    # the data, and all else is on the model's scale.

    @classmethod
    def to_model_scale(
        cls, values: Array, names: list[str], prior: Array | None
    ) -> Array:
        """Transform the channels, and refuse an impossible value.

        Given their `prior` mean and variance, such a value becomes an extreme one.
        """
        return values

    @classmethod
    def to_data_scale(cls, values: Array) -> Array:
        """Undo `to_model_scale`."""
        return values

    @classmethod
    def past_to_model_scale(cls, values: Array) -> Array:
        """Transform lags without a check. A series that has none starts from zeros."""
        return values

    @classmethod
    def to_model_moments(cls, means: Array, variances: Array) -> tuple[Array, Array]:
        """Undo `to_data_moments`."""
        return means, variances

    @classmethod
    def log_jacobian(cls, values: Array) -> Array:
        """Return what turns a transformed row's log density into that of the data."""
        return np.zeros(values.shape[:-1])

    @classmethod
    def to_data_moments(cls, means: Array, variances: Array) -> tuple[Array, Array]:
        """Return the moments of the data, given those on the model's scale."""
        return means, variances

    # A noise with parameters of its own overrides the next five methods.

    @classmethod
    def start(cls, n_states: int, n_channels: int) -> Self:
        """Return the parameters from which a fit starts."""
        return cls()

    def pack(self, pooled: bool) -> list[Block]:
        """Return a block for each field; `pooled` says if the states share them."""
        return []

    def to_attributes(self) -> dict[str, Array]:
        """Return the fitted attributes of an estimator."""
        return {}

    def from_attributes(self, fitted: Mapping) -> Self:
        """Undo `to_attributes`, or refuse a bad edit of the attributes."""
        return self

    def summarise(self, pooled: bool, columns: Columns) -> Iterator[Entry]:
        """Yield the rows of the summary."""
        yield from ()

    def unpack(self, values: list[Array]) -> Self:
        """Return the noise whose fields hold the values of the blocks of `pack`."""
        return type(self)(*values)

    def apply(self, function: Callable[[Array], Array]) -> Self:
        """Return the noise with a function applied to each of its fields."""
        return self.unpack(list(map(function, vars(self).values())))

    def clip(self) -> Self:
        """Return the nearest parameters that lie within their bounds."""
        return self.apply(lambda values: values.clip(*self.bounds))

    def pool(self) -> Self:
        """Return the noise in which every state has the states' mean parameters."""
        return self.apply(lambda values: np.full(values.shape, values.mean(axis=0)))
