"""The end of a series: all that a forecast needs to know of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skregime._core.design import has_nan
from skregime._core.input import Series
from skregime._core.typing import Array
from skregime.switching._model import Model


@dataclass(frozen=True)
class Tail:
    """The last `order` complete rows in a run, and the gaps that follow them."""

    rows: Array  # in the layout of X
    proba: Array | None  # hidden, after that run; None before any modelled row
    end: dict[str, Any]  # how the index continues


def find_tail(series: Series, model: Model, proba: Array) -> Tail | None:
    """Return the tail of the last sequence, or None if it has no complete lags.

    `proba` has one column per modelled row. It may be filtered or smoothed: no
    evidence follows the tail's run, so the two agree there.
    """
    bounds = series.layout.bounds
    table = series.table[bounds[-2] :]
    columns, order = series.columns, model.order
    lagged = columns.channels + (
        columns.exog if model.n_hidden > model.n_states else []
    )
    missing = np.flatnonzero(has_nan(table[:, lagged]))
    edges = np.concatenate([[-1], missing, [len(table)]])
    long_enough = np.flatnonzero(np.diff(edges) > order)
    if not len(long_enough):
        return None
    stop = edges[long_enough[-1] + 1]
    last = proba[:, stop - len(table) - 1].copy() if stop > order else None
    return Tail(table[stop - order :].copy(), last, series.layout.end)
