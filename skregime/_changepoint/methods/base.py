"""The interface of a segmentation method, and step 1 for a regression cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from skregime._changepoint.labeller import Evidence, Labeller
from skregime._changepoint.options import Options
from skregime._changepoint.regression.calibration import Calibration
from skregime._changepoint.regression.cost import RegressionCost
from skregime._changepoint.search.detectors import find_edges
from skregime._changepoint.search.dynamic_programming import check_room
from skregime._core.input.series import Series
from skregime._core.typing import Array

# A segment with fewer rows per column than this is fitted almost exactly.
_MIN_ROWS_PER_COLUMN = 2


class Segmentation(NamedTuple):
    """The outcome of steps 1 and 2."""

    labeller: Labeller
    evidence: Evidence  # in the training series
    n_iter: int = 1
    converged: bool = True
    order: int | None = None  # of the states, if they are autoregressions
    warning: str | None = None


class Sketch(NamedTuple):
    """A quick fit by which "auto" compares methods. Arrays are by channel and row."""

    values: Array
    levels: Array  # the slow part of the values, such as each segment's mean
    errors: Array  # residuals, which are i.i.d. if the method suits the series
    n_changes: int
    n_states: int
    order: int | None = None  # of the states, if they are autoregressions
    bic: float = np.inf  # per row, if the method has a likelihood


@dataclass
class Method(ABC):
    """A way to find changes and states, calibrated on one standardised series."""

    name: ClassVar[str]
    labeller_type: ClassVar[type[Labeller]]
    # Whether this is the paper's method, whose states are the fitted autoregressions.
    # Only it allows `refine`, and it keeps the outliers if it is requested by name.
    is_from_paper: ClassVar[bool] = False
    # Whether it is robust to outliers. If not, they are replaced beforehand.
    is_robust: ClassVar[bool] = False
    # Whether it matches repeating patterns. If so, it gives no sketch, and no season is
    # subtracted for it.
    is_nonparametric: ClassVar[bool] = False
    # A series with more channels is reduced to its principal components.
    max_channels: ClassVar[float] = np.inf

    series: Series
    options: Options

    @classmethod
    def calibrate(cls, series: Series, options: Options) -> Self:
        """Set the penalties. The result may be discarded, so defer any slow work."""
        return cls(series, options)

    @classmethod
    def suits(cls, sample: Series) -> bool:
        """Tell whether a series is long enough for the method to be chosen."""
        return True

    @classmethod
    def sketch(cls, sample: Series, options: Options) -> Sketch | None:
        """Return a quick fit to a short series, or None for a nonparametric method."""
        return None

    @abstractmethod
    def segment(self, rng: np.random.Generator) -> Segmentation:
        """Find the changes and the states."""

    def count_segments(self) -> int:
        """Return how many segments a quick search finds, or 0 if it has none."""
        return 0


@dataclass
class RegressionMethod(Method):
    """A method whose cost is the likelihood of a regression."""

    calibration: Calibration

    @staticmethod
    @abstractmethod
    def calibrate_exact(series: Series, options: Options) -> Calibration | None:
        """Return the penalties of BIC, or None if the model does not fit the series."""

    @staticmethod
    @abstractmethod
    def calibrate_approximate(series: Series, options: Options) -> Calibration:
        """Return the penalties for a series on which the model is misspecified."""

    @classmethod
    def calibrate(cls, series: Series, options: Options) -> Self:
        exact = cls.calibrate_exact(series, options)
        return cls(series, options, exact or cls.calibrate_approximate(series, options))

    def count_segments(self) -> int:
        return len(self.calibration.edges) - 1


def is_long_enough(cost: RegressionCost, edges: Array) -> Array:
    """Mark the segments to learn states from; a very short sequence fits anything."""
    lengths = np.diff(edges)
    needed = min(cost.min_size, _MIN_ROWS_PER_COLUMN * len(cost.dither), lengths.max())
    return lengths >= needed


def count_needed_changes(cost: RegressionCost, options: Options) -> int:
    """Return the fewest changes that the options need, or raise if too many."""
    count = options.min_changes(is_long_enough(cost, cost.bounds).sum())
    check_room(cost.bounds, count, cost.min_size, cost.design.order)
    return count


def detect(cost: RegressionCost, penalty: float, options: Options) -> Array:
    """Step 1: return the edges of the segments, as rows of the cost's design."""
    needed = count_needed_changes(cost, options)
    penalty *= options.penalty
    return find_edges(cost, options.detector, penalty, options.n_change_points, needed)
