"""The rows to forecast: what the chain and the user say of them in advance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.design import lag_exog
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.chain import load_durations
from skregime._hmm.chain.durations import Durations
from skregime._hmm.emissions import load_emissions
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.forecast.origin import Origin, start_recursion
from skregime._hmm.model import HMM


@dataclass(frozen=True)
class Horizon:
    """A model's hidden states, and what is given about the rows to come."""

    emissions: Emissions  # with one state for each hidden state
    durations: Durations
    first: Array  # the probabilities of the expanded states in the first row
    transitions: Array  # the matrix that leads into each row, or one for all
    lags: Array  # (order, n_channels), latest row first
    exog: Array  # (n_rows, n_exog)
    known: Array  # (n_gaps, n_channels): gaps to cross first, NaN where unseen
    lag_moments: tuple[Array, Array] | None = None  # by state; they replace `lags`

    @property
    def states(self) -> Array:
        """The state of `emissions` to which each entry of `first` belongs."""
        return np.arange(self.emissions.n_states).repeat(self.durations.n_ages)

    @property
    def is_homogeneous(self) -> bool:
        """Whether each row follows from the states and lags before it by one rule."""
        has_ages = len(self.first) > self.emissions.n_states
        is_constant = len(self.transitions) == 1 and (self.exog == self.exog[0]).all()
        return bool(is_constant and not has_ages)

    def matrix_into(self, row: int) -> Array:
        """Return the transition matrix that leads into a row."""
        return self.transitions[min(row, len(self.transitions) - 1)]

    def advance(self, proba: Array, row: int) -> Array:
        """Move arrays like `first`, stacked, on to a row from the one before."""
        return self.durations.advance(proba, self.matrix_into(row)[None])

    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""
        return vars(self) | {
            "emissions": self.emissions.to_dict(),
            "durations": self.durations.to_dict(),
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Horizon":
        """Undo `to_dict`."""
        state = dict(state)
        emissions = load_emissions(state.pop("emissions"))
        return cls(emissions, load_durations(state.pop("durations")), **state)


def _condition_on_states(
    known: Array, first: Array, matrices: Array, n_ages: Array | int
) -> tuple[Array, Array]:
    """Return the chain given its first states, or -1, by Doob's h-transform.

    `matrices` has one that leads into each row.
    """
    n_states = matrices.shape[1]
    matrices = matrices.copy()
    states = np.arange(n_states).repeat(n_ages)
    youngest = np.searchsorted(states, np.arange(n_states))
    oldest = youngest + n_ages - 1
    # The probability of the known states still to come, by the present state and age.
    ahead = np.ones(len(states))
    for t in reversed(range(len(known))):
        ahead = ahead * ((known[t] < 0) | (states == known[t]))
        ahead /= ahead.max()
        if t > 0:
            odds = matrices[t] * np.where(
                np.eye(n_states), ahead[oldest], ahead[youngest]
            )
            totals = odds.sum(axis=1, keepdims=True)
            np.divide(odds, totals, out=matrices[t], where=totals > 0)
            ahead = np.roll(ahead, -1)
            ahead[oldest] = totals[:, 0]
    # A state whose probability has underflowed is still possible.
    first = np.maximum(first, 1e-300) * np.resize(ahead, len(first))
    return first / first.sum(), matrices


def make_horizon(
    model: HMM, origin: Origin, future: Array, columns: Columns
) -> Horizon:
    """Join an origin to the `future` rows, which hold the given columns."""
    order = model.order
    memory = model.emissions.memory
    durations = model.chain.durations
    rows = np.concatenate([origin.rows, future])
    features = rows[:, columns.transition]
    matrices = model.chain.matrices(features[order:])
    if origin.log_proba is None:
        hidden = model.chain.start(features[None, : order + 1], memory)
        [first] = durations.expand(hidden, model.n_leading)
    else:
        [first] = durations.advance(np.exp(origin.log_proba)[None], matrices[:1])
    if origin.states is not None:
        if not np.isin(durations.hazards, (0, 1)).all():
            raise ValueError(
                "With learned durations a forecast cannot use the known states of "
                "final rows that lack their lags. Pass X, or mark them as unknown."
            )
        matrices = np.broadcast_to(matrices, (len(rows) - order, *matrices.shape[1:]))
        first, matrices = _condition_on_states(
            origin.states, first, matrices, durations.n_ages
        )
    exog = rows[:, columns.exog]
    if np.isnan(exog).any():  # in a gap, where the nearest earlier value stands in
        exog = pd.DataFrame(exog).ffill().bfill().to_numpy()
    values = origin.rows[:, columns.channels]
    return Horizon(
        start_recursion(model.emissions, origin.variances).expand(),
        durations,
        first,
        matrices,
        lags=values[:order][::-1].copy(),
        exog=lag_exog(exog, memory)[order:].copy(),
        known=values[order:].copy(),
        lag_moments=origin.lag_moments,
    )
