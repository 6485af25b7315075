"""The interface of the forecasters that `Model` chooses between.

`table` and `time` are as in `series.py`. In a prediction, `time` extends beyond the
table to the last row that is predicted.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skregime._core.typing import Array
from skregime.sktime._automatic.prediction import Prediction


@dataclass(frozen=True)
class Options:
    """The settings of a fit."""

    periods: list[float]  # the seasonal periods to test, in ascending order
    ignores_outliers: bool
    max_states: int
    n_jobs: int | None
    rng: np.random.Generator


class Forecaster(ABC):
    """A fitted model of a raw series. Its subclasses are dataclasses."""

    @classmethod
    @abstractmethod
    def suits(cls, values: Array) -> bool:
        """Tell whether this kind of model applies to a series."""

    @classmethod
    @abstractmethod
    def fit(cls, table: Array, time: Array, options: Options) -> Self:
        """Return the fitted model."""

    @property
    @abstractmethod
    def n_parameters(self) -> float:
        """The effective number of parameters, to penalise the in-sample error."""

    @abstractmethod
    def find_outliers(self, table: Array, time: Array) -> Array:
        """Return the rows that the model ignores as outliers."""

    @abstractmethod
    def predict(
        self, table: Array, time: Array, rows: Array, exog: Array
    ) -> Prediction:
        """Return the distribution of some ascending rows, with these regressors.

        Rows within the table are predicted from the earlier ones.
        """

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return ``periods_``, ``transform_``, ``exog_coef_`` and ``models_``' rows."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `dataclasses.asdict`."""
