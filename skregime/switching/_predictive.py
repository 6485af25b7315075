"""The law of the rows that follow a tail: its moments, and draws from it."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from skregime._core.input import Columns, Series
from skregime._core.limits import MAX_MAGNITUDE, check_cells
from skregime._core.typing import Array
from skregime._kernels.simulate import draw_states, draw_values
from skregime.switching._counts import LAWS
from skregime.switching._law import Law
from skregime.switching._model import Model, advance, companion
from skregime.switching._tail import Tail

# The exact law at step h mixes K**h normals. Paths that agree in their latest states
# are merged, keeping mean and covariance, so that the count stays within these.
_MAX_COMPONENTS = 256
_MAX_MOMENT_CELLS = 200_000


@dataclass(frozen=True)
class Outlook:
    """A model's hidden states, and what is given about the rows to come."""

    weights: Array  # (n_hidden, n_channels, n_regressors)
    cholesky: Array
    family: str
    first: Array  # (n_hidden,) probabilities of the first row
    transitions: Array  # the matrix that leads into each row, or one for all
    lags: Array  # (order, n_channels), latest row first
    exog: Array  # (n_rows, n_exog)
    known: Array  # (n_gaps, n_channels): gaps to cross first, NaN where unseen


def look_ahead(model: Model, tail: Tail, future: Array, columns: Columns) -> Outlook:
    """Join a tail to the `future` rows, which hold the given columns."""
    rows, order = np.concatenate([tail.rows, future]), model.order
    exog, features = rows[:, columns.exog], rows[:, columns.transition]
    if np.isnan(exog).any():  # in a gap, where the nearest earlier value stands in
        exog = pd.DataFrame(exog).ffill().bfill().to_numpy()
    transitions, values = (
        model.transitions(features[order:]),
        tail.rows[:, columns.channels],
    )
    if tail.proba is None:
        first = model.start(features[None, : order + 1])
    else:
        first = advance(tail.proba[None], transitions[:1])
    lags, exog = values[:order][::-1].copy(), model.lag_exog(exog)[order:].copy()
    given = first[0], transitions, lags, exog, values[order:].copy()
    return Outlook(*model.emissions(), model.family, *given)


def _count_components(outlook: Outlook, size: int) -> int:
    count, n_states = len(outlook.first), outlook.transitions.shape[1]
    limit = min(_MAX_COMPONENTS, _MAX_MOMENT_CELLS // (size**2 * n_states))
    for _ in range(len(outlook.exog) - 1 if len(outlook.lags) else 0):
        if count * n_states <= limit:
            count *= n_states
    return count


def _merge_oldest(
    weights: Array, means: Array, covariances: Array, transition: Array
) -> tuple[Array, Array, Array]:
    """Add one state to each path and forget its oldest; results are (rest, K, ...)."""
    n_states, size = len(transition), means.shape[-1]
    joint = weights[:, None] * np.tile(transition, (len(weights) // n_states, 1))
    joint = joint.reshape(n_states, -1, n_states).transpose(1, 2, 0)
    merged = joint.sum(axis=2)
    # A path that cannot occur takes any finite moments.
    share = np.where(merged[:, :, None] > 0, joint, 1.0)
    share /= share.sum(axis=2, keepdims=True)
    means = means.reshape(n_states, -1, size).transpose(1, 0, 2)
    centre = share @ means
    offsets = means[:, None] - centre[:, :, None]
    within = share @ covariances.reshape(n_states, -1, size**2).transpose(1, 0, 2)
    between = (offsets * share[..., None]).swapaxes(2, 3) @ offsets
    return merged, centre, within.reshape(between.shape) + between


def propagate(outlook: Outlook) -> Law:
    """Carry the first two moments of the stacked lags along each path of states.

    A component's index is its path, written as the histories in `chain` are.
    """
    (order, d), n_rows, n_hidden = (
        outlook.lags.shape,
        len(outlook.exog),
        len(outlook.first),
    )
    dynamics = companion(outlook.weights, order)
    noise, size = outlook.cholesky @ outlook.cholesky.swapaxes(1, 2), dynamics.shape[1]
    count = _count_components(outlook, size)
    n_cells = count * (3 * n_rows * d + 4 * size**2)
    check_cells("the forecast", n_cells, "Forecast fewer steps.")
    intercept, exog_coef = (
        outlook.weights[:, :, 0],
        outlook.weights[:, :, 1 + order * d :],
    )

    weights, means = np.zeros(count), np.zeros((count, size))
    weights[:n_hidden], means[:, : order * d] = outlook.first, outlook.lags.ravel()
    covariances: Array = np.zeros((count, size, size))
    moments = np.empty((2, n_rows, count, d))
    result = Law(np.empty((n_rows, count)), moments[0], moments[1], outlook.family)
    for t in range(n_rows):
        if t > 0:
            transition = outlook.transitions[min(t, len(outlook.transitions) - 1)]
            weights, means, covariances = _merge_oldest(
                weights.ravel(), means, covariances, transition
            )
        means = (dynamics @ means.reshape(-1, n_hidden, size, 1))[..., 0]
        means[:, :, :d] += intercept + exog_coef @ outlook.exog[t]
        covariances = covariances.reshape(-1, n_hidden, size, size)
        covariances = dynamics @ covariances @ dynamics.swapaxes(1, 2)
        covariances[:, :, :d, :d] += noise
        if t < len(outlook.known):
            seen = np.flatnonzero(~np.isnan(outlook.known[t]))
            means[:, :, seen] = outlook.known[t, seen]
            covariances[:, :, seen] = covariances[:, :, :, seen] = 0.0
        result.weights[t] = weights.ravel()
        result.means[t] = means.reshape(count, size)[:, :d]
        result.variances[t] = covariances.diagonal(0, 2, 3).reshape(count, size)[:, :d]
    return result.take(slice(len(outlook.known), None))


def simulate(
    outlook: Outlook, n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw values ``(n_paths, n_rows, d)`` and states ``(n_paths, n_rows)``."""
    shape, skipped = (n_paths, len(outlook.exog)), len(outlook.known)
    n_channels, n_states = outlook.lags.shape[1], outlook.transitions.shape[1]
    n_cells = 2 * n_paths * shape[1] * (n_channels + 1)
    check_cells("the sample", n_cells, "Draw fewer rows or paths.")
    hidden = draw_states(rng.random(shape), outlook.first, outlook.transitions)
    if outlook.family == "gaussian":
        noise = rng.standard_normal((*shape, n_channels))
        given = outlook.lags.ravel(), outlook.exog, outlook.known
        values = draw_values(noise, hidden, outlook.weights, outlook.cholesky, *given)
    else:
        means = outlook.weights[hidden, :, 0]
        values = (
            LAWS[outlook.family].rvs(means, size=means.shape, random_state=rng) * 1.0
        )
    return values[:, skipped:], hidden[:, skipped:] % n_states


def _resting_lags(outlook: Outlook, hidden: int) -> Array:
    """Return lags at the level where a hidden state settles, if it does."""
    weights, (order, d) = outlook.weights[hidden], outlook.lags.shape
    dynamics = companion(weights[None], order)[0]
    if np.abs(np.linalg.eigvals(dynamics)).max() > 1 - 1e-6:
        return outlook.lags
    drive = np.zeros(len(dynamics))
    drive[:d] = weights[:, 0] + weights[:, 1 + order * d :] @ outlook.exog[0]
    level = np.linalg.solve(np.eye(len(drive)) - dynamics, drive)
    return level[: order * d].reshape(order, d)


def sample_afresh(
    model: Model, future: Array, columns: Columns, lags: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one new series from the level of its first state, or else from `lags`."""
    before = np.repeat(future[:1], model.order, axis=0)
    before[:, columns.channels] = lags
    outlook = look_ahead(model, Tail(before, None, {}), future, columns)
    hidden = rng.choice(model.n_hidden, p=outlook.first)
    first = 1.0 * (np.arange(model.n_hidden) == hidden)
    outlook = replace(outlook, first=first, lags=_resting_lags(outlook, hidden))
    values, states = simulate(outlook, 1, rng)
    return values[0], states[0]


def imitate(model: Model, series: Series, rng: np.random.Generator) -> Array | None:
    """Redraw a series with its own sequences, first rows, given columns and gaps.

    Returns None if the draw explodes.
    """
    missing, channels = np.isnan(series.table), series.columns.channels
    table = np.where(missing, np.nanmean(series.table, axis=0), series.table)
    for start, stop in pairwise(series.layout.bounds):
        rows, order = table[start:stop], model.order
        if len(rows) > order:
            tail = Tail(rows[:order], None, {})
            outlook = look_ahead(model, tail, rows[order:], series.columns)
            rows[order:, channels] = simulate(outlook, 1, rng)[0][0]
    if not (np.abs(table) < MAX_MAGNITUDE).all():
        return None
    return np.where(missing, np.nan, table)
