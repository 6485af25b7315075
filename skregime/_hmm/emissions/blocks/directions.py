"""A mean direction for each state, with von Mises noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import i0e, i1e

from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Conditions, Statistics
from skregime._hmm.emissions.blocks.one_column import OneColumn
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.von_mises import VonMises
from skregime._hmm.emissions.protocols import HasAngles
from skregime._hmm.parameters import Block
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT, SHARED

_NEWTON_STEPS = 4
_SPLIT_ANGLE = 0.3


def _find_length(concentration: Array) -> Array:
    """Return the mean resultant length, E cos(angle - mean)."""
    return i1e(concentration) / i0e(concentration)


def _find_concentration(length: Array) -> Array:
    """Invert `_find_length`, by Newton's method from Banerjee's approximation."""
    length = length.clip(1e-7, 1 - 1e-7)
    concentration = length * (2 - length**2) / (1 - length**2)
    for _ in range(_NEWTON_STEPS):
        reached = _find_length(concentration)
        slope = 1 - reached**2 - reached / concentration
        slope = np.where(concentration < 1e3, slope, 0.5 / concentration**2)
        concentration = concentration - (reached - length) / slope
    return concentration


@dataclass(frozen=True)
class Directions(OneColumn, HasAngles):
    """`weights` holds the mean directions, which a fit may turn beyond pi."""

    noise: VonMises

    name = "directions"

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return noise is VonMises

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        if constraints.roles.shape[1] > 1:
            raise ValueError(
                "family='von-mises' takes no lags, regressors, trend or season, since "
                "no regression of angles is standard. Set order=0, and let regressors "
                "act through transition_features."
            )

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        assert isinstance(noise, VonMises)
        return cls(np.zeros((constraints.n_states, 1, 1)), 0, noise)

    def list_angles(self) -> tuple[Array, Array]:
        return self.weights[:, 0, 0], np.exp(self.noise.log_concentration[:, 0])

    def list_features(self, design: Design) -> Array:
        return np.vstack([np.cos(design.targets), np.sin(design.targets)])

    def log_density(self, design: Design, out: Array) -> None:
        means, concentrations = (column[:, None] for column in self.list_angles())
        out[:] = concentrations * (np.cos(design.targets - means) - 1)
        out -= np.log(2 * np.pi * i0e(concentrations))
        out *= design.columns[0]

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Return the sizes, and each state's sum of unit vectors from its mean."""
        sizes, cosines, sines = (
            np.vstack(
                [design.columns[0], self.list_features(design) * design.columns[0]]
            )
            @ proba.T
        )
        turned = (cosines + 1j * sines) * np.exp(-1j * self.weights[:, 0, 0])
        return Statistics(proba, sizes, turned)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        return self.maximise(training, self.collect(training.design, proba))

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return True

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        sums = statistics.sums
        sizes = statistics.sizes
        role = training.constraints.roles[0, 0]
        turns = np.angle(self.list_angles()[1] @ sums if role == SHARED else sums)
        turns = turns * np.ones(self.n_states) * (role != ABSENT)
        lengths = (sums * np.exp(-1j * turns)).real
        if training.constraints.pooled:
            lengths = np.full(self.n_states, lengths.sum())
            sizes = sizes.sum()
        concentrations = _find_concentration(lengths / (sizes + 1e-300))
        noise = VonMises(np.log(concentrations)[:, None]).clip()
        return self.replace(weights=self.weights + turns[:, None, None], noise=noise)

    def clip(self, training: TrainingSet) -> Self:
        return self.replace(noise=self.noise.clip())

    def conform(self, training: TrainingSet) -> Self:
        return self._share_parameters(training.constraints).clip(training)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        roles = constraints.roles[:, None]
        unit = 1 / np.sqrt(1 + self.list_angles()[1].max())
        means = Block(self.weights, roles != ABSENT, roles == SHARED, unit)
        return [means, *self.noise.pack(constraints.pooled)]

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        concentrations = self.list_angles()[1]
        excess = statistics.sums.real - statistics.sizes * _find_length(concentrations)
        by_mean = concentrations * statistics.sums.imag
        return [by_mean[:, None, None], (concentrations * excess)[:, None]]

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        weights = self.weights.copy()
        weights[[state, -1], 0, 0] += _SPLIT_ANGLE * rng.standard_normal(2)
        return self.replace(weights=weights)

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        means, concentrations = self.list_angles()
        return rng.vonmises(means[states], concentrations[states])[..., None]

    @property
    def covariance(self) -> Array:
        """The circular variance, from 0 to 1."""
        return 1 - _find_length(self.list_angles()[1])[:, None, None]

    def to_attributes(self) -> dict[str, Array]:
        directions = np.angle(np.exp(1j * self.weights[:, :, 0]))
        return super().to_attributes() | {"intercept_": directions}
