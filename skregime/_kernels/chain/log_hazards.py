"""The passes of `hazards` in logarithms: slow, but exact however far apart states lie.

`chain` holds the logarithms of the jumps and of each age's ending and going on, and
then the edges. `ages` has the filtered log probability of each row's ages.
"""

import numpy as np

from skregime._kernels.chain.sampling import pick
from skregime._kernels.compiler.jit import kernel
from skregime._kernels.typing import Array


@kernel
def _sum_logs(logs: Array) -> float:
    largest = logs.max()
    return (
        largest + np.log(np.exp(logs - largest).sum()) if largest > -np.inf else largest
    )


@kernel
def log_advance(before: Array, chain: tuple, out: Array) -> None:
    """Move the log probabilities of the ages on by a row."""
    jumps, ends, goes_on, edges = chain
    exits = np.empty(len(jumps))
    for k in range(len(jumps)):
        span = slice(edges[k], edges[k + 1])
        exits[k] = _sum_logs(before[span] + ends[span])
    for age in range(1, len(out)):
        out[age] = before[age - 1] + goes_on[age - 1]
    for k in range(len(jumps)):
        last = edges[k + 1] - 1
        out[edges[k]] = _sum_logs(exits + jumps[:, k])
        out[last] = np.logaddexp(out[last], before[last] + goes_on[last])


@kernel
def run_forward(
    table: Array, bounds: Array, log_first: Array, chain: tuple, ages: Array
) -> Array:
    """Fill `ages`, given the log densities; return each row's log evidence."""
    edges = chain[3]
    log_evidence = np.empty(len(ages))
    for s in range(len(bounds) - 1):
        ages[bounds[s]] = log_first
        for t in range(bounds[s], bounds[s + 1]):
            if t > bounds[s]:
                log_advance(ages[t - 1], chain, ages[t])
            for k in range(len(table)):
                ages[t, edges[k] : edges[k + 1]] += table[k, t]
            log_evidence[t] = _sum_logs(ages[t])
            ages[t] -= log_evidence[t]
    return log_evidence


@kernel
def run_backward(
    table: Array, bounds: Array, chain: tuple, ages: Array, moves: Array, counts: Array
) -> None:
    """Smooth `ages`, given the log densities over their evidence.

    The jumps are added to `moves`, and the stays that end and go on to `counts`.
    """
    jumps, ends, goes_on, edges = chain
    for s in range(len(bounds) - 1):
        later = np.zeros(edges[-1])
        for t in range(bounds[s + 1] - 2, bounds[s] - 1, -1):
            entering = table[:, t + 1] + later[edges[:-1]]
            for k in range(len(jumps)):
                span = slice(edges[k], edges[k + 1])
                leaving = _sum_logs(ages[t, span] + ends[span])
                moves[k] += np.exp(leaving + jumps[k] + entering)
                after = _sum_logs(jumps[k] + entering)
                for age in range(edges[k], edges[k + 1]):
                    ending = ends[age] + after
                    older = later[min(age + 1, edges[k + 1] - 1)]
                    going_on = goes_on[age] + table[k, t + 1] + older
                    counts[0, age] += np.exp(ages[t, age] + ending)
                    counts[1, age] += np.exp(ages[t, age] + going_on)
                    later[age] = np.logaddexp(ending, going_on)
                    ages[t, age] += later[age]


@kernel
def sample(
    bounds: Array, chain: tuple, ages: Array, uniform: Array, paths: Array
) -> None:
    """Draw paths of ages backwards, and write their states."""
    jumps, ends, goes_on, edges = chain
    states = np.searchsorted(edges, np.arange(edges[-1]), side="right") - 1
    for p in range(len(paths)):
        for s in range(len(bounds) - 1):
            age = -1
            for t in range(bounds[s + 1] - 1, bounds[s] - 1, -1):
                draw = uniform[p, t]
                if age < 0:
                    age = pick(ages[t], draw)
                elif age == edges[states[age]]:
                    age = pick(ages[t] + ends + jumps[:, states[age]][states], draw)
                elif age == edges[states[age] + 1] - 1:
                    pair = slice(age - 1, age + 1)
                    age += pick(ages[t, pair] + goes_on[pair], draw) - 1
                else:
                    age -= 1
                paths[p, t] = states[age]
