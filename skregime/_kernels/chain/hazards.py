"""A hidden semi-Markov model whose stays end with a hazard that depends on their age.

State k is expanded into the ages ``edges[k]`` to ``edges[k + 1] - 1``, and the last of
them keeps its hazard for good. A stay that ends moves on by `jumps`, which has a zero
diagonal. The first stay of a sequence has the age `first_age`, or else the last one.

The passes keep only the latest row's ages, and skip those above the oldest that still
has any probability to speak of. `saved` has a table, by row and state, for each of the
constants below.
"""

import numpy as np

from skregime._kernels.chain.sampling import pick
from skregime._kernels.compiler.jit import (
    in_place,
    kernel,
    on_stack,
    reduction,
    subroutine,
)
from skregime._kernels.typing import Array
from skregime._kernels.vector import fast_dot

RATIO = 0  # the row's density over its evidence
ENTRY = 1  # the probability that a stay begins in the row, given the earlier rows
EXIT = 2  # the probability that a stay ends in the row, given it and the earlier ones
COUNT = 3  # of the ages that are kept
AFTER = 4  # the density of the later rows over their evidence, if a stay ends here
N_SAVED = 5

# An age with less probability than this is dropped, unless an older one is kept.
_NEGLIGIBLE = 1e-80
# A possible state's density counts as at least this share of the row's highest.
_LOG_LEAST_SHARE = -230.0
_LARGEST = 1e150


@reduction
def _grow_older(before: Array, hazards: Array, ratio: float, after: Array) -> float:
    """Move the stays that go on up by one age; return the total that was moved."""
    total = 0.0
    for age in range(len(before)):
        value = before[age] * (1 - hazards[age]) * ratio
        after[age] = value if value > 1e-200 else 0.0  # tiny floats are slow
        total += value
    return total


@subroutine
def _advance(
    ages: Array, count: int, hazards: Array, entry: float, ratio: float, out: Array
) -> tuple[float, int]:
    """Move one state's ages into a row; return their total and how many are kept."""
    n_ages = len(hazards)
    moved = min(count, n_ages - 1)
    out[0] = entry * ratio
    total = out[0] + _grow_older(ages[:moved], hazards, ratio, out[1:])
    if count == n_ages:
        staying = ages[moved] * (1 - hazards[moved]) * ratio
        out[moved] += staying
        total += staying
    count = moved + 1
    while count > 1 and out[count - 1] < _NEGLIGIBLE:
        count -= 1
    return total, count


@in_place
def run_forward(
    table: Array,
    bounds: Array,
    first: Array,
    first_age: int,
    jumps: Array,
    hazards: Array,
    edges: Array,
    saved: Array,
    log_evidence: Array,
    work: Array,
) -> None:
    """Turn log densities into filtered probabilities.

    `work` has two rows of ages, and the first ends with those of the last row.
    """
    n_states = len(table)
    ages, spare = work[0], work[1]
    predicted = on_stack((n_states,))
    for s in range(len(bounds) - 1):
        for t in range(bounds[s], bounds[s + 1]):
            is_first = t == bounds[s]
            largest = -np.inf
            for k in range(n_states):
                entry = first[k] if is_first else 0.0
                for j in range(0 if is_first else n_states):
                    entry += saved[EXIT, t - 1, j] * jumps[j, k]
                saved[ENTRY, t, k] = predicted[k] = entry
                if not is_first:
                    predicted[k] += max(table[k, t - 1] - saved[EXIT, t - 1, k], 0.0)
                if predicted[k] > 0:
                    largest = max(largest, table[k, t])
            evidence = 0.0
            for k in range(n_states):
                log_share = min(max(table[k, t] - largest, _LOG_LEAST_SHARE), 0.0)
                saved[RATIO, t, k] = np.exp(log_share) * (table[k, t] > -np.inf)
                evidence += predicted[k] * saved[RATIO, t, k]
            log_evidence[t] = largest + np.log(evidence)
            for k in range(n_states):
                saved[RATIO, t, k] /= evidence
                span = slice(edges[k], edges[k + 1])
                entry, ratio = saved[ENTRY, t, k], saved[RATIO, t, k]
                if is_first:
                    count = min(first_age + 1, edges[k + 1] - edges[k])
                    spare[span][:count] = 0.0
                    table[k, t] = spare[edges[k] + count - 1] = entry * ratio
                else:
                    count = int(saved[COUNT, t - 1, k])
                    table[k, t], count = _advance(
                        ages[span], count, hazards[span], entry, ratio, spare[span]
                    )
                saved[COUNT, t, k] = count
                saved[EXIT, t, k] = fast_dot(spare[span][:count], hazards[span])
            ages, spare = spare, ages
    for k in range(n_states):
        for age in range(edges[k], edges[k + 1]):
            work[0, age] = ages[age] if age - edges[k] < saved[COUNT, -1, k] else 0.0


@reduction
def _grow_younger(
    later: Array, hazards: Array, ratio: float, after: float, out: Array
) -> None:
    for age in range(len(out)):
        value = hazards[age] * after + (1 - hazards[age]) * ratio * later[age]
        out[age] = min(value, _LARGEST) if value > 1e-200 else 0.0


@in_place
def run_backward(
    table: Array,
    bounds: Array,
    jumps: Array,
    hazards: Array,
    edges: Array,
    saved: Array,
    moves: Array,
    work: Array,
) -> None:
    """Turn filtered into smoothed probabilities, and add the jumps to `moves`.

    `work` gives each state one more slot, for the age after those that are kept.
    """
    n_states = len(table)
    later, spare = work[0], work[1]
    entering = on_stack((n_states,))
    for s in range(len(bounds) - 1):
        later[:] = 1.0
        saved[AFTER, bounds[s + 1] - 1] = 1.0
        for t in range(bounds[s + 1] - 2, bounds[s] - 1, -1):
            for k in range(n_states):
                entering[k] = saved[RATIO, t + 1, k] * later[edges[k] + k]
            for k in range(n_states):
                after = 0.0
                for j in range(n_states):
                    after += jumps[k, j] * entering[j]
                    moves[k, j] += saved[EXIT, t, k] * jumps[k, j] * entering[j]
                saved[AFTER, t, k] = after
                change = (
                    saved[EXIT, t, k] * after - saved[ENTRY, t + 1, k] * entering[k]
                )
                is_possible = table[k, t] > 0
                table[k, t] = max(table[k, t + 1] + change, 0.0) * is_possible

                start, n_ages = edges[k] + k, edges[k + 1] - edges[k]
                count, n_later = int(saved[COUNT, t, k]), int(saved[COUNT, t + 1, k])
                later[start + n_later : start + count + 1] = 0.0
                later[start + n_ages] = later[start + n_ages - 1] * (n_later == n_ages)
                _grow_younger(
                    later[start + 1 :],
                    hazards[edges[k] :],
                    saved[RATIO, t + 1, k],
                    after,
                    spare[start : start + count],
                )
            later, spare = spare, later


@reduction
def _add_scaled(ages: Array, factor: float, totals: Array) -> None:
    for age in range(len(ages)):
        totals[age] += factor * ages[age]


@in_place
def count_by_age(
    bounds: Array,
    first_age: int,
    hazards: Array,
    edges: Array,
    saved: Array,
    counts: Array,
    work: Array,
) -> None:
    """Count by age the stays that end, over the hazard, and those that are cut off."""
    for k in range(len(edges) - 1):
        span = slice(edges[k], edges[k + 1])
        own_hazards = hazards[span]
        ages, spare = work[0], work[1]
        for s in range(len(bounds) - 1):
            count = 0
            for t in range(bounds[s], bounds[s + 1]):
                entry, ratio = saved[ENTRY, t, k], saved[RATIO, t, k]
                if t == bounds[s]:
                    count = min(first_age + 1, len(own_hazards))
                    spare[:count] = 0.0
                    spare[count - 1] = entry * ratio
                else:
                    count = _advance(ages, count, own_hazards, entry, ratio, spare)[1]
                ages, spare = spare, ages
                totals = counts[int(t == bounds[s + 1] - 1), span]
                _add_scaled(ages[:count], saved[AFTER, t, k], totals)


@kernel
def viterbi(
    table: Array,
    bounds: Array,
    first: Array,
    first_age: int,
    jumps: Array,
    hazards: Array,
    edges: Array,
) -> Array:
    """Return the most probable path, given the log densities."""
    n_states, n_rows = table.shape
    log_ends, log_stays, log_jumps = np.log(hazards), np.log1p(-hazards), np.log(jumps)
    # For the best stay that ends in a row: where it began. For one that begins: whence.
    begins = np.zeros((n_rows, n_states), np.intp)
    sources = np.zeros((n_rows, n_states), np.intp)
    scores, starts = np.empty(edges[-1]), np.zeros(edges[-1], np.intp)
    ending = np.empty(n_states)
    path = np.empty(n_rows, np.intp)
    for s in range(len(bounds) - 1):
        scores[:] = -np.inf
        for k in range(n_states):
            age = min(edges[k] + first_age, edges[k + 1] - 1)
            scores[age] = np.log(first[k]) + table[k, bounds[s]]
            starts[age] = bounds[s]
        for t in range(bounds[s] + 1, bounds[s + 1]):
            for k in range(n_states):
                ending[k] = -np.inf
                for age in range(edges[k], edges[k + 1]):
                    if scores[age] + log_ends[age] > ending[k]:
                        ending[k] = scores[age] + log_ends[age]
                        begins[t - 1, k] = starts[age]
            for k in range(n_states):
                last = edges[k + 1] - 1
                staying, since = scores[last] + log_stays[last], starts[last]
                for age in range(last, edges[k], -1):
                    scores[age] = scores[age - 1] + log_stays[age - 1] + table[k, t]
                    starts[age] = starts[age - 1]
                if staying + table[k, t] > scores[last]:
                    scores[last], starts[last] = staying + table[k, t], since
                entry = -np.inf
                for j in range(n_states):
                    if ending[j] + log_jumps[j, k] > entry:
                        entry, sources[t, k] = ending[j] + log_jumps[j, k], j
                scores[edges[k]], starts[edges[k]] = entry + table[k, t], t
        age = int(np.argmax(scores))
        state = int(np.searchsorted(edges, age, side="right")) - 1
        start, stop = starts[age], bounds[s + 1]
        path[start:stop] = state
        while start > bounds[s]:
            state = sources[start, state]
            start, stop = max(begins[start - 1, state], bounds[s]), start
            path[start:stop] = state
    return path


@kernel
def sample(
    filtered: Array,
    bounds: Array,
    first_age: int,
    jumps: Array,
    hazards: Array,
    edges: Array,
    saved: Array,
    uniform: Array,
    paths: Array,
) -> None:
    """Draw paths backwards, stay by stay. Each takes the two draws of its last row."""
    weights = np.empty(len(filtered))
    for p in range(len(paths)):
        for s in range(len(bounds) - 1):
            end = bounds[s + 1] - 1
            totals = filtered[:, end].copy()
            weights[:] = np.log(totals)
            while end >= bounds[s]:
                state = pick(weights, uniform[0, p, end])
                own_hazards = hazards[edges[state] : edges[state + 1]]
                last = len(own_hazards) - 1
                left = uniform[1, p, end] * totals[state]
                # What the rows and the hazards give to a stay that began in `row`.
                log_product, begun = 0.0, end
                for row in range(end, bounds[s] - 1, -1):
                    log_product += np.log(saved[RATIO, row, state])
                    age = end - row
                    if row < end:
                        log_product += np.log1p(-own_hazards[min(age - 1, last)])
                    log_weight = log_product + np.log(saved[ENTRY, row, state])
                    for extra in range(first_age if row == bounds[s] else 0):
                        log_weight += np.log1p(-own_hazards[min(age, last)])
                        log_weight -= np.log1p(-own_hazards[min(extra, last)])
                        age += 1
                    if end < bounds[s + 1] - 1:
                        log_weight += np.log(own_hazards[min(age, last)])
                    if log_weight > -np.inf:
                        begun = row
                        left -= np.exp(log_weight)
                    if left < 0:
                        break
                paths[p, begun : end + 1] = state
                end = begun - 1
                totals[:] = saved[EXIT, end]
                weights[:] = np.log(totals * jumps[:, state])


@kernel
def draw(
    uniform: Array,
    ages: Array,
    jumps: Array,
    hazards: Array,
    edges: Array,
    paths: Array,
) -> None:
    """Draw paths forwards, from the expanded state that each has in its first row."""
    states = np.searchsorted(edges, ages, side="right") - 1
    log_jumps = np.log(jumps)
    for p in range(len(paths)):
        age, state = ages[p], states[p]
        for t in range(paths.shape[1]):
            if t > 0 and uniform[p, t] < hazards[age]:
                # What is left of the draw that ended the stay is uniform again.
                state = pick(log_jumps[state], uniform[p, t] / hazards[age])
                age = edges[state]
            elif t > 0:
                age = min(age + 1, edges[state + 1] - 1)
            paths[p, t] = state
