"""The filter of a hidden Markov model, one row at a time and in bounded memory."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skregime._core.design import lag_exog
from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions.base import add_by_state
from skregime._hmm.emissions.protocols import LagMoments, Marginalises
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
    lag_moments: LagMoments | None = None  # of the next row, if they are at hand


def _place_columns(model: HMM, columns: Columns) -> Array:
    """Return where a design's row lies in a constant followed by ``order + 1`` rows."""
    shape = model.order + 1, len(columns.names)
    places = 1 + np.arange(math.prod(shape)).reshape(shape)
    exog = lag_exog(places[:, columns.exog], model.emissions.memory)[-1]
    values = places[::-1, columns.channels]
    return np.concatenate([[0], values[1:].ravel(), exog, values[0]])


class ChainFilter:
    """A filter that scores a row by itself if it can, and else through a design."""

    def __init__(self, model: HMM, columns: Columns) -> None:
        self.model = model
        self.columns = columns
        self._places = _place_columns(model, columns)
        self._lagged = np.array(list_lagged(model, columns))
        emissions, gaps = model.emissions, model.gaps
        level = OUTLIER_LEVEL * gaps.ignore_outliers
        self._score = emissions.bind_row(level)
        self._score_incomplete = None
        if gaps.marginalize and isinstance(emissions, Marginalises):
            assert gaps.prior is not None
            self._score_incomplete = emissions.bind_incomplete_row(gaps.prior, level)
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
            self._take_by_design(row, state, is_judged=True)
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

    def _count_seen(self, row: Array) -> int | None:
        """Return how many channels a row has, or None if it lacks a regressor."""
        values = row.tolist()
        if any(math.isnan(values[i]) for i in self.columns.exog):
            return None
        return sum(not math.isnan(values[i]) for i in self.columns.channels)

    def _take_by_design(
        self, row: Array, state: int = -1, is_judged: bool = False
    ) -> float:
        """Take in any row, though it be incomplete, an outlier or among the first."""
        rows = np.vstack([self.memory.rows, row])
        n_extreme = self.memory.n_extreme
        if self.model.gaps.ignore_outliers and not is_judged:
            is_outlier, n_extreme = judge_last_row(
                self.model, self._as_series(rows), n_extreme
            )
            if is_outlier:
                rows[-1, self.columns.channels] = np.nan
        belief, log_evidence = self._filter_last(self.memory.belief, rows, state)
        self._remember(belief, rows, bool(self._count_seen(rows[-1])), n_extreme)
        return log_evidence

    def _take_incomplete(self, row: Array) -> float | None:
        """Take in a row by one step of the Kalman filter, or else return None."""
        memory, model = self.memory, self.model
        log_proba, n_seen = memory.belief.log_proba, self._count_seen(row)
        if self._score_incomplete is None or log_proba is None or n_seen is None:
            return None
        if len(memory.rows) < model.order:
            return None
        moments = memory.lag_moments
        if moments is None and not memory.has_lags:
            assert isinstance(model.emissions, Marginalises)
            design = model.design(self._as_series(memory.rows))
            moments = model.emissions.filter_lags(design, len(memory.rows) - 1)
        rows = np.concatenate((memory.rows, row[None]))
        flat = np.concatenate((_CONSTANT, rows[-model.order - 1 :]), axis=None)
        scored = self._score_incomplete(flat.take(self._places), n_seen, moments)
        if scored is None:
            return None
        belief, log_evidence = self._weigh(
            self._advance(log_proba, row), scored[0], None
        )
        n_extreme = 0 if n_seen else memory.n_extreme
        self._remember(belief, rows, n_seen > 0, n_extreme, scored[1])
        return log_evidence + self._log_jacobian(row) if n_seen else 0.0

    def _log_jacobian(self, row: Array) -> float:
        if not self._noise.is_transformed:
            return 0.0
        return float(self._noise.log_jacobian(row[self.columns.channels]))

    def _remember(
        self,
        belief: Belief,
        rows: Array,
        is_seen: bool,
        n_extreme: int,
        lag_moments: LagMoments | None = None,
    ) -> None:
        """Keep what later rows and forecasts need of some rows, the last one new."""
        order = self.model.order
        at_origin, n_later = self.memory.at_origin, self.memory.n_later
        states = self.memory.states
        lags = rows[max(len(rows) - order, 0) :].take(self._lagged, axis=1)
        has_lags = len(lags) == order and not math.isnan(sum(lags.ravel().tolist()))
        is_origin = has_lags or (
            self.model.gaps.marginalize and (at_origin is None or is_seen)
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
            rows = np.concatenate((rows[:order], rows[order + 1 :]))
        self.memory = Memory(
            belief, rows, has_lags, at_origin, n_later, n_extreme, states, lag_moments
        )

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
                return log_evidence + self._log_jacobian(row)
        elif (log_density := self._take_incomplete(row)) is not None:
            return log_density
        self._noise.check_values(self._as_series(row[None]))
        return self._take_by_design(row)
