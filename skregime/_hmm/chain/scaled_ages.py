"""The fast passes over learned durations, which drop the improbable ages of a stay."""

from functools import partial

import numpy as np

from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.chain.durations import Filtered, Posterior, Trellis
from skregime._kernels.chain import hazards as kernels

# A dropped age could have become probable again if, during the shortest stay, the log
# evidence falls this far short of the highest log densities.
_MAX_SHORTFALL = 150.0


class ScaledAges:
    """A forward pass, from which one of the methods of `Durations` can be finished."""

    def __init__(self, trellis: Trellis, hazards: Array, edges: Array) -> None:
        self._table = table = trellis.log_density()
        check_cells(
            "the working tables", kernels.N_SAVED * table.size, "Use fewer rows."
        )
        self._bounds, self._age = trellis.bounds, trellis.age
        self._chain = np.array(trellis.matrices[0]), hazards, edges
        self._highest = table.max(axis=0)
        self._saved = np.empty((kernels.N_SAVED, *table.T.shape))
        self._log_evidence = np.empty(table.shape[1])
        start = self._bounds, np.array(trellis.first[0]), self._age
        work = self._make_work()
        out = self._saved, self._log_evidence, work
        kernels.run_forward(table, *start, *self._chain, *out)
        self._last = work[0, : len(hazards)]

    def _make_work(self) -> Array:
        jumps, hazards, _ = self._chain
        return np.zeros((2, len(hazards) + len(jumps)))

    def is_exact(self, min_duration: int) -> bool:
        """Tell whether no dropped age can have mattered."""
        shortfall = np.append(0.0, (self._highest - self._log_evidence).cumsum())
        width = min(min_duration, len(self._highest))
        return bool((shortfall[width:] - shortfall[:-width]).max() < _MAX_SHORTFALL)

    def filter(self) -> Filtered:
        with np.errstate(divide="ignore"):
            return Filtered(self._table, self._log_evidence, np.log(self._last))

    def predict(self) -> Array:
        saved = self._saved
        going_on = np.roll(self._table.T - saved[kernels.EXIT], 1, axis=0).clip(0)
        going_on[self._bounds[:-1]] = 0.0
        return going_on + saved[kernels.ENTRY]

    def smooth(self) -> Posterior:
        table = self._table
        moves = np.zeros((1, len(table), len(table)))
        out = self._saved, moves[0], self._make_work()
        kernels.run_backward(table, self._bounds, *self._chain, *out)
        first = table[:, self._bounds[:-1]].sum(axis=1)
        count = partial(self._count_by_age, first, table.sum(axis=1))
        return Posterior(table, self._log_evidence.sum(), moves, first, count)

    def _count_by_age(self, first: Array, sizes: Array) -> Array:
        """Return by expanded state the expected stays that end, and that go on."""
        _, hazards, edges = self._chain
        ended, censored = counts = np.zeros((2, len(hazards)))
        out = self._saved, counts, self._make_work()
        kernels.count_by_age(self._bounds, self._age, hazards, edges, *out)
        ended *= hazards
        stopped = ended + censored
        # A stay goes on from each age below its last, and from the oldest as long as
        # it takes to fill the state's rows.
        went_on = np.zeros(len(hazards))
        for k, span in enumerate(map(slice, edges, edges[1:])):
            reached = stopped[span][::-1].cumsum()[::-1]
            reached[: self._age + 1] -= first[k]
            went_on[span][:-1] = reached[1:].clip(0)
            went_on[span][-1] = max(sizes[k] - (went_on[span] + stopped[span]).sum(), 0)
        return np.array([ended, went_on])

    def sample(self, uniform: Array) -> Array:
        # A stay needs two draws. The second comes from the low digits of the first.
        draws = np.array([uniform, uniform * 2**26 % 1])
        paths = np.empty(uniform.shape, np.intp)
        start = self._table, self._bounds, self._age
        kernels.sample(*start, *self._chain, self._saved, draws, paths)
        return paths
