"""The uncertainty of each change's position, given the neighbouring changes.

The posterior of a change is its likelihood at each row, with a flat prior. If the
evidence is not a true log-likelihood, or its rows are dependent, it is first tempered:
multiplied by a factor that corrects its scale.
"""

from typing import Any, NamedTuple

import numpy as np

from skregime._core.typing import Array

# A distribution is stored by its quantiles at the multiples of this probability.
_RESOLUTION = 0.0005


def temper(differences: Array) -> float:
    """Return the factor that scales some evidence like a log-likelihood ratio.

    The variance of a summed log-likelihood ratio is about twice its mean, as in the
    limit of Bai (1997). The variance is estimated from sums over blocks, to allow for
    dependence. The rule fails if single rows are decisive, but the position is then
    clear anyway.
    """
    size = max(int(np.sqrt(len(differences))), 1)
    sums = np.append(0, np.cumsum(differences - differences.mean()))
    variance = np.mean((sums[size:] - sums[:-size]) ** 2) / size
    variance /= max(1 - size / len(differences), 0.5)
    return float(2 * max(differences.mean(), 0) / (variance + 1e-300))


def profile_by_rows(differences: Array, change: int, max_nats: float | None) -> Array:
    """Return the log-likelihood of a change after each row but the last.

    `differences` is how much each row favours the earlier state over the later one.
    After tempering, the mean difference is at most `max_nats`. If that is None,
    the differences are never scaled up.
    """
    sides = differences[:change], -differences[change:]
    limits = [max_nats / max(side.mean(), 1e-300) if max_nats else 1 for side in sides]
    factors = np.minimum([temper(side) for side in sides], limits)
    return np.cumsum(differences * np.repeat(factors, list(map(len, sides))))[:-1]


class Dates(NamedTuple):
    """The cumulative distribution functions of all changes, concatenated."""

    changes: Array  # the estimated row of the change to which each entry belongs
    rows: Array
    cumulative: Array

    def intervals(self, changes: Array, coverage: float) -> Array:
        """Return the central interval of each of some changes, widened to hold it."""
        order = np.argsort(self.changes, kind="stable")
        limits = self.changes[order].searchsorted([changes, changes + 1])
        tail = (1 - coverage) / 2
        ends = np.empty((len(changes), 2), np.intp)
        for i, (first, stop) in enumerate(limits.T):
            entries = order[first:stop]
            places = self.cumulative[entries].searchsorted([tail, 1 - tail])
            ends[i] = self.rows[entries[places.clip(max=len(entries) - 1)]]
        ends[:, 0] = np.minimum(ends[:, 0], changes)
        ends[:, 1] = np.maximum(ends[:, 1], changes)
        return ends


def tabulate_dates(profiles: list[tuple[int, Array, Array]]) -> dict[str, Any]:
    """Return the fields of `Dates`, from each change, its rows and their likelihood."""
    parts = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    for change, rows, log_likelihood in profiles:
        cumulative = np.cumsum(np.exp(log_likelihood - log_likelihood.max()))
        cumulative /= cumulative[-1]
        kept = np.flatnonzero(np.diff(cumulative // _RESOLUTION, prepend=0))
        parts.append((np.full(len(kept), change), rows[kept], cumulative[kept]))
    return Dates(*map(np.concatenate, zip(*parts, strict=True)))._asdict()
