"""The forecast origin: all that a forecast needs to know of the series before it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.design import has_nan, partly_seen_rows
from skregime._core.input import Columns, Series
from skregime._core.layout import Layout
from skregime._core.typing import Array
from skregime._hmm.emissions import find_family
from skregime._hmm.family import Emissions
from skregime._hmm.missing import LOOKBACK, carry_forward
from skregime._hmm.model import HMM
from skregime._hmm.recursive import RecursiveEmissions
from skregime._hmm.transitions import advance


@dataclass(frozen=True)
class Origin:
    """The last `order` complete rows in a run, and the gaps that follow them."""

    rows: Array  # in the layout of X
    proba: Array | None  # hidden, after that run; None before any modelled row
    end: dict[str, Any]  # how the index continues
    lag_moments: tuple[Array, Array] | None = None  # by state, if lags were filled in
    variances: Array | None = None  # by state, of the next row, if they are recursive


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
        state = {"order": len(state["lags"]), "lag_moments": None} | state
        family = find_family(state["family"], state.get("volatility", "constant"))
        arrays = state | state.get("emissions", {})  # format 1 did not nest them
        emissions = family(*(arrays[field.name] for field in fields(family)))
        return cls(emissions, *(state[field.name] for field in fields(cls)[1:]))


def _find_marginal_origin(
    series: Series, model: HMM, proba: Array, prior: Array
) -> Origin:
    """Return the origin at the last row that gives evidence, whatever is missing."""
    table = series.table[series.layout.bounds[-2] :]
    columns = series.columns
    order = model.order
    seen = np.flatnonzero(partly_seen_rows(replace(series, table=table)))
    stop = seen[-1] + 1 if len(seen) else 1
    recent = table[max(stop - order - LOOKBACK, 0) : stop]
    rows = np.vstack([np.full((order + 1, table.shape[1]), np.nan), recent])
    rows[0, columns.channels] = prior[0]
    rows[:, columns.channels] = carry_forward(rows[:, columns.channels])
    design = model.design(Series(recent, columns, Layout.single(len(recent))))
    moments = model.emissions.filter_lags(design, len(recent) - 1) if order else None
    rows = np.vstack([rows[len(rows) - order :], table[stop:]])
    return Origin(
        rows, proba[:, stop - len(table) - 1].copy(), series.layout.end, moments
    )


def find_origin(series: Series, model: HMM, proba: Array) -> Origin | None:
    """Return the origin in the last sequence, or None if it has no complete lags.

    `proba` has a column for each of the last modelled rows. It may be filtered or
    smoothed: no evidence follows the origin, so the two agree there.
    """
    if model.gaps.marginalize and model.gaps.prior is not None:
        return _find_marginal_origin(series, model, proba, model.gaps.prior)
    table = series.table[series.layout.bounds[-2] :]
    columns = series.columns
    order = model.order
    lagged = columns.channels + (
        columns.exog if model.emissions.memory and model.n_states > 1 else []
    )
    missing = np.flatnonzero(has_nan(table[:, lagged]))
    edges = np.concatenate([[-1], missing, [len(table)]])
    long_enough = np.flatnonzero(np.diff(edges) > order)
    if not len(long_enough):
        return None
    stop = edges[long_enough[-1] + 1]
    last = proba[:, stop - len(table) - 1].copy() if stop > order else None
    variances = None
    if isinstance(model.emissions, RecursiveEmissions) and stop > order:
        design = model.design(Series(table[:stop], columns, Layout.single(stop)))
        variances = model.emissions.filter_variances(design)[1]
    return Origin(
        table[stop - order :].copy(), last, series.layout.end, None, variances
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
    if origin.proba is None:
        first = model.start(features[None, : order + 1])
    else:
        first = advance(origin.proba[None], matrices[:1])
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
    )
