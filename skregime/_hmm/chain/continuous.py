"""A Markov chain in continuous time, which is seen at uneven intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.sparse.csgraph import shortest_path

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.chain.base import (
    LOGIT_UNIT,
    MIN_EXPECTED_COUNT,
    Chain,
    Counts,
    gradient_by_logits,
    pack_probabilities,
    stationary_or_even,
)
from skregime._hmm.chain.durations import Durations
from skregime._hmm.chain.exponential import Exponentials
from skregime._hmm.chain.markov import MarkovChain
from skregime._hmm.constraints import Constraints
from skregime._hmm.parameters import Block, Entry, name_columns, per_state
from skregime._kernels.chain.transitions import normalise, stationary_gradient

# The bounds of a rate times the usual interval, and of the features' effect on its log.
_RATES = 1e-10, 1e3
_MAX_EFFECT = 20.0

# A start has at least this rate for each allowed move, over the usual interval.
_LEAST_FIRST_RATE = 1e-3

# Rounding can leave a possible move with no probability, so it gets this much.
_MIN_PROBA = 1e-30


def _find_reachable(allowed: Array) -> Array:
    return np.isfinite(shortest_path(allowed, unweighted=True))


def _list_moves(constraints: Constraints) -> Array:
    return constraints.allowed & ~np.eye(constraints.n_states, dtype=bool)


def _add_diagonal(rates: Array) -> Array:
    return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class ContinuousChain(Chain):
    """The last feature of a row is the time since the row before.

    `matrix` is the transition matrix over the usual interval, with the other features
    at their means.
    """

    rates: Array  # (K, K), with a zero diagonal
    slopes: Array  # (K, K, n_features - 1), of the log rates
    means: Array  # of the features; a missing one is taken to be at its mean
    reachable: Array  # (K, K): whether some moves lead from one state to another
    interval: float  # the usual one

    name = "continuous"

    @classmethod
    def check_constraints(cls, constraints: Constraints) -> None:
        depends = "what a row says of the next would depend on the time between them"
        counts_rows = "that counts rows, and not time"
        for is_asked, cure, reason in (
            (constraints.order, "Set order=0", f"lags are refused, since {depends}"),
            (
                constraints.volatility != "constant",
                "Leave it out",
                f"volatility is refused, since {depends}",
            ),
            (
                constraints.stickiness,
                "Leave it out",
                f"stickiness is refused, since {counts_rows}",
            ),
            (
                constraints.min_duration is not None,
                "Leave it out",
                f"min_duration is refused, since {counts_rows}",
            ),
            (
                constraints.durations != "geometric",
                "Leave it out",
                f"durations is refused, since {counts_rows}",
            ),
        ):
            if is_asked:
                raise ValueError(f"With time='continuous', {reason}. {cure}.")

    @classmethod
    def uniform(cls, constraints: Constraints, durations: Durations) -> Self:
        plain = Chain.uniform(constraints, durations)
        n_features = constraints.n_features - 1
        chain = cls(
            **vars(plain),
            rates=plain.matrix,
            slopes=np.zeros((*plain.matrix.shape, n_features)),
            means=np.zeros(n_features),
            reachable=_find_reachable(constraints.allowed),
            interval=constraints.interval,
        )
        return chain.from_counts(constraints, plain.matrix, plain.initial)

    @property
    def possible_moves(self) -> Array:
        return (self.rates > 0) | np.eye(len(self.rates), dtype=bool)

    def _find_rates(self, features: Array) -> Array:
        """Return the rates into each row, or one matrix of them for all rows."""
        if not len(self.means):
            return self.rates[None]
        offsets = np.nan_to_num(features[:, :-1] - self.means)
        effects = np.einsum("ijr,tr->tij", self.slopes, offsets)
        return self.rates * np.exp(effects.clip(-_MAX_EFFECT, _MAX_EFFECT))

    def _exponentiate(self, features: Array) -> Exponentials:
        return Exponentials(_add_diagonal(self._find_rates(features)), features[:, -1])

    def matrices(self, features: Array) -> Array:
        return (
            self._exponentiate(features).evaluate().clip(_MIN_PROBA, 1) * self.reachable
        )

    @property
    def _usual_features(self) -> Array:
        return np.append(self.means, self.interval)[None]

    def _with_rates(self, constraints: Constraints, rates: Array, first: Array) -> Self:
        chain = self.replace(rates=rates * _list_moves(constraints))
        [matrix] = chain.matrices(self._usual_features)
        initial = constraints.initial
        if constraints.start == "stationary":
            initial = stationary_or_even(matrix)
        elif constraints.start == "estimated":
            initial = normalise(first[None], np.ones((1, len(first)), bool))[0]
        return chain.replace(matrix=matrix, initial=initial)

    def from_counts(self, constraints: Constraints, moves: Array, first: Array) -> Self:
        """Return rates that give about the same moves in the usual interval."""
        shares = normalise(moves, self.reachable)
        leaving = (1 - shares.diagonal()).clip(1e-9, 0.9)
        rates = (shares * (-np.log1p(-leaving) / leaving)[:, None]).clip(
            _LEAST_FIRST_RATE
        )
        # Equal rates of leaving would give repeated eigenvalues, which are slower.
        rates *= 1 + 0.01 * np.arange(len(rates))[:, None]
        return self._with_rates(constraints, rates / self.interval, first)

    def conform(self, constraints: Constraints, other: Chain) -> Self:
        if not isinstance(other, ContinuousChain):
            return self.from_counts(constraints, other.matrix, other.initial)
        rates = other._find_rates(self._usual_features)[0].clip(
            _RATES[0] / self.interval
        )
        return self.replace(slopes=other.slopes)._with_rates(
            constraints, rates, other.initial
        )

    def simplify(self, constraints: Constraints) -> Constraints:
        return replace(
            constraints, chain=MarkovChain.name, n_features=0, allowed=self.reachable
        )

    def maximise(self, constraints: Constraints, counts: Counts) -> Self:
        """Return the chain as it is: `from_counts` has made it from the labels."""
        return self

    def pack(self, constraints: Constraints) -> list[Block]:
        is_free = _list_moves(constraints) & ("transitions" not in constraints.frozen)
        low, high = np.log(_RATES) - np.log(self.interval)
        return [
            Block(np.log(self.rates + 1e-300), is_free, False, LOGIT_UNIT, low, high),
            pack_probabilities(self.initial, constraints.start == "estimated"),
            Block(self.slopes, is_free[:, :, None], unit=LOGIT_UNIT),
        ]

    def unpack(self, constraints: Constraints, values: list[Array]) -> Self:
        chain = self.replace(slopes=values[2])
        return chain._with_rates(constraints, np.exp(values[0]), np.exp(values[1]))

    def gradient(
        self, constraints: Constraints, design: Design, counts: Counts
    ) -> list[Array]:
        first = self._count_first_states(counts)
        # A stationary start counts as one more row, with the usual features.
        by_usual = np.zeros((1, *self.matrix.shape))
        if constraints.start == "stationary":
            by_usual[0] = stationary_gradient(self.matrix, first)
        features = np.vstack([design.features, self._usual_features])
        exponentials = self._exponentiate(features)
        by_matrices = counts.moves / exponentials.evaluate()[:-1].clip(_MIN_PROBA)
        by_scaled = exponentials.differentiate(np.concatenate([by_matrices, by_usual]))
        by_logs = by_scaled - by_scaled.diagonal(axis1=1, axis2=2)[:, :, None]
        by_logs *= self._find_rates(features) * features[:, -1, None, None]
        by_slopes = np.einsum(
            "tij,tr->ijr", by_logs, np.nan_to_num(features[:, :-1] - self.means)
        )
        return [by_logs.sum(axis=0), gradient_by_logits(first, self.initial), by_slopes]

    def find_boundary(self, constraints: Constraints, counts: Counts) -> list[Array]:
        is_rare = (
            self.rates * self.interval * counts.sizes[:, None] < MIN_EXPECTED_COUNT
        )
        return [
            is_rare,
            super().find_boundary(constraints, counts)[1],
            is_rare[:, :, None],
        ]

    def select(self, states: Array) -> Self:
        pairs = np.ix_(states, states)
        return (
            super()
            .select(states)
            .replace(
                rates=self.rates[pairs],
                slopes=self.slopes[pairs],
                reachable=self.reachable[pairs],
            )
        )

    def split(self, state: int, exchange: float | None = None) -> Self:
        twinned = super().split(state, exchange)
        pair = [state, len(self.matrix)]
        twinned.rates[:, pair] /= 2
        twinned.rates[pair, pair[::-1]] = (exchange or 0.5) / self.interval
        return twinned

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        positions = columns.transition[:-1]
        scale = scaling.scale[positions]
        means = scaling.centre[positions] + scale * self.means
        return self.replace(slopes=self.slopes / scale, means=means)

    def with_frozen(self, start: Self) -> Self:
        return self.replace(
            matrix=start.matrix,
            rates=start.rates,
            slopes=start.slopes,
            means=start.means,
        )

    def to_attributes(self, constraints: Constraints) -> dict[str, Any]:
        return {
            "rate_matrix_": _add_diagonal(self.rates),
            "transition_matrix_": self.matrices(np.append(self.means, 1.0)[None])[0],
            "transition_coef_": self.slopes * _list_moves(constraints)[:, :, None],
            "_initial": self.initial,
            "_feature_means": self.means,
        }

    def from_attributes(self, constraints: Constraints, fitted: Mapping) -> Self:
        shape = self.rates.shape
        rates = as_finite(fitted["rate_matrix_"], "rate_matrix_", shape) * (
            1 - np.eye(len(self.rates))
        )
        if rates.min() < 0:
            raise ValueError(
                "rate_matrix_ must have no negative rate off its diagonal."
            )
        chain = self.replace(
            slopes=as_finite(
                fitted["transition_coef_"], "transition_coef_", self.slopes.shape
            ),
            means=np.array(fitted["_feature_means"]),
            reachable=_find_reachable(rates > 0),
        )
        relaxed = replace(constraints, allowed=rates > 0)
        return chain._with_rates(relaxed, rates, np.array(fitted["_initial"]))

    def summarise_moves(
        self, constraints: Constraints, columns: Columns
    ) -> Iterator[Entry]:
        moves = np.argwhere(_list_moves(constraints))
        for i, j in moves:
            yield Entry(f"rate[{i}->{j}]", self.rates[i, j], "positive", "transitions")
        names = enumerate(name_columns(columns, columns.transition[:-1], "rate"))
        for (r, name), (i, j) in product(names, moves):
            yield Entry(f"{name}[{i}->{j}]", self.slopes[i, j, r], part="transitions")

    def summarise_stays(self) -> list[Entry]:
        with np.errstate(divide="ignore"):
            return per_state(
                "duration", 1 / self.rates.sum(axis=1), "positive", part="transitions"
            )
