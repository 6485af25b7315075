"""The passes over learned durations, in logarithms, which cannot underflow."""

import numpy as np

from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Filtered, Posterior, Trellis
from skregime._kernels.chain import log_hazards as kernels


def describe_in_logs(jumps: Array, hazards: Array, edges: Array) -> tuple:
    """Return the chain as the kernels take it."""
    with np.errstate(divide="ignore"):
        return np.log(jumps), np.log(hazards), np.log1p(-hazards), edges


class LogAges:
    """A forward pass that keeps the log probability of every age in every row."""

    def __init__(
        self, trellis: Trellis, first: Array, hazards: Array, edges: Array
    ) -> None:
        self._table = trellis.log_density()
        self._bounds = trellis.bounds
        self._chain = describe_in_logs(trellis.matrices[0], hazards, edges)
        self._first = trellis.first
        shape = self._table.shape[1], len(first)
        cure = "Lower min_duration, or set outliers='ignore' if the series has spikes."
        check_cells("the table of elapsed durations", shape[0] * shape[1], cure)
        self._ages = np.empty(shape)
        with np.errstate(divide="ignore"):
            start = self._bounds, np.log(first)
        self._log_evidence = kernels.run_forward(
            self._table, *start, self._chain, self._ages
        )

    def _by_state(self, log_proba: Array) -> Array:
        return np.add.reduceat(np.exp(log_proba), self._chain[-1][:-1], axis=1)

    def filter(self) -> Filtered:
        self._table[:] = self._by_state(self._ages).T
        return Filtered(self._table, self._log_evidence, self._ages[-1].copy())

    def predict(self) -> Array:
        moved = np.zeros(self._ages.shape)
        for before, out in zip(self._ages, moved[1:], strict=False):
            kernels.log_advance(before, self._chain, out)
        proba = self._by_state(moved)
        proba[self._bounds[:-1]] = self._first
        return proba

    def smooth(self) -> Posterior:
        table = self._table
        moves = np.zeros((1, len(table), len(table)))
        counts = np.zeros((2, self._ages.shape[1]))
        table -= self._log_evidence
        kernels.run_backward(
            table, self._bounds, self._chain, self._ages, moves[0], counts
        )
        table[:] = self._by_state(self._ages).T
        first = table[:, self._bounds[:-1]].sum(axis=1)
        return Posterior(table, self._log_evidence.sum(), moves, first, counts.copy)

    def sample(self, uniform: Array) -> Array:
        paths = np.empty(uniform.shape, np.intp)
        kernels.sample(self._bounds, self._chain, self._ages, uniform, paths)
        return paths
