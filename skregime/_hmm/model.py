"""The model behind every regime estimator: a chain and its emissions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skregime._core import scratch
from skregime._core.design import Design, count_leading, modelled_rows
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.chain.base import Chain
from skregime._hmm.chain.durations import Filtered, Posterior, Trellis
from skregime._hmm.emissions.base import Emissions, add_by_state
from skregime._hmm.missing import SKIP_GAPS, Gaps


@dataclass(frozen=True)
class HMM:
    """A hidden Markov model.

    The hidden state is what a row's density depends on: the present state, and as many
    earlier ones as the emissions remember.
    """

    chain: Chain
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
        return HMM(self.chain.select(states), self.emissions.select(states), self.gaps)

    def split(self, state: int, exchange: float | None = None) -> "HMM":
        """Return the model with a twin of `state` added last, as in `Chain.split`."""
        emissions = self.emissions.select(np.append(np.arange(self.n_states), state))
        return HMM(self.chain.split(state, exchange), emissions, self.gaps)

    def rescale(self, scaling: Scaling, columns: Columns) -> "HMM":
        """Return the model of ``centre + scale * x``, given that of ``x``."""
        return HMM(
            self.chain.rescale(scaling, columns),
            self.emissions.rescale(scaling, columns),
            self.gaps.rescale(scaling, columns),
        )

    def design(self, series: Series) -> Design:
        """Lay out a series for this model."""
        if self.emissions.noise.is_transformed:
            design = self.emissions.make_transformed_design(series, self.gaps)
        else:
            design = self.emissions.make_design(series, self.gaps)
        return exclude_states(design, series, self.chain)

    def by_state(self, hidden: Array) -> Array:
        """Add up values of hidden states, on the first axis, by state."""
        return add_by_state(hidden, self.n_states)

    def log_density(self, design: Design, out: Array | None = None) -> Array:
        """Return the log density of each row in each hidden state that it may be in."""
        table = scratch.empty(self.n_hidden, design.n_rows) if out is None else out
        self.emissions.log_density(design, table)
        if design.log_jacobian is not None:
            table += design.log_jacobian
        if design.excluded is not None:
            np.putmask(table, design.excluded, -np.inf)
        return table

    def unroll(self, design: Design, out: Array | None = None) -> Trellis:
        """Lay the model along a design. The passes work in `out`, if it is given."""
        table = scratch.empty(self.n_hidden, design.n_rows) if out is None else out
        return self.chain.unroll(partial(self.log_density, design, table), design)

    def log_likelihood(self, design: Design) -> float:
        """Return the log density of all the rows."""
        return self.chain.durations.log_likelihood(self.unroll(design))

    def filter(self, design: Design) -> Filtered:
        """Return what each row and the earlier ones say of its hidden state."""
        return self.chain.durations.filter(self.unroll(design))

    def smooth(self, design: Design, out: Array | None = None) -> Posterior:
        """Return what all the rows say of the hidden states."""
        return self.chain.durations.smooth(self.unroll(design, out))

    def decode(self, design: Design) -> Array:
        """Return the most probable path of states."""
        return self.chain.durations.decode(self.unroll(design))


def exclude_states(design: Design, series: Series, chain: Chain) -> Design:
    """Mark in a design the hidden states that contradict the series' known states."""
    if series.states is None:
        return design
    bounds = series.layout.bounds
    n_states = len(chain.matrix)
    hidden = np.arange(n_states ** (design.memory + 1))[:, None]
    rows = np.flatnonzero(modelled_rows(bounds, design.n_leading))
    firsts = np.repeat(bounds[:-1], np.diff(design.bounds))
    excluded = np.zeros((len(hidden), len(rows)), dtype=bool)
    for lag in range(design.memory + 1):
        known = np.where(rows - lag >= firsts, series.states[(rows - lag).clip(0)], -1)
        excluded |= (known >= 0) & (hidden // n_states**lag % n_states != known)
    if design.n_leading and not design.memory:
        # The states of the rows that are only lags rule out what cannot follow them.
        known = np.delete(series.states, np.delete(rows, design.bounds[:-1]))
        opening = np.append(0, (count_leading(bounds, design.n_leading) + 1).cumsum())
        proba = chain.follow((known >= 0) & (hidden != known), opening)
        excluded[:, design.bounds[:-1]] |= proba[:, opening[1:] - 1] == 0
    return replace(design, excluded=excluded)
