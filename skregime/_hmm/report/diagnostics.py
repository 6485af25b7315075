"""Signs that a fit was misled by its data, each with the argument that cures it."""

from collections.abc import Callable

import numpy as np
from scipy.special import fdtrc

from skregime._core.design import modelled_rows, partly_seen_rows
from skregime._core.input.series import Series
from skregime._core.scaling import describe_gross
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.protocols import Diagnoses, Linear, Marginalises
from skregime._hmm.fit.parametrization import count_emission_parameters
from skregime._hmm.fit.result import FitResult
from skregime._hmm.outliers import (
    describe_lone_spike,
    find_spikes,
    mask_rows,
    measure_spikes,
)

# A state may be made of spikes if it has under this share of the rows. It is, if one of
# them stands out by this many deviations, which normal noise never does.
_SMALL_STATE = 0.05
_CLEAR_SPIKE = 6.0
# One that is this many times as high as the others can move labels without a state.
_LONE_SPIKE = 8.0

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

# Something other than the regimes has decided the labels if it explains this share of
# their variance, and this share of what they leave. The test has this level.
_DECIDING_SHARE = 0.2
_LEVEL = 1e-4
_MIN_SEQUENCE_ROWS = 10  # on average, for a sequence's mean to be a baseline

# States follow a regressor's size if their deviations differ by this ratio, and if both
# those and the errors within the states have this rank correlation with it.
_NOISE_RATIO = 2.0
_CORRELATION = 0.15
_MIN_SIZES = 100


def _check_gross(result: FitResult, series: Series) -> str | None:
    columns = series.columns
    model = result.model
    # Robust noise resists a gross value, but not where it serves as a lag.
    is_resisted = model.emissions.noise.is_robust and not model.order
    checked = columns.given if is_resisted else columns.channels + columns.given
    table = series.table[:, checked]
    if not is_resisted:
        table[:, : len(columns.channels)] = model.emissions.noise.to_data_scale(
            series.values
        )
    table[:, np.isin(checked, list(columns.labels))] = 0.0  # whose numbers mean nothing
    if (gross := describe_gross(table, columns.named(checked), series.layout)) is None:
        return None
    can_ignore = not (model.gaps.ignore_outliers or result.constraints.blocks)
    return (
        f"{gross} If it is a code for a missing value or an error, replace it by NaN."
        + " Or use outliers='ignore'." * can_ignore
    )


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
    # A spike makes the states fit badly, whether or not it takes one of them.
    return misfit and (
        _describe_spikes(result, series) or _describe_lone_spike(series) or misfit
    )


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
    heights = np.max(
        [
            measure_spikes(values) / (np.nanstd(values) or 1)
            for values in series.values.T
        ],
        axis=0,
    )
    first = np.where(spikes, heights[rows], -1).argmax()
    row = series.layout.gather(np.arange(len(series.table)))[rows[first]]
    message = (
        f"State {path[first]} holds only isolated spikes, such as row {row}. "
        "Use outliers='ignore' if they are errors"
    )
    if isinstance(model.emissions, Linear) and result.constraints.family == "gaussian":
        message += ", or family='student' if the noise has heavy tails"
    return f"{message}."


def _describe_lone_spike(series: Series) -> str | None:
    spike = describe_lone_spike(series, _LONE_SPIKE)
    return spike and f"{spike} Use outliers='ignore' if it is an error."


def _check_spikes(result: FitResult, series: Series) -> str | None:
    # Among small counts, any that is not zero stands out.
    if not isinstance(noise := result.model.emissions.noise, Elliptical):
        return None
    if (message := _describe_spikes(result, series)) or noise.is_robust:
        return message
    return _describe_lone_spike(series)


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
    # A long season is smooth enough to pass for a random walk.
    if not isinstance(noise, Elliptical) or series.columns.periods:
        return None
    longest = np.diff(series.layout.bounds).argmax()
    table = series.table[slice(*series.layout.bounds[longest : longest + 2])]
    for channel in series.columns.channels:
        values = noise.to_data_scale(table[:, channel])
        if not (values <= 0).any() and _is_price(values[~np.isnan(values)]):
            return (
                f"Column {series.columns.names[channel]!r} looks like a random walk, "
                "as a price does, so the states may just follow its level. Fit its "
                "returns, as from np.log(X).diff(), or its differences."
            )
    return None


def _average_by(values: Array, groups: Array) -> Array:
    """Return for each row the mean of its group."""
    return (np.bincount(groups, values) / np.bincount(groups).clip(1))[groups]


def _share_explained(values: Array, groups: Array) -> float:
    """Return the share of the values' variance that lies between groups."""
    return float(_average_by(values, groups).var() / (values.var() or 1))


def _check_baselines(result: FitResult, series: Series) -> str | None:
    bounds = series.layout.bounds
    if (
        len(bounds) == 2
        or not isinstance(result.model.emissions.noise, Elliptical)
        or series.states is not None
    ):
        return None
    rows = np.flatnonzero(modelled_rows(bounds, result.model.n_leading))
    for name, column in zip(series.columns.channel_names, series.values.T, strict=True):
        is_seen = ~np.isnan(column[rows])
        values = column[rows][is_seen]
        path = result.path[is_seen]
        sequences = np.searchsorted(bounds, rows[is_seen], "right")
        levels = _average_by(values, path)
        share = _share_explained(values - levels, sequences)
        if min(share, _share_explained(levels, sequences)) < _DECIDING_SHARE:
            continue
        # An F test, on as many independent rows as the autocorrelation leaves.
        within = values - levels - _average_by(values - levels, sequences)
        correlation = max(within[1:] @ within[:-1] / (within @ within or 1), 0.0)
        n_sequences = len(np.unique(sequences))
        spare = (len(values) - n_sequences) * (1 - correlation) / (1 + correlation)
        ratio = share / (n_sequences - 1) / (1 - share + 1e-12) * spare
        if (
            len(values) >= _MIN_SEQUENCE_ROWS * n_sequences
            and fdtrc(n_sequences - 1, spare, ratio) < _LEVEL
        ):
            return (
                f"The sequences have different baselines in column {name!r}, so the "
                "states partly sort the sequences. To find regimes within them, centre "
                "each sequence, as with X - X.groupby(groups).transform('mean')."
            )
    return None


def _correlate_ranks(values: Array, others: Array) -> float:
    return float(
        np.corrcoef(values.argsort().argsort(), others.argsort().argsort())[0, 1]
    )


def _check_regressor_size(result: FitResult, series: Series) -> str | None:
    columns = series.columns
    model = result.model
    regressors = [position for position in columns.given if position in columns.exog]
    if result.constraints.pooled or not (
        regressors and isinstance(model.emissions, Linear)
    ):
        return None
    if (design := model.design(series)).by_channel or design.memory:
        return None
    seen = np.flatnonzero(design.observed)
    path = result.path[seen]
    means, variances = model.emissions.predict_moments(design.regressors[:, seen])
    places = path, slice(None), np.arange(len(seen))
    squares = (design.targets[:, seen].T - means[places]) ** 2
    errors = (squares / variances[places]).sum(axis=1)
    noise = np.log(variances[places]).mean(axis=1)
    rows = np.flatnonzero(modelled_rows(series.layout.bounds, model.n_leading))[seen]
    for position in regressors if np.ptp(noise) > 2 * np.log(_NOISE_RATIO) else []:
        sizes = abs(series.table[rows, position])
        if len(np.unique(sizes)) < _MIN_SIZES:  # too few to tell, or a dummy
            continue
        by_state = np.corrcoef(sizes.argsort().argsort(), noise)[0, 1]
        if min(by_state, _correlate_ranks(sizes, errors)) > _CORRELATION:
            return (
                "The states follow the size of the regressor "
                f"{columns.names[position]!r}, because the noise grows with it. To "
                "find regimes in its effect, set switching=('exog',), or divide the "
                "series by the regressor."
            )
    return None


_CHECKS: list[Callable[[FitResult, Series], str | None]] = [
    _check_gross,
    _check_ignored,
    _check_gaps,
    _check_family,
    _check_width,
    _check_spikes,
    _check_prices,
    _check_baselines,
    _check_regressor_size,
]


def find_trouble(result: FitResult, series: Series) -> list[Warning]:
    """Return a warning of the first trouble that a fit shows."""
    series = mask_rows(series, result.outliers)
    # The later checks explain misleading states, so they need several.
    for check in _CHECKS if result.model.n_states > 1 else _CHECKS[:3]:
        if (message := check(result, series)) is not None:
            return [UserWarning(message)]
    return []
