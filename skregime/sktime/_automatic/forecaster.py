"""What the candidates for an automatic forecast have in common.

A table holds the values and then the regressors. `time` gives each row's place in the
seasons. In a prediction, it goes on beyond the table as far as is needed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skregime._core.typing import Array
from skregime.sktime._automatic.prediction import Prediction


@dataclass(frozen=True)
class Options:
    """How to fit."""

    periods: list[float]  # that the series may have, in ascending order
    ignores_outliers: bool
    max_states: int
    n_jobs: int | None
    rng: np.random.Generator


class Forecaster(ABC):
    """A fitted model of a raw series. Its subclasses are dataclasses."""

    @classmethod
    @abstractmethod
    def suits(cls, values: Array) -> bool:
        """Tell whether it can model some values."""

    @classmethod
    @abstractmethod
    def fit(cls, table: Array, time: Array, options: Options) -> Self:
        """Return the fitted model."""

    @property
    @abstractmethod
    def n_parameters(self) -> float:
        """How many parameters have seen the rows that are predicted in sample."""

    @abstractmethod
    def find_outliers(self, table: Array, time: Array) -> Array:
        """Return the rows whose values it sets aside."""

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


def set_aside(values: Array, rows: Array) -> Array:
    """Return a copy of some values with NaN in some rows."""
    kept = values.copy()
    kept[rows] = np.nan
    return kept
