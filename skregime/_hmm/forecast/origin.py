"""The forecast origin: all that a forecast needs to know of the series before it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skregime._core.design import Design, has_nan, partly_seen_rows
from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.protocols import Marginalises, Recursive
from skregime._hmm.missing import LOOKBACK, carry_forward
from skregime._hmm.model import HMM
from skregime._hmm.outliers import count_final_run, mask_rows


@dataclass(frozen=True)
class Origin:
    """The last `order` complete rows in a run, and the gaps that follow them."""

    rows: Array  # in the layout of X
    log_proba: Array | None  # of the expanded states after that run, if it has any
    end: dict[str, Any]  # how the index continues
    lag_moments: tuple[Array, Array] | None = None  # by state, if lags were filled in
    variances: Array | None = None  # by state, of the next row, if they are recursive
    states: Array | None = None  # of the first rows after that run, if any is known
    n_ages: Array | int = 1  # of the durations that `log_proba` is laid out for
    # A stream also needs these.
    recent: Array | None = None  # the rows from which lags were filled in
    n_extreme: int = 0  # the length of a final run of extreme rows

    def suits(self, model: HMM) -> bool:
        """Tell whether a model has the same expanded states as the origin."""
        return np.array_equal(self.n_ages, model.chain.durations.n_ages)


def start_recursion(emissions: Emissions, variances: Array | None) -> Emissions:
    """Return the emissions that go on from recursive variances, if they have any."""
    if isinstance(emissions, Recursive) and variances is not None:
        return emissions.starting_at(variances)
    return emissions


def find_next_variances(emissions: Emissions, design: Design) -> Array | None:
    """Return each state's variance after a design, if it depends on the rows."""
    if isinstance(emissions, Recursive):
        return emissions.filter_variances(design)[1]
    return None


def list_lagged(model: HMM, columns: Columns) -> list[int]:
    """Return the columns whose earlier values a row depends on."""
    return columns.channels + (columns.exog if model.emissions.memory else [])


def _find_last_lags(table: Array, model: HMM, columns: Columns) -> int | None:
    """Return the end of the last `order` complete rows in a run, if there are any."""
    lagged = list_lagged(model, columns)
    order = model.order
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
    order = model.order
    filtered["n_ages"] = model.chain.durations.n_ages
    complete = _find_last_lags(table[:stop], model, columns)
    if complete == stop:
        return Origin(table[stop - order :].copy(), **filtered)
    assert model.gaps.prior is not None
    assert isinstance(model.emissions, Marginalises)
    recent = table[(complete or order) - order : stop]
    recent = np.vstack([recent[:order], recent[order:][-LOOKBACK:]])
    rows = np.vstack([np.full((order + 1, table.shape[1]), np.nan), recent])
    rows[0, columns.channels] = model.gaps.prior[0]
    rows[:, columns.channels] = carry_forward(rows[:, columns.channels])
    design = model.design(Series(recent, columns, Layout.single(len(recent))))
    moments = model.emissions.filter_lags(design, len(recent) - 1)
    rows = np.vstack([rows[len(rows) - order :], table[stop:]])
    return Origin(rows, lag_moments=moments, recent=recent, **filtered)


def find_origin(
    series: Series, model: HMM, outliers: Array | None = None
) -> Origin | None:
    """Return the origin in the last sequence, or None if it has no complete lags.

    If the model fills in lags, it is the last row in the likelihood.
    """
    last = mask_rows(series, outliers).last_sequence()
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
        variances = find_next_variances(model.emissions, design)
    return make_origin(
        last.table,
        stop,
        model,
        last.columns,
        log_proba=log_proba,
        variances=variances,
        states=states,
        end=series.layout.end,
        n_extreme=count_final_run(model, series, outliers),
    )
