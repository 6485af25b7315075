"""The forecast origin: all that a forecast needs to know of the series before it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.design import has_nan, partly_seen_rows
from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions import find_family
from skregime._hmm.family import Emissions
from skregime._hmm.missing import LOOKBACK, carry_forward
from skregime._hmm.model import HMM
from skregime._hmm.outliers import count_final_run, mask_rows
from skregime._hmm.recursive import RecursiveEmissions
from skregime._hmm.transitions import advance, condition_on_states


@dataclass(frozen=True)
class Origin:
    """The last `order` complete rows in a run, and the gaps that follow them."""

    rows: Array  # in the layout of X
    log_proba: Array | None  # hidden, after that run; None before any modelled row
    end: dict[str, Any]  # how the index continues
    lag_moments: tuple[Array, Array] | None = None  # by state, if lags were filled in
    variances: Array | None = None  # by state, of the next row, if they are recursive
    states: Array | None = None  # of the first rows after that run, if any is known
    min_duration: Array | None = None  # that `log_proba` is laid out for
    # A stream also needs these.
    recent: Array | None = None  # the rows from which lags were filled in
    n_far: int = 0  # the length of a final run of outliers

    def suits(self, model: HMM) -> bool:
        """Tell whether a model has the same minimum durations as the origin."""
        stays: list = [self.min_duration, model.transitions.min_duration]
        return np.array_equal(*stays)


@dataclass(frozen=True)
class Horizon:
    """A model's hidden states, and what is given about the rows to come."""

    emissions: Emissions  # with one state for each hidden state
    first: Array  # (n_hidden,) probabilities of the first row
    transitions: Array  # the matrix that leads into each row, or one for all
    lags: Array  # (order, n_channels), latest row first
    exog: Array  # (n_rows, n_exog)
    known: Array  # (n_gaps, n_channels): gaps to cross first, NaN where unseen
    lag_moments: tuple[Array, Array] | None = None  # by state; they replace `lags`
    min_duration: Array | None = None  # if there is one, `first` is over the ages

    @property
    def owners(self) -> Array:
        """The state of `emissions` to which each entry of `first` belongs."""
        states = np.arange(self.emissions.n_states)
        return states if self.min_duration is None else states.repeat(self.min_duration)

    def matrix_into(self, row: int) -> Array:
        """Return the transition matrix that leads into a row."""
        return self.transitions[min(row, len(self.transitions) - 1)]

    def advance(self, hidden: Array, row: int) -> Array:
        """Move arrays like `first`, stacked, on to a row from the one before."""
        return advance(hidden, self.matrix_into(row)[None], self.min_duration)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""
        state = dict(vars(self))
        emissions = state.pop("emissions")
        kind = {"family": emissions.name, "volatility": emissions.volatility}
        # A family's fields may share a name with ours.
        return {**state, **kind, "emissions": emissions.arrays}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Horizon":
        """Undo `to_dict`."""
        family = find_family(state["family"], state["volatility"])
        emissions = family(order=len(state["lags"]), **state["emissions"])
        return cls(emissions, *(state[field.name] for field in fields(cls)[1:]))


def list_lagged(model: HMM, columns: Columns) -> list[int]:
    """Return the columns whose earlier values a row depends on."""
    return columns.channels + (columns.exog if model.emissions.memory else [])


def _find_last_lags(table: Array, model: HMM, columns: Columns) -> int | None:
    """Return the end of the last `order` complete rows in a run, if there are any."""
    lagged, order = list_lagged(model, columns), model.order
    if len(table) >= order and not np.isnan(table[len(table) - order :, lagged]).any():
        return len(table)
    edges = np.concatenate(
        [[-1], np.flatnonzero(has_nan(table[:, lagged])), [len(table)]]
    )
    long_enough = np.flatnonzero(np.diff(edges) > order)
    return int(edges[long_enough[-1] + 1]) if len(long_enough) else None


def make_origin(
    table: Array, stop: int, model: HMM, columns: Columns, **filtered: Any
) -> Origin:
    """Return the origin after `stop` rows of a sequence, with the fields given."""
    order, prior = model.order, model.gaps.prior
    filtered["min_duration"] = model.transitions.min_duration
    complete = _find_last_lags(table[:stop], model, columns)
    if complete == stop:
        return Origin(table[stop - order :].copy(), **filtered)
    assert prior is not None
    recent = table[(complete or order) - order : stop]
    recent = np.vstack([recent[:order], recent[order:][-LOOKBACK:]])
    rows = np.vstack([np.full((order + 1, table.shape[1]), np.nan), recent])
    rows[0, columns.channels] = prior[0]
    rows[:, columns.channels] = carry_forward(rows[:, columns.channels])
    design = model.design(Series(recent, columns, Layout.single(len(recent))))
    moments = model.emissions.filter_lags(design, len(recent) - 1)
    rows = np.vstack([rows[len(rows) - order :], table[stop:]])
    return Origin(rows, lag_moments=moments, recent=recent, **filtered)


def find_origin(series: Series, model: HMM, wild: Array | None = None) -> Origin | None:
    """Return the origin in the last sequence, or None if it has no complete lags.

    If the model fills in lags, it is the last row that gives evidence.
    """
    last = mask_rows(series, wild).last_sequence()
    stop = _find_last_lags(last.table, model, last.columns)
    if model.gaps.marginalize and stop != len(last.table):
        seen = np.flatnonzero(partly_seen_rows(last))
        stop = max(stop or 1, seen.max(initial=0) + 1)
    if stop is None:
        return None
    log_proba = variances = states = None
    if last.states is not None and (last.states[stop:] >= 0).any():
        states = last.states[stop:]
    if stop > model.n_leading:
        design = model.design(last.last_sequence(stop))
        log_proba = model.filter(design).last
        if isinstance(model.emissions, RecursiveEmissions):
            variances = model.emissions.filter_variances(design)[1]
    return make_origin(
        last.table,
        stop,
        model,
        last.columns,
        log_proba=log_proba,
        variances=variances,
        states=states,
        end=series.layout.end,
        n_far=count_final_run(model, series, wild),
    )


def make_horizon(
    model: HMM, origin: Origin, future: Array, columns: Columns
) -> Horizon:
    """Join an origin to the `future` rows, which hold the given columns."""
    rows, order = np.concatenate([origin.rows, future]), model.order
    exog, features = rows[:, columns.exog], rows[:, columns.transition]
    if np.isnan(exog).any():  # in a gap, where the nearest earlier value stands in
        exog = pd.DataFrame(exog).ffill().bfill().to_numpy()
    matrices = model.transitions.at(features[order:])
    min_duration = model.transitions.min_duration
    if origin.log_proba is None:
        first = model.start(features[None, : order + 1])
        first = model.transitions.by_age(first, model.n_leading)
    else:
        first = advance(np.exp(origin.log_proba)[None], matrices[:1], min_duration)
    if origin.states is not None:
        matrices = np.broadcast_to(matrices, (len(rows) - order, *matrices.shape[1:]))
        first = first.copy()
        first[0], matrices = condition_on_states(
            origin.states, first[0], matrices, min_duration
        )
    values, emissions = origin.rows[:, columns.channels], model.emissions
    if origin.variances is not None:
        assert isinstance(emissions, RecursiveEmissions)
        emissions = emissions.starting_at(origin.variances)
    lags, exog = values[:order][::-1].copy(), emissions.lag_exog(exog)[order:].copy()
    known = values[order:].copy()
    return Horizon(
        emissions.by_history(),
        first[0],
        matrices,
        lags,
        exog,
        known,
        origin.lag_moments,
        min_duration,
    )
