"""States that the user knows for some of the training rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skregime._core.design import Design, count_leading, modelled_rows
from skregime._core.input import Series
from skregime._core.layout import index_of, is_misaligned
from skregime._core.typing import Array, Data
from skregime._hmm.constraints import Constraints
from skregime._hmm.transitions import Transitions, find_edges
from skregime._kernels import durations


def _as_numbers(states: Data, n_rows: int) -> tuple[Array, Array]:
    """Return the entries, and them as floats: -1 if missing, NaN if not numbers."""
    entries = (
        np.ma.filled(states.astype(object), -1)
        if np.ma.isMaskedArray(states)
        else states
    )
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
            isinstance(own, int | float | np.number | np.bool) for own in entries
        ]
    numbers = np.full(n_rows, np.nan)
    numbers[is_number] = entries[is_number].real
    return entries, np.where(pd.isna(entries), -1, numbers)


def add_states(series: Series, states: Data, X: Data, n_states: int) -> Series:
    """Return the series that was read from X, with the states that the user knows."""
    if states is None:
        return series
    entries, numbers = _as_numbers(states, len(series.table))
    own, index = index_of(states), index_of(X)
    if own is not None and index is not None and is_misaligned(own, index):
        raise ValueError(
            "states has the index of X in another order. Align it, as with "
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


def _find_impossible(
    series: Series, chain: Transitions, n_leading: int
) -> tuple[int, int] | None:
    """Return the first row that no path reaches in its known state, and that state."""
    assert series.states is not None
    assert chain.min_duration is not None
    bounds = series.layout.bounds
    rows = np.flatnonzero(modelled_rows(bounds, n_leading))
    kept = bounds - np.append(0, count_leading(bounds, n_leading).cumsum())
    known, states = series.states[rows], np.arange(len(chain.matrix))[:, None]
    table = np.where((known < 0) | (known == states), 0.0, -np.inf)
    with np.errstate(divide="ignore"):
        log_first = np.log(chain.by_age(chain.initial[None], n_leading))
    moving = chain.matrix[None], find_edges(chain.min_duration)
    log_evidence = durations.filter_rows(table, kept, log_first, *moving)[0]
    if np.isfinite(log_evidence).all():
        return None
    place = np.isfinite(log_evidence).argmin()
    return int(series.layout.gather(np.arange(bounds[-1]))[rows[place]]), known[place]


def check_possible(series: Series, constraints: Constraints, n_leading: int) -> None:
    """Refuse known states that no path has; `initial` follows `n_leading` rows."""
    allowed, n_states = constraints.allowed, constraints.n_states
    matrix = allowed / allowed.sum(axis=1, keepdims=True)
    chain = Transitions(
        matrix, np.full(n_states, 1 / n_states), None, np.ones(n_states, np.intp)
    )
    # Each rule joins the earlier ones, so the first to fail is the cause.
    rules = []
    if not allowed.all():
        rules.append(("transition_mask", chain, 0))
    if constraints.min_duration is not None:
        chain = replace(chain, min_duration=constraints.min_duration)
        rules += [("min_duration", chain, skip) for skip in sorted({0, n_leading})]
    if not constraints.initial.all():
        rules.append(
            ("initial", replace(chain, initial=constraints.initial), n_leading)
        )
    for name, own, skip in rules:
        if (found := _find_impossible(series, own, skip)) is not None:
            raise ValueError(
                f"states puts row {found[0]} in state {found[1]}, which {name} "
                "forbids, given the known states before it. Correct them, mark some as "
                f"unknown with -1, or relax {name}."
            )


def list_known(design: Design, n_states: int) -> Array:
    """Return the known state of each row of a design, or -1."""
    assert design.excluded is not None
    is_possible = ~design.excluded.reshape(-1, n_states, design.n_rows).all(axis=0)
    return np.where(is_possible.sum(axis=0) == 1, is_possible.argmax(axis=0), -1)


def agree_with_known(labels: Array, known: Array, n_states: int) -> Array:
    """Renumber a start's labels to agree best with the known ones, which then win."""
    agreement, both = np.zeros((n_states, n_states)), (labels >= 0) & (known >= 0)
    np.add.at(agreement, (labels[both], known[both]), 1)
    numbers = np.append(linear_sum_assignment(agreement, maximize=True)[1], -1)
    return np.where(known >= 0, known, numbers[labels])
