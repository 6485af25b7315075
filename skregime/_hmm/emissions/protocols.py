"""What only some structures can do. They say so by deriving from these classes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

from skregime._core.design import Design
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.emissions.base import Conditions, Emissions, Statistics
from skregime._hmm.missing import Gaps
from skregime._hmm.training import TrainingSet

# Each state's mean and covariance of a row's lags.
LagMoments = tuple[Array, Array]

# It takes a row of a design with NaN for what is missing, its count of seen values, and
# the moments of its lags if they have been filtered. It returns the row's log densities
# and the next row's moments, or None if the row needs the general code path.
FilterStep = Callable[[Array, int, LagMoments | None], tuple[Array, LagMoments] | None]


class HasMStep(Emissions):
    """Emissions that EM can fit. `fit.objective` gives the others to L-BFGS."""

    @abstractmethod
    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        """Return parameters with a higher expected log density, or a step that way."""

    @abstractmethod
    def is_m_step_exact(self, training: TrainingSet) -> bool:
        """Tell whether `maximise` always gains. If not, EM checks each step."""

    @abstractmethod
    def clip(self, training: TrainingSet) -> Self:
        """Return the nearest parameters that lie within their bounds."""


class Linear(Emissions):
    """Emissions whose noise has a constant covariance, as in `as_regression`.

    Their forecasts have exact moments, and their variances have a floor in a fit.
    """

    @abstractmethod
    def at_floor(self, floor: Array) -> Array:
        """Tell for each state and channel whether the variance rests on the floor."""

    @abstractmethod
    def find_safe_floor(self, collapsed: Array) -> Array:
        """Return minimum variances that would keep some states from collapsing."""


class HasComponents(Emissions):
    """Emissions whose noise is a mixture, with the moments of `predict_moments`."""

    @abstractmethod
    def list_components(self) -> tuple[Array, Array, Array]:
        """Return the weights ``(K, M)``, and the means and variances ``(K, M, d)``."""


class Marginalises(Emissions):
    """Emissions that can integrate out missing values."""

    def filter_lags(self, design: Design, last: int) -> LagMoments | None:
        """Return each state's mean and covariance of the lags after row `last`.

        None tells `forecast.origin` that the values filled in by the design will do.
        """
        return None

    def bind_incomplete_row(
        self, prior: Array, outlier_level: float
    ) -> FilterStep | None:
        """Return a quick step for a stream, which goes on from `filter_lags`."""
        return None

    def allow_for_missing_lags(
        self, design: Design, means: Array, variances: Array
    ) -> None:
        """Correct in place the moments ``(n_rows, K, d)`` that filled-in lags gave."""


class HasBlocks(Emissions):
    """Emissions whose channels form blocks that are independent given the state.

    They take and give values on the scale of the data. Each block is forecast alone.
    """

    @abstractmethod
    def list_blocks(self) -> Iterator[tuple[Emissions, list[int]]]:
        """Yield the emissions and the channels of each block."""


class HasLabels(Emissions):
    """A block of one channel, whose values are the numbers of labels."""

    @property
    @abstractmethod
    def n_labels(self) -> int:
        """The number of labels."""

    @abstractmethod
    def predict_labels(self, regressors: Array) -> Array:
        """Return probabilities ``(K, n_labels, n)``, given ``(n_regressors, n)``."""


class HasAngles(Emissions):
    """A block of one channel, with a von Mises distribution in each state."""

    @abstractmethod
    def list_angles(self) -> tuple[Array, Array]:
        """Return the mean direction and the concentration of each state."""


class HasZeros(Emissions):
    """A block with a mass at zero, whose noise and moments describe its other rows."""

    @abstractmethod
    def list_zero_proba(self) -> Array:
        """Return each state's probability of an extra zero."""


class FindsOutliers(Emissions):
    """Emissions that `outliers.py` can judge rows by. The others refuse that."""

    @abstractmethod
    def find_extreme(self, design: Design, level: float) -> Array:
        """Mark the rows that every state puts in a tail of under this probability."""


class Diagnoses(Emissions):
    """Emissions that can tell when a fit has gone wrong, for restarts and warnings."""

    @property
    @abstractmethod
    def collapse_advice(self) -> str:
        """What to tell the user if every start has collapsed."""

    @abstractmethod
    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states whose likelihood is degenerate, given their sizes in rows."""

    @abstractmethod
    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        """Return advice, if the labelled rows show that the family is wrong."""


class Recursive(Emissions):
    """Emissions of one channel, whose variance in each state depends on all the past.

    `forecast` carries those variances along. `predict_moments` gives the ones from
    which the recursion starts.
    """

    @abstractmethod
    def list_starts(self, n_states: int) -> Iterator[tuple[Self, Array]]:
        """Yield starts made from this one-state fit, with probabilities of staying."""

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
        states: Array,
        advance: Callable[[Array, int], Array],
        n_rows: int,
    ) -> Array | None:
        """Return each future row's mean variance in each state, if that is exact.

        `first`, `states` and `advance` are those of a `Horizon`.
        """
