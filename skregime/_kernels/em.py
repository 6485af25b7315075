"""The iterations of `_hmm.fit.em` for regressions with normal or t noise, in one call.

On a short series Python would take longer than the arithmetic, and would hold the GIL.
The steps are the kernels that the general loop calls. This loop gives up where that one
has a special case: if a state empties, the fast smoother might underflow, rounding
swamps a covariance, or a step of the degrees of freedom overshoots.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skregime._kernels.chain import interleaved, scaled
from skregime._kernels.chain.transitions import (
    fill_normalised,
    fill_stationary,
    improve_stationary,
)
from skregime._kernels.compiler.intrinsics import call, find_address
from skregime._kernels.compiler.jit import (
    Occasional,
    is_jitted,
    on_stack,
    short_loops,
    subroutine,
)
from skregime._kernels.compiler.lanes import align_rows, aligned, unroll
from skregime._kernels.emissions import student
from skregime._kernels.emissions.gaussian import fill_grams, fill_maps, fill_quadratics
from skregime._kernels.emissions.regression import EMPTY, fill_cholesky, sweep
from skregime._kernels.emissions.student import (
    clip_inverse_df,
    describe_constant,
    improve_inverse_df,
)
from skregime._kernels.extrapolation import (
    FIRST_MAX_LENGTH,
    ROUND,
    adapt_bound,
    extrapolate,
)
from skregime._kernels.typing import Array

STARTS = "stationary", "estimated", "mixture", "fixed"
_STATIONARY, _ESTIMATED, _MIXTURE, _FIXED = range(len(STARTS))

# Positions in `progress`, which starts with the objective's values in the last round.
_N_ITER, _MAX_LENGTH, _GAIN = range(ROUND, ROUND + 3)

_STOPPED, _PAUSED, _GAVE_UP = range(3)

# A call does about this many operations, and then lets Ctrl-C in.
_OPERATIONS = 10**8

# The objective may fall by this share of itself through rounding.
_ROUNDING = 1e-12

# The operations that an interpreted run spends on a parameter or a Gram matrix's entry.
_INTERPRETED_PER_ENTRY = 30


class Problem(NamedTuple):
    """The data, and the constraints on their model."""

    columns: Array  # these three come from `lay_out`
    bounds: Array
    continues: Array
    roles: Array  # no regressor is shared
    floor: Array
    ridge: Array  # (K, width): its diagonal
    allowed: Array  # (K + 1, K): the moves, and then any first state
    stickiness: float
    start: int  # a position in STARTS
    pooled: bool
    diagonal: bool


def lay_out(
    columns: Array, bounds: Array, allowed: Array
) -> tuple[Array, Array, Array]:
    """Return the rows as `interleave` does if that is faster, and else in order."""
    bounds = np.array(bounds, np.intp)
    if interleaved.is_worthwhile(columns, allowed):
        return interleaved.interleave(columns, bounds)
    return align_rows(columns), bounds, np.empty((0, 0))


@subroutine
def _copy(source: Array, out: Array) -> None:
    for i in range(len(source)):
        out[i] = source[i]


@Occasional
def _iterate(
    arrays: tuple,
    settings: tuple,
    e_step: tuple,
    m_step: tuple,
    t_noise: tuple,
    model: tuple[Array, Array, Array, Array],
    point: Array,
    work: tuple,
    progress: Array,
    limits: tuple[float, float, float],
) -> int:
    """Improve `point`, of which the arrays of `model` are views."""
    short_loops()
    columns, bounds, continues, roles, floor, ridge, allowed = arrays
    stickiness, start, pooled, diagonal = settings
    whiten, quadratics, exponentiate, smooth, forward, backward, grams = e_step
    regress, factorise, normalise, stationary, improve, step_further = m_step
    t_density, t_weights = t_noise
    weights, cholesky, inverse_df, chain = model
    pause, max_iter, tol = limits
    table, weighted, dimension, gram, swept, maps, points, sizes, no_rows = work
    n_states, n_channels, width = maps.shape
    matrix, initial = chain[:n_states], chain[n_states]
    counts = on_stack((n_states + 1, n_states))
    spare = on_stack((n_states, n_states))
    constants, new_sizes = on_stack((n_states,)), on_stack((n_states,))
    zeros, by_df = on_stack((n_states,)), on_stack((n_states,))
    moves, first = counts[:n_states], counts[n_states]
    while progress[_N_ITER] < pause:
        phase = int(progress[_N_ITER]) % ROUND
        length = 0.0
        for i in range(len(point)):
            points[phase, i] = points[ROUND, i] = point[i]
        if phase == ROUND - 1:
            split = len(point) - chain.size
            length = call(step_further, points, split, progress[_MAX_LENGTH])
            _copy(points[0], point)
            for k in range(n_states):
                for i in range(n_channels):
                    cholesky[k, i, i] = max(abs(cholesky[k, i, i]), np.sqrt(floor[i]))
            for k in range(len(inverse_df)):
                inverse_df[k] = clip_inverse_df(inverse_df[k])
            call(normalise, chain, allowed, chain)
            if start == _STATIONARY:
                call(stationary, matrix, spare, initial)
            elif start == _MIXTURE:
                _copy(matrix[0], initial)
            elif start == _FIXED:
                _copy(points[ROUND, -n_states:], initial)

        call(whiten, weights, cholesky, maps, constants)
        if len(inverse_df):
            for k in range(n_states):
                constants[k] += describe_constant(inverse_df[k], float(n_channels))[0]
                zeros[k] = 0.0
            call(quadratics, columns, maps, zeros, 1.0, weighted)
            call(t_density, weighted, dimension, inverse_df, constants, table)
        else:
            call(quadratics, columns, maps, constants, -0.5, table)
        value = call(exponentiate, table, bounds, initial, table[:0])
        if len(continues):
            value += call(smooth, table, bounds, continues, matrix, counts)
        else:
            value += call(forward, table, bounds, matrix, no_rows)
            call(backward, table, bounds, matrix, moves, first)
        if not math.isfinite(value):
            return _GAVE_UP
        if len(inverse_df):
            call(t_weights, weighted, dimension, inverse_df, table, new_sizes, by_df)
            d = float(n_channels)
            for k in range(n_states):
                by_df[k] += new_sizes[k] * describe_constant(inverse_df[k], d)[1]
                by_df[k] /= -inverse_df[k] * inverse_df[k]
            improve_inverse_df(inverse_df, by_df, new_sizes, d, pooled)
        call(grams, columns, weighted, gram)

        for k in range(n_states):
            if not len(inverse_df):
                new_sizes[k] = gram[k, 0, 0]
            if not new_sizes[k] >= EMPTY:
                return _GAVE_UP
            for a in range(width):
                gram[k, a, a] += ridge[k, a]
                for i in range(n_channels if ridge[k, a] else 0):
                    value -= 0.5 * ridge[k, a] * maps[k, i, a] * maps[k, i, a]
                for b in range(width):
                    swept[k, a, b] = gram[k, a, b]
            for j in range(n_states if start == _MIXTURE else 0):
                moves[j, k] = new_sizes[k]
            if stickiness and allowed[k, k]:
                value += stickiness * math.log(matrix[k, k])
                moves[k, k] += stickiness
        call(regress, swept, roles, weights)
        if call(factorise, gram, weights, new_sizes, floor, pooled, diagonal, cholesky):
            return _GAVE_UP
        if start == _STATIONARY:
            for k in range(n_states):
                _copy(matrix[k], spare[k])
            call(improve, spare, moves, first, allowed, matrix, initial)
        else:
            n_rows = n_states + (start == _ESTIMATED)
            call(normalise, counts[:n_rows], allowed, chain)
            if start == _MIXTURE:
                _copy(matrix[0], initial)

        before = progress[(phase + ROUND - 1) % ROUND]
        has_fallen = value < before - _ROUNDING * abs(before)
        if has_fallen and len(inverse_df) and phase < ROUND - 1:
            return _GAVE_UP
        has_gained = phase < ROUND - 1 or value >= before
        if phase == ROUND - 1:
            bound = progress[_MAX_LENGTH]
            progress[_MAX_LENGTH] = adapt_bound(bound, length, has_gained)
        if has_gained:
            _copy(new_sizes, sizes)
        else:
            _copy(points[ROUND], point)
            value = before
        progress[_GAIN] = abs(value - progress[phase])
        progress[phase] = value
        progress[_N_ITER] += 1
        if progress[_GAIN] < tol or progress[_N_ITER] >= max_iter:
            return _STOPPED
    return _PAUSED


@lru_cache(maxsize=32)
def _find_kernels(
    states: tuple, is_interleaved: bool, is_student: bool, by_address: bool
) -> tuple[tuple, tuple, tuple]:
    """Return the kernels of the E-step, the M-step and t noise, or their addresses."""
    one, two, three = (np.empty((0,) * ndim) for ndim in (1, 2, 3))
    bounds = np.empty(0, np.intp)
    allowed = np.empty((0, 0), bool)

    def find(kernel: Callable, *example: object) -> int | Callable:
        if by_address:
            return find_address(kernel, *example)
        return lambda *passed: kernel(*passed, *example[len(passed) :])

    # Zero stands for a kernel that is not used, which then need not be compiled.
    passes: list = [0, 0, 0]
    if is_interleaved:
        passes[0] = find(interleaved.smooth, two, bounds, two, two, two, states)
    else:
        passes[1] = find(scaled.forward, two, bounds, two, one, states)
        passes[2] = find(scaled.backward, two, bounds, two, two, one, states)
    t_noise: tuple = 0, 0
    if is_student:
        t_noise = (
            find(student.fill_log_density, two, two, one, one, two),
            find(student.to_weights, two, two, one, two, one, one),
        )
    e_step = (
        find(fill_maps, three, three, three, one),
        find(fill_quadratics, two, three, one, 0.0, two),
        find(scaled.exponentiate, two, bounds, one, two),
        *passes,
        find(fill_grams, two, two, three),
    )
    m_step = (
        find(sweep, three, np.empty((0, 0), np.int8), three),
        find(fill_cholesky, three, three, one, one, True, True, three),
        find(fill_normalised, two, allowed, two),
        find(fill_stationary, two, two, one),
        find(improve_stationary, two, two, one, allowed, two, one),
        find(extrapolate, two, 0, 0.0),
    )
    return e_step, m_step, t_noise


class Result(NamedTuple):
    """Where the iterations ended."""

    weights: Array
    cholesky: Array
    inverse_df: Array  # empty for normal noise
    chain: Array  # the transition matrix above the initial probabilities
    sizes: Array
    value: float
    n_iter: int
    gain: float  # over the last round


def run(
    problem: Problem,
    start: tuple[Array, ...],
    max_iter: int,
    tol: float,
    checkpoint: Callable[[], None],
) -> Result | None:
    """Run EM from the parameters of a `Result`, with the chain in two parts.

    Returns None if the fit needs the general loop.
    """
    width, n_rows = problem.columns.shape
    n_states, n_channels, _ = start[0].shape
    point = np.concatenate(start, axis=None)
    middle, end = start[0].size, start[0].size + start[1].size
    inverse_df = point[end : end + len(start[2])]
    model = (
        point[:middle].reshape(start[0].shape),
        point[middle:end].reshape(start[1].shape),
        inverse_df,
        point[end + len(inverse_df) :].reshape(-1, n_states),
    )
    table = weighted = aligned(n_states, n_rows)
    dimension = table[:0]
    if is_student := len(inverse_df) > 0:
        weighted, dimension = aligned(*table.shape), n_channels * problem.columns[:1]
    gram, swept = np.empty((2, n_states, width, width))
    maps = np.empty((n_states, n_channels, width))
    points = np.empty((ROUND + 1, len(point)))
    sizes = np.empty(n_states)
    work = table, weighted, dimension, gram, swept, maps, points, sizes, scaled.NO_ROWS
    progress = np.array([*[-np.inf] * ROUND, 0.0, FIRST_MAX_LENGTH, np.inf])
    iterate = _iterate.choose(_INTERPRETED_PER_ENTRY * (len(point) + gram.size))
    states = unroll(n_states, int(problem.bounds[-1]))
    is_interleaved = len(problem.continues) > 0
    kernels = _find_kernels(states, is_interleaved, is_student, is_jitted(iterate))
    stride = 1 + _OPERATIONS // (n_rows * n_states * (width**2 + n_states + 20))
    arguments = problem[:7], problem[7:], *kernels, model, point, work
    status = _PAUSED
    while status == _PAUSED:
        checkpoint()
        limits = progress[_N_ITER] + stride, float(max_iter), float(tol)
        status = iterate(*arguments, progress, limits)
    if status == _GAVE_UP:
        return None
    *values, n_iter, _, gain = progress.tolist()
    return Result(*model, sizes, values[(int(n_iter) - 1) % ROUND], int(n_iter), gain)
