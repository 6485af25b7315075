"""Filter, smoother and decoders of a hidden Markov chain, safe from underflow.

``transitions`` is ``(1, K, K)``, or ``(n_rows, K, K)`` with the matrix that leads
into each row. ``initial`` has one row, or one per sequence.

A table with more than K rows is over histories of states, written as numbers in base K
with the latest state as the last digit. A move drops the first digit and appends one.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from skregime._kernels.compiler.jit import (
    in_place,
    kernel,
    on_stack,
    short_loops,
    subroutine,
)
from skregime._kernels.typing import Array

# Below this, a sum of probabilities is redone in logarithms.
TINY = 1e-250


@lru_cache(maxsize=16)
def _links(n_hidden: int, n_states: int) -> tuple[Array, Array]:
    """Return the K histories that lead to each, and each one's latest state."""
    hidden = np.arange(n_hidden)
    sources = (np.arange(n_states) * n_hidden + hidden[:, None]) // n_states
    return sources.astype(np.uint64), (hidden % n_states).astype(np.uint64)


@subroutine
def log_inflow(
    log_proba: Array, transition: Array, sources: Iterable, state: int
) -> float:
    """Return the log probability of moving from any of `sources` into `state`."""
    total = -np.inf
    for source in sources:
        move = transition[np.intp(source) % len(transition), state]
        if move > 0:
            total = np.logaddexp(total, log_proba[source] + np.log(move))
    return total


@in_place
def _log_filter(
    table: Array,
    bounds: Array,
    initial: Array,
    transitions: Array,
    links: tuple[Array, Array],
    log_evidence: Array,
) -> None:
    sources, latest = links
    n_hidden, n_states = sources.shape
    filtered = on_stack((n_hidden,))
    for s in range(len(bounds) - 1):
        for t in range(bounds[s], bounds[s + 1]):
            step = min(t, len(transitions) - 1)
            largest = -np.inf
            for j in range(n_hidden):
                if t == bounds[s]:
                    table[j, t] += np.log(initial[min(s, len(initial) - 1), j])
                else:
                    inflow = 0.0
                    for a in range(n_states):
                        i = sources[j, a]
                        inflow += filtered[i] * transitions[step, latest[i], latest[j]]
                    if inflow > TINY:
                        table[j, t] += np.log(inflow)
                    else:
                        move = transitions[step], sources[j], latest[j]
                        table[j, t] += log_inflow(table[:, t - 1], *move)
                largest = max(largest, table[j, t])
            total = 0.0
            for j in range(n_hidden):
                table[j, t] -= largest
                filtered[j] = np.exp(table[j, t])
                total += filtered[j]
            log_total = np.log(total)
            for j in range(n_hidden):
                filtered[j] /= total
                table[j, t] -= log_total
            log_evidence[t] = largest + log_total


def log_filter(
    table: Array, bounds: Array, initial: Array, transitions: Array
) -> Array:
    """Turn log densities into log filtered probabilities, in place.

    Returns the log density of each row given the earlier ones.
    """
    links = _links(len(table), transitions.shape[1])
    log_evidence = np.empty(table.shape[1])
    _log_filter(table, bounds, initial, transitions, links, log_evidence)
    return log_evidence


@in_place
def log_advance(before: Array, transition: Array, out: Array) -> None:
    """Move log probabilities on by a row."""
    n_hidden, n_states = len(before), len(transition)
    proba = on_stack((n_hidden,))
    for i in range(n_hidden):
        proba[i] = np.exp(before[i])
    for j in range(n_hidden):
        sources = range(j // n_states, n_hidden, n_hidden // n_states)
        state = j % n_states
        inflow = 0.0
        for i in sources:
            inflow += proba[i] * transition[i % n_states, state]
        if inflow > TINY:
            out[j] = np.log(inflow)
        else:
            out[j] = log_inflow(before, transition, sources, state)


@in_place
def _smooth(
    table: Array,
    bounds: Array,
    transitions: Array,
    links: tuple[Array, Array],
    moves: Array,
) -> None:
    sources, latest = links
    n_hidden, n_states = sources.shape
    origin = on_stack((n_states,))
    filtered, smoothed = on_stack((n_hidden,)), on_stack((n_hidden,))
    for s in range(len(bounds) - 1):
        last = bounds[s + 1] - 1
        for i in range(n_hidden):
            table[i, last] = np.exp(table[i, last])
        for t in range(last - 1, bounds[s] - 1, -1):
            step = min(t + 1, len(transitions) - 1)
            for i in range(n_hidden):
                filtered[i] = np.exp(table[i, t])
                smoothed[i] = 0.0
            for j in range(n_hidden):
                if table[j, t + 1] == 0:
                    continue
                state = latest[j]
                inflow = 0.0
                for a in range(n_states):
                    i = sources[j, a]
                    origin[a] = filtered[i] * transitions[step, latest[i], state]
                    inflow += origin[a]
                if inflow <= TINY:
                    move = transitions[step], sources[j], state
                    shift = log_inflow(table[:, t], *move)
                    inflow = 0.0
                    for a in range(n_states):
                        i = sources[j, a]
                        log_move = np.log(transitions[step, latest[i], state])
                        origin[a] = np.exp(table[i, t] + log_move - shift)
                        inflow += origin[a]
                factor = table[j, t + 1] / inflow
                for a in range(n_states):
                    i = sources[j, a]
                    smoothed[i] += origin[a] * factor
                    moves[step, latest[i], state] += origin[a] * factor
            for i in range(n_hidden):
                table[i, t] = smoothed[i]


def smooth(table: Array, bounds: Array, transitions: Array) -> Array:
    """Turn log filtered into smoothed probabilities, in place.

    Returns the expected counts of moves, in the shape of `transitions`.
    """
    moves = np.zeros(transitions.shape)
    _smooth(table, bounds, transitions, _links(len(table), transitions.shape[1]), moves)
    return moves


@in_place
def _viterbi(
    table: Array,
    bounds: Array,
    log_initial: Array,
    log_transitions: Array,
    links: tuple[Array, Array],
    pointers: Array,
    path: Array,
) -> None:
    short_loops()
    sources, latest = links
    n_hidden, n_states = sources.shape
    score, extended = on_stack((n_hidden,)), on_stack((n_hidden,))
    for s in range(len(bounds) - 1):
        log_first = log_initial[min(s, len(log_initial) - 1)]
        for j in range(n_hidden):
            score[j] = log_first[j] + table[j, bounds[s]]
        for t in range(bounds[s] + 1, bounds[s + 1]):
            step = min(t, len(log_transitions) - 1)
            largest = -np.inf
            for j in range(n_hidden):
                best, choice = -np.inf, 0
                for a in range(n_states):
                    i = sources[j, a]
                    value = score[i] + log_transitions[step, latest[i], latest[j]]
                    if value > best:
                        best, choice = value, a
                extended[j] = best + table[j, t]
                pointers[t, j] = choice
                largest = max(largest, extended[j])
            for j in range(n_hidden):
                # Without this shift, one outlier would cost later rows their precision.
                score[j] = extended[j] - largest
        hidden = np.uint64(0)
        for j in range(n_hidden):
            if score[j] > score[hidden]:
                hidden = np.uint64(j)
        for t in range(bounds[s + 1] - 1, bounds[s], -1):
            path[t] = latest[hidden]
            hidden = sources[hidden, pointers[t, hidden]]
        path[bounds[s]] = latest[hidden]


def viterbi(
    table: Array, bounds: Array, log_initial: Array, log_transitions: Array
) -> Array:
    """Return the most probable path, given the log densities."""
    links = _links(len(table), log_transitions.shape[1])
    pointers = np.empty((table.shape[1], len(table)), np.uint8)
    path = np.empty(len(pointers), np.intp)
    _viterbi(table, bounds, log_initial, log_transitions, links, pointers, path)
    return path


def count_moves(labels: Array, bounds: Array, n_states: int) -> Array:
    """Count the moves between labels, skipping negative labels."""
    size = n_states + 1
    pairs = np.maximum(labels + 1, 0)
    pairs[1:] += size * pairs[:-1]
    pairs[bounds[:-1]] = 0
    return np.bincount(pairs, None, size**2).reshape(size, size)[1:, 1:].astype(float)


@kernel
def greedy(
    table: Array, bounds: Array, log_initial: Array, log_transitions: Array
) -> Array:
    """Return the path that takes each row's best state, given the one before."""
    path = np.zeros(table.shape[1], np.intp)
    for s in range(len(bounds) - 1):
        for t in range(bounds[s], bounds[s + 1]):
            best = -np.inf
            for k in range(len(table)):
                if t == bounds[s]:
                    prior = log_initial[min(s, len(log_initial) - 1), k]
                else:
                    step = min(t, len(log_transitions) - 1)
                    prior = log_transitions[step, path[t - 1], k]
                if prior + table[k, t] > best:
                    best, path[t] = prior + table[k, t], k
    return path
