"""A chain whose states last a least number of rows: a hidden semi-Markov model.

State k is expanded into the ages ``edges[k]`` to ``edges[k + 1] - 1``. A stay passes
through them one row at a time, and only from the last, at which it is free, does it
follow the transition matrix. Only the latest row's ages are held, in logarithms, so the
time is linear in their number and no table grows with it.

``transitions`` is as in `chain`, and ``first`` has one row or one per sequence.
"""

import numpy as np

from skregime._kernels.compiler.jit import (
    in_place,
    kernel,
    on_stack,
    reduction,
    subroutine,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_exp

# Below this, a sum of probabilities is redone in logarithms.
_TINY = 1e-250


@subroutine
def _log_entry(log_free: Array, free: Array, matrix: Array, state: int) -> float:
    """Return the log probability of entering a state from any other."""
    total = 0.0
    for j in range(len(free)):
        total += free[j] * matrix[j, state] * (j != state)
    if total > _TINY:
        return np.log(total)
    total = -np.inf
    for j in range(len(free)):
        if j != state:
            total = np.logaddexp(total, log_free[j] + np.log(matrix[j, state]))
    return total


@subroutine
def _grow_older(
    before: Array, first: int, last: int, entry: float, out: Array
) -> float:
    """Age the stays of one state; return the one that has just become free."""
    older, younger = out[first + 1 : last + 1], before[first:last]
    for age in range(len(older)):
        older[age] = younger[age]
    out[first] = entry
    return out[last]


@in_place
def log_advance(
    before: Array, matrix: Array, edges: Array, out: Array, freed: Array
) -> None:
    """Move the ages on by a row. `freed` gets the share of the free that are new."""
    n_states = len(matrix)
    log_free, free = on_stack((n_states,)), on_stack((n_states,))
    for k in range(n_states):
        log_free[k] = before[edges[k + 1] - 1]
        free[k] = np.exp(log_free[k])
    for k in range(n_states):
        last, entry = edges[k + 1] - 1, _log_entry(log_free, free, matrix, k)
        new = _grow_older(before, edges[k], last, entry, out)
        out[last] = np.logaddexp(new, log_free[k] + np.log(matrix[k, k]))
        freed[k] = np.exp(new - out[last]) if new > -np.inf else 0.0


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
    largest, total = -np.inf, 0.0
    for k in range(len(proba)):
        own = ages[edges[k] : edges[k + 1]]
        for age in range(len(own)):
            own[age] += log_density[k]
            largest = max(largest, own[age])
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
    tape: Array,
    last: Array,
) -> None:
    n_states = len(table)
    ages, spare = np.empty(len(last)), np.empty(len(last))
    log_density, proba = np.empty(n_states), np.empty(n_states)
    for s in range(len(bounds) - 1):
        for age in range(len(ages)):
            ages[age] = log_first[min(s, len(log_first) - 1), age]
        for t in range(bounds[s], bounds[s + 1]):
            if t > bounds[s]:
                matrix = transitions[min(t, len(transitions) - 1)]
                log_advance(ages, matrix, edges, spare, tape[1, t])
                ages, spare = spare, ages
            for k in range(n_states):
                log_density[k] = table[k, t]
            log_evidence[t] = weigh(ages, log_density, edges, proba)
            for k in range(n_states):
                table[k, t], tape[0, t, k] = proba[k], ages[edges[k + 1] - 1]
        # The stays that the end cuts short are already smoothed.
        for k in range(n_states):
            n_ages = min(edges[k + 1] - edges[k] - 1, bounds[s + 1] - bounds[s])
            for age in range(n_ages):
                tape[2, bounds[s + 1] - 1 - age, k] = np.exp(ages[edges[k] + age])
    for age in range(len(ages)):
        last[age] = ages[age]


def filter_rows(
    table: Array, bounds: Array, log_first: Array, transitions: Array, edges: Array
) -> tuple[Array, Array, Array]:
    """Turn log densities into the filtered probabilities of the states, in place.

    Returns each row's log evidence, the ages after the last row, and a tape. That has,
    by row and state, the log probability of being free, the share of it that is new,
    and room for the smoothed probability of entering.
    """
    log_evidence, last = np.empty(table.shape[1]), np.empty(edges[-1])
    tape = np.empty((3, *table.T.shape))
    _filter(table, bounds, log_first, transitions, edges, log_evidence, tape, last)
    return log_evidence, last, tape


@kernel
def _smooth(
    table: Array,
    bounds: Array,
    transitions: Array,
    edges: Array,
    tape: Array,
    moves: Array,
) -> None:
    n_states, entries = len(table), tape[2]
    free, bound = np.empty(n_states), np.empty(n_states)
    filtered = np.empty(n_states)
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            free[k] = np.exp(tape[0, bounds[s + 1] - 1, k])
            bound[k] = table[k, bounds[s + 1] - 1] - free[k]
        for t in range(bounds[s + 1] - 1, bounds[s], -1):
            step, log_free = min(t, len(transitions) - 1), tape[0, t - 1]
            for k in range(n_states):
                new, begun = free[k] * tape[1, t, k], t + 1 + edges[k] - edges[k + 1]
                if begun > bounds[s]:
                    entries[begun, k] = new
                free[k] -= new
                bound[k] += new - entries[t, k]
                moves[step, k, k] += free[k]
                filtered[k] = np.exp(log_free[k])
            for k in range(n_states):
                if entries[t, k] > 0:
                    log_entry = _log_entry(log_free, filtered, transitions[step], k)
                    for j in range(n_states):
                        if j != k and transitions[step, j, k] > 0:
                            odds = np.exp(log_free[j] - log_entry)
                            flow = entries[t, k] * odds * transitions[step, j, k]
                            free[j] += flow
                            moves[step, j, k] += flow
            for k in range(n_states):
                table[k, t - 1] = max(free[k] + bound[k], 0.0)


def smooth(
    table: Array, bounds: Array, transitions: Array, edges: Array, tape: Array
) -> Array:
    """Turn filtered into smoothed probabilities; count the moves of free stays."""
    moves = np.zeros(transitions.shape)
    _smooth(table, bounds, transitions, edges, tape, moves)
    return moves


@kernel
def viterbi(
    table: Array, bounds: Array, log_first: Array, log_transitions: Array, edges: Array
) -> Array:
    """Return the most probable path, given the log densities."""
    n_states, n_rows = table.shape
    sources, is_new = np.zeros(table.shape, np.uint8), np.zeros(table.shape, np.bool_)
    score, spare = np.empty(edges[-1]), np.empty(edges[-1])
    path = np.empty(n_rows, np.intp)
    for s in range(len(bounds) - 1):
        for k in range(n_states):
            for age in range(edges[k], edges[k + 1]):
                score[age] = log_first[min(s, len(log_first) - 1), age]
                score[age] += table[k, bounds[s]]
        for t in range(bounds[s] + 1, bounds[s + 1]):
            matrix, largest = log_transitions[min(t, len(log_transitions) - 1)], -np.inf
            for k in range(n_states):
                last, entry = edges[k + 1] - 1, -np.inf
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
        age, state = int(np.argmax(score)), 0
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


@kernel
def draw_states(
    uniform: Array, first: Array, transitions: Array, edges: Array
) -> Array:
    """Turn uniform draws ``(n_paths, n_rows)`` into paths; `first` is over the ages."""
    states = np.empty(uniform.shape, np.intp)
    for path in range(len(uniform)):
        age = _pick(first, uniform[path, 0])
        state = 0
        while edges[state + 1] <= age:
            state += 1
        states[path, 0] = state
        for t in range(1, uniform.shape[1]):
            if age < edges[state + 1] - 1:
                age += 1
            else:
                proba = transitions[min(t, len(transitions) - 1), state]
                drawn = _pick(proba, uniform[path, t])
                if drawn != state:
                    age, state = edges[drawn], drawn
            states[path, t] = state
    return states


@subroutine
def _pick(proba: Array, rest: float) -> int:
    """Invert a distribution function, never at a value that has no probability."""
    chosen = 0
    for k in range(len(proba)):
        if proba[k] > 0:
            chosen = k
            rest -= proba[k]
            if rest < 0:
                break
    return chosen
