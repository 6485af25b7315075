"""The chain of a mixture model, which draws every row's state afresh."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.chain.base import (
    MIN_EXPECTED_COUNT,
    ROUNDING,
    Chain,
    Counts,
    gradient_by_logits,
    pack_probabilities,
)
from skregime._hmm.constraints import Constraints, check_probabilities
from skregime._hmm.parameters import Block, Entry, per_state
from skregime._kernels.chain.transitions import normalise


class IndependentChain(Chain):
    """`initial` holds the weights of the states, and so does every row of `matrix`."""

    name = "independent"
    is_persistent = False

    def _with_weights(self, weights: Array) -> Self:
        return self.replace(matrix=np.tile(weights, (len(weights), 1)), initial=weights)

    def follow(
        self, excluded: Array, bounds: Array, initial: Array | None = None, age: int = 0
    ) -> Array:
        return super().follow(excluded, bounds, self.initial, age)

    def from_counts(self, constraints: Constraints, moves: Array, first: Array) -> Self:
        return self._with_weights(normalise(moves[:1], constraints.allowed)[0])

    def maximise(self, constraints: Constraints, counts: Counts) -> Self:
        if "transitions" in constraints.frozen:
            return self
        return self.from_counts(constraints, counts.sizes[None], counts.sizes)

    def name_compiled_update(self, constraints: Constraints) -> str:
        return "mixture"

    def pack(self, constraints: Constraints) -> list[Block]:
        is_free = "transitions" not in constraints.frozen
        return [pack_probabilities(self.initial, is_free)]

    def unpack(self, constraints: Constraints, values: list[Array]) -> Self:
        odds = np.exp(values[0])
        return self.from_counts(constraints, odds[None], odds)

    def gradient(
        self, constraints: Constraints, design: Design, counts: Counts
    ) -> list[Array]:
        return [gradient_by_logits(counts.sizes, self.initial)]

    def find_boundary(self, constraints: Constraints, counts: Counts) -> list[Array]:
        return [counts.sizes < MIN_EXPECTED_COUNT]

    def split(self, state: int, exchange: float | None = None) -> Self:
        return super().split(state)  # any uneven exchange would give the chain a memory

    def with_frozen(self, start: Self) -> Self:
        return start

    def to_attributes(self, constraints: Constraints) -> dict[str, Any]:
        return super().to_attributes(constraints) | {"weights_": self.initial.copy()}

    def from_attributes(self, constraints: Constraints, fitted: Mapping) -> Self:
        matrix = super().from_attributes(constraints, fitted).matrix
        if np.ptp(matrix, axis=0).max() > ROUNDING:
            raise ValueError(
                "The rows of a mixture's transition_matrix_ must be equal. Edit "
                "weights_, or use MarkovSwitchingAR."
            )
        weights = fitted["weights_"]
        if np.array_equal(weights, fitted["_initial"]):  # only the matrix may be edited
            return self._with_weights(matrix[0])
        return self._with_weights(
            check_probabilities(weights, self.initial.shape, "weights_")
        )

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        yield from per_state("weight", self.initial, "probability", part="transitions")
