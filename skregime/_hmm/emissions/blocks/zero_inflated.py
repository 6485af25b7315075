"""A further probability of an exact zero, beside the emissions of one channel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from skregime._core.checks import as_finite
from skregime._core.design import Design, has_nan, modelled_rows
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import registry
from skregime._hmm.emissions.base import Conditions, Statistics
from skregime._hmm.emissions.blocks.one_column import (
    OneColumn,
    find_block_scaling,
    list_features,
    log_block_density,
    make_block_design,
)
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.protocols import HasMStep, HasZeros
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block, Entry, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import SWITCHING

# The probability keeps this far from 0 and 1, unless the user gave it as exactly 0.
_MARGIN = 1e-12
_NEGLIGIBLE = 1e-6


def _without_zeros(constraints: Constraints) -> Constraints:
    return replace(constraints, zero_inflated=False)


def _is_shared(constraints: Constraints) -> bool:
    """Tell whether the states share the probability, as they then do the intercept."""
    return bool(constraints.roles[0, 0] != SWITCHING)


@dataclass(frozen=True)
class ZeroInflated(OneColumn, HasZeros):
    """A row is an extra zero, or else comes from `inner`.

    A count of zero may be either. The design marks the zeros, and holds the design of
    `inner`. The first three fields repeat those of `inner`.
    """

    inner: HasMStep
    zero_proba: Array  # (K,)

    name = "zero-inflated"
    priority = 4

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return constraints.zero_inflated and noise.allows_extra_zeros

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        if constraints.order and not noise.is_discrete:
            raise ValueError(
                f"With zero_inflated=True, family={noise.name!r} takes no lags, since "
                "they enter by their logarithms and a zero has none. Set order=0."
            )
        registry.check_emissions(_without_zeros(constraints), columns)

    @classmethod
    def _around(cls, inner: Any, zero_proba: Array) -> Self:
        return cls(inner.weights, inner.order, inner.noise, inner, zero_proba)

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        inner = registry.make_emissions(_without_zeros(constraints))
        return cls._around(inner, np.full(constraints.n_states, 0.5))

    def _inner_training(self, training: TrainingSet) -> TrainingSet:
        return training.by_channel[0]

    def _inner_series(self, series: Series) -> Series:
        """Return the series with gaps for the zeros that `inner` cannot produce."""
        if self.noise.is_discrete:
            return series
        return series.with_values(np.where(series.values == 0, np.nan, series.values))

    def list_zero_proba(self) -> Array:
        return self.zero_proba

    def make_design(self, series: Series, gaps: Gaps) -> Design:
        inner = make_block_design(self.inner, self._inner_series(series), gaps)
        rows = modelled_rows(series.layout.bounds, inner.n_leading)
        is_zero = (series.values[rows, 0] == 0) & ~has_nan(series.exog[rows])
        is_zero &= inner.observed | (not self.noise.is_discrete)
        columns = np.array([inner.observed | is_zero, is_zero], float)
        return Design(
            columns,
            inner.bounds,
            1,
            self.order,
            by_channel=(inner,),
            keeps_all_rows=inner.keeps_all_rows,
        )

    def list_features(self, design: Design) -> Array:
        [inner] = design.by_channel
        features = list_features(self.inner, inner)
        # A zero lies at the low end of the other values.
        return np.where(
            inner.observed, features, features[:, inner.observed].min(initial=0)
        )

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        inner = self._inner_series(series)
        if np.isnan(inner.values).all():
            name = series.columns.channel_names[0]
            raise ValueError(f"Column {name!r} holds only zeros. Drop it.")
        return find_block_scaling(self.inner, inner, _without_zeros(constraints))

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        return self._around(self.inner.rescale(scaling, columns), self.zero_proba)

    def _split_log_density(self, design: Design, out: Array) -> tuple[Array, Array]:
        """Write the log density by way of `inner`; return the zeros, and their own."""
        [inner] = design.by_channel
        log_block_density(self.inner, inner, out)
        out += np.log1p(-self.zero_proba)[:, None] * inner.columns[0]
        zeros = np.flatnonzero(design.targets[0])
        out[:, zeros[~inner.observed[zeros]]] = -np.inf
        return zeros, np.log(self.zero_proba.clip(1e-300))[:, None]

    def log_density(self, design: Design, out: Array) -> None:
        zeros, as_extra = self._split_log_density(design, out)
        out[:, zeros] = np.logaddexp(out[:, zeros], as_extra)

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Return each state's count of extra zeros, and the statistics of the rest."""
        extra = proba * design.targets[0]
        if self.noise.is_discrete:
            table = np.empty(proba.shape)
            zeros, as_extra = self._split_log_density(design, table)
            extra[:, zeros] *= expit(as_extra - table[:, zeros])
        inner = self.inner.collect(design.by_channel[0], proba - extra)
        return Statistics(proba, proba @ design.columns[0], (extra.sum(axis=1), inner))

    def _average(self, training: TrainingSet, counts: Array, sizes: Array) -> Array:
        if _is_shared(training.constraints):
            counts = np.full(self.n_states, counts.sum())
            sizes = sizes.sum()
        return (counts / (sizes + 1e-300)).clip(_MARGIN, 1 - _MARGIN)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        design = training.design
        # Half of the counts of zero start as extra ones.
        extra = proba * design.targets[0] / (1 + self.noise.is_discrete)
        inner = self.inner.initialise(self._inner_training(training), proba - extra)
        shares = self._average(training, extra.sum(axis=1), proba @ design.columns[0])
        return self._around(inner, shares)

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return self.inner.is_m_step_exact(self._inner_training(training))

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        counts, inner = statistics.sums
        shares = self._average(training, counts, statistics.sizes) * (
            self.zero_proba > 0
        )
        return self._around(
            self.inner.maximise(self._inner_training(training), inner), shares
        )

    def penalty(self, training: TrainingSet) -> float:
        return self.inner.penalty(self._inner_training(training))

    def clip(self, training: TrainingSet) -> Self:
        shares = abs(self.zero_proba).clip(_MARGIN, 1 - _MARGIN) * (
            self.zero_proba != 0
        )
        return self._around(self.inner.clip(self._inner_training(training)), shares)

    def conform(self, training: TrainingSet) -> Self:
        shares = self.zero_proba
        if _is_shared(training.constraints):
            shares = np.full(self.n_states, shares.mean())
        inner = self.inner.conform(self._inner_training(training))
        return self._around(inner, shares).clip(training)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        shares = self.zero_proba
        spread = shares * (1 - shares)
        limit = -logit(_MARGIN)
        log_odds = Block(
            logit(shares.clip(_MARGIN)),
            free=shares > 0,
            shared=_is_shared(constraints),
            unit=spread.clip(0.01) ** -0.5,
            low=-limit,
            high=limit,
            on_boundary=spread < _NEGLIGIBLE,
        )
        return [*self.inner.pack(_without_zeros(constraints), floor), log_odds]

    def unpack(self, values: list[Array]) -> Self:
        shares = expit(values[-1]) * (self.zero_proba > 0)
        return self._around(self.inner.unpack(values[:-1]), shares)

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        counts, inner = statistics.sums
        by_inner = self.inner.gradient(self._inner_training(training), inner)
        return [*by_inner, counts - statistics.sizes * self.zero_proba]

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        return self._around(self.inner.pull_apart(state, rng), self.zero_proba)

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        """Return the moments of a row that is no extra zero."""
        return self.inner.predict_moments(regressors)

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        """Draw values on the scale of the data."""
        is_kept = (rng.random(states.shape) >= self.zero_proba[states])[..., None]
        if not self.order:
            unknown = given._replace(known=given.known[:0])
            return (
                self.noise.to_data_scale(self.inner.draw(states, unknown, rng))
                * is_kept
            )
        values = np.empty(is_kept.shape)
        lags = np.broadcast_to(given.lags, (len(states), self.order)).copy()
        for t in range(states.shape[1]):  # an extra zero is the lag of the next rows
            now = Conditions(lags, given.exog[t : t + 1], given.known[:0])
            values[:, t] = (
                self.inner.draw(states[:, [t]].copy(), now, rng)[:, 0] * is_kept[:, t]
            )
            if t < len(given.known) and not np.isnan(given.known[t, 0]):
                values[:, t] = given.known[t, 0]
            lags = np.hstack([values[:, t], lags[:, :-1]])
        return values

    @property
    def covariance(self) -> Array:
        return self.inner.covariance

    @property
    def arrays(self) -> dict[str, Array]:
        return self.inner.arrays | {"zero_proba": self.zero_proba}

    def with_arrays(self, arrays: dict[str, Array]) -> Self:
        arrays = dict(arrays)
        shares = arrays.pop("zero_proba")
        return self._around(self.inner.with_arrays(arrays), shares)

    def to_dict(self) -> dict[str, Any]:
        return {
            "structure": self.name,
            "inner": self.inner.to_dict(),
            "zero_proba": self.zero_proba,
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        return cls._around(registry.load_emissions(state["inner"]), state["zero_proba"])

    def to_attributes(self) -> dict[str, Array]:
        return self.inner.to_attributes() | {"zero_proba_": self.zero_proba[:, None]}

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        shares = as_finite(fitted["zero_proba_"], "zero_proba_")[:, 0]
        if not ((shares >= 0) & (shares < 1)).all():
            raise ValueError("zero_proba_ must be at least 0 and below 1.")
        return self._around(self.inner.from_attributes(weights, fitted), shares)

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from self.inner.summarise(_without_zeros(constraints), columns)
        is_shared = _is_shared(constraints)
        yield from per_state(
            "zero_proba", self.zero_proba, "probability", is_shared, "intercept"
        )
