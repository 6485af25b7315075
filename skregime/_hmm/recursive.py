"""What a family must add if its variances depend on all earlier rows."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._hmm.family import Conditions, Emissions


class RecursiveEmissions(Emissions):
    """Emissions of one channel, whose variance in each state follows a recursion.

    `predict_moments` gives the variances of the row at which the recursion starts.
    """

    can_skip_rows = False

    @abstractmethod
    def filter_variances(self, design: Design) -> tuple[Array, Array]:
        """Return the variances by state and row, and those of the row that follows."""

    @abstractmethod
    def starting_at(self, variances: Array) -> Self:
        """Return the emissions whose recursions start from these variances."""

    @abstractmethod
    def trace_variances(self, states: Array, values: Array, given: Conditions) -> Array:
        """Return the variance of each row of some drawn paths, in its own state."""

    @abstractmethod
    def expect_variances(
        self,
        first: Array,
        owners: Array,
        advance: Callable[[Array, int], Array],
        n_rows: int,
    ) -> Array | None:
        """Return each future row's mean variance in each state, if that is exact.

        The chain is given by the members of a `Horizon` that have these names.
        """
