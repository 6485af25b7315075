"""A chain whose states have a minimum duration: a hidden semi-Markov model.

State k is expanded into the ages ``edges[k]`` to ``edges[k + 1] - 1``. A stay passes
through them one row at a time. At the last it is *mature*, and only then does it follow
the transition matrix. Only the latest row's ages are held, in logarithms, so the time
is linear in their number and no table grows with it. The likelihood and the smoother
need no ages, and are in `delay_line`.

``transitions`` is as in `logarithmic`. ``log_first`` has one row, or one per sequence.
"""

import numpy as np

from skregime._kernels.chain.logarithmic import TINY, log_inflow
from skregime._kernels.compiler.jit import (
    in_place,
    kernel,
    on_stack,
    reduction,
    subroutine,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp


@subroutine
def _log_entry(log_mature: Array, mature: Array, matrix: Array, state: int) -> float:
    """Return the log probability of entering a state from any other."""
    total = 0.0
    for j in range(len(mature)):
        total += mature[j] * matrix[j, state] * (j != state)
    if total > TINY:
        return np.log(total)
    below = log_inflow(log_mature, matrix, range(state), state)
    above = log_inflow(log_mature, matrix, range(state + 1, len(matrix)), state)
    return np.logaddexp(below, above)


@subroutine
def _grow_older(
    before: Array, first: int, last: int, entry: float, out: Array
) -> float:
    """Age the stays of one state; return the value of the one that just matured."""
    older, younger = out[first + 1 : last + 1], before[first:last]
    for age in range(len(older)):
        older[age] = younger[age]
    out[first] = entry
    return out[last]


@in_place
def log_advance(
    before: Array, matrix: Array, edges: Array, out: Array, new_share: Array
) -> None:
    """Move the ages on by a row. `new_share` gets the share that just matured."""
    n_states = len(matrix)
    log_mature, mature = on_stack((n_states,)), on_stack((n_states,))
    for k in range(n_states):
        log_mature[k] = before[edges[k + 1] - 1]
        mature[k] = np.exp(log_mature[k])
    for k in range(n_states):
        last = edges[k + 1] - 1
        entry = _log_entry(log_mature, mature, matrix, k)
        new = _grow_older(before, edges[k], last, entry, out)
        out[last] = np.logaddexp(new, log_mature[k] + np.log(matrix[k, k]))
        new_share[k] = np.exp(new - out[last]) if new > -np.inf else 0.0


@reduction
def _sum_exp(logs: Array, shift: float) -> float:
    total = 0.0
    for age in range(len(logs)):
        total += fast_exp(logs[age] + shift)
    return total


@in_place
def weigh(ages: Array, log_density: Array, edges: Array, proba: Array) -> float:
    """Apply Bayes' rule to log probabilities, in place; return the log evidence.

    `proba` gets the probability of each state.
    """
    largest = -np.inf
    for k in range(len(proba)):
        stays = ages[edges[k] : edges[k + 1]]
        for age in range(len(stays)):
            stays[age] += log_density[k]
            largest = max(largest, stays[age])
    total = 0.0
    for k in range(len(proba)):
        proba[k] = _sum_exp(ages[edges[k] : edges[k + 1]], -largest)
        total += proba[k]
    log_total = np.log(total)
    for k in range(len(proba)):
        proba[k] /= total
    for age in range(len(ages)):
        ages[age] = (ages[age] - largest) - log_total
    return largest + log_total


@kernel
def _filter(
    table: Array,
    bounds: Array,
    log_first: Array,
    transitions: Array,
    edges: Array,
    log_evidence: Array,
    saved: Array,
) -> Array:
    n_states = len(table)
    ages, spare = np.empty(edges[-1]), np.empty(edges[-1])
    log_density, proba = np.empty(n_states), np.empty(n_states)
    for s in range(len(bounds) - 1):
        for age in range(len(ages)):
            ages[age] = log_first[min(s, len(log_first) - 1), age]
        for t in range(bounds[s], bounds[s + 1]):
            if t > bounds[s]:
                matrix = transitions[min(t, len(transitions) - 1)]
                log_advance(ages, matrix, edges, spare, saved[1, t])
                ages, spare = spare, ages
            for k in range(n_states):
                log_density[k] = table[k, t]
            log_evidence[t] = weigh(ages, log_density, edges, proba)
            for k in range(n_states):
                table[k, t] = proba[k]
                saved[0, t, k] = ages[edges[k + 1] - 1]
        # The final ages give the smoothed probabilities of entries too late to mature.
        for k in range(n_states):
            n_ages = min(edges[k + 1] - edges[k] - 1, bounds[s + 1] - bounds[s])
            for age in range(n_ages):
                saved[2, bounds[s + 1] - 1 - age, k] = np.exp(ages[edges[k] + age])
    return ages


def filter_rows(
    table: Array, bounds: Array, log_first: Array, transitions: Array, edges: Array
) -> tuple[Array, Array, Array]:
    """Turn log densities into the filtered probabilities of the states, in place.

    Returns each row's log evidence, the ages after the last row, and three tables for
    sampling, by row and state: the log probability of a mature stay, the share of that
    which has just matured, and the smoothed probability of each of the last entries.
    """
    log_evidence = np.empty(table.shape[1])
    saved = np.empty((3, *table.T.shape))
    last = _filter(table, bounds, log_first, transitions, edges, log_evidence, saved)
    return log_evidence, last, saved


@kernel
def viterbi(
    table: Array, bounds: Array, log_first: Array, log_transitions: Array, edges: Array
) -> Array:
    """Return the most probable path, given the log densities."""
    n_states, n_rows = table.shape
    sources = np.zeros(table.shape, np.uint8)
    is_new = np.zeros(table.shape, np.bool_)
    score, spare = np.empty(edges[-1]), np.empty(edges[-1])
    path = np.empty(n_rows, np.intp)
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            for age in range(edges[k], edges[k + 1]):
                score[age] = log_first[min(s, len(log_first) - 1), age]
                score[age] += table[k, bounds[s]]
        for t in range(bounds[s] + 1, bounds[s + 1]):
            matrix = log_transitions[min(t, len(log_transitions) - 1)]
            largest = -np.inf
            for k in range(n_states):
                last = edges[k + 1] - 1
                entry = -np.inf
                for j in range(n_states):
                    value = score[edges[j + 1] - 1] + matrix[j, k]
                    if j != k and value > entry:
                        entry, sources[k, t] = value, j
                new = _grow_older(score, edges[k], last, entry, spare)
                is_new[k, t] = new > score[last] + matrix[k, k]
                spare[last] = max(new, score[last] + matrix[k, k])
                for age in range(edges[k], last + 1):
                    spare[age] += table[k, t]
                    largest = max(largest, spare[age])
            for age in range(len(score)):
                score[age] = spare[age] - largest
        age = int(np.argmax(score))
        state = 0
        while edges[state + 1] <= age:
            state += 1
        for t in range(bounds[s + 1] - 1, bounds[s] - 1, -1):
            path[t] = state
            if age < edges[state + 1] - 1 or is_new[state, t]:
                age -= 1
            if age < edges[state]:
                state = int(sources[state, t])
                age = edges[state + 1] - 1
    return path
