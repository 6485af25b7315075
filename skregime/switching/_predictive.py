"""The law of the rows that follow a tail: its moments, and draws from it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from skregime._core.input import Columns, Series
from skregime._core.limits import MAX_MAGNITUDE, check_cells
from skregime._core.typing import Array
from skregime._kernels.simulate import draw_states, draw_values
from skregime.switching._counts import LAWS
from skregime.switching._law import Law
from skregime.switching._model import Model, companion
from skregime.switching._tail import Tail

# The exact law at step h mixes K**h normals. Paths that agree in their latest states
# are merged, keeping mean and covariance, so that the count stays within these.
_MAX_COMPONENTS = 256
_MAX_MOMENT_CELLS = 200_000


@dataclass(frozen=True)
class Outlook:
    """What is given about the rows to come."""

    first: Array  # (K,) state probabilities of the first row
    lags: Array  # (order * n_channels,), latest row first
    exog: Array  # (n_rows, n_exog)
    known: Array  # (n_gaps, n_channels): gaps to cross first, NaN where unseen


def look_ahead(model: Model, tail: Tail, future: Array, columns: Columns) -> Outlook:
    """Join a tail to the `future` rows, which hold the regressors."""
    rows = np.concatenate([tail.rows, future])
    exog = rows[:, columns.exog]
    if np.isnan(exog).any():  # in a gap, where the nearest earlier value stands in
        exog = pd.DataFrame(exog).ffill().bfill().to_numpy()
    values = tail.rows[:, columns.channels]
    return Outlook(
        first=model.initial if tail.proba is None else tail.proba @ model.transition,
        lags=values[: model.order][::-1].flatten(),
        exog=exog[model.order :].copy(),
        known=values[model.order :].copy(),
    )


def _count_components(model: Model, size: int, n_rows: int) -> int:
    count = model.n_states
    limit = min(_MAX_COMPONENTS, _MAX_MOMENT_CELLS // (size**2 * model.n_states))
    for _ in range(n_rows - 1 if model.order else 0):
        if count * model.n_states <= limit:
            count *= model.n_states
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


def propagate(model: Model, outlook: Outlook) -> Law:
    """Carry the first two moments of the stacked lags along each path of states.

    A component's latest state is its index modulo the number of states.
    """
    n_states, d, n_rows = model.n_states, model.n_channels, len(outlook.exog)
    dynamics, noise = companion(model.weights, model.order), model.covariance
    size = dynamics.shape[1]
    count = _count_components(model, size, n_rows)
    check_cells("the forecast", 3 * n_rows * count * d, "Forecast fewer steps.")
    exog_coef = model.weights[:, :, model.lag_columns.stop :]

    weights = np.zeros((count // n_states, n_states))
    weights[0] = outlook.first
    means = np.zeros((*weights.shape, size))
    means[:, :, : len(outlook.lags)] = outlook.lags
    covariances = np.zeros((*weights.shape, size, size))
    moments = np.empty((2, n_rows, count, d))
    result = Law(np.empty((n_rows, count)), moments[0], moments[1], model.family)
    for t in range(n_rows):
        if t > 0:
            weights, means, covariances = _merge_oldest(
                weights.ravel(), means, covariances, model.transition
            )
        means = (dynamics @ means[..., None])[..., 0]
        means[:, :, :d] += model.weights[:, :, 0] + exog_coef @ outlook.exog[t]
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
    model: Model, outlook: Outlook, n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw values ``(n_paths, n_rows, d)`` and states ``(n_paths, n_rows)``."""
    shape, skipped = (n_paths, len(outlook.exog)), len(outlook.known)
    n_cells = 2 * n_paths * shape[1] * (model.n_channels + 1)
    check_cells("the sample", n_cells, "Draw fewer rows or paths.")
    states = draw_states(rng.random(shape), outlook.first, model.transition[None])
    if model.family == "gaussian":
        noise = rng.standard_normal((*shape, model.n_channels))
        given = outlook.lags, outlook.exog, outlook.known
        values = draw_values(noise, states, model.weights, model.cholesky, *given)
    else:
        means = model.weights[states, :, 0]
        values = LAWS[model.family].rvs(means, size=means.shape, random_state=rng) * 1.0
    return values[:, skipped:], states[:, skipped:]


def resting_lags(model: Model, state: int, exog: Array) -> Array | None:
    """Return lags at the level where a state settles, or None if it does not."""
    weights, d = model.weights[state], model.n_channels
    dynamics = companion(weights[None], model.order)[0]
    if np.abs(np.linalg.eigvals(dynamics)).max() > 1 - 1e-6:
        return None
    drive = np.zeros(len(dynamics))
    drive[:d] = weights[:, 0] + weights[:, model.lag_columns.stop :] @ exog
    return np.linalg.solve(np.eye(len(drive)) - dynamics, drive)[: model.order * d]


def sample_afresh(
    model: Model, exog: Array, fallback_lags: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one new series, which starts at the level of its first state."""
    state = rng.choice(model.n_states, p=model.initial)
    lags = resting_lags(model, state, exog[0])
    outlook = Outlook(
        first=np.eye(model.n_states)[state],
        lags=fallback_lags if lags is None else lags,
        exog=np.ascontiguousarray(exog),
        known=np.empty((0, model.n_channels)),
    )
    values, states = simulate(model, outlook, 1, rng)
    return values[0], states[0]


def imitate(model: Model, series: Series, rng: np.random.Generator) -> Array | None:
    """Redraw a series with its own sequences, first rows, regressors and gaps.

    Returns None if the draw explodes.
    """
    missing, channels = np.isnan(series.table), series.columns.channels
    table = np.where(missing, np.nanmean(series.table, axis=0), series.table)
    for start, stop in pairwise(series.layout.bounds):
        rows, order = table[start:stop], model.order
        if len(rows) > order:
            tail = Tail(rows[:order], None, {})
            outlook = look_ahead(model, tail, rows[order:], series.columns)
            rows[order:, channels] = simulate(model, outlook, 1, rng)[0][0]
    if not (np.abs(table) < MAX_MAGNITUDE).all():
        return None
    return np.where(missing, np.nan, table)
