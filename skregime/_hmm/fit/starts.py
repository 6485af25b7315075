"""Ways to label the rows before there is a model.

Each suits another kind of regime: one that differs in level, in dynamics or in
variance, and one that lasts or does not. A negative label leaves a row out.
"""

from collections.abc import Callable
from itertools import permutations

import numpy as np
from scipy.ndimage import uniform_filter1d

from skregime._changepoint.kmeans import find_nearest, kmeans
from skregime._changepoint.methods.autoregressive import label_design
from skregime._changepoint.options import Options
from skregime._changepoint.regression.cost import min_rows
from skregime._core.design import Design
from skregime._core.input.layout import positions_in_sequence
from skregime._core.limits import MAX_STARTS, check_limit
from skregime._core.parallel import draw_index
from skregime._core.typing import Array
from skregime._hmm.emissions.protocols import HasMStep
from skregime._hmm.fit.em import run_em
from skregime._hmm.fit.objective import Objective
from skregime._hmm.known_states import agree_with_known
from skregime._hmm.model import HMM
from skregime._kernels.chain.logarithmic import count_moves
from skregime._kernels.emissions.gaussian import linear_forms, whiten, window_grams
from skregime._kernels.emissions.regression import ABSENT, least_squares

Start = Callable[[Objective, np.random.Generator], Array]

# A start only has to be near a maximum, so these limits bound its time.
_MAX_WINDOWS = 200
_MAX_CLUSTERED = 1000
_MAX_PERMUTED = 6
_GROWTH_ITER = 9  # of EM, after `by_windows` adds a state
_GROWTH_TOL = 1e-3
_RELABELLING_ITER = 300
_HEAD_START_ITER = 12  # of EM with a simpler chain, before L-BFGS takes over

# A window has at least this many rows for each column, enough for a rough regression.
# Its length is drawn up to a multiple of that, since a regime's length is unknown.
_WINDOW_ROWS = 3
_WINDOW_STRETCH = 3
_VARIANCE_ROWS = 3, 12  # the range of lengths of a running variance

# This much of an average row keeps the regression on a flat or short window regular.
_WINDOW_PRIOR = 0.1


def _by_rank(design: Design, values: Array, n_states: int) -> Array:
    """Cut the observed rows into equal classes by `values`."""
    rows = np.flatnonzero(design.observed)
    labels = np.full(design.n_rows, -1)
    labels[rows[np.argsort(values[rows])]] = (
        np.arange(len(rows)) * n_states // len(rows)
    )
    return labels


def _residuals(objective: Objective) -> Array:
    maps = whiten(*objective.one_state.emissions.as_regression())[0][0]
    return np.einsum("ia,at->it", maps, objective.design.columns)


def _window_length(objective: Objective, rng: np.random.Generator) -> int:
    design = objective.design
    shortest = _WINDOW_ROWS * (design.n_regressors + design.n_channels)
    longest = max(design.n_observed // (2 * objective.constraints.n_states), 1)
    return min(int(shortest * rng.uniform(1, _WINDOW_STRETCH)), longest)


def _fit_windows(objective: Objective, windows: Array) -> tuple[Array, Array, Array]:
    """Return each window's weights, noise factor and Gram matrix."""
    grams = window_grams(objective.design.columns, windows)
    grams += _WINDOW_PRIOR * objective.design.gram / objective.design.gram[0, 0]
    present = (objective.constraints.roles != ABSENT).any(axis=0)
    return *least_squares(grams, present, objective.floor), grams


def by_levels(objective: Objective, rng: np.random.Generator) -> Array:
    """Give each row the nearest of the k-means of the values."""
    design = objective.design
    values = design.targets.T
    sample = values[design.observed][:: 1 + design.n_observed // _MAX_CLUSTERED]
    centres = kmeans(sample, objective.constraints.n_states, rng)[0]
    labels = find_nearest(values, centres[np.argsort(centres[:, 0])])
    return np.where(design.observed, labels, -1)


def by_variance(objective: Objective, rng: np.random.Generator) -> Array:
    """Rank the rows by the size of the residuals around them."""
    size = np.abs(_residuals(objective)).sum(axis=0)
    local = uniform_filter1d(size, int(rng.integers(*_VARIANCE_ROWS)))
    return _by_rank(objective.design, local, objective.constraints.n_states)


def by_residuals(objective: Objective, rng: np.random.Generator) -> Array:
    """Rank the rows by their residuals, in a random direction across channels."""
    direction = rng.standard_normal((objective.design.n_channels, 1))
    values = (direction * _residuals(objective)).sum(axis=0)
    return _by_rank(objective.design, values, objective.constraints.n_states)


def by_time(objective: Objective, _: np.random.Generator) -> Array:
    """Cut each sequence into equal blocks."""
    bounds = objective.design.bounds
    lengths = bounds[1:] - bounds[:-1]
    elapsed = positions_in_sequence(bounds)
    return elapsed * objective.constraints.n_states // lengths.repeat(lengths)


def by_random_rows(objective: Objective, rng: np.random.Generator) -> Array:
    """Give each state a handful of scattered rows."""
    design = objective.design
    n_states = objective.constraints.n_states
    size = min(2 * n_states * len(design.columns), design.n_observed)
    rows = rng.choice(np.flatnonzero(design.observed), size, replace=False)
    labels = np.full(design.n_rows, -1)
    labels[rows] = np.arange(size) % n_states
    return labels


def by_random_stretches(objective: Objective, rng: np.random.Generator) -> Array:
    """Give each state a stretch, likely one that the states so far explain badly."""
    design = objective.design
    rows = np.flatnonzero(design.observed)
    length = _window_length(objective, rng)
    stretches = rows[: len(rows) // length * length].reshape(-1, length)
    stretches = stretches[:: 1 + len(stretches) // _MAX_WINDOWS]
    weights, cholesky, gram = _fit_windows(objective, stretches)
    flat = gram.reshape(len(gram), -1)
    forms = linear_forms(weights, cholesky)
    best_fit = np.vecdot(flat, forms)
    labels = np.full(design.n_rows, -1)
    misfit = np.ones(len(stretches))
    for state in range(objective.constraints.n_states):
        chosen = draw_index(misfit, rng)
        labels[stretches[chosen]] = state
        loss = best_fit - flat @ forms[chosen]
        loss = np.fmin(np.fmax(loss, 1e-12), 1e300)  # a singular fit gives NaN
        misfit = np.minimum(misfit, loss) if state else loss
    return labels


def by_windows(objective: Objective, rng: np.random.Generator) -> Array:
    """Add one state at a time from clusters of sliding-window fits.

    This is Algorithm 4 of Ding, Noshad and Tarokh.
    """
    design = objective.design
    rows = np.flatnonzero(design.observed)
    length = _window_length(objective, rng)
    starts = np.arange(0, len(rows) - length + 1, 1 + len(rows) // _MAX_WINDOWS)
    windows = rows[starts[:, None] + np.arange(length)]
    fits, noise, _ = _fit_windows(objective, windows)
    points = fits.reshape(len(fits), -1)
    model = objective.one_state
    for n_states in range(2, objective.constraints.n_states + 1):
        members = kmeans(points, n_states, rng)[1]
        clusters = np.bincount(members).nonzero()[0][:, None] == members
        shares = clusters / np.add.reduce(clusters, axis=1, keepdims=True)
        centres = shares @ points
        weights, cholesky = model.emissions.as_regression()
        offsets = centres[:, None] - weights.reshape(len(weights), -1)
        new = np.add.reduce(np.sqrt(np.vecdot(offsets, offsets)), axis=1).argmax()
        larger = objective.with_free_states(n_states)
        weights = np.concatenate([weights, centres[new].reshape(fits[:1].shape)])
        cholesky = np.concatenate([cholesky, (noise.T @ shares[new]).T[None]])
        model = HMM(larger.chain, larger.emissions.from_regression(weights, cholesky))
        model = run_em(larger, larger.conform(model), _GROWTH_ITER, _GROWTH_TOL).model
    return model.decode(design)


def by_three_steps(objective: Objective, rng: np.random.Generator) -> Array:
    """Take the labels of the three-step method."""
    design = objective.design
    n_states = objective.constraints.n_states
    room = design.n_observed // (2 * n_states)
    min_size = max(room, 1) if room < min_rows(len(design.columns)) else None
    options = Options(n_states=n_states, min_size=min_size, max_iter=_RELABELLING_ITER)
    return label_design(design, options, rng)


def by_posterior(proba: Array, objective: Objective, rng: np.random.Generator) -> Array:
    """Draw each row's label from the probabilities of an earlier fit."""
    below = proba.cumsum(axis=0)[:-1] < rng.random(objective.design.n_rows)
    return np.asarray(below.sum(axis=0))


def list_labellers(init: str, n_init: int, objective: Objective) -> list[Start]:
    """Return the function that labels the rows for each start."""
    constraints = objective.constraints
    check_limit("n_init", n_init, MAX_STARTS, "Use fewer starts.")
    if constraints.n_states == 1:
        n_init = 1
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
        if not objective.chain.is_persistent:
            repeated = [by_random_rows]
        elif not constraints.allowed.all():
            opening.sort(key=lambda start: start is not by_time)
    return (opening + repeated * n_init)[:n_init]


def start_from_labels(
    objective: Objective, labels: Array, smoothing: float = 1.0
) -> HMM:
    """Return a start from labelled rows."""
    if objective.has_m_step:
        return objective.from_labels(labels, smoothing)
    if not isinstance(objective.emissions, HasMStep):
        return objective.conform(objective.from_labels(labels, smoothing))
    simple = objective.with_simple_chain
    run = run_em(simple, simple.from_labels(labels), _HEAD_START_ITER, 0.0)
    return objective.conform(run.model)


def align_with_constraints(objective: Objective, labels: Array) -> Array:
    """Renumber labels to suit known states, a mask or given initial probabilities."""
    constraints = objective.constraints
    bounds = objective.design.bounds
    if objective.design.excluded is not None:
        return agree_with_known(labels, objective.known, constraints.n_states)
    if constraints.allowed.all() and len(set(constraints.initial.tolist())) == 1:
        return labels
    if constraints.n_states > _MAX_PERMUTED:
        seen = labels[labels >= 0]
        firsts = np.append(seen, np.arange(constraints.n_states))
        numbers = np.argsort(np.argsort(np.unique(firsts, return_index=True)[1]))
    else:
        moves = count_moves(labels, bounds, constraints.n_states)
        is_first = labels[bounds[:-1], None] == np.arange(constraints.n_states)
        first = is_first.sum(axis=0)
        options = np.array(list(permutations(range(constraints.n_states))))
        kept = constraints.allowed[options[:, :, None], options[:, None, :]] * moves
        agreement = kept.sum(axis=(1, 2)) + constraints.initial[options] @ first
        numbers = options[agreement.argmax()]
    return np.where(labels < 0, -1, numbers[labels])
