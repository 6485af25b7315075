"""Markov-switching GARCH, in the form of Haas, Mittnik and Paolella (2004).

Each state runs its own variance recursion on the observed series. So a row's density
depends on its own state alone, and the likelihood is exact.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import digamma, gammaln

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.gaussian import Gaussian
from skregime._hmm.emissions.student import Student, pack_tails, read_df
from skregime._hmm.family import Conditions, Emissions, RowDensity, Statistics
from skregime._hmm.parameters import Block, Entry, per_state
from skregime._hmm.recursive import RecursiveEmissions
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import garch

# The optimiser sees the memory, -log(1 - persistence); the share of the persistence
# that reacts to shocks; and their asymmetry, from -1 to 1. Within these bounds every
# coefficient is valid and every state stationary.
_LOW, _HIGH = np.array([[0.0, 0.0, -1.0], [9.0, 1.0, 1.0]])
_FIRST_DYNAMICS = 3.2, 0.08, 0.0
# About the standard error of each from one row, and that of the log long-run deviation.
_UNITS, _LOG_DEVIATION_UNIT = np.array([8.0, 0.6, 6.0]), 2.0

# The presample variance is the backcast of the package arch, so that the two compare.
_BACKCAST_ROWS, _BACKCAST_DECAY = 75, 0.94

# A state has collapsed if its mean variance is under this share of the series'.
_NARROW = 0.02

# On the standardised scale, a smaller omega is as good as zero.
_LEAST_OMEGA = 1e-7

# Starts from the fit of one state. For the first and the last state, with others in
# between: a factor on the deviation, the probability of staying, and added memory.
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
    split, rows = design.n_regressors, design.without_gaps()
    weights = np.linalg.lstsq(design.gram[:split, :split], design.gram[:split, split])[
        0
    ]
    places = np.arange(rows.n_rows) - np.repeat(rows.bounds[:-1], np.diff(rows.bounds))
    opening = rows.columns[:, places < _BACKCAST_ROWS]
    squares = (opening[split] - weights @ opening[:split]) ** 2
    return float(
        np.average(squares, weights=_BACKCAST_DECAY ** places[places < _BACKCAST_ROWS])
    )


@dataclass(frozen=True)
class Garch(Gaussian, RecursiveEmissions):
    """Normal noise whose variance follows GARCH(1, 1).

    `cholesky` holds each state's long-run deviation.
    """

    dynamics: Array  # (K, 3): the memory, the reacting share and the asymmetry
    presample: Array  # (K,): the variance and the squared residual before a sequence
    first: Array  # (K,): the variances to start from instead, or NaN

    volatility = "garch"
    is_asymmetric: ClassVar[bool] = False
    is_linear = is_closed_under_sums = has_m_step = can_marginalize = False
    has_own_starts = True
    other_rows = ("omega", "alpha", "gamma", "beta", "df")
    collapse_advice = (
        "In every start a state collapsed onto tied values, such as returns of zero. "
        "Mark the days without trading as NaN, or ask for fewer states."
    )

    @property
    def coef(self) -> Array:
        """Each state's omega, alpha, gamma and beta."""
        memory, share, asymmetry = self.dynamics.T
        rest, coef = np.exp(-memory), np.empty((self.n_states, 4))
        reaction = (1 - rest) * share
        coef[:, 0] = self.cholesky[:, 0, 0] ** 2 * rest
        coef[:, 1], coef[:, 2] = reaction * (1 - asymmetry), 2 * reaction * asymmetry
        coef[:, 3] = 1 - rest - reaction
        return coef

    @property
    def _first_variances(self) -> Array:
        rest = np.exp(-self.dynamics[:, 0])
        usual = rest * self.cholesky[:, 0, 0] ** 2 + (1 - rest) * self.presample
        return np.where(np.isnan(self.first), usual, self.first)

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        name = f"volatility={cls.volatility!r}"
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

    def _run(self, design: Design) -> tuple[Array, Array, Array]:
        """Return the residuals, the variances, and the variances that follow."""
        residuals, variances = np.empty((2, self.n_states, design.n_rows))
        following, weights = np.empty(self.n_states), self.weights[:, 0].copy()
        model = weights, self.coef, self._first_variances
        garch.filter_variances(
            design.columns, design.bounds, *model, residuals, variances, following
        )
        return residuals, variances, following

    def filter_variances(self, design: Design) -> tuple[Array, Array]:
        return self._run(design)[1:]

    def starting_at(self, variances: Array) -> Self:
        return self.replace(first=variances)

    def _log_noise_density(self, squares: Array) -> Array:
        """Return the log density of unit-variance noise, from its squares."""
        return -0.5 * (squares + np.log(2 * np.pi))

    def _differentiate_noise(
        self, squares: Array, proba: Array
    ) -> tuple[Array, list[Array]]:
        """Return -2 times the derivative by the squares, and any further gradients."""
        return proba, []

    def log_density(self, design: Design, out: Array) -> None:
        residuals, variances, _ = self._run(design)
        log_noise = self._log_noise_density(residuals**2 / variances)
        np.multiply(log_noise - 0.5 * np.log(variances), design.columns[0], out=out)

    def bind_row(self, level: float) -> RowDensity:
        weights, coef, bounds = self.weights[:, 0].copy(), self.coef, np.array([0, 1])

        def score(row: Array, first: Array | None) -> tuple[Array, Array]:
            assert first is not None
            (residuals, variances), following = (
                np.empty((2, len(coef), 1)),
                first.copy(),
            )
            out = residuals, variances, following
            garch.filter_variances(row[:, None], bounds, weights, coef, first, *out)
            log_noise = self._log_noise_density(residuals**2 / variances)[:, 0]
            return log_noise - 0.5 * np.log(first), following

        return score

    def collect(self, design: Design, proba: Array) -> Statistics:
        return Statistics(proba @ design.columns[0], np.empty(0), proba)

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        design, coef = training.design, self.coef
        residuals, variances, _ = self._run(design)
        proba, scaled = statistics.proba * design.columns[0], residuals / variances
        squares = residuals * scaled
        weighted, others = self._differentiate_noise(squares, proba)
        by_residual, by_coef = -weighted * scaled, np.zeros((self.n_states, 5))
        by_variance = (weighted * squares - proba) / (2 * variances)
        terms = residuals, variances, by_residual, by_variance, by_coef
        garch.backpropagate(design.columns[0], design.bounds, coef, *terms)

        # The first variance follows from the presample, as after a gap.
        by_omega, by_alpha, by_gamma, by_beta, by_first = by_coef.T
        by_omega, by_persistence = by_omega + by_first, by_first * self.presample
        (memory, share, asymmetry), omega = self.dynamics.T, coef[:, 0]
        rest, by_dynamics = np.exp(-memory), np.empty(self.dynamics.shape)
        by_reaction = by_alpha * (1 - asymmetry) + 2 * by_gamma * asymmetry - by_beta
        by_dynamics[:, 0] = (
            rest * (share * by_reaction + by_beta + by_persistence) - omega * by_omega
        )
        by_dynamics[:, 1] = (1 - rest) * by_reaction
        by_dynamics[:, 2] = (1 - rest) * share * (2 * by_gamma - by_alpha)
        by_deviation = 2 * omega * by_omega
        by_weights = -by_residual @ design.regressors.T
        return [by_weights[:, None], by_deviation[:, None, None], by_dynamics, *others]

    @classmethod
    def _make(cls, weights: Array, order: int, cholesky: Array) -> Self:
        dynamics = np.tile(_FIRST_DYNAMICS, (len(weights), 1))
        starts = cholesky[:, 0, 0] ** 2, np.full(len(weights), np.nan)
        return cls(weights, order, cholesky, dynamics, *starts)

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        plain: dict[str, Any] = {
            "family": Gaussian.name,
            "volatility": Gaussian.volatility,
        }
        return TrainingSet(training.design, replace(training.constraints, **plain))

    def list_starts(self, n_states: int) -> Iterator[tuple[Self, Array]]:
        for ends in _STARTS:
            factors, stays, added = np.array(
                [np.linspace(a, b, n_states) for a, b in ends]
            )
            start = self.select(np.zeros(n_states, np.intp))
            dynamics = start.dynamics.clip([2.5, 0.03, -0.8], [4.5, 0.3, 0.8])
            dynamics[:, 0] += added
            # A long-run deviation is poorly estimated, and the series' own is 1.
            cholesky = np.minimum(start.cholesky, 1.2) * factors[:, None, None]
            yield start.replace(cholesky=cholesky, dynamics=dynamics), stays

    def conform(self, training: TrainingSet) -> Self:
        dynamics = self.dynamics * [1, 1, self.is_asymmetric]
        if training.constraints.pooled:
            dynamics = np.tile(dynamics.mean(axis=0), (self.n_states, 1))
        presample = np.full(self.n_states, _backcast(training.design))
        own = super().conform(training)
        return own.replace(dynamics=dynamics.clip(_LOW, _HIGH), presample=presample)

    def at_floor(self, floor: Array) -> Array:
        """Mark no state: shocks hold a variance up even if its omega vanishes."""
        return Emissions.at_floor(self, floor)

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        design = training.design
        variances = self.filter_variances(design)[0] @ design.columns[0]
        is_narrow = variances < _NARROW * (sizes @ variances) / sizes.sum()
        return is_narrow & (not training.constraints.pooled)

    def find_safe_floor(self, collapsed: Array) -> Array | None:
        return None

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        weights, deviations = super().pack(constraints, floor)
        is_bounded = np.minimum(self.dynamics - _LOW, _HIGH - self.dynamics) < 1e-6
        # With no reaction to shocks, their asymmetry and memory have no effect.
        is_bounded |= (self.dynamics[:, :2] < 1e-6).any(axis=1, keepdims=True)
        free = np.array([True, True, self.is_asymmetric])
        limits = _UNITS, _LOW, _HIGH, is_bounded
        return [
            replace(weights, unit=np.minimum(weights.unit, 1.0)),
            replace(
                deviations,
                unit=_LOG_DEVIATION_UNIT,
                on_boundary=self.coef[:, :1, None] < _LEAST_OMEGA,
            ),
            Block(self.dynamics, free, constraints.pooled, *limits),
        ]

    def unpack(self, values: list[Array]) -> Self:
        cholesky = np.exp(values[1])
        return self.replace(weights=values[0], cholesky=cholesky, dynamics=values[2])

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        own = super().rescale(scaling, columns)
        square = scaling.scale[columns.channels] ** 2
        return own.replace(presample=square * self.presample, first=square * self.first)

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        means = super().predict_moments(regressors)[0]
        return means, self._first_variances[:, None, None] + 0 * means

    def _run_paths(
        self, noise: Array, states: Array, values: Array, given: Conditions
    ) -> Array:
        weights, variances = self.weights[:, 0], np.empty(states.shape)
        levels = weights[:, 0] + given.exog @ weights[:, 1 + self.order :].T
        mean = given.lags[0].copy(), levels, weights[:, self.lag_columns].copy()
        recursion = self.coef, self._first_variances
        garch.run_paths(noise, states, *mean, *recursion, values, variances)
        return variances

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        values = np.full(states.shape, np.nan)
        values[:, : len(given.known)] = given.known[:, 0]
        self._run_paths(self._draw_noise(states, rng)[..., 0], states, values, given)
        return values[..., None]

    def trace_variances(self, states: Array, values: Array, given: Conditions) -> Array:
        known = np.ascontiguousarray(values[..., 0])
        return self._run_paths(known, states, known, given)

    def expect_variances(
        self,
        first: Array,
        owners: Array,
        advance: Callable[[Array, int], Array],
        n_rows: int,
    ) -> Array | None:
        if np.ptp(self.weights, axis=0).any():  # residuals would differ between states
            return None
        omega, alpha, gamma, beta = self.coef.T[:, :, None]
        # The mean of each state's variance, jointly with each place of the chain.
        proba, joint = first[None], np.outer(self._first_variances, first)
        expected = np.empty((n_rows, self.n_states))
        for t in range(n_rows):
            own = joint[owners, np.arange(len(owners))]
            sizes = np.maximum(np.bincount(owners, proba[0]), 1e-300)
            expected[t] = np.bincount(owners, own) / sizes
            joint = omega * proba + (alpha + gamma / 2) * own + beta * joint
            proba, joint = advance(proba, t + 1), advance(joint, t + 1)
        return expected

    @classmethod
    def _list_shown(cls) -> list[int]:
        return [0, 1, 2, 3] if cls.is_asymmetric else [0, 1, 3]

    def to_attributes(self) -> dict[str, Array]:
        coef = self.coef[:, self._list_shown()]
        own = {"volatility_coef_": coef, "_presample": self.presample}
        return Emissions.to_attributes(self) | own

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        coef, shown = np.zeros((len(weights), 4)), cls._list_shown()
        given = fitted["volatility_coef_"]
        coef[:, shown] = as_finite(given, "volatility_coef_", coef[:, shown].shape)
        omega, alpha, gamma, beta = coef.T
        reaction = alpha + gamma / 2
        persistence = reaction + beta
        least = np.min([alpha, alpha + gamma, beta])
        if omega.min() <= 0 or least < -1e-12 or persistence.max() >= 1:
            raise ValueError(
                "volatility_coef_ needs omega above 0, none of alpha, alpha + gamma "
                f"and beta below 0, and alpha + gamma / 2 + beta under 1; got "
                f"{given}."
            )
        share = reaction / np.maximum(persistence, 1e-300)
        asymmetry = gamma / np.maximum(2 * reaction, 1e-300)
        dynamics = np.column_stack([-np.log1p(-persistence), share, asymmetry])
        cholesky = np.sqrt(omega / (1 - persistence))[:, None, None]
        own = cls._make(weights, order, cholesky)
        dynamics = dynamics.clip(_LOW, [np.inf, 1, 1])
        return own.replace(dynamics=dynamics, presample=np.array(fitted["_presample"]))

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from Emissions.summarise(self, constraints, columns)
        for i in self._list_shown():
            kind = "real" if i else "positive"
            name, values = self.other_rows[i], self.coef[:, i]
            yield from per_state(name, values, kind, constraints.pooled)


@dataclass(frozen=True)
class StudentGarch(Garch):
    """GARCH with Student-t noise, scaled to unit variance."""

    inverse_df: Array

    name = Student.name
    mean_absolute = None

    @property
    def shapes(self) -> Array:
        return 1 / self.inverse_df

    def _log_noise_density(self, squares: Array) -> Array:
        df = self.shapes[:, None]
        constant = (
            gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * (df - 2)) / 2
        )
        return constant - (df + 1) / 2 * np.log1p(squares / (df - 2))

    def _differentiate_noise(
        self, squares: Array, proba: Array
    ) -> tuple[Array, list[Array]]:
        df = self.shapes[:, None]
        ratios = squares / (df - 2)
        weighted = proba * ((df + 1) / (df - 2)) / (1 + ratios)
        constant = digamma((df + 1) / 2) - digamma(df / 2) - 1 / (df - 2)
        by_df = (proba * (constant - np.log1p(ratios)) + weighted * ratios).sum(
            axis=1
        ) / 2
        return weighted, [-by_df * self.shapes**2]

    @classmethod
    def _make(cls, weights: Array, order: int, cholesky: Array) -> Self:
        inverse_df = Student._make(weights, order, cholesky).inverse_df
        return cls(**vars(Garch._make(weights, order, cholesky)), inverse_df=inverse_df)

    def conform(self, training: TrainingSet) -> Self:
        own = super().conform(training)
        pooled = np.full(self.n_states, self.inverse_df.mean())
        return own.replace(inverse_df=pooled) if training.constraints.pooled else own

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        return [
            *super().pack(constraints, floor),
            pack_tails(self.inverse_df, constraints),
        ]

    def unpack(self, values: list[Array]) -> Self:
        return super().unpack(values).replace(inverse_df=values[-1])

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Student.distribution(means, variances, shapes)

    def _draw_noise(self, states: Array, rng: np.random.Generator) -> Array:
        df = self.shapes[states][..., None]
        return rng.standard_t(df) * np.sqrt(1 - 2 / df)

    def to_attributes(self) -> dict[str, Array]:
        return super().to_attributes() | {"df_": self.shapes}

    @classmethod
    def from_attributes(cls, weights: Array, order: int, fitted: Mapping) -> Self:
        own = super().from_attributes(weights, order, fitted)
        return own.replace(inverse_df=1 / read_df(fitted, len(weights)))

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from super().summarise(constraints, columns)
        yield from per_state("df", self.shapes, "positive", constraints.pooled)


@dataclass(frozen=True)
class Gjr(Garch):
    """The GARCH of Glosten, Jagannathan and Runkle, in which a shock's sign counts."""

    volatility, is_asymmetric = "gjr", True


@dataclass(frozen=True)
class StudentGjr(StudentGarch, Gjr):
    """GJR-GARCH with Student-t noise."""
