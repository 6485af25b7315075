"""The versions of a series that the default search fits: by scale, trend and season."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, pdtrc

from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.fit.objective import LASTING
from skregime._hmm.outliers import OUTLIER_LEVEL, find_bursts, find_spikes
from skregime.switching._preparation import list_training_series

# Values that stay the same for long are exact levels, and get this share of a step.
_FLAT_JITTER = 0.01

# Spikes in more than this share of the rows are the shape of the noise. Runs of spikes
# may be a regime if chance gives as many with less than this probability.
_MAX_SPIKES = 0.05
_BURST_LEVEL = 0.001


class View(NamedTuple):
    """The scale on which a series is modelled, and the terms that are added to it."""

    is_log: bool
    has_trend: bool
    has_seasons: bool


def is_coarse(series: Series) -> bool:
    """Tell whether the values of some channel are mostly repeats, as counts are."""
    seen = [column[~np.isnan(column)] for column in series.values.T]
    return any(2 * len(np.unique(column)) < len(column) for column in seen)


def _find_step(values: Array) -> float:
    """Return the step to which values seem to have been rounded, or zero."""
    if not 1 < len(levels := np.unique(values)) < len(values):
        return 0.0
    # Sparse levels skip steps, and a stray value splits one.
    step = float(np.quantile(np.diff(levels), 0.25))
    changes = np.flatnonzero(np.diff(values)) + 1
    runs = np.diff(changes, prepend=0, append=len(values))
    return step * (_FLAT_JITTER if np.quantile(runs, 0.25) >= LASTING else 1.0)


def jitter(values: Array, rng: np.random.Generator) -> Array:
    """Spread rounded values over their step, so that no variance collapses on a tie."""
    steps = [_find_step(column[~np.isnan(column)]) for column in values.T]
    return values + steps * rng.uniform(-0.5, 0.5, values.shape)


def _find_lone_spikes(series: Series) -> Array:
    spikes = find_spikes(series, 1, -ndtri(OUTLIER_LEVEL / 2))
    share = spikes.mean()
    if share > _MAX_SPIKES:
        return np.zeros_like(spikes)
    # To keep only the spikes that met by chance would make them look lasting.
    n_pairs = (spikes[1:] & spikes[:-1]).sum()
    is_chance = pdtrc(n_pairs - 1, len(spikes) * share**2) > _BURST_LEVEL
    return spikes if is_chance else spikes & ~find_bursts(spikes)


def let_seasons_drift(series: Series) -> Series:
    """Return a seasonal view with the product of each Fourier term and the time."""
    columns = series.columns
    time, waves = np.split(series.table[:, -columns.n_added :], [1], axis=1)
    table = np.hstack([series.table, waves * (time - time.mean())])
    added = range(len(columns.names), table.shape[1])
    columns = replace(
        columns,
        names=[*columns.names, *(f"drift{place}" for place in added)],
        exog=[*columns.exog, *added],
        n_added=columns.n_added + len(added),
    )
    return replace(series, table=table, columns=columns)


def make_views(
    series: Series, rng: np.random.Generator
) -> tuple[dict[View, Series], dict[View, Series]]:
    """Return each view of a series as it is, and as the candidates see it.

    All candidates see the same jitter and lack the same spikes, so their fits compare.
    """
    values = jitter(series.values, rng)
    is_positive = not (np.fmin(values, series.values) <= 0).any()
    exact: dict[View, Series] = {}
    spikes = np.ones(len(values), dtype=bool)
    for family in ["gaussian", "lognormal"] if is_positive else ["gaussian"]:
        for seasonal in None, "auto":
            arguments = {"family": family, "trend": "auto", "seasonal": seasonal}
            for version in list_training_series(series, arguments):
                columns = version.columns
                view = family == "lognormal", columns.has_trend, bool(columns.periods)
                exact[View(*view)] = version
        # The last version has the seasons, which may explain a spike.
        scaled = np.log(values) if family == "lognormal" else values
        spikes &= _find_lone_spikes(version.with_values(scaled))
    rest = series.values[~spikes]
    if (np.fmax.reduce(rest) > np.fmin.reduce(rest)).all():
        values[spikes] = np.nan  # unless a channel would be left constant
    return exact, {
        view: version.with_values(np.log(values) if view.is_log else values)
        for view, version in exact.items()
    }
