"""The model behind every regime estimator: transitions plus emissions."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skregime._core import scratch
from skregime._core.design import Design, count_leading, modelled_rows
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.family import Emissions, add_by_state
from skregime._hmm.missing import SKIP_GAPS, Gaps
from skregime._hmm.transitions import Transitions, advance, find_edges
from skregime._kernels.chain import durations, scaled, viterbi
from skregime._kernels.chain import logarithmic as chain
from skregime._kernels.compiler.lanes import LEAST_UNROLLED_ROWS

_SAFE_MOVE = 1e-30


class Posterior(NamedTuple):
    """What smoothing yields besides the probabilities."""

    log_likelihood: float
    moves: Array  # expected counts, (K, K) or one such matrix per row
    first: Array  # expected counts of the hidden state in which a sequence starts


class Filtered(NamedTuple):
    """What is known at each row from that row and the earlier ones."""

    proba: Array  # (n_hidden, n_rows)
    log_evidence: Array  # (n_rows,), zero in a gap
    last: Array  # log probabilities after the last row, by age if stays have a least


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

    @property
    def is_plain(self) -> bool:
        """Whether the hidden states are the states, and follow one matrix."""
        chain = self.transitions
        return not (self.emissions.memory or chain.logit) and chain.min_duration is None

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
        design = self.emissions.make_design(
            series, self.order, self.n_states, self.gaps
        )
        return exclude_states(design, series, self.transitions, self.emissions.memory)

    def start(self, opening: Array) -> Array:
        """Return the hidden probabilities of the first modelled row of sequences."""
        return self.transitions.start(opening, self.emissions.memory)

    def _chain(self, design: Design) -> tuple[Array, Array]:
        return self.start(design.opening), self.transitions.at(design.features)

    def _chain_of_ages(self, design: Design) -> tuple[Array, Array, Array]:
        """Return what `durations` takes. Rows that are only lags count as stayed."""
        initial, matrices = self._chain(design)
        assert self.transitions.min_duration is not None
        with np.errstate(divide="ignore"):
            log_first = np.log(self.transitions.by_age(initial, design.n_leading))
        return log_first, matrices, find_edges(self.transitions.min_duration)

    def by_state(self, hidden: Array) -> Array:
        """Add up values of hidden states, on the first axis, by state."""
        return add_by_state(hidden, self.n_states)

    def log_density(self, design: Design, out: Array | None = None) -> Array:
        """Return the log density of each row in each hidden state that it may be in."""
        table = scratch.empty(self.n_hidden, design.n_rows) if out is None else out
        self.emissions.log_density(design, table)
        if design.excluded is not None:
            np.putmask(table, design.excluded, -np.inf)
        return table

    def log_likelihood(self, design: Design) -> float:
        """Return the log density of all the rows."""
        if self.is_plain:
            passes = scaled.Passes(self.log_density(design), design.bounds)
            found = passes.forward(self.transitions.initial, self.transitions.matrix)
            if not math.isnan(found):
                return found
        return float(self.filter(design).log_evidence.sum())

    def filter(self, design: Design) -> Filtered:
        """Run the chain forward."""
        table, transitions = self.log_density(design), self.transitions
        # If some moves are forbidden, a probability that underflows may matter later.
        if self.is_plain and transitions.matrix.min() >= _SAFE_MOVE:
            passes = scaled.Passes(table, design.bounds)
            log_evidence = passes.filter(transitions.initial, transitions.matrix)
            if log_evidence is not None:
                with np.errstate(divide="ignore"):
                    return Filtered(table, log_evidence, np.log(table[:, -1]))
            self.log_density(design, table)
        if self.transitions.min_duration is not None:
            ages = self._chain_of_ages(design)
            return Filtered(
                table, *durations.filter_rows(table, design.bounds, *ages)[:2]
            )
        log_evidence = chain.log_filter(table, design.bounds, *self._chain(design))
        last = table[:, -1].copy()
        return Filtered(np.exp(table, out=table), log_evidence, last)

    def predict_hidden(self, design: Design) -> Array:
        """Return each row's hidden probabilities given the earlier rows, by row."""
        initial, matrices = self._chain(design)
        if self.transitions.min_duration is None:
            proba = advance(np.roll(self.filter(design).proba.T, 1, axis=0), matrices)
        else:
            table, ages = self.log_density(design), self._chain_of_ages(design)
            free = np.exp(durations.filter_rows(table, design.bounds, *ages)[2][0])
            free, bound = np.roll([free, (table.T - free).clip(0)], 1, axis=1)
            proba = bound + advance(free, matrices)
        proba[design.bounds[:-1]] = initial
        return proba

    def smooth(self, design: Design, out: Array) -> Posterior:
        """Write each row's hidden probabilities, given all rows, to `out`."""
        bounds, transitions = design.bounds, self.transitions
        self.log_density(design, out)
        if transitions.min_duration is not None:
            log_first, *moving = self._chain_of_ages(design)
            log_evidence, _, tape = durations.filter_rows(
                out, bounds, log_first, *moving
            )
            moves = durations.smooth(out, bounds, moving[0], moving[1], tape)
        else:
            if self.is_plain:
                passes = scaled.Passes(out, bounds)
                found = passes.smooth(transitions.initial, transitions.matrix)
                if not math.isnan(found):
                    return Posterior(found, passes.moves, passes.first)
                self.log_density(design, out)
            # The recursions in logarithms are slower, but suit any chain.
            initial, matrices = self._chain(design)
            log_evidence = chain.log_filter(out, bounds, initial, matrices)
            moves = chain.smooth(out, bounds, matrices)
        first = out[:, bounds[:-1]].sum(axis=1)
        return Posterior(
            log_evidence.sum(), moves[0] if len(moves) == 1 else moves, first
        )

    def smoothed(self, design: Design) -> tuple[Array, float]:
        """Return the smoothed hidden probabilities and the log-likelihood."""
        proba = scratch.empty(self.n_hidden, design.n_rows)
        return proba, float(self.smooth(design, proba).log_likelihood)

    def decode(self, design: Design, decoder: str = "viterbi") -> Array:
        """Return the most probable path, or the greedy one."""
        table, bounds = self.log_density(design), design.bounds
        if self.transitions.min_duration is None:
            return decode_table(table, bounds, *self._chain(design), decoder)
        log_first, matrices, edges = self._chain_of_ages(design)
        with np.errstate(divide="ignore"):
            return durations.viterbi(table, bounds, log_first, np.log(matrices), edges)


def exclude_states(
    design: Design, series: Series, chain: Transitions, memory: int
) -> Design:
    """Give a design the hidden states that contradict its series' known ones."""
    if series.states is None:
        return design
    bounds, n_states = series.layout.bounds, len(chain.matrix)
    hidden = np.arange(n_states ** (memory + 1))[:, None]
    rows = np.flatnonzero(modelled_rows(bounds, design.n_leading))
    firsts = np.repeat(bounds[:-1], np.diff(design.bounds))
    excluded = np.zeros((len(hidden), len(rows)), dtype=bool)
    for lag in range(memory + 1):
        known = np.where(rows - lag >= firsts, series.states[(rows - lag).clip(0)], -1)
        excluded |= (known >= 0) & (hidden // n_states**lag % n_states != known)
    if design.n_leading and not memory:
        # The states of the rows that are only lags rule out what cannot follow them.
        known = np.delete(series.states, np.delete(rows, design.bounds[:-1]))
        opening = np.append(0, (count_leading(bounds, design.n_leading) + 1).cumsum())
        chain = replace(chain, initial=np.full(n_states, 1 / n_states))
        proba = chain.follow((known >= 0) & (hidden != known), opening)
        excluded[:, design.bounds[:-1]] |= proba[:, opening[1:] - 1] == 0
    return replace(design, excluded=excluded)


def decode_table(
    table: Array, bounds: Array, initial: Array, matrices: Array, decoder: str
) -> Array:
    """Label rows from their log densities, which may be overwritten."""
    with np.errstate(divide="ignore"):
        log_initial, log_matrices = np.log(initial), np.log(matrices)
    if decoder != "viterbi":
        return chain.greedy(table, bounds, log_initial, log_matrices)
    is_plain = len(initial) == 1 and matrices.shape[:2] == (1, len(table))
    if not is_plain or table.shape[1] < LEAST_UNROLLED_ROWS:
        return chain.viterbi(table, bounds, log_initial, log_matrices)
    return viterbi.decode(table, bounds, log_initial[0], log_matrices[0])
