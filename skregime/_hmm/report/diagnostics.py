"""Signs that a fit was misled by its data, each with the argument that cures it."""

from collections.abc import Callable

import numpy as np

from skregime._core.design import modelled_rows, partly_seen_rows
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.emissions.protocols import Diagnoses, Linear, Marginalises
from skregime._hmm.fit.parametrization import count_emission_parameters
from skregime._hmm.fit.result import FitResult
from skregime._hmm.outliers import find_spikes, mask_rows

# A state may be made of spikes if it has under this share of the rows. It is, if one of
# them stands out by this many deviations, which normal noise never does.
_SMALL_STATE = 0.05
_CLEAR_SPIKE = 6.0

# So few outliers need no remark, however short the series.
_FEW_ROWS = 5

# Each equation wants this many rows for each of its parameters.
_ROWS_PER_PARAMETER = 4

# A price is a positive random walk: the Dickey-Fuller test keeps a unit root at the 1%
# level, changes over this many rows vary about that many times as much, and a typical
# change is a small share of the level.
_DICKEY_FULLER = -3.43
_SPAN = 10
_VARIANCE_RATIOS = 0.5, 2.0
_SMALL_CHANGE = 0.05
_MIN_PRICES = 100


def _check_gaps(result: FitResult, series: Series) -> str | None:
    n_seen = int(partly_seen_rows(series).sum())
    has_cure = isinstance(result.model.emissions, Marginalises)
    if 2 * result.n_observed >= n_seen or not has_cure:
        return None
    return (
        f"Only {result.n_observed} of the {n_seen} rows that hold a value have all "
        "their channels and lags, and the rest were skipped. Use missing='marginalize'."
    )


def _check_ignored(result: FitResult, series: Series) -> str | None:
    n_outliers = 0 if result.outliers is None else int(result.outliers.sum())
    if n_outliers <= _FEW_ROWS:
        return None
    n_seen = n_outliers + int(partly_seen_rows(series).sum())
    if n_outliers <= _SMALL_STATE * n_seen:
        return None
    return (
        f"{n_outliers} of the {n_seen} rows were ignored as outliers. If they are not "
        "errors, use outliers='keep', more states, or a family with heavier tails."
    )


def _check_family(result: FitResult, series: Series) -> str | None:
    if not isinstance(emissions := result.model.emissions, Diagnoses):
        return None
    misfit = emissions.find_misfit(series, result.path, result.model.gaps)
    # A spike that takes a state makes the others fit badly.
    return misfit and (_describe_spikes(result, series) or misfit)


def _check_width(result: FitResult, series: Series) -> str | None:
    constraints = result.constraints
    emissions = result.model.emissions
    n_values = result.n_observed * constraints.n_channels
    at_most = sum(array.size for array in emissions.arrays.values())
    if constraints.alpha or n_values > _ROWS_PER_PARAMETER * at_most:
        return None
    n_parameters = count_emission_parameters(emissions, constraints)
    cures = ["order='auto'"] * (constraints.order > 0)
    if constraints.n_channels > 1 and not emissions.noise.is_discrete:
        cures += ["covariance_type='diag'"] * (constraints.covariance_type == "full")
    if constraints.n_channels > 1 and constraints.order:
        cures += ["coef_structure='diagonal'"] * (constraints.coef_structure == "full")
    if not cures or n_values > _ROWS_PER_PARAMETER * n_parameters:
        return None
    return (
        f"The states have {n_parameters:,} parameters for {n_values:,} values, so they "
        f"can fit the noise and their labels mean little. Use {', '.join(cures)}."
    )


def _describe_spikes(result: FitResult, series: Series) -> str | None:
    model = result.model
    path = result.path
    if model.gaps.ignore_outliers:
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
    spikes = find_spikes(series, model.order, _CLEAR_SPIKE)[rows] & is_brief[path]
    if not spikes.any():
        return None
    first = spikes.argmax()
    row = series.layout.gather(np.arange(len(series.table)))[rows[first]]
    message = (
        f"State {path[first]} is spent on isolated spikes, such as row {row}. "
        "Use outliers='ignore' if they are errors"
    )
    if isinstance(model.emissions, Linear) and result.constraints.family == "gaussian":
        message += ", or family='student' if the noise has heavy tails"
    return f"{message}."


def _check_spikes(result: FitResult, series: Series) -> str | None:
    # Among small counts, any that is not zero stands out.
    is_discrete = result.model.emissions.noise.is_discrete
    return None if is_discrete else _describe_spikes(result, series)


def _is_price(values: Array) -> bool:
    if len(values) < _MIN_PRICES or values.min() <= 0:
        return False
    levels = np.log(values)
    changes = np.diff(levels)
    before = levels[:-1] - levels[:-1].mean()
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
    noise = result.model.emissions.noise
    if noise.is_discrete:
        return None
    longest = np.diff(series.layout.bounds).argmax()
    table = series.table[slice(*series.layout.bounds[longest : longest + 2])]
    for channel in series.columns.channels:
        values = noise.to_data_scale(table[:, channel])
        if not (values <= 0).any() and _is_price(values[~np.isnan(values)]):
            return (
                f"Column {series.columns.names[channel]!r} wanders like a price, so "
                "the states may just follow its level. Fit its returns, as from "
                "np.log(X).diff(), or its differences."
            )
    return None


_CHECKS: list[Callable[[FitResult, Series], str | None]] = [
    _check_ignored,
    _check_gaps,
    _check_family,
    _check_width,
    _check_spikes,
    _check_prices,
]


def find_trouble(result: FitResult, series: Series) -> list[Warning]:
    """Return a warning of the first trouble that a fit shows."""
    series = mask_rows(series, result.outliers)
    # The later checks explain misleading states, so they need several.
    for check in _CHECKS if result.model.n_states > 1 else _CHECKS[:2]:
        if (message := check(result, series)) is not None:
            return [UserWarning(message)]
    return []
