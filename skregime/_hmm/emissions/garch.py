"""Markov-switching GARCH, in the form of Haas, Mittnik and Paolella (2004).

Each state runs its own variance recursion on the observed series. So a row's density
depends on its own state alone, and the likelihood is exact.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Columns
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Conditions, RowDensity, Statistics
from skregime._hmm.emissions.location_scale import MAX_LOG_DEVIATION, LocationScale
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import Recursive
from skregime._hmm.parameters import Block, Entry, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import garch

_COEFFICIENTS = "omega", "alpha", "gamma", "beta"

# The optimiser sees three "dynamics" in place of alpha, gamma and beta: the memory,
# which is -log(1 - persistence); the share of the persistence that reacts to shocks;
# and the asymmetry of that reaction. Within these bounds every coefficient is valid and
# every state is stationary.
_LOW, _HIGH = np.array([[0.0, 0.0, -1.0], [9.0, 1.0, 1.0]])
_FIRST_DYNAMICS = 3.2, 0.08, 0.0

# Rough one-row standard errors of the three dynamics, and of the log long-run
# deviation.
_UNITS = np.array([8.0, 0.6, 6.0])
_LOG_DEVIATION_UNIT = 2.0

# The presample variance is the backcast of the package arch, so that the two compare.
_BACKCAST_ROWS = 75
_BACKCAST_DECAY = 0.94

# A state has collapsed if its mean variance is under this share of the series'.
_NARROW = 0.02

# On the standardised scale, a smaller omega is as good as zero.
_NEGLIGIBLE_OMEGA = 1e-7

# Each start changes the fit of one state by a factor on the deviation, a probability of
# staying, and an addition to the memory. A pair holds the values for the first and the
# last state, and the other states lie evenly in between.
_STARTS = [
    ((0.7, 1.3), (0.99, 0.99), (-1.0, -1.0)),
    ((0.8, 2.0), (0.95, 0.3), (0.0, -2.0)),
    ((0.7, 1.3), (0.998, 0.998), (-2.0, 1.0)),
    ((0.6, 1.3), (0.5, 0.5), (0.5, -0.5)),
    ((0.8, 1.2), (0.998, 0.998), (1.0, -2.0)),
    ((0.5, 1.1), (0.3, 0.9), (-2.0, 0.5)),
    ((0.6, 1.2), (0.95, 0.95), (-2.0, 0.0)),
    ((0.8, 1.5), (0.98, 0.9), (1.0, -1.0)),
]


def _backcast(design: Design) -> float:
    """Return a weighted mean of the first squared residuals of least squares."""
    split = design.n_regressors
    gram = design.gram
    weights = np.linalg.lstsq(gram[:split, :split], gram[:split, split])[0]
    rows = design.without_gaps()
    positions = positions_in_sequence(rows.bounds)
    is_early = positions < _BACKCAST_ROWS
    early = rows.columns[:, is_early]
    squares = (early[split] - weights @ early[:split]) ** 2
    return float(np.average(squares, weights=_BACKCAST_DECAY ** positions[is_early]))


@dataclass(frozen=True)
class Garch(LocationScale, Recursive):
    """A regression whose noise has a variance that follows GARCH(1, 1).

    `cholesky` holds each state's long-run standard deviation.
    """

    dynamics: Array  # (K, 3): the memory, the reacting share and the asymmetry
    presample: Array  # (K,): the variance and the squared residual before a sequence
    first: Array  # (K,): the variances to start from instead, or NaN

    name = "garch"
    priority = 4
    shown: ClassVar[list[int]] = [0, 1, 3]  # the coefficients that are not always zero
    collapse_advice = (
        "In every start a state collapsed onto tied values, such as returns of zero. "
        "Mark the days without trading as NaN, or ask for fewer states."
    )

    @property
    def coef(self) -> Array:
        """Each state's omega, alpha, gamma and beta."""
        memory, share, asymmetry = self.dynamics.T
        decay = np.exp(-memory)
        reaction = (1 - decay) * share
        coef = np.empty((self.n_states, 4))
        coef[:, 0] = self.cholesky[:, 0, 0] ** 2 * decay
        coef[:, 1] = reaction * (1 - asymmetry)
        coef[:, 2] = 2 * reaction * asymmetry
        coef[:, 3] = 1 - decay - reaction
        return coef

    @property
    def _is_free(self) -> Array:
        """Which of the dynamics are estimated."""
        return np.array([True, True, 2 in self.shown])

    @property
    def _first_variances(self) -> Array:
        decay = np.exp(-self.dynamics[:, 0])
        usual = decay * self.cholesky[:, 0, 0] ** 2 + (1 - decay) * self.presample
        return np.where(np.isnan(self.first), usual, self.first)

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return constraints.volatility == cls.name

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        name = f"volatility={cls.name!r}"
        if not issubclass(noise, Elliptical):
            raise ValueError(
                f"{name} models a variance, which in family={noise.name!r} follows "
                "from the mean. Use family='gaussian' or 'student'."
            )
        if constraints.form != "intercept":
            raise ValueError(
                f"With form={constraints.form!r} a residual depends on earlier states, "
                f"so under {name} a variance would depend on them all. Use "
                "form='intercept'."
            )
        if constraints.missing == "marginalize":
            raise ValueError(
                f"Under {name} the variance crosses a gap by its expectation, and lags "
                "are not filled in. Use missing='skip'."
            )
        if constraints.n_channels > 1:
            raise ValueError(
                f"{name} models one channel, and X has {constraints.n_channels}. Fit "
                "each alone, or name the others in exog_features."
            )
        if constraints.outliers == "ignore":
            raise ValueError(
                f"Under {name} large values drive the variance, so outliers='ignore' "
                "would remove the signal. Use family='student' instead."
            )
        if constraints.alpha:
            raise ValueError(
                f"The ridge penalty is scaled by a constant variance, which {name} "
                "lacks. Set alpha=0, and lower the order instead."
            )

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        assert isinstance(noise, Elliptical)
        n_states, width = constraints.roles.shape
        return cls(
            np.zeros((n_states, 1, width)),
            constraints.order,
            noise,
            cholesky=np.ones((n_states, 1, 1)),
            dynamics=np.tile(_FIRST_DYNAMICS, (n_states, 1)),
            presample=np.ones(n_states),
            first=np.full(n_states, np.nan),
        )

    def from_regression(self, weights: Array, cholesky: Array) -> Self:
        presample = cholesky[:, 0, 0] ** 2
        return self.replace(weights=weights, cholesky=cholesky, presample=presample)

    def as_regression(self) -> tuple[Array, Array]:
        return self.weights, self.cholesky

    def _run(self, design: Design) -> tuple[Array, Array, Array]:
        """Return the residuals, the variances, and the variances that follow."""
        residuals, variances = np.empty((2, self.n_states, design.n_rows))
        following = np.empty(self.n_states)
        model = self.weights[:, 0].copy(), self.coef, self._first_variances
        garch.filter_variances(
            design.columns, design.bounds, *model, residuals, variances, following
        )
        return residuals, variances, following

    def filter_variances(self, design: Design) -> tuple[Array, Array]:
        return self._run(design)[1:]

    def starting_at(self, variances: Array) -> Self:
        return self.replace(first=variances)

    def _bind_log_density(self) -> Callable[[Array, Array], Array]:
        """Return the function from residuals and their variances to log densities."""
        log_density = self.noise.bind_log_density(1)
        ratio = self.noise.variance_ratio[:, None]
        constant = -0.5 * np.log(2 * np.pi / ratio)

        def evaluate(residuals: Array, variances: Array) -> Array:
            distances = residuals**2 * ratio / variances
            return log_density(distances) + (constant - 0.5 * np.log(variances))

        return evaluate

    def log_density(self, design: Design, out: Array) -> None:
        residuals, variances, _ = self._run(design)
        table = self._bind_log_density()(residuals, variances)
        np.multiply(table, design.columns[0], out=out)

    def bind_row(self, outlier_level: float) -> RowDensity:
        model = np.array([0, 1]), self.weights[:, 0].copy(), self.coef
        log_density = self._bind_log_density()
        n_states = self.n_states

        def score(row: Array, first: Array | None) -> tuple[Array, Array]:
            assert first is not None
            residuals, variances = np.empty((2, n_states, 1))
            following = np.empty(n_states)
            garch.filter_variances(
                row[:, None], *model, first, residuals, variances, following
            )
            return log_density(residuals, variances)[:, 0], following

        return score

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        design = training.design
        coef = self.coef
        residuals, variances, _ = self._run(design)
        proba = statistics.proba * design.columns[0]
        scaled = residuals * self.noise.variance_ratio[:, None] / variances
        distances = residuals * scaled
        weighted, by_noise = self.noise.weigh(distances.copy, design, proba)
        by_log_scale = (weighted * distances - proba) / 2
        # At a given variance, the noise's own parameters also move its scale.
        for i, slope in enumerate(self.noise.differentiate_variance_ratio()):
            by_noise[i] -= slope * by_log_scale.sum(axis=1)
        by_residual = -weighted * scaled
        by_coef = np.zeros((self.n_states, 5))
        terms = residuals, variances, by_residual, by_log_scale / variances, by_coef
        garch.backpropagate(design.columns[0], design.bounds, coef, *terms)

        # The first variance follows from the presample, as after a gap.
        by_omega, by_alpha, by_gamma, by_beta, by_first = by_coef.T
        by_log_omega = coef[:, 0] * (by_omega + by_first)
        memory, share, asymmetry = self.dynamics.T
        decay = np.exp(-memory)
        by_reaction = by_alpha * (1 - asymmetry) + 2 * by_gamma * asymmetry - by_beta
        by_persistence = share * by_reaction + by_beta + by_first * self.presample
        by_dynamics = np.empty(self.dynamics.shape)
        by_dynamics[:, 0] = decay * by_persistence - by_log_omega
        by_dynamics[:, 1] = (1 - decay) * by_reaction
        by_dynamics[:, 2] = (1 - decay) * share * (2 * by_gamma - by_alpha)
        by_weights = (-by_residual @ design.regressors.T)[:, None]
        return [by_weights, 2 * by_log_omega[:, None, None], by_dynamics, *by_noise]

    def simplify(self, training: TrainingSet) -> TrainingSet:
        plain = replace(training.constraints, family=Normal.name, volatility="constant")
        return TrainingSet(training.design, plain)

    def list_starts(self, n_states: int) -> Iterator[tuple[Self, Array]]:
        for ends in _STARTS:
            factors, stays, added = np.array(
                [np.linspace(a, b, n_states) for a, b in ends]
            )
            start = self.select(np.zeros(n_states, np.intp))
            dynamics = start.dynamics.clip([2.5, 0.03, -0.8], [4.5, 0.3, 0.8])
            dynamics[:, 0] += added
            # A long-run deviation is poorly estimated, so keep it near the series' 1.
            cholesky = np.minimum(start.cholesky, 1.2) * factors[:, None, None]
            yield start.replace(cholesky=cholesky, dynamics=dynamics), stays

    def conform(self, training: TrainingSet) -> Self:
        dynamics = self.dynamics * self._is_free
        if training.constraints.pooled:
            dynamics = np.tile(dynamics.mean(axis=0), (self.n_states, 1))
        conformed = super().conform(training)
        presample = np.full(self.n_states, _backcast(training.design))
        # A frozen noise may lie beyond its bounds, and L-BFGS bounds a free one.
        noise = self.noise.pool() if training.constraints.pooled else self.noise
        return conformed.replace(
            dynamics=dynamics.clip(_LOW, _HIGH), presample=presample, noise=noise
        )

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        design = training.design
        variances = self.filter_variances(design)[0] @ design.columns[0]
        is_narrow = variances < _NARROW * (sizes @ variances) / sizes.sum()
        return is_narrow & (not training.constraints.pooled)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        pooled = constraints.pooled
        on_boundary = np.minimum(self.dynamics - _LOW, _HIGH - self.dynamics) < 1e-6
        # With no reaction to shocks, their asymmetry and memory have no effect.
        on_boundary |= (self.dynamics[:, :2] < 1e-6).any(axis=1, keepdims=True)
        deviations = Block(
            np.log(self.cholesky),
            shared=pooled,
            unit=_LOG_DEVIATION_UNIT,
            low=np.log(floor) / 2,
            high=MAX_LOG_DEVIATION,
            on_boundary=self.coef[:, :1, None] < _NEGLIGIBLE_OMEGA,
        )
        return [
            self._pack_weights(constraints, np.minimum(self.cholesky, 1.0)),
            deviations,
            Block(
                self.dynamics, self._is_free, pooled, _UNITS, _LOW, _HIGH, on_boundary
            ),
            *self.noise.pack(pooled),
        ]

    def unpack(self, values: list[Array]) -> Self:
        weights, log_deviations, dynamics, *noise = values
        return self.replace(
            weights=weights,
            cholesky=np.exp(log_deviations),
            dynamics=dynamics,
            noise=self.noise.unpack(noise),
        )

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        rescaled = super().rescale(scaling, columns)
        square = scaling.scale[columns.channels] ** 2
        return rescaled.replace(
            presample=square * self.presample, first=square * self.first
        )

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        means = super().predict_moments(regressors)[0]
        return means, self._first_variances[:, None, None] + 0 * means

    def _run_paths(
        self, noise: Array, states: Array, values: Array, given: Conditions
    ) -> Array:
        weights = self.weights[:, 0]
        variances = np.empty(states.shape)
        levels = weights[:, 0] + given.exog @ weights[:, 1 + self.order :].T
        mean = given.lags[0].copy(), levels, weights[:, self.lag_columns].copy()
        recursion = self.coef, self._first_variances
        garch.run_paths(noise, states, *mean, *recursion, values, variances)
        return variances

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        values = np.full(states.shape, np.nan)
        values[:, : len(given.known)] = given.known[:, 0]
        self._run_paths(
            self.noise.draw_standardised(states, rng), states, values, given
        )
        return values[..., None]

    def trace_variances(self, states: Array, values: Array, given: Conditions) -> Array:
        known = np.ascontiguousarray(values[..., 0])
        return self._run_paths(known, states, known, given)

    def expect_variances(
        self,
        first: Array,
        states: Array,
        advance: Callable[[Array, int], Array],
        n_rows: int,
    ) -> Array | None:
        if np.ptp(self.weights, axis=0).any():  # residuals would differ between states
            return None
        omega, alpha, gamma, beta = self.coef.T[:, :, None]
        # `joint` has the mean of each state's variance times the indicator of each
        # expanded state of the chain.
        proba = first[None]
        joint = np.outer(self._first_variances, first)
        expected = np.empty((n_rows, self.n_states))
        for t in range(n_rows):
            active = joint[states, np.arange(len(states))]
            sizes = np.maximum(np.bincount(states, proba[0]), 1e-300)
            expected[t] = np.bincount(states, active) / sizes
            joint = omega * proba + (alpha + gamma / 2) * active + beta * joint
            joint = advance(joint, t + 1)
            proba = advance(proba, t + 1)
        return expected

    def to_attributes(self) -> dict[str, Array]:
        return super().to_attributes() | {
            "volatility_coef_": self.coef[:, self.shown],
            "_presample": self.presample,
        }

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        name = "volatility_coef_"
        coef = np.zeros((self.n_states, 4))
        coef[:, self.shown] = as_finite(fitted[name], name, coef[:, self.shown].shape)
        omega, alpha, gamma, beta = coef.T
        reaction = alpha + gamma / 2
        persistence = reaction + beta
        is_negative = np.min([alpha, alpha + gamma, beta]) < -1e-12
        if omega.min() <= 0 or is_negative or persistence.max() >= 1:
            raise ValueError(
                f"{name} needs omega above 0, none of alpha, alpha + gamma and beta "
                f"below 0, and alpha + gamma / 2 + beta under 1; got {fitted[name]}."
            )
        share = reaction / np.maximum(persistence, 1e-300)
        asymmetry = gamma / np.maximum(2 * reaction, 1e-300)
        dynamics = np.column_stack([-np.log1p(-persistence), share, asymmetry])
        emissions = super().from_attributes(weights, fitted)
        return emissions.replace(
            cholesky=np.sqrt(omega / (1 - persistence))[:, None, None],
            dynamics=dynamics.clip(_LOW, [np.inf, 1, 1]),
            presample=np.array(fitted["_presample"]),
        )

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from self._summarise_weights(
            constraints, columns, *_COEFFICIENTS, "df", *self.noise.row_names
        )
        for i in self.shown:
            kind = "real" if i else "positive"
            yield from per_state(
                _COEFFICIENTS[i], self.coef[:, i], kind, constraints.pooled
            )
        yield from self.noise.summarise(constraints.pooled, columns)


class Gjr(Garch):
    """The GARCH of Glosten, Jagannathan and Runkle, in which a shock's sign counts."""

    name = "gjr"
    shown: ClassVar[list[int]] = [0, 1, 2, 3]
