"""States that the user knows for some of the training rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skregime._core.design import Design, modelled_rows
from skregime._core.input.layout import index_of, is_misaligned
from skregime._core.input.series import Series
from skregime._core.typing import Array, Data
from skregime._hmm.chain.base import Chain
from skregime._hmm.chain.durations import Durations
from skregime._hmm.constraints import Constraints
from skregime._hmm.model import HMM

# A state keeps its number unless another agrees better by this share of a row.
_KEEP = 0.01


def _as_numbers(states: Data, n_rows: int) -> tuple[Array, Array]:
    """Return the entries, and them as floats: -1 if missing, NaN if not numbers."""
    entries = states
    if np.ma.isMaskedArray(states):
        entries = np.ma.filled(states.astype(object), -1)
    entries = np.asarray(entries, dtype=object if isinstance(entries, list) else None)
    entries = entries[:, 0] if entries.shape[1:] == (1,) else entries
    if entries.ndim != 1:
        raise ValueError(
            f"states must hold one state for each of the {n_rows} rows of X, but its "
            f"shape is {entries.shape}."
        )
    if len(entries) != n_rows:
        fault = "has none" if len(entries) < n_rows else "is not in X"
        raise ValueError(
            f"states has {len(entries)} entries for the {n_rows} rows of X, so row "
            f"{min(len(entries), n_rows)} {fault}. Give one for each row, with -1 or "
            "NaN where the state is unknown."
        )
    is_number = np.full(n_rows, entries.dtype.kind in "fiub")
    if entries.dtype == object:
        is_number[:] = [
            isinstance(entry, int | float | np.number | np.bool) for entry in entries
        ]
    numbers = np.full(n_rows, np.nan)
    numbers[is_number] = entries[is_number].real
    return entries, np.where(pd.isna(entries), -1, numbers)


def _is_for_other_rows(labels: pd.Index, index: pd.Index) -> bool:
    is_dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated and labels.dtype == index.dtype:
        return not labels.equals(index)
    return is_misaligned(labels, index)


def add_states(series: Series, states: Data, X: Data, n_states: int) -> Series:
    """Return the series that was read from X, with the states that the user knows."""
    if states is None:
        return series
    entries, numbers = _as_numbers(states, len(series.table))
    labels = index_of(states)
    index = index_of(X)
    if labels is not None and index is not None and _is_for_other_rows(labels, index):
        raise ValueError(
            "states has another index than X, or another order. Align it, as with "
            "states.reindex(X.index), or pass its values."
        )
    if len(wrong := np.flatnonzero(~np.isin(numbers, np.arange(-1, n_states)))):
        raise ValueError(
            f"states holds {entries[wrong[:1]].tolist()[0]!r} in row {wrong[0]}. "
            f"Number the states from 0 to {n_states - 1}, as pandas.factorize does, "
            "with -1 or NaN where unknown, or raise n_states."
        )
    if (numbers < 0).all():
        return series
    return replace(series, states=series.layout.gather(numbers.astype(np.intp)))


def _check_reached(series: Series, rows: Array, proba: Array, cause: str) -> None:
    """Refuse the first of some rows whose filtered probabilities are NaN."""
    if len(wrong := rows[np.isnan(proba[0])]):
        row = series.layout.gather(np.arange(len(series.table)))[wrong[0]]
        note = " A zero in a warm start's transition matrix counts as a mask."
        raise ValueError(
            f"states leaves no path through row {row}: {cause} forbids it, given the "
            "known states up to there. Correct them, mark some as unknown with -1, or "
            f"relax {cause}.{note * (cause == 'transition_mask')}"
        )


def check_possible(
    series: Series,
    chain: Chain,
    cause: str = "transition_mask",
    initial: Array | None = None,
) -> None:
    """Refuse known states that no path has; `cause` is the argument that forbids it."""
    assert series.states is not None
    states = np.arange(len(chain.matrix))[:, None]
    excluded = (series.states >= 0) & (series.states != states)
    rows = np.arange(len(series.table))
    bounds = series.layout.bounds
    if initial is not None or not chain.matrix.all():
        geometric = chain.replace(matrix=chain.average_matrix, durations=Durations())
        _check_reached(series, rows, geometric.follow(excluded, bounds, initial), cause)
    if argument := chain.durations.argument:
        _check_reached(series, rows, chain.follow(excluded, bounds, initial), argument)


def check_opening(series: Series, design: Design, chain: Chain, initial: Array) -> None:
    """Refuse known states that no path from the `initial` probabilities has."""
    assert design.excluded is not None
    cause = chain.durations.argument if initial.all() else "initial"
    if not cause:
        return
    if design.memory:  # the first history begins at the first row
        return check_possible(series, chain, cause, initial)
    rows = np.flatnonzero(modelled_rows(series.layout.bounds, design.n_leading))
    proba = chain.follow(design.excluded, design.bounds, initial, design.n_leading)
    _check_reached(series, rows, proba, cause)


def list_known(design: Design, n_states: int) -> Array:
    """Return the known state of each row of a design, or -1."""
    assert design.excluded is not None
    is_possible = ~design.excluded.reshape(-1, n_states, design.n_rows).all(axis=0)
    return np.where(is_possible.sum(axis=0) == 1, is_possible.argmax(axis=0), -1)


def agree_with_known(labels: Array, known: Array, n_states: int) -> Array:
    """Renumber a start's labels to agree best with the known ones, which then win."""
    both = (labels >= 0) & (known >= 0)
    agreement = np.zeros((n_states, n_states))
    np.add.at(agreement, (labels[both], known[both]), 1)
    numbers = np.append(linear_sum_assignment(agreement, maximize=True)[1], -1)
    return np.where(known >= 0, known, numbers[labels])


def renumber_by_known(model: HMM, design: Design, constraints: Constraints) -> HMM:
    """Return a start whose states are numbered as the known ones, if they may move."""
    if design.excluded is None or constraints.frozen:
        return model
    proba = model.by_state(model.smooth(design.without_known_states()).proba)
    is_known = list_known(design, model.n_states) == np.arange(model.n_states)[:, None]
    agreement = np.nan_to_num(is_known @ proba.T) + _KEEP * np.eye(model.n_states)
    states = linear_sum_assignment(agreement, maximize=True)[1]
    return model.select(states) if constraints.is_symmetric(states) else model
