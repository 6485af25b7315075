"""Transition probabilities that features drive, by a multinomial logit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.chain.base import LOGIT_UNIT, Chain, Counts
from skregime._hmm.chain.durations import Durations
from skregime._hmm.chain.markov import MarkovChain
from skregime._hmm.constraints import Constraints
from skregime._hmm.parameters import Block, Entry, name_columns
from skregime._kernels.chain.transitions import MIN_PROBABILITY, stationary

# The log odds of an allowed move against the likeliest one never fall below this.
_MIN_LOG_ODDS = -60.0

# A probability below this has been clipped to the smallest one that a move may have.
_CLIPPED = 100 * MIN_PROBABILITY


def _find_reference_moves(allowed: Array) -> Array:
    """Return the move that each state's odds are against: staying, if it is allowed."""
    return (allowed * (1 + np.eye(len(allowed)))).argmax(axis=1)


@dataclass(frozen=True)
class FeatureDrivenChain(Chain):
    """`matrix` is the transition matrix when every feature is at its mean."""

    slopes: Array  # (K, K, n_features), of the log odds of each move
    means: Array  # of the features; a missing feature is taken to be at its mean
    starts_stationary: bool  # whether each sequence does, under its own first matrix

    name = "features"

    @classmethod
    def uniform(cls, constraints: Constraints, durations: Durations) -> Self:
        return cls(
            **vars(Chain.uniform(constraints, durations)),
            slopes=np.zeros((*constraints.allowed.shape, constraints.n_features)),
            means=np.zeros(constraints.n_features),
            starts_stationary=constraints.start == "stationary",
        )

    def matrices(self, features: Array) -> Array:
        offsets = np.nan_to_num(features - self.means)
        with np.errstate(divide="ignore"):
            logits = np.log(self.matrix) + np.einsum(
                "ijr,tr->tij", self.slopes, offsets
            )
        logits = (logits - logits.max(axis=2, keepdims=True)).clip(_MIN_LOG_ODDS)
        odds = np.exp(logits) * (self.matrix > 0)
        return np.ascontiguousarray(odds / odds.sum(axis=2, keepdims=True))

    def _start_history(self, opening: Array, memory: int) -> Array:
        if not self.starts_stationary:
            return self.initial[None]
        return np.array(list(map(stationary, self._matrices_at(opening, -memory - 1))))

    def conform(self, constraints: Constraints, other: Chain) -> Self:
        matrix = other.matrices(self.means[None])[0]
        slopes = other.arrays.get("slopes", self.slopes)
        return self.from_counts(constraints, matrix, other.initial).replace(
            slopes=slopes
        )

    def simplify(self, constraints: Constraints) -> Constraints:
        return replace(constraints, chain=MarkovChain.name, n_features=0)

    def maximise(self, constraints: Constraints, counts: Counts) -> Self:
        """Take a Markov chain's M-step, which serves to make a start from labels."""
        plain = MarkovChain(self.matrix, self.initial).maximise(constraints, counts)
        return self.replace(matrix=plain.matrix, initial=plain.initial)

    def pack(self, constraints: Constraints) -> list[Block]:
        moves, first = super().pack(constraints)
        is_free = moves.spread(moves.free)[:, :, None]
        return [moves, first, Block(self.slopes, is_free, unit=LOGIT_UNIT)]

    def unpack(self, constraints: Constraints, values: list[Array]) -> Self:
        return super().unpack(constraints, values).replace(slopes=values[2])

    def gradient(
        self, constraints: Constraints, design: Design, counts: Counts
    ) -> list[Array]:
        by_matrix = self._differentiate_matrices(constraints, design, counts)
        opening = design.opening[:, -design.memory - 1 :].swapaxes(0, 1)
        offsets = np.nan_to_num(
            np.concatenate([design.features, *opening]) - self.means
        )
        by_slopes = np.einsum("tij,tr->ijr", by_matrix, offsets)
        return [*self._add_up_gradient(constraints, by_matrix, counts), by_slopes]

    def find_boundary(self, constraints: Constraints, counts: Counts) -> list[Array]:
        moves, first = super().find_boundary(constraints, counts)
        # Odds that were clipped distort all the slopes of their row.
        moves[(constraints.allowed & (self.matrix < _CLIPPED)).any(axis=1)] = True
        return [moves, first, moves[:, :, None]]

    def select(self, states: Array) -> Self:
        slopes = self.slopes[np.ix_(states, states)]
        return super().select(states).replace(slopes=slopes)

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        scale = scaling.scale[columns.transition]
        means = scaling.centre[columns.transition] + scale * self.means
        return self.replace(slopes=self.slopes / scale, means=means)

    def with_frozen(self, start: Self) -> Self:
        return self.replace(matrix=start.matrix, slopes=start.slopes, means=start.means)

    def _relative_slopes(self, allowed: Array) -> Array:
        """Return the slopes with zero for the reference and the forbidden moves."""
        reference = self.slopes[np.arange(len(allowed)), _find_reference_moves(allowed)]
        return np.where(allowed[:, :, None], self.slopes - reference[:, None], 0.0)

    def to_attributes(self, constraints: Constraints) -> dict[str, Any]:
        return super().to_attributes(constraints) | {
            "transition_coef_": self._relative_slopes(constraints.allowed),
            "_feature_means": self.means,
        }

    def from_attributes(self, constraints: Constraints, fitted: Mapping) -> Self:
        chain = super().from_attributes(constraints, fitted)
        name = "transition_coef_"
        slopes = as_finite(fitted[name], name, self.slopes.shape)
        return chain.replace(slopes=slopes, means=np.array(fitted["_feature_means"]))

    def summarise_moves(
        self, constraints: Constraints, columns: Columns
    ) -> Iterator[Entry]:
        yield from super().summarise_moves(constraints, columns)
        slopes = self._relative_slopes(constraints.allowed)
        reference = _find_reference_moves(constraints.allowed)
        names = enumerate(name_columns(columns, columns.transition))
        for (r, name), (i, j) in product(names, np.argwhere(constraints.allowed)):
            if j != reference[i]:
                yield Entry(f"{name}[{i}->{j}]", slopes[i, j, r], part="transitions")
