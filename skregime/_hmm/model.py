"""The model behind every regime estimator: transitions plus emissions."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skregime._core.design import Design
from skregime._core.input import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.family import Emissions, add_by_state
from skregime._hmm.missing import SKIP_GAPS, Gaps
from skregime._hmm.transitions import Transitions, advance
from skregime._kernels import chain, scaled


class Posterior(NamedTuple):
    """What smoothing yields besides the probabilities."""

    log_likelihood: float
    moves: Array  # expected counts, (K, K) or one such matrix per row
    first: Array  # expected counts of the hidden state in which a sequence starts


class Filtered(NamedTuple):
    """What is known at each row from that row and the earlier ones."""

    proba: Array  # (n_hidden, n_rows)
    log_evidence: Array  # (n_rows,), zero in a gap


@dataclass(frozen=True)
class HMM:
    """A hidden Markov model.

    The hidden state is what a row's density depends on: the present state, and as many
    earlier ones as the emissions remember.
    """

    transitions: Transitions
    emissions: Emissions
    gaps: Gaps = SKIP_GAPS

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.emissions.n_states

    @property
    def n_hidden(self) -> int:
        """The number of hidden states."""
        return self.emissions.n_hidden

    @property
    def order(self) -> int:
        """The number of lags."""
        return self.emissions.order

    @property
    def n_leading(self) -> int:
        """How many rows at the start of a sequence serve only as lags."""
        return 0 if self.gaps.marginalize else self.order

    def select(self, states: Array) -> "HMM":
        """Return the model with its states in another order."""
        return HMM(
            self.transitions.select(states), self.emissions.select(states), self.gaps
        )

    def split(self, state: int, exchange: float) -> "HMM":
        """Return the same process with a twin of `state` added last."""
        emissions = self.emissions.select(np.append(np.arange(self.n_states), state))
        return HMM(self.transitions.split(state, exchange), emissions, self.gaps)

    def rescale(self, scaling: Scaling, columns: Columns) -> "HMM":
        """Return the model of ``centre + scale * x``, given that of ``x``."""
        transitions = self.transitions.rescale(scaling, columns)
        emissions = self.emissions.rescale(scaling, columns)
        return HMM(transitions, emissions, self.gaps.rescale(scaling, columns))

    def design(self, series: Series) -> Design:
        """Lay out a series for this model."""
        return self.emissions.make_design(series, self.order, self.n_states, self.gaps)

    def start(self, opening: Array) -> Array:
        """Return the hidden probabilities of the first modelled row of sequences."""
        return self.transitions.start(opening, self.emissions.memory)

    def _chain(self, design: Design) -> tuple[Array, Array]:
        return self.start(design.opening), self.transitions.at(design.features)

    def by_state(self, hidden: Array) -> Array:
        """Add up values of hidden states, on the first axis, by state."""
        return add_by_state(hidden, self.n_states)

    def log_density(self, design: Design) -> Array:
        """Return the log density of each row in each hidden state."""
        table = np.empty((self.n_hidden, design.n_rows))
        self.emissions.log_density(design, table)
        return table

    def filter(
        self, design: Design, before: Array | None = None, skip: int = 0
    ) -> Filtered:
        """Run the chain forward.

        Given the probabilities `before` row `skip`, one sequence is filtered from it.
        """
        table, (initial, matrices) = self.log_density(design), self._chain(design)
        bounds = design.bounds
        if before is not None:
            table, bounds = table[:, skip:].copy(), (bounds - skip).clip(0)
            matrices = matrices[skip:] if design.features.size else matrices
            initial = advance(before[None], matrices[:1])
        log_evidence = chain.log_filter(table, bounds, initial, matrices)
        return Filtered(np.exp(table, out=table), log_evidence)

    def smooth(self, design: Design, out: Array) -> Posterior:
        """Write each row's hidden probabilities, given all rows, to `out`."""
        bounds, initial = design.bounds, self.transitions.initial
        self.emissions.log_density(design, out)
        if len(out) == len(initial) and not design.features.size:
            found = scaled.forward_backward(
                out, bounds, initial, self.transitions.matrix
            )
            if not math.isnan(found[0]):
                return Posterior(*found)
            self.emissions.log_density(design, out)
        # The recursions in logarithms are slower, but suit any chain.
        initial, matrices = self._chain(design)
        log_likelihood = chain.log_filter(out, bounds, initial, matrices).sum()
        moves = chain.smooth(out, bounds, matrices)
        first = out[:, bounds[:-1]].sum(axis=1)
        return Posterior(log_likelihood, moves[0] if len(moves) == 1 else moves, first)

    def smoothed(self, design: Design) -> tuple[Array, float]:
        """Return the smoothed hidden probabilities and the log-likelihood."""
        proba = np.empty((self.n_hidden, design.n_rows))
        return proba, float(self.smooth(design, proba).log_likelihood)

    def decode(self, design: Design, decoder: str = "viterbi") -> Array:
        """Return the most probable path, or the greedy one."""
        return decode_table(
            self.log_density(design), design.bounds, *self._chain(design), decoder
        )


def decode_table(
    table: Array, bounds: Array, initial: Array, matrices: Array, decoder: str
) -> Array:
    """Label rows from their log densities."""
    with np.errstate(divide="ignore"):
        log_chain = np.log(initial), np.log(matrices)
    return (chain.viterbi if decoder == "viterbi" else chain.greedy)(
        table, bounds, *log_chain
    )
