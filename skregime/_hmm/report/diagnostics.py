"""Signs that a fit was misled by its data, each with the argument that cures it."""

from collections.abc import Callable

import numpy as np

from skregime._core.design import modelled_rows, partly_seen_rows
from skregime._core.input import Series
from skregime._core.typing import Array
from skregime._hmm.fit.result import FitResult
from skregime._hmm.outliers import find_spikes, mask_rows

# A state may be made of spikes if it has under this share of the rows. It is, if one of
# them stands out by this many deviations, which normal noise never does.
_SMALL_STATE, _CLEAR_SPIKE = 0.05, 6.0

# Each equation wants this many rows for each of its parameters.
_ROWS_PER_PARAMETER = 4

# A price is a positive random walk: the Dickey-Fuller test keeps a unit root at the 1%
# level, changes over this many rows vary about that many times as much, and a typical
# change is a small share of the level.
_DICKEY_FULLER, _SPAN, _VARIANCE_RATIOS, _SMALL_CHANGE = -3.43, 10, (0.5, 2.0), 0.05
_LEAST_PRICES = 100


def _check_gaps(result: FitResult, series: Series) -> str | None:
    n_seen = int(partly_seen_rows(series).sum())
    if 2 * result.n_observed >= n_seen or not result.model.emissions.can_marginalize:
        return None
    return (
        f"Only {result.n_observed} of the {n_seen} rows that hold a value have all "
        "their channels and lags, and the rest were skipped. Use missing='marginalize'."
    )


def _check_family(result: FitResult, series: Series) -> str | None:
    return result.model.emissions.find_misfit(series, result.path, result.model.gaps)


def _check_width(result: FitResult, series: Series) -> str | None:
    constraints, emissions = result.constraints, result.model.emissions
    blocks = emissions.pack(constraints, np.ones(constraints.n_channels))
    n_parameters = sum(block.size for block in blocks)
    cures = ["order='auto'"] * (constraints.order > 0)
    if constraints.n_channels > 1 and not emissions.is_discrete:
        cures += ["covariance_type='diag'"] * (constraints.covariance_type == "full")
    if constraints.n_channels > 1 and constraints.order:
        cures += ["coef_structure='diagonal'"] * (constraints.coef_structure == "full")
    n_values = result.n_observed * constraints.n_channels
    if not cures or constraints.alpha or n_values > _ROWS_PER_PARAMETER * n_parameters:
        return None
    return (
        f"The states have {n_parameters:,} parameters for {n_values:,} values, so they "
        f"can fit the noise and their labels mean little. Use {', '.join(cures)}."
    )


def _check_spikes(result: FitResult, series: Series) -> str | None:
    model, path = result.model, result.path
    if model.gaps.ignore_outliers or model.emissions.is_discrete:
        return None
    if result.sizes.min() > 2 * _SMALL_STATE * len(path):
        return None
    sizes = np.bincount(path, minlength=model.n_states)
    n_runs = np.bincount(path[np.diff(path, prepend=-1) != 0], minlength=model.n_states)
    # A spike spoils the rows that have it as a lag, so its runs are that much longer.
    is_brief = (sizes < _SMALL_STATE * len(path)) & (
        sizes <= (model.order + 2) * n_runs
    )
    if not is_brief[path].any():
        return None
    rows = np.flatnonzero(modelled_rows(series.layout.bounds, model.n_leading))
    found = find_spikes(series, model.order, _CLEAR_SPIKE)[rows] & is_brief[path]
    if not found.any():
        return None
    row = series.layout.gather(np.arange(len(series.table)))[rows[found.argmax()]]
    return (
        f"State {path[found.argmax()]} is spent on isolated spikes, such as row {row}. "
        "Use outliers='ignore' if they are errors, or family='student' if the noise "
        "has heavy tails."
    )


def _is_price(values: Array) -> bool:
    if len(values) < _LEAST_PRICES or values.min() <= 0:
        return False
    levels = np.log(values)
    changes, before = np.diff(levels), levels[:-1] - levels[:-1].mean()
    if not 0 < np.median(np.abs(changes)) < _SMALL_CHANGE or not changes.std():
        return False
    statistic = (before * changes).sum() / (np.linalg.norm(before) * changes.std())
    ratio = (levels[_SPAN:] - levels[:-_SPAN]).var() / (_SPAN * changes.var())
    # A jump between two levels has these traits too, but carries most of the variance.
    is_gradual = (changes**2).max() < (changes**2).sum() / 4
    return bool(
        statistic > _DICKEY_FULLER
        and _VARIANCE_RATIOS[0] < ratio < _VARIANCE_RATIOS[1]
        and is_gradual
    )


def _check_prices(result: FitResult, series: Series) -> str | None:
    if result.model.emissions.is_discrete:
        return None
    longest = np.diff(series.layout.bounds).argmax()
    table = series.table[slice(*series.layout.bounds[longest : longest + 2])]
    for channel in series.columns.channels:
        values = table[:, channel]
        if not (values <= 0).any() and _is_price(values[~np.isnan(values)]):
            return (
                f"Column {series.columns.names[channel]!r} wanders like a price, so "
                "the states may just follow its level. Fit its returns, as from "
                "np.log(X).diff(), or its differences."
            )
    return None


_CHECKS: list[Callable[[FitResult, Series], str | None]] = [
    _check_gaps,
    _check_family,
    _check_width,
    _check_spikes,
    _check_prices,
]


def find_trouble(result: FitResult, series: Series) -> list[Warning]:
    """Return a warning of the first trouble that a fit of several states shows."""
    series = mask_rows(series, result.outliers)
    for check in _CHECKS if result.model.n_states > 1 else _CHECKS[:1]:
        if (message := check(result, series)) is not None:
            return [UserWarning(message)]
    return []
