"""The filter of a hidden Markov model, one row at a time and in bounded memory."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skregime._core.design import lag_exog, partly_seen_rows
from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions.base import add_by_state
from skregime._hmm.forecast.origin import (
    Origin,
    find_next_variances,
    list_lagged,
    make_origin,
    start_recursion,
)
from skregime._hmm.missing import LOOKBACK
from skregime._hmm.model import HMM
from skregime._hmm.outliers import OUTLIER_LEVEL, judge_last_row
from skregime._kernels.chain.durations import weigh

_CONSTANT = np.ones(1)


class Belief(NamedTuple):
    """What the rows up to some point say of the hidden variables."""

    log_proba: Array | None  # as in an `Origin`
    variances: Array | None
    state_proba: Array


class Memory(NamedTuple):
    """All that the filter keeps. An update replaces it, and changes nothing in it."""

    belief: Belief
    rows: Array  # from the last complete lags on, with outliers as NaN
    has_lags: bool  # whether those lags are the latest rows
    at_origin: Belief | None  # from which a forecast starts, if one can
    n_later: int = 0  # the rows after that origin
    n_extreme: int = 0  # the length of a final run of extreme rows
    states: Array | None = None  # as in that origin


def _place_columns(model: HMM, columns: Columns) -> Array:
    """Return where a design's row lies in a constant followed by ``order + 1`` rows."""
    shape = model.order + 1, len(columns.names)
    places = 1 + np.arange(math.prod(shape)).reshape(shape)
    exog = lag_exog(places[:, columns.exog], model.emissions.memory)[-1]
    values = places[::-1, columns.channels]
    return np.concatenate([[0], values[1:].ravel(), exog, values[0]])


class ChainFilter:
    """A filter that takes a complete row by `bind_row`, and any other by a design."""

    def __init__(self, model: HMM, columns: Columns) -> None:
        self.model = model
        self.columns = columns
        self._places = _place_columns(model, columns)
        self._score = model.emissions.bind_row(
            OUTLIER_LEVEL * model.gaps.ignore_outliers
        )
        self._noise = model.emissions.noise
        self._n_states = model.n_states
        self._n_hidden = model.n_hidden
        n_ages = np.resize(model.chain.durations.n_ages, model.n_hidden)
        self._edges = np.append(0, n_ages.cumsum())
        belief = Belief(None, None, model.chain.initial)
        rows = np.empty((0, len(columns.names)))
        has_lags = not model.order
        self.memory = Memory(belief, rows, has_lags, belief if has_lags else None)

    def resume(self, origin: Origin) -> None:
        """Go on from the end of the series that an origin belongs to."""
        order = self.model.order
        later = origin.rows
        if origin.log_proba is not None:
            hidden = np.add.reduceat(np.exp(origin.log_proba), self._edges[:-1])
            log_proba = np.array(origin.log_proba)
            belief = Belief(log_proba, origin.variances, self.model.by_state(hidden))
            later = origin.rows[order:]
            rows = origin.rows[:order] if origin.recent is None else origin.recent
            self.memory = Memory(belief, rows, origin.recent is None, belief)
        states = np.full(len(later), -1)
        if origin.states is not None:
            first = order if origin.log_proba is None else 0
            states[first : first + len(origin.states)] = origin.states
        for row, state in zip(later, states.tolist(), strict=True):
            self._take_any(row, state, is_judged=True)
        known = origin.states
        if known is not None:  # less those of any rows that have been forgotten
            known = states[len(states) - self.memory.n_later :]
        self.memory = self.memory._replace(n_extreme=origin.n_extreme, states=known)

    def find_origin(self, end: dict[str, Any]) -> Origin | None:
        """Return the origin of a forecast, if there have been complete lags."""
        memory = self.memory
        if memory.at_origin is None:
            return None
        return make_origin(
            memory.rows,
            len(memory.rows) - memory.n_later,
            self.model,
            self.columns,
            log_proba=memory.at_origin.log_proba,
            variances=memory.at_origin.variances,
            end=end,
            n_extreme=memory.n_extreme,
            states=memory.states,
        )

    def _advance(self, log_proba: Array, row: Array) -> Array:
        """Move the chain on into a row."""
        chain = self.model.chain
        matrix = chain.matrix
        if self.columns.transition:
            matrix = chain.matrices(row[None, self.columns.transition])[0]
        return chain.durations.log_advance(log_proba, matrix)

    def _weigh(
        self, log_proba: Array, log_density: Array, variances: Array | None
    ) -> tuple[Belief, float]:
        proba = np.empty(self._n_hidden)
        log_evidence = weigh(log_proba, log_density, self._edges, proba)
        by_state = add_by_state(proba, self._n_states)
        return Belief(log_proba, variances, by_state), log_evidence

    def _as_series(self, rows: Array) -> Series:
        return Series(rows, self.columns, Layout.single(len(rows)))

    def _filter_last(
        self, belief: Belief, rows: Array, state: int = -1
    ) -> tuple[Belief, float]:
        """Filter the last of some rows, given the belief before it and any state."""
        model = self.model
        if len(rows) <= model.n_leading:
            return belief, 0.0
        if not model.gaps.marginalize:
            rows = rows[-model.order - 1 :]
        design = model.design(self._as_series(rows))
        emissions = start_recursion(model.emissions, belief.variances)
        variances = find_next_variances(emissions, design)
        table = replace(model, emissions=emissions).log_density(design)
        if belief.log_proba is None:
            hidden = model.chain.start(design.opening, design.memory)
            first = model.chain.durations.expand(hidden, model.n_leading)
            with np.errstate(divide="ignore"):
                log_proba = np.log(first[0])
        else:
            log_proba = self._advance(belief.log_proba, rows[-1])
        if state >= 0:
            table[np.arange(len(table)) % model.n_states != state] = -np.inf
        belief, log_evidence = self._weigh(log_proba, table[:, -1].copy(), variances)
        return belief, log_evidence if design.observed[-1] else 0.0

    def _take_any(self, row: Array, state: int = -1, is_judged: bool = False) -> float:
        """Take in a row that may be incomplete, an outlier, or among the first."""
        model = self.model
        order = model.order
        belief, rows, _, at_origin, n_later, n_extreme, states = self.memory
        rows = np.vstack([rows, row])
        if model.gaps.ignore_outliers and not is_judged:
            is_outlier, n_extreme = judge_last_row(
                model, self._as_series(rows), n_extreme
            )
            if is_outlier:
                rows[-1, self.columns.channels] = np.nan
        belief, log_evidence = self._filter_last(belief, rows, state)

        lags = rows[max(len(rows) - order, 0) :, list_lagged(model, self.columns)]
        has_lags = len(lags) == order and not np.isnan(lags).any()
        is_origin = has_lags or (
            model.gaps.marginalize
            and (at_origin is None or partly_seen_rows(self._as_series(rows[-1:]))[0])
        )
        n_later += 1
        if is_origin:
            at_origin = belief
            n_later = 0
            states = None
        if has_lags:
            rows = rows[len(rows) - order :]
        elif len(rows) > order + LOOKBACK:  # forget the oldest row after the lags
            if at_origin is not None and n_later > LOOKBACK:
                oldest = -1 if states is None else states[0]
                at_origin = self._filter_last(at_origin, rows[: order + 1], oldest)[0]
                states = None if states is None or len(states) == 1 else states[1:]
                n_later -= 1
            rows = np.delete(rows, order, axis=0)
        self.memory = Memory(
            belief, rows, has_lags, at_origin, n_later, n_extreme, states
        )
        return log_evidence

    def update(self, row: Array, is_complete: bool) -> float:
        """Take in a row of floats; return its log density, which is zero in a gap."""
        (log_proba, variances, _), lags, has_lags = self.memory[:3]
        if is_complete and has_lags and log_proba is not None:
            flat = np.concatenate((_CONSTANT, lags, row), axis=None)
            if (scored := self._score(flat.take(self._places), variances)) is not None:
                belief, log_evidence = self._weigh(
                    self._advance(log_proba, row), *scored
                )
                lags = flat[1 + len(row) :].reshape(lags.shape)
                self.memory = Memory(belief, lags, True, belief)
                if self._noise.is_transformed:
                    values = row[self.columns.channels]
                    log_evidence += float(self._noise.log_jacobian(values))
                return float(log_evidence)
        self._noise.check_values(self._as_series(row[None]))
        return self._take_any(row)
