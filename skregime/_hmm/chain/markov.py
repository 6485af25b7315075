"""The homogeneous Markov chain."""

from typing import Self

from skregime._hmm.chain.base import Chain, Counts
from skregime._hmm.constraints import Constraints
from skregime._kernels.chain.transitions import update_stationary


class MarkovChain(Chain):
    """One transition matrix serves all rows, and the compiled EM loop can fit it."""

    name = "markov"

    def maximise(self, constraints: Constraints, counts: Counts) -> Self:
        """Return the M-step. Under a stationary start the first state counts too."""
        if constraints.start != "stationary" or "transitions" in constraints.frozen:
            return super().maximise(constraints, counts)
        moves = self._count_moves(constraints, counts)
        matrix, initial = update_stationary(
            self.matrix, moves, counts.first[0], constraints.allowed
        )
        return self.replace(matrix=matrix, initial=initial)

    def name_compiled_update(self, constraints: Constraints) -> str:
        return constraints.start
