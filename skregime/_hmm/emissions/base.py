"""The interface of the emissions. What only some can do is in `protocols.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skregime._core.design import Design, modelled_rows
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import (
    Block,
    Entry,
    Parameters,
    name_channels,
    name_columns,
    split_weights,
)
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT, SHARED

# Twin states must differ for EM to part them, yet stay near the maximum they came from.
_SPLIT_DEVIATIONS = 0.3


class Statistics(NamedTuple):
    """What an M-step or a gradient needs to know of the posterior."""

    proba: Array  # (n_hidden, n_rows); the next E-step overwrites it
    sizes: Array  # the expected number of rows in each hidden state
    sums: Any = None  # the structure's sufficient statistics
    noise_gradient: Sequence[Array] = ()  # by the noise's own blocks


class Conditions(NamedTuple):
    """What is known about some rows to come."""

    lags: Array  # (n_paths or 1, order * n_channels), latest row first
    exog: Array  # (n_rows, n_exog)
    known: Array  # (n_gaps, n_channels): the first rows, with NaN where unseen


# It takes one complete row of a design, with untransformed lags, and any recursive
# variances. It returns the row's log densities and the next variances, or None if the
# row needs the general code path.
RowDensity = Callable[[Array, Array | None], tuple[Array, Array | None] | None]


def add_by_state(hidden: Array, n_states: int) -> Array:
    """Add up values of hidden states, on the first axis, by their latest state."""
    if len(hidden) == n_states:
        return hidden
    return hidden.reshape(-1, n_states, *hidden.shape[1:]).sum(axis=0)


@dataclass(frozen=True)
class Emissions(Parameters, ABC):
    """Each state's distribution of a row, given its lags and regressors.

    A subclass with a `name` is a structure. Its further fields are arrays with the
    states on their first axis.
    """

    weights: Array  # (K, n_channels, n_regressors), in the order of a Design
    order: int
    noise: Noise

    name: ClassVar[str]
    priority: ClassVar[int] = 0  # the highest wins among the structures that apply

    # What a structure must supply

    @classmethod
    @abstractmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        """Tell whether the user's arguments ask for this structure."""

    @classmethod
    @abstractmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        """Refuse arguments that the structure cannot honour."""

    @classmethod
    @abstractmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        """Return emissions of the right shape, with zero weights and unit scale."""

    @abstractmethod
    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        """Return the change of units under which to fit."""

    @abstractmethod
    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        """Return the emissions of ``centre + scale * x``, given those of ``x``."""

    @abstractmethod
    def log_density(self, design: Design, out: Array) -> None:
        """Write the log density of each row in each hidden state; a gap gets zero."""

    @abstractmethod
    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        """From blank emissions, roughly fit rows with given probabilities of states."""

    @abstractmethod
    def simplify(self, training: TrainingSet) -> TrainingSet:
        """Return the problem on which the starts label the rows.

        That is `training` itself, or else a plain regression with normal noise.
        """

    @abstractmethod
    def conform(self, training: TrainingSet) -> Self:
        """Return the nearest parameters that obey the constraints."""

    @abstractmethod
    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        """Return the blocks to optimise: the weights first, and the noise's last."""

    @abstractmethod
    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        """Differentiate the expected log density, less any penalty, by each block."""

    @abstractmethod
    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        """Return means and variances ``(K, d, n)``, given ``(n_regressors, n)``."""

    @abstractmethod
    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        """Draw values ``(n_paths, n_rows, d)`` along paths of `states`."""

    # What it may override

    def make_design(self, series: Series, gaps: Gaps) -> Design:
        """Lay out a series for `log_density`."""
        return gaps.make_design(series, self.order, self.n_states, self.memory)

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Return the statistics of some smoothed probabilities."""
        return Statistics(proba, np.einsum("kt,t", proba, design.columns[0]))

    def unpack(self, values: list[Array]) -> Self:
        """Undo `pack`. By default the blocks are the weights and the noise's."""
        return self.replace(weights=values[0], noise=self.noise.unpack(values[1:]))

    def penalty(self, training: TrainingSet) -> float:
        """Return what the ridge penalty takes from the log-likelihood."""
        return 0.0

    def from_regression(self, weights: Array, cholesky: Array) -> Self:
        """From blank emissions, return a start like a regression with normal noise."""
        return self.replace(weights=weights)

    def as_regression(self) -> tuple[Array, Array]:
        """Return the full weights, and the Cholesky factor of each state's covariance.

        If that varies, it is taken where the lags and regressors are zero.
        """
        variances = self.predict_moments(np.eye(self.weights.shape[2], 1))[1]
        return self.weights, np.sqrt(variances) * np.eye(self.n_channels)

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        """Return a start in which a state and its twin, the last, differ a little."""
        weights = self.weights.copy()
        cholesky = self.as_regression()[1][state]
        push = _SPLIT_DEVIATIONS * cholesky @ rng.standard_normal(weights.shape[1:])
        weights[state] += push
        weights[-1] -= push
        return self.replace(weights=weights)

    def bind_row(self, outlier_level: float) -> RowDensity:
        """Return a quick `log_density` of one row, for streams.

        It must decline a row that is invalid, or that may be an outlier at this level.
        """
        return lambda row, variances: None

    def expand(self) -> "Emissions":
        """Return the form that forecasts use: full weights for each hidden state."""
        return self

    @property
    def memory(self) -> int:
        """How many earlier states a row depends on."""
        return 0

    @property
    def full_weights(self) -> Array:
        """The weights of all regressors in all channels."""
        return self.weights

    @property
    def covariance(self) -> Array:
        """The noise covariance of each state."""
        cholesky = self.as_regression()[1]
        return cholesky @ cholesky.swapaxes(1, 2)

    def to_attributes(self) -> dict[str, Any]:
        """Return the fitted attributes of an estimator."""
        intercept, coef, exog_coef = split_weights(self.full_weights, self.order)
        return {
            "intercept_": intercept,
            "coef_": coef,
            "exog_coef_": exog_coef,
            "covariance_": self.covariance,
            **self.noise.to_attributes(),
        }

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        """Undo `to_attributes`, given the full weights, or refuse a bad edit."""
        return self.replace(weights=weights, noise=self.noise.from_attributes(fitted))

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        """Yield the rows of the summary."""
        yield from self._summarise_weights(constraints, columns, *self.noise.row_names)
        yield from self.noise.summarise(constraints.pooled, columns)

    # What follows from the above

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.weights)

    @property
    def n_hidden(self) -> int:
        """The number of histories of states that a row can depend on."""
        return int(self.n_states ** (self.memory + 1))

    @property
    def n_channels(self) -> int:
        """The number of modelled channels."""
        return self.weights.shape[1]

    @property
    def lag_columns(self) -> slice:
        """Where the full weights hold the lags; the regressors follow."""
        return slice(1, 1 + self.order * self.n_channels)

    @property
    def arrays(self) -> dict[str, Array]:
        """The structure's parameters, and then the noise's."""
        return super().arrays | vars(self.noise)

    def with_arrays(self, arrays: dict[str, Array]) -> Self:
        """Return the emissions with other values for all of `arrays`."""
        arrays = dict(arrays)
        noise = self.noise.unpack([arrays.pop(name) for name in vars(self.noise)])
        return self.replace(noise=noise, **arrays)

    def select(self, states: Array) -> Self:
        """Return the emissions of some states, in the order given."""
        return self.with_arrays({name: a[states] for name, a in self.arrays.items()})

    def make_transformed_design(self, series: Series, gaps: Gaps) -> Design:
        """Lay out a series that is on the noise's own scale, with the Jacobian."""
        design = self.make_design(series, gaps)
        rows = modelled_rows(series.layout.bounds, design.n_leading)
        log_jacobian = self.noise.log_jacobian(series.values[rows]) * design.observed
        return replace(design, log_jacobian=log_jacobian)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""
        return {
            "structure": self.name,
            "family": self.noise.name,
            "order": self.order,
            "arrays": super().arrays,
            "noise": self.noise.arrays,
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        """Undo `to_dict`."""
        noise = NOISES[state["family"]](**state["noise"])
        return cls(order=state["order"], noise=noise, **state["arrays"])

    def _share_parameters(self, constraints: Constraints) -> Self:
        """Average the shared weights and noise parameters, and zero absent weights."""
        roles = constraints.find_roles(self.weights)
        weights = np.where(roles == SHARED, self.weights.mean(axis=0), self.weights)
        return self.replace(
            weights=np.where(roles == ABSENT, 0.0, weights),
            noise=self.noise.pool() if constraints.pooled else self.noise,
        )

    def _summarise_weights(
        self, constraints: Constraints, columns: Columns, *row_names: str
    ) -> Iterator[Entry]:
        """Yield a row for each weight. No regressor may have one of the `row_names`."""
        channels = columns.channel_names
        lags = [
            (f"ar{lag}.{name}" if channels[1:] else f"ar{lag}", "lag", "coef")
            for lag, name in product(range(1, self.order + 1), channels)
        ]
        exog = name_columns(columns, columns.exog, *row_names)
        # The constant is called "intercept" or "mean", after the form of the model.
        regressors = [(constraints.form, constraints.form, "intercept"), *lags]
        regressors += [(name, "real", "exog") for name in exog]
        roles = constraints.weight_roles.transpose(1, 2, 0)
        weights = self.full_weights
        prefixes = name_channels(columns)
        for i, a, k in np.argwhere(roles != ABSENT).tolist():
            if (switches := roles[i, a, k] != SHARED) or k == 0:
                name, kind, part = regressors[a]
                name = prefixes[i] + name + f"[{k}]" * bool(switches)
                yield Entry(name, weights[k, i, a], kind, part)
