"""The seam between a hidden Markov model and the distribution of its observations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skregime._core.design import Design, make_design
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.missing import Gaps, make_marginal_design
from skregime._hmm.parameters import (
    Block,
    Entry,
    name_channels,
    name_columns,
    split_weights,
)
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.gaussian import weighted_gram
from skregime._kernels.emissions.regression import ABSENT, SHARED

# The step of a central difference, in units of a block.
_DIFFERENCE_STEP = 1e-5

# A step that loses more than rounding can is halved, at most this often.
_ROUNDING, _MAX_HALVINGS = 1e-14, 20

# Twin states must differ for EM to part them, yet stay near the maximum they came from.
_SPLIT_DEVIATIONS = 0.3


class Statistics(NamedTuple):
    """What an M-step needs to know of the posterior."""

    sizes: Array  # the expected number of rows in each hidden state
    gram: Array  # their weighted Gram matrices, whose corner need not be the size
    proba: Array  # (n_hidden, n_rows); the next E-step overwrites it
    extra: Any = None  # whatever else the family needs


class Conditions(NamedTuple):
    """What is known about some rows to come."""

    lags: Array  # (n_paths or 1, order * n_channels), latest row first
    exog: Array  # (n_rows, n_exog)
    known: Array  # (n_gaps, n_channels): the first rows, with NaN where unseen


# From a complete row of a design, with its lags as they were seen, and any recursive
# variances: the row's log densities and the next variances. None leaves it to a design.
RowDensity = Callable[[Array, Array | None], tuple[Array, Array | None] | None]


class Frozen:
    """A SciPy distribution with its parameters, without the cost of freezing it."""

    def __init__(self, distribution: Any, *parameters: Array | float) -> None:
        self._distribution, self._parameters = distribution, parameters

    def __getattr__(self, name: str) -> Callable:
        if name.startswith("_"):
            raise AttributeError(name)
        method = getattr(self._distribution, name)
        return lambda *given, **options: method(*given, *self._parameters, **options)


def find_seen(design: Design) -> Array:
    """Mark the values that are evidence, ``(n_channels, n_rows)``."""
    seen = np.tile(design.observed, (design.n_channels, 1))
    if (incomplete := design.incomplete) is not None:
        seen[:, incomplete.positions] = ~np.isnan(
            incomplete.rows[:, design.n_regressors :].T
        )
    return seen


def add_by_state(hidden: Array, n_states: int) -> Array:
    """Add up values of hidden states, on the first axis, by their latest state."""
    if len(hidden) == n_states:
        return hidden
    return hidden.reshape(-1, n_states, *hidden.shape[1:]).sum(axis=0)


@dataclass(frozen=True)
class Emissions(ABC):
    """Each state's distribution of a row, given its lags and regressors.

    A subclass is a family, and an instance holds its parameters. Every field but
    `order` is an array with the states on its first axis. No other code asks which
    family it has.
    """

    weights: Array  # (K, n_channels, n_regressors), in the order of a Design
    order: int

    name: ClassVar[str]  # as in the argument `family`
    form: ClassVar[str] = "intercept"
    volatility: ClassVar[str] = "constant"
    is_diagonal: ClassVar[bool] = False  # whether it is for `Constraints.is_diagonal`
    is_discrete: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False  # whether `as_regression` has the exact moments
    is_closed_under_sums: ClassVar[bool] = False  # so that forecasts stay in the family
    can_marginalize: ClassVar[bool] = True  # whether it reads `Design.incomplete`
    other_rows: ClassVar[tuple[str, ...]] = ()  # names that it adds to the summary
    has_m_step: ClassVar[bool] = True  # if not, L-BFGS maximises the likelihood
    has_own_starts: ClassVar[bool] = False  # whether `list_starts` yields any
    can_skip_rows: ClassVar[bool] = True  # whether stretches can stand for a series
    collapse_advice: ClassVar[str] = "Ask for fewer states."
    # E|Z| from the mean and variance of Z, if differences stay within the family.
    mean_absolute: ClassVar[Callable[[Array, Array], Array] | None] = None

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.weights)

    @property
    def n_channels(self) -> int:
        """The number of modelled channels."""
        return self.weights.shape[1]

    @property
    def lag_columns(self) -> slice:
        """Where `weights` holds the lags; the regressors follow."""
        return slice(1, 1 + self.order * self.n_channels)

    @property
    def memory(self) -> int:
        """How many earlier states a row depends on."""
        return 0

    @property
    def n_hidden(self) -> int:
        """The number of histories of states that a row can depend on."""
        return int(self.n_states ** (self.memory + 1))

    @property
    def covariance(self) -> Array:
        """The noise covariance of each state."""
        cholesky = self.as_regression()[1]
        return cholesky @ cholesky.swapaxes(1, 2)

    @property
    def arrays(self) -> dict[str, Array]:
        """The fields that hold parameters."""
        arrays = vars(self).copy()
        del arrays["order"]
        return arrays

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other fields, more quickly than `dataclasses.replace`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    # The data

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        """Refuse arguments that make no sense for the family."""

    @classmethod
    def check_values(cls, series: Series) -> None:
        """Refuse values that the family cannot produce."""

    @classmethod
    def least_rows(cls, constraints: Constraints) -> int:
        """Return the fewest complete rows to which one state can be fitted."""
        return int(constraints.n_regressors.max()) + 1

    @classmethod
    @abstractmethod
    def find_scaling(cls, series: Series, constraints: Constraints) -> Scaling:
        """Return the change of units under which to fit; `rescale` undoes it."""

    @classmethod
    def make_design(
        cls, series: Series, order: int, n_states: int, gaps: Gaps
    ) -> Design:
        """Lay out a series for `log_density`."""
        if gaps.marginalize and gaps.prior is not None:
            return make_marginal_design(series, order, n_states, gaps.prior)
        return make_design(series, order, n_states)

    @abstractmethod
    def log_density(self, design: Design, out: Array) -> None:
        """Write the log density of each row in each hidden state; a gap gets zero."""

    def bind_row(self, level: float) -> RowDensity:
        """Return a short cut to `log_density`, for streams.

        It must decline a row that is invalid, or that `find_wild` may mark at `level`.
        """
        return lambda row, variances: None

    def find_wild(self, design: Design, level: float) -> Array:
        """Mark the rows that each state puts in a tail with under this probability."""
        means, variances = self.predict_moments(design.regressors)
        own = self.distribution(means, variances, self.shapes[:, None, None])
        below = design.targets - self.is_discrete
        tails = np.minimum(own.cdf(design.targets), own.sf(below))
        is_wild = (tails < level / (2 * self.n_channels)) & find_seen(design)
        return np.asarray(is_wild.any(axis=1).all(axis=0))

    # Estimation

    @classmethod
    @abstractmethod
    def from_regression(cls, weights: Array, cholesky: Array, order: int) -> Self:
        """Return a start that resembles a regression with normal noise."""

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        """Return a kindred problem that EM can solve, for the starts to work on."""
        return training

    @classmethod
    def initialise(cls, training: TrainingSet, proba: Array) -> Self:
        """Return the parameters that fit rows with given probabilities of states."""
        n_states, n_regressors = training.constraints.roles.shape
        n_channels, order = training.design.n_channels, training.design.order
        weights = np.zeros((n_states, n_channels, n_regressors))
        cholesky = np.eye(n_channels)[None].repeat(n_states, axis=0)
        emissions = cls.from_regression(weights, cholesky, order).clip(training)
        statistics = emissions.collect(training.design, proba)
        for _ in range(training.n_alternations):
            emissions = emissions.maximise(training, statistics)
        return emissions

    def list_starts(self, n_states: int) -> Iterator[tuple[Self, Array]]:
        """Yield starts made from this one-state fit, with probabilities of staying."""
        yield from ()

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Return the sufficient statistics, given the smoothed probabilities."""
        gram = weighted_gram(design.columns, proba)
        return Statistics(gram[:, 0, 0].copy(), gram, proba)

    @abstractmethod
    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        """Return the M-step: parameters with a higher expected log density."""

    @classmethod
    def is_m_step_exact(cls, training: TrainingSet) -> bool:
        """Tell whether `maximise` always gains, rather than just heads uphill."""
        return True

    @classmethod
    def is_least_squares(cls, training: TrainingSet) -> bool:
        """Tell whether the family is `as_regression`, fitted by least squares."""
        return False

    def expect(self, training: TrainingSet, proba: Array) -> float:
        """Return the expected log density, less the penalty."""
        table = np.empty(proba.shape)
        self.log_density(training.design, table)
        penalty = self.penalty(training) if training.constraints.alpha else 0.0
        return float(np.einsum("kt,kt", table, proba)) - penalty

    def ascend(self, training: TrainingSet, statistics: Statistics) -> Self:
        """Return the M-step, shortened until it gains: generalised EM."""
        update = self.maximise(training, statistics)
        if training.constraints.frozen:
            update = update.with_frozen(self, training.constraints)
        if self.is_m_step_exact(training):
            return update
        least = self.expect(training, statistics.proba)
        least -= _ROUNDING * abs(least)
        for _ in range(_MAX_HALVINGS):
            if update.expect(training, statistics.proba) >= least:
                return update
            pairs = update.arrays.items()
            update = self.replace(**{k: (v + getattr(self, k)) / 2 for k, v in pairs})
        return self

    def penalty(self, training: TrainingSet) -> float:
        """Return what the ridge penalty takes from the log-likelihood."""
        return 0.0

    @abstractmethod
    def clip(self, training: TrainingSet) -> Self:
        """Return the nearest parameters that lie within their bounds."""

    def conform(self, training: TrainingSet) -> Self:
        """Return the nearest parameters that obey the constraints."""
        roles = self.find_roles(training.constraints)
        weights = np.where(roles == SHARED, self.weights.mean(axis=0), self.weights)
        weights = np.where(roles == ABSENT, 0.0, weights)
        return self.replace(weights=weights).clip(training)

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        """Return a start in which a state and its twin, the last, differ a little."""
        weights, cholesky = self.weights.copy(), self.as_regression()[1]
        push = (
            _SPLIT_DEVIATIONS * cholesky[state] @ rng.standard_normal(weights.shape[1:])
        )
        weights[state] += push
        weights[-1] -= push
        return self.replace(weights=weights)

    def at_floor(self, floor: Array) -> Array:
        """Tell for each state and channel whether the variance rests on the floor."""
        return np.zeros(self.weights.shape[:2], dtype=bool)

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        """Mark the states whose likelihood says nothing of the fit."""
        return np.zeros(self.n_states, dtype=bool)

    def find_safe_floor(self, collapsed: Array) -> Array | None:
        """Return least variances that would stop a collapse, if any would."""
        return None

    # The free parameters

    def find_roles(self, constraints: Constraints) -> Array:
        """Return the role of each entry of `weights`."""
        if constraints.coef_structure == "full":
            return constraints.roles[:, None]
        return constraints.weight_roles

    def find_frozen(self, constraints: Constraints) -> Array:
        """Mark the entries of `weights` that are frozen."""
        roles = constraints.roles * constraints.frozen_regressors
        return self.find_roles(replace(constraints, roles=roles)) != ABSENT

    def with_frozen(self, start: Self, constraints: Constraints) -> Self:
        """Return these parameters with the frozen ones of `start`.

        All but the weights describe the noise, and count as the block "variance".
        """
        weights = np.where(self.find_frozen(constraints), start.weights, self.weights)
        noise = start if "variance" in constraints.frozen else self
        return noise.replace(weights=weights)

    @abstractmethod
    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        """Return the parameters on the scale on which they are optimised.

        The first block holds the weights.
        """

    @abstractmethod
    def unpack(self, values: list[Array]) -> Self:
        """Return the emissions whose blocks hold the given values."""

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        """Differentiate the expected log density, less the penalty, by each block.

        This takes central differences. Override it with a formula for speed.
        """
        blocks = self.pack(training.constraints, training.floor)

        def evaluate(number: int, entry: tuple, step: float) -> float:
            values = [block.values.copy() for block in blocks]
            values[number][entry] += step
            return self.unpack(values).expect(training, statistics.proba)

        gradient = [np.zeros(block.values.shape) for block in blocks]
        for number, block in enumerate(blocks):
            for entry in map(tuple, np.argwhere(block.spread(block.free))):
                step = _DIFFERENCE_STEP * block.spread(block.unit)[entry]
                rise = evaluate(number, entry, step) - evaluate(number, entry, -step)
                gradient[number][entry] = rise / (2 * step)
        return gradient

    def select(self, states: Array) -> Self:
        """Return the emissions of some states, in the order given."""
        return self.replace(**{name: own[states] for name, own in self.arrays.items()})

    @abstractmethod
    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        """Return the emissions of ``centre + scale * x``, given those of ``x``."""

    # Prediction

    def by_history(self) -> "Emissions":
        """Return the same distributions, with one state for each hidden state."""
        return self

    def lag_exog(self, exog: Array) -> Array:
        """Return the regressors that `by_history` takes."""
        return exog

    @abstractmethod
    def as_regression(self) -> tuple[Array, Array]:
        """Return the weights of each state's mean, and its noise's Cholesky factor."""

    @classmethod
    @abstractmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        """Return one channel's distribution with these moments, as SciPy would."""

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array | None:
        """Return E max(x - X, 0) under `distribution`, if it has a closed form."""
        return None

    @property
    def shapes(self) -> Array:
        """What else `distribution` needs to know of each state."""
        return np.zeros(self.n_states)

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        """Return means and variances ``(K, d, n)``, given ``(n_regressors, n)``."""
        weights, cholesky = self.as_regression()
        means = np.einsum("kia,at->kit", weights, regressors)
        return means, (cholesky**2).sum(axis=2)[:, :, None] + 0 * means

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        """Return earlier values as they enter the regression."""
        return values

    def filter_lags(self, design: Design, last: int) -> tuple[Array, Array] | None:
        """Return each state's mean and covariance of the lags after row `last`.

        None means that the values filled in by the design will do.
        """
        return None

    @abstractmethod
    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        """Draw values ``(n_paths, n_rows, d)`` along paths of `states`."""

    # What the user sees

    def expand_weights(self) -> Array:
        """Return the weights of all regressors in all channels."""
        return self.weights

    def to_attributes(self) -> dict[str, Array]:
        """Return the fitted attributes of an estimator."""
        intercept, coef, exog_coef = split_weights(self.expand_weights(), self.order)
        return {
            "intercept_": intercept,
            "coef_": coef,
            "exog_coef_": exog_coef,
            "covariance_": self.covariance,
        }

    @classmethod
    @abstractmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        """Undo `to_attributes`, given the joined coefficients; refuse a bad edit."""

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        """Return advice, if the labelled rows show that the family is wrong."""
        return None

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        """Yield the rows of the summary: here, the coefficients."""
        channels, prefixes = columns.channel_names, name_channels(columns)
        lags = [
            (f"ar{lag}.{name}" if channels[1:] else f"ar{lag}", "lag", "coef")
            for lag, name in product(range(1, self.order + 1), channels)
        ]
        exog = name_columns(columns, columns.exog, *self.other_rows)
        # The first column is called after the form, and a mean is a kind of its own.
        regressors = [(self.form, self.form, "intercept"), *lags]
        regressors += [(name, "real", "exog") for name in exog]
        roles = constraints.weight_roles.transpose(1, 2, 0)
        weights = self.expand_weights()
        for i, a, k in np.argwhere(roles != ABSENT).tolist():
            if (is_own := roles[i, a, k] != SHARED) or k == 0:
                name, kind, block = regressors[a]
                name = prefixes[i] + name + f"[{k}]" * bool(is_own)
                yield Entry(name, weights[k, i, a], kind, block)
