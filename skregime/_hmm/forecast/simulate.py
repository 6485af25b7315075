"""Draws of future rows, and of whole new series."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_MAGNITUDE, check_cells
from skregime._core.typing import Array
from skregime._hmm.emissions.base import Conditions
from skregime._hmm.emissions.protocols import Linear
from skregime._hmm.forecast.horizon import Horizon, make_horizon
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.model import HMM
from skregime._hmm.parameters import companion

# A root this close to the unit circle leaves no level to settle at.
_UNIT_ROOT = 1 - 1e-6


def draw_paths(
    horizon: Horizon, n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw the lags, hidden states and values of all rows, gaps to cross included."""
    shape = n_paths, len(horizon.exog)
    lags = horizon.lags.reshape(1, -1)
    n_cells = 2 * n_paths * shape[1] * (horizon.emissions.n_channels + 1)
    check_cells("the sample", n_cells, "Draw fewer rows or paths.")
    hidden = horizon.durations.draw(
        rng.random(shape), horizon.first, horizon.transitions
    )
    if horizon.lag_moments is not None:
        lags = np.empty((n_paths, lags.size))
        for state, moments in enumerate(zip(*horizon.lag_moments, strict=True)):
            paths = hidden[:, 0] == state
            lags[paths] = rng.multivariate_normal(
                *moments, paths.sum(), "ignore", method="eigh"
            )
    given = Conditions(lags, horizon.exog, horizon.known)
    return lags, hidden, horizon.emissions.draw(hidden, given, rng)


def simulate(
    horizon: Horizon, n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw values ``(n_paths, n_rows, d)`` and states ``(n_paths, n_rows)``."""
    _, hidden, values = draw_paths(horizon, n_paths, rng)
    skipped = len(horizon.known)
    return values[:, skipped:], hidden[:, skipped:] % horizon.transitions.shape[1]


def _steady_lags(horizon: Horizon, hidden: int) -> Array:
    """Return lags at the level where a hidden state settles, if it does."""
    if not isinstance(horizon.emissions, Linear):
        return horizon.lags
    weights = horizon.emissions.as_regression()[0][hidden]
    order, d = horizon.lags.shape
    dynamics = companion(weights[None], order)[0]
    if np.abs(np.linalg.eigvals(dynamics)).max() > _UNIT_ROOT:
        return horizon.lags
    drive = np.zeros(len(dynamics))
    drive[:d] = weights[:, 0] + weights[:, 1 + order * d :] @ horizon.exog[0]
    level = np.linalg.solve(np.eye(len(drive)) - dynamics, drive)
    return level[: order * d].reshape(order, d)


def simulate_series(
    model: HMM, future: Array, columns: Columns, lags: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one new series from the level of its first state, or else from `lags`."""
    before = np.repeat(future[:1], model.order, axis=0)
    before[:, columns.channels] = lags
    horizon = make_horizon(model, Origin(before, None, {}), future, columns)
    hidden = rng.choice(model.n_hidden, p=np.bincount(horizon.states, horizon.first))
    first = 1.0 * (np.arange(model.n_hidden) == hidden)
    first = horizon.durations.expand(first[None], 0)[0]  # the first stay starts here
    horizon = replace(horizon, first=first, lags=_steady_lags(horizon, hidden))
    values, states = simulate(horizon, 1, rng)
    return values[0], states[0]


def bootstrap_series(
    model: HMM, series: Series, rng: np.random.Generator
) -> Series | None:
    """Return a parametric bootstrap of a series, or None if the draw explodes.

    It keeps the sequences, their first rows, the given columns and the gaps.
    """
    missing = np.isnan(series.table)
    order = model.order
    table = np.where(missing, np.nanmean(series.table, axis=0), series.table)
    for start, stop in pairwise(series.layout.bounds):
        rows = table[start:stop]
        if len(rows) > order:
            origin = Origin(rows[:order], None, {})
            horizon = make_horizon(model, origin, rows[order:], series.columns)
            rows[order:, series.columns.channels] = simulate(horizon, 1, rng)[0][0]
    if not (np.abs(table) < MAX_MAGNITUDE).all():
        return None
    return replace(series, table=np.where(missing, np.nan, table))
