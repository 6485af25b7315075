"""What the structures share in which a row is a linear mean plus scaled noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, find_uncentred
from skregime._hmm.emissions.least_squares import fit_regression
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.protocols import Diagnoses
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT, SHARED

# A state is narrow if its variance is under this share of the usual one.
NARROW = 0.05

# One row has information 2 on a log standard deviation, so its error is 1 / sqrt(2).
LOG_DEVIATION_UNIT = 0.7

# This is far beyond any fit to standardised data, and yet safe from overflow.
MAX_LOG_DEVIATION = 20.0

# The scales of twin states are pulled apart by this factor.
_SPLIT_SCALE = 1.1


@dataclass(frozen=True)
class LocationScale(Diagnoses):
    """A regression on the lags and regressors, with elliptical noise."""

    noise: Elliptical
    cholesky: Array  # (K, n_channels, n_channels), of the noise's scale matrix

    @property
    def _deviations(self) -> Array:
        """The scale of each channel's noise, given the channels before it."""
        return self.cholesky.diagonal(axis1=1, axis2=2)

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        assert isinstance(noise, Elliptical)
        n_states, width = constraints.roles.shape
        weights = np.zeros((n_states, constraints.n_channels, width))
        cholesky = np.eye(constraints.n_channels)[None].repeat(n_states, axis=0)
        return cls(weights, constraints.order, noise, cholesky)

    def from_regression(self, weights: Array, cholesky: Array) -> Self:
        return self.replace(weights=weights, cholesky=cholesky)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        """Return least squares, whatever the noise."""
        return self.from_regression(*fit_regression(training, proba))

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        return find_scaling(series, find_uncentred(constraints, series.columns))

    def _shift_of_intercept(self, by_regressor: Array) -> Array:
        return by_regressor.sum(axis=2)

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        regressors = columns.channels * self.order + columns.exog
        scale = scaling.scale[columns.channels, None]
        weights = self.weights * scale / np.append(1.0, scaling.scale[regressors])
        shift = self._shift_of_intercept(weights[:, :, 1:] * scaling.centre[regressors])
        weights[:, :, 0] += scaling.centre[columns.channels] - shift
        return self.replace(weights=weights, cholesky=self.cholesky * scale)

    def clip(self, training: TrainingSet) -> Self:
        """Return the nearest parameters that lie within their bounds."""
        cholesky = self.cholesky.copy()
        diagonal = cholesky.reshape(self.n_states, -1)[:, :: self.n_channels + 1]
        np.maximum(np.abs(diagonal), np.sqrt(training.floor), out=diagonal)
        return self.replace(cholesky=cholesky, noise=self.noise.clip())

    def conform(self, training: TrainingSet) -> Self:
        constraints = training.constraints
        cholesky = self.cholesky
        if constraints.covariance_type == "diag" and cholesky.shape[2] > 1:
            deviations = np.linalg.norm(cholesky, axis=2)
            cholesky = deviations[:, None] * np.eye(self.n_channels)
        if constraints.pooled:
            cholesky = np.tile(cholesky.mean(axis=0), (self.n_states, 1, 1))
        shared = self._share_parameters(constraints)
        return shared.replace(cholesky=cholesky).clip(training)

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        cholesky = self.cholesky.copy()
        cholesky[state] *= _SPLIT_SCALE
        cholesky[-1] *= _SPLIT_SCALE**-1
        return super().pull_apart(state, rng).replace(cholesky=cholesky)

    def _pack_weights(self, constraints: Constraints, deviations: Array) -> Block:
        """Return the weights, in units of noise with the given deviations."""
        roles = constraints.find_roles(self.weights)
        unit = np.where(roles == SHARED, deviations.min(axis=0), deviations)
        return Block(self.weights, roles != ABSENT, roles == SHARED, unit)

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        weights, cholesky = self.as_regression()
        means = np.einsum("kia,at->kit", weights, regressors)
        return means, (cholesky**2).sum(axis=2)[:, :, None] + 0 * means

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        """Look for a column of two values that the states merely copy."""
        for channel, values in enumerate(series.values.T):
            values = values[~np.isnan(values)]
            low = values.min()
            high = values.max()
            if (
                (self.n_channels > 1 or (low, high) == (0, 1))
                and not ((low < values) & (values < high)).any()
                and self._deviations[:, channel].min() ** 2 < NARROW * values.var()
            ):
                return (
                    f"Column {series.columns.channel_names[channel]!r} has only two "
                    "values, and the states follow it. Name it in exog_features, drop "
                    "it, or give it family='bernoulli' in a dict of families."
                )
        return None
