"""Probabilities of states, from the evidence by which a segmenter labels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from skregime._changepoint.labeller import Labeller
from skregime._changepoint.runs import run_edges
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Durations, Trellis
from skregime._hmm.chain.minimum_duration import MinimumDuration
from skregime.segmentation._decoder import RunDecoder

# The forward-backward algorithm takes time in proportion to the minimum segment length.
# So rows are joined into blocks, until that length is at most this many blocks.
_MAX_BLOCKS = 128

# The odds of a change would underflow at a much higher penalty than this, in nats.
_MAX_PENALTY = 500.0


def _make_trellis(labeller: Labeller, table: Array, bounds: Array) -> Trellis:
    """Return the chain whose odds against a change are those of the penalty."""
    cost = max(labeller.switch_cost, 1e-9)
    penalty = np.clip(cost, labeller.min_nats, _MAX_PENALTY)
    table = (table - table.max(axis=0)) * penalty / cost
    matrix = np.where(np.eye(len(table)), 1, np.exp(-penalty))
    matrix /= matrix.sum(axis=1, keepdims=True)
    first = np.full((1, len(table)), 1 / len(table))
    return Trellis(np.ascontiguousarray(table).copy, bounds, first, matrix[None])


class Posterior(NamedTuple):
    """The posterior distribution of the states, on blocks of a series' usable rows."""

    durations: Durations
    trellis: Trellis
    blocks: Array  # of each row

    @classmethod
    def read(cls, decoder: RunDecoder, series: Series) -> "Posterior":
        """Return the posterior, given all the rows of a series."""
        labeller = decoder.labeller
        evidence = labeller.read(decoder.channels.apply(series))
        if not evidence.is_usable.any():
            table, bounds = np.zeros((labeller.n_states, 1)), np.array([0, 1])
            trellis = _make_trellis(labeller, table, bounds)
            return cls(Durations(), trellis, np.zeros(len(series.table), np.intp))
        table, bounds = labeller.weigh(evidence.data)
        size = -(-labeller.min_size // _MAX_BLOCKS)
        edges = run_edges(positions_in_sequence(bounds) // size, bounds)
        table = np.add.reduceat(table, edges[:-1], axis=1)
        trellis = _make_trellis(labeller, table, edges.searchsorted(bounds))
        minimum = np.full(len(table), -(-labeller.min_size // size))
        durations = MinimumDuration(minimum, np.append(0, minimum.cumsum()))
        blocks = edges.searchsorted(evidence.locate_rows(), side="right") - 1
        return cls(durations, trellis, blocks)

    def smooth(self) -> Array:
        """Return the probability of each state in each row."""
        proba = self.durations.smooth(self.trellis).proba.T.clip(0)
        return (proba / proba.sum(axis=1, keepdims=True))[self.blocks]

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        """Draw paths of states."""
        uniform = rng.random((n_paths, self.trellis.bounds[-1]))
        return self.durations.sample(self.trellis, uniform)[:, self.blocks]


def _keep_spikes(decoder: RunDecoder, series: Series) -> Series:
    """Preprocess a series but keep its outliers, as finding them needs later rows."""
    return replace(decoder.channels, spike_heights=None).apply(series)


def _make_filter_trellis(decoder: RunDecoder, table: Array, bounds: Array) -> Trellis:
    """Return the chain for a table from `weigh_past`."""
    labeller = decoder.labeller
    table = np.where(np.isnan(table), 0.0, table)
    if decoder.channels.spike_heights is not None:
        # The spikes were kept, so limit the evidence that a single row can give.
        table = np.maximum(table, table.max(axis=0) - labeller.switch_cost / 3)
    return _make_trellis(labeller, table, bounds)


def filter_states(decoder: RunDecoder, series: Series) -> Array:
    """Return the probability of each state in each row, given no later row."""
    table = decoder.labeller.weigh_past(_keep_spikes(decoder, series))
    trellis = _make_filter_trellis(decoder, table, series.layout.bounds)
    return Durations().filter(trellis).proba.T.copy()


def score_rows(decoder: RunDecoder, series: Series) -> Array:
    """Return the log density of each row, given the earlier ones."""
    table, log_density = decoder.labeller.score_past(_keep_spikes(decoder, series))
    trellis = _make_filter_trellis(decoder, table, series.layout.bounds)
    with np.errstate(divide="ignore"):
        log_predicted = np.log(Durations().predict(trellis).T)
    scores = logsumexp(np.nan_to_num(log_density) + log_predicted, axis=0)
    scores -= np.log(decoder.channels.scale).sum()
    return np.where(np.isnan(log_density[0]), np.nan, scores)
