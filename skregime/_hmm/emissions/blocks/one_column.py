"""What the structures share that model a single column, always as one of the blocks."""

from abc import abstractmethod
from typing import Self

import numpy as np

from skregime._core.design import Design
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, scale_regressors
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.protocols import HasMStep
from skregime._hmm.missing import Gaps
from skregime._hmm.training import TrainingSet


def make_block_design(block: Emissions, series: Series, gaps: Gaps) -> Design:
    """Check the values of a block's channels, and lay them out on its own scale."""
    if isinstance(block, OneColumn):
        return block.make_design(series, gaps)
    noise = block.noise
    noise.check_values(series)
    if not noise.is_transformed:
        return block.make_design(series, gaps)
    names = series.columns.channel_names
    series = series.with_values(noise.to_model_scale(series.values, names, None))
    return block.make_transformed_design(
        series, gaps.with_moments(noise.to_model_moments)
    )


def log_block_density(block: Emissions, design: Design, out: Array) -> None:
    """Write the log density of a block's channels, on the scale of the data."""
    block.log_density(design, out)
    if design.log_jacobian is not None:
        out += design.log_jacobian


def find_block_scaling(
    block: Emissions, series: Series, constraints: Constraints
) -> Scaling:
    """Return the change of units of a block. Logarithms need none."""
    if isinstance(block, OneColumn) or not block.noise.is_transformed:
        return block.find_scaling(series, constraints)
    return scale_regressors(series, constraints)


def list_features(block: Emissions, design: Design) -> Array:
    """Return numbers for each row, ``(n_features, n_rows)``, in which states differ."""
    if isinstance(block, OneColumn):
        return block.list_features(design)
    return block.noise.transform_lags(design.targets)


class OneColumn(HasMStep):
    """The emissions of one channel whose values are not plain numbers."""

    priority = 3

    @abstractmethod
    def list_features(self, design: Design) -> Array:
        """Return numbers for each row, from which the starts can tell its state."""

    @property
    def n_channels(self) -> int:
        return 1

    def make_design(self, series: Series, gaps: Gaps) -> Design:
        self.noise.check_values(series)
        return super().make_design(series, gaps).as_complete(keep_filled=True)

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        return scale_regressors(series, constraints)

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        weights = self.weights.copy()
        exog = slice(weights.shape[2] - len(columns.exog), None)
        weights[:, :, exog] /= scaling.scale[columns.exog]
        weights[:, :, 0] -= weights[:, :, exog] @ scaling.centre[columns.exog]
        return self.replace(weights=weights)

    def simplify(self, training: TrainingSet) -> TrainingSet:
        raise TypeError("The starts work on all the blocks together.")

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        """Return zeros, since the values have no mean."""
        zeros = np.zeros((self.n_states, 1, regressors.shape[1]))
        return zeros, zeros

    @property
    def covariance(self) -> Array:
        return np.zeros((self.n_states, 1, 1))
