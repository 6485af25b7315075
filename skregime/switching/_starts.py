"""Ways to label the rows before there is a model.

Each suits another kind of regime: one that differs in level, in dynamics or in
variance, and one that lasts or does not. A negative label leaves a row out.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d

from skregime._core.cluster import kmeans
from skregime._core.design import Design
from skregime._core.limits import MAX_STARTS, check_limit
from skregime._core.typing import Array
from skregime._kernels.chain import count_moves
from skregime._kernels.gaussian import log_likelihoods, whiten, window_grams
from skregime._kernels.regression import ABSENT, OWN, least_squares
from skregime.segmentation._calibration import calibrate
from skregime.segmentation._cost import least_size
from skregime.segmentation._steps import Options, segment
from skregime.switching._em import run_em
from skregime.switching._model import Model
from skregime.switching._problem import Problem

Start = Callable[[Problem, np.random.Generator], Array]

_MAX_WINDOWS = 200
_MAX_CLUSTERED = 1000
_MAX_PERMUTED = 6


def _by_rank(design: Design, values: Array, n_states: int) -> Array:
    """Cut the observed rows into equal classes by `values`."""
    rows = np.flatnonzero(design.observed)
    labels = np.full(design.n_rows, -1)
    labels[rows[np.argsort(values[rows])]] = (
        np.arange(len(rows)) * n_states // len(rows)
    )
    return labels


def _subproblem(problem: Problem, n_states: int) -> Problem:
    """Return a problem with `n_states` free states on the same regressors."""
    present = np.where((problem.spec.roles != ABSENT).any(axis=0), OWN, ABSENT)
    spec = replace(
        problem.spec,
        roles=np.tile(present.astype(np.int8), (n_states, 1)),
        allowed=np.ones((n_states, n_states), dtype=bool),
        start="fixed",
        initial=np.full(n_states, 1 / n_states),
    )
    return Problem(problem.design, spec)


def _one_state(problem: Problem) -> Model:
    return _subproblem(problem, 1).from_labels(np.zeros(problem.design.n_rows, np.intp))


def _residuals(problem: Problem) -> Array:
    model = _one_state(problem)
    maps = whiten(model.weights, model.cholesky)[0][0]
    return np.einsum("ia,at->it", maps, problem.design.columns)


def _window_length(problem: Problem, rng: np.random.Generator) -> int:
    design = problem.design
    shortest = 3 * (design.n_regressors + design.n_channels)
    longest = max(design.n_observed // (2 * problem.spec.n_states), 1)
    return min(int(shortest * rng.uniform(1, 3)), longest)


def _fit_windows(problem: Problem, windows: Array) -> tuple[Array, Array, Array]:
    """Return each window's weights, noise factor and Gram matrix."""
    grams = window_grams(problem.design.columns, windows)
    # A tenth of an average row keeps flat or short windows regular.
    grams += problem.total_gram / (10 * problem.total_gram[0, 0])
    present = (problem.spec.roles != ABSENT).any(axis=0)
    return *least_squares(grams, present, problem.floor), grams


def by_levels(problem: Problem, rng: np.random.Generator) -> Array:
    """Give each row the nearest of the k-means of the values."""
    design = problem.design
    values = design.targets.T
    sample = values[design.observed][:: 1 + design.n_observed // _MAX_CLUSTERED]
    centres = kmeans(sample, problem.spec.n_states, rng)[0]
    labels = vq(values, centres[np.argsort(centres[:, 0])], check_finite=False)[0]
    return np.where(design.observed, labels.astype(np.intp), -1)


def by_variance(problem: Problem, rng: np.random.Generator) -> Array:
    """Rank the rows by the size of the residuals around them."""
    size = np.abs(_residuals(problem)).sum(axis=0)
    local = uniform_filter1d(size, int(rng.integers(3, 12)))
    return _by_rank(problem.design, local, problem.spec.n_states)


def by_residuals(problem: Problem, rng: np.random.Generator) -> Array:
    """Rank the rows by their residuals, in a random direction across channels."""
    direction = rng.standard_normal((problem.design.n_channels, 1))
    values = (direction * _residuals(problem)).sum(axis=0)
    return _by_rank(problem.design, values, problem.spec.n_states)


def by_time(problem: Problem, _: np.random.Generator) -> Array:
    """Cut each sequence into equal blocks."""
    bounds, n_states = problem.design.bounds, problem.spec.n_states
    lengths = np.diff(bounds)
    elapsed = np.arange(bounds[-1]) - np.repeat(bounds[:-1], lengths)
    return elapsed * n_states // np.repeat(lengths, lengths)


def by_random_rows(problem: Problem, rng: np.random.Generator) -> Array:
    """Give each state a handful of scattered rows."""
    design, n_states = problem.design, problem.spec.n_states
    size = min(2 * n_states * len(design.columns), design.n_observed)
    rows = rng.choice(np.flatnonzero(design.observed), size, replace=False)
    labels = np.full(design.n_rows, -1)
    labels[rows] = np.arange(size) % n_states
    return labels


def by_random_stretches(problem: Problem, rng: np.random.Generator) -> Array:
    """Give each state a stretch, likely one that the states so far explain badly."""
    design = problem.design
    rows, length = np.flatnonzero(design.observed), _window_length(problem, rng)
    stretches = rows[: len(rows) // length * length].reshape(-1, length)
    stretches = stretches[:: 1 + len(stretches) // _MAX_WINDOWS]
    weights, cholesky, gram = _fit_windows(problem, stretches)
    own = log_likelihoods(gram, weights, cholesky)
    labels, misfit = np.full(design.n_rows, -1), np.ones(len(stretches))
    for state in range(problem.spec.n_states):
        chosen = rng.choice(len(misfit), p=misfit / misfit.sum())
        labels[stretches[chosen]] = state
        fit = log_likelihoods(gram, weights[[chosen]], cholesky[[chosen]])
        loss = np.fmin(np.fmax(own - fit, 1e-12), 1e300)  # a singular fit gives NaN
        misfit = np.minimum(misfit, loss) if state else loss
    return labels


def by_windows(problem: Problem, rng: np.random.Generator) -> Array:
    """Add one state at a time from clusters of sliding-window fits.

    This is Algorithm 4 of Ding, Noshad and Tarokh.
    """
    design = problem.design
    rows, length = np.flatnonzero(design.observed), _window_length(problem, rng)
    starts = np.arange(0, len(rows) - length + 1, 1 + len(rows) // _MAX_WINDOWS)
    windows = rows[starts[:, None] + np.arange(length)]
    fits, noise, _ = _fit_windows(problem, windows)
    model = _one_state(problem)
    for n_states in range(2, problem.spec.n_states + 1):
        members = kmeans(fits.reshape(len(fits), -1), n_states, rng)[1]
        clusters = [members == cluster for cluster in np.unique(members)]
        centres = np.array([fits[cluster].mean(axis=0) for cluster in clusters])
        distances = np.linalg.norm(centres[:, None] - model.weights, axis=(2, 3))
        new = distances.sum(axis=1).argmax()
        larger = _subproblem(problem, n_states)
        model = Model(
            np.concatenate([model.weights, centres[[new]]]),
            np.concatenate([model.cholesky, [noise[clusters[new]].mean(axis=0)]]),
            np.full((n_states, n_states), 1 / n_states),
            larger.spec.initial,
            design.order,
        )
        model = run_em(larger, larger.conform(model), max_iter=9, tol=1e-3).model
    return model.decode(design)


def by_three_steps(problem: Problem, rng: np.random.Generator) -> Array:
    """Take the labels of the three-step method."""
    design, options = problem.design, Options(n_states=problem.spec.n_states)
    room = design.n_observed // (2 * problem.spec.n_states)
    calibration = calibrate(design, max(room, 1) if room < least_size(design) else None)
    return segment(calibration, options, 300, rng).labeller.label(problem.design)


def plan_starts(init: str, n_init: int, problem: Problem) -> list[Start]:
    """Return the kind of each start."""
    check_limit("n_init", n_init, MAX_STARTS, "Use fewer starts.")
    spec = problem.spec
    opening: list[Start] = []
    repeated: list[Start] = [by_random_stretches, by_random_rows]
    if init == "three-step":
        return [by_three_steps]  # it draws nothing, so once is enough
    if init == "windows":
        repeated = [by_windows]
    elif init == "nearest-mean":
        repeated = [by_levels]
    elif init == "auto":
        opening = [by_windows, by_levels, by_time, by_variance]
        opening += [by_random_stretches, by_residuals]
        if spec.start == "mixture":
            repeated = [by_random_rows]
        elif not spec.allowed.all():
            opening.sort(key=lambda start: start is not by_time)
    return (opening + repeated * n_init)[:n_init]


def split_starts(
    problem: Problem, smaller: Model, rng: np.random.Generator
) -> list[Model]:
    """Return one start per state of `smaller`, with that state pulled into two."""
    starts = []
    for state in range(smaller.n_states):
        model = smaller.split(state, 0.5 if problem.spec.start == "mixture" else 0.05)
        push = (
            0.3 * smaller.cholesky[state] @ rng.standard_normal(model.weights.shape[1:])
        )
        for twin, sign in (state, 1), (-1, -1):
            model.weights[twin] += sign * push
            model.cholesky[twin] *= 1.1**sign
        starts.append(problem.conform(model))
    return starts


def align_with_settings(problem: Problem, labels: Array) -> Array:
    """Renumber labels to suit a transition mask or given initial probabilities."""
    spec, bounds = problem.spec, problem.design.bounds
    if spec.allowed.all() and np.ptp(spec.initial) == 0:
        return labels
    if spec.n_states > _MAX_PERMUTED:
        seen = labels[labels >= 0]
        firsts = np.append(seen, np.arange(spec.n_states))
        numbers = np.argsort(np.argsort(np.unique(firsts, return_index=True)[1]))
    else:
        moves = count_moves(labels, bounds, spec.n_states)
        first = (labels[bounds[:-1], None] == np.arange(spec.n_states)).sum(axis=0)
        options = np.array(list(permutations(range(spec.n_states))))
        kept = spec.allowed[options[:, :, None], options[:, None, :]] * moves
        merit = kept.sum(axis=(1, 2)) + spec.initial[options] @ first
        numbers = options[merit.argmax()]
    return np.where(labels < 0, -1, numbers[labels])
