"""The versions of a series that the default search fits.

They differ in whether logarithms are taken, and in whether a trend and seasons are
added as regressors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, pdtrc

from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.fit.objective import LASTING
from skregime._hmm.outliers import OUTLIER_LEVEL, find_bursts, find_spikes
from skregime.switching._preparation import list_training_series

# Values that stay constant for long runs are exact levels rather than rounded ones, so
# their jitter is only this fraction of the rounding step.
_FLAT_JITTER = 0.01

# If outliers fill more than this fraction of the rows, they are kept as heavy tails.
# Runs of outliers are kept as a possible regime if their p-value is below this level.
_MAX_SPIKES = 0.05
_BURST_LEVEL = 0.001


class Preprocessing(NamedTuple):
    """Whether a series is modelled in logarithms, with a trend, and with seasons."""

    is_log: bool
    has_trend: bool
    has_seasons: bool


def has_many_ties(series: Series) -> bool:
    """Tell whether the values of some channel are mostly repeats, as counts are."""
    seen = [column[~np.isnan(column)] for column in series.values.T]
    return any(2 * len(np.unique(column)) < len(column) for column in seen)


def _find_step(values: Array) -> float:
    """Return the step to which values seem to have been rounded, or zero."""
    if not 1 < len(levels := np.unique(values)) < len(values):
        return 0.0
    # A low quantile is robust both to unused levels and to a value that is off the
    # grid.
    step = float(np.quantile(np.diff(levels), 0.25))
    changes = np.flatnonzero(np.diff(values)) + 1
    runs = np.diff(changes, prepend=0, append=len(values))
    return step * (_FLAT_JITTER if np.quantile(runs, 0.25) >= LASTING else 1.0)


def jitter(values: Array, rng: np.random.Generator) -> Array:
    """Add uniform noise to rounded values, so that ties cannot make a variance zero."""
    steps = [_find_step(column[~np.isnan(column)]) for column in values.T]
    return values + steps * rng.uniform(-0.5, 0.5, values.shape)


def _find_isolated_outliers(series: Series) -> Array:
    """Mark the outliers, except those that may be heavy tails or a regime."""
    spikes = find_spikes(series, 1, -ndtri(OUTLIER_LEVEL / 2))
    share = spikes.mean()
    if share > _MAX_SPIKES:
        return np.zeros_like(spikes)
    # Some outliers are adjacent by chance. Keeping only those would make outliers look
    # persistent, so runs are kept only if a Poisson test finds too many pairs.
    n_pairs = (spikes[1:] & spikes[:-1]).sum()
    is_chance = pdtrc(n_pairs - 1, len(spikes) * share**2) > _BURST_LEVEL
    return spikes if is_chance else spikes & ~find_bursts(spikes)


def let_seasons_drift(series: Series) -> Series:
    """Return a seasonal series with the product of each Fourier term and the time."""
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


def make_versions(
    series: Series, rng: np.random.Generator
) -> tuple[dict[Preprocessing, Series], dict[Preprocessing, Series]]:
    """Return each version of a series with its original values, and with clean ones.

    Cleaning adds jitter and removes outliers. It is the same for all versions, so that
    their likelihoods are comparable.
    """
    values = jitter(series.values, rng)
    is_positive = not (np.fmin(values, series.values) <= 0).any()
    original: dict[Preprocessing, Series] = {}
    spikes = np.ones(len(values), dtype=bool)
    for family in ["gaussian", "lognormal"] if is_positive else ["gaussian"]:
        for seasonal in None, "auto":
            arguments = {"family": family, "trend": "auto", "seasonal": seasonal}
            for version in list_training_series(series, arguments):
                columns = version.columns
                preprocessing = (
                    family == "lognormal",
                    columns.has_trend,
                    bool(columns.periods),
                )
                original[Preprocessing(*preprocessing)] = version
        # The last version has the seasons, which may explain a spike.
        scaled = np.log(values) if family == "lognormal" else values
        spikes &= _find_isolated_outliers(version.with_values(scaled))
    rest = series.values[~spikes]
    if (np.fmax.reduce(rest) > np.fmin.reduce(rest)).all():
        values[spikes] = np.nan  # unless a channel would be left constant
    return original, {
        preprocessing: version.with_values(
            np.log(values) if preprocessing.is_log else values
        )
        for preprocessing, version in original.items()
    }
