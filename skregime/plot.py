"""Pictures of regimes and forecasts. They need the ``plot`` extra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skregime._core.checks import import_extra
from skregime._core.input.labels import find_labels, number_table
from skregime._core.input.layout import index_of, read_layout
from skregime._core.input.series import Columns
from skregime._core.input.table import as_numbers, as_table, read_table
from skregime._core.time.reading import as_times
from skregime._core.typing import Array, Data
from skregime.switching._forecast import Forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_diagnostics",
    "plot_forecast",
    "plot_gap",
    "plot_regimes",
    "plot_state_proba",
    "plot_transitions",
]

# Autocorrelations are shown up to this lag.
_MAX_LAG = 20

# A column of text with more labels than this is taken for a mistake.
_MAX_LABELS = 30

_PREFIX = "\N{ZERO WIDTH SPACE}"


def _get_axes(ax: "Axes | None", size: tuple[float, float] = (9, 3)) -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _positions(index: Data, n_rows: int) -> Array:
    """Return where rows go on the time axis; row numbers unless the index rises."""
    if index is None:
        return np.arange(n_rows)
    times = as_times(index if isinstance(index, pd.Index) else pd.Index(index))
    if len(times) != n_rows:
        raise ValueError(f"index has {len(times)} entries for {n_rows} rows.")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    rises = times.is_monotonic_increasing and times.is_unique
    usable = times.dtype.kind in "iufM" and rises
    return times.to_numpy() if usable else np.arange(n_rows)


def _find_text(frame: pd.DataFrame, names: list[str]) -> dict[int, list]:
    """Return the labels of the columns of text that have few enough to be drawn."""
    positions = [
        i
        for i, (_, column) in enumerate(frame.items())
        if pd.api.types.infer_dtype(column) in ("string", "categorical")
        and column.nunique() <= min(_MAX_LABELS, len(column) / 2)
    ]
    return find_labels(frame, names, positions)


def _read(X: Data) -> tuple[Array, Array, list[str]]:
    """Return the times, values and names of a table. Labels become their numbers."""
    table, names = read_table(None, X, reset=True)
    if labels := _find_text(pd.DataFrame(table), names):
        table = number_table(table, names, labels, True)
    return _positions(index_of(X), len(table)), as_numbers(table, names), names


def _by_sequence(index: Data, n_rows: int) -> Array:
    """Return the order of rows that puts the sequences of a panel end to end."""
    rows = np.arange(n_rows)
    if not isinstance(index, pd.MultiIndex):
        return rows
    return read_layout(pd.Series(0, index), None, n_rows).gather(rows)


def _shorten_dates(ax: "Axes", times: Array) -> None:
    if times.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        )


def _as_label(name: str) -> str:
    """Prefix a name that starts with "_", since a legend would leave it out."""
    return _PREFIX + name if name.startswith("_") else name


def _legend(ax: "Axes") -> None:
    """Put the legend above the plot, where it hides nothing."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1)}
    legend = ax.legend(
        ncols=8, frameon=False, fontsize="small", handlelength=1, **place
    )
    for text in legend.get_texts():
        label = text.get_text().removeprefix(_PREFIX)
        text.set(text=label, parse_math=False, usetex=False)


def _read_intervals(intervals: Data, n_rows: int) -> Array:
    ends = np.asarray(intervals)
    if ends.shape[1:] != (2,) or not np.isin(ends, np.arange(n_rows)).all():
        raise ValueError(
            f"intervals must hold two positions from 0 to {n_rows - 1} for each change."
        )
    return ends.astype(np.intp)


def plot_regimes(
    X: Data, labels: Data, *, intervals: Data = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a series on a background coloured by state.

    Parameters
    ----------
    X : array-like of shape (n_samples,) or (n_samples, n_channels)
        The series. A pandas index gives the time axis.
    labels : array-like of shape (n_samples,)
        The state of each row, such as ``labels_`` or ``predict(X)``.
    intervals : array-like of shape (n_changes, 2), default=None
        The earliest and latest row of each change, as from ``change_point_intervals``.
    ax : matplotlib Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from skregime.datasets import make_markov_switching_ar
    >>> from skregime.plot import plot_regimes
    >>> ax = plot_regimes(*make_markov_switching_ar(300, random_state=0))
    """
    times, values, names = _read(X)
    labels = np.asarray(labels)
    if labels.shape != times.shape:
        raise ValueError(f"labels must hold one state for each of {len(times)} rows.")
    rows = _by_sequence(index_of(X), len(values))
    values, labels = values[rows], labels[rows]
    if intervals is not None:
        intervals = np.argsort(rows)[_read_intervals(intervals, len(rows))]
    ax = _get_axes(ax)
    middles = times[:-1] + np.diff(times) / 2
    edges = np.concatenate([times[:1], middles, times[-1:]])
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    left, width = edges[starts], np.diff(edges[np.append(starts, len(times))])

    for i, name in enumerate(names):
        grey = str(0.15 + 0.5 * i / len(names))
        label = _as_label(name) if names[1:] else None
        ax.plot(times, values[:, i], color=grey, linewidth=0.9, label=label)
    for number, state in enumerate(np.unique(labels)):
        is_state = labels[starts] == state
        ax.broken_barh(
            list(zip(left[is_state], width[is_state], strict=True)),
            (0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=f"C{abs(state) if labels.dtype.kind in 'iu' else number}",
            alpha=0.25,
            label=_as_label(state) if isinstance(state, str) else f"state {state}",
        )
    if intervals is not None and len(intervals):
        # A change lies between its row and the one before, as the colours' edge does.
        ax.plot(
            edges[intervals].T,
            np.full(intervals.T.shape, 0.96),
            "|-",
            color="black",
            transform=ax.get_xaxis_transform(),
        )[0].set_label("interval")
    if len(names) == 1 and (text := _find_text(pd.DataFrame(as_table(X)), names)):
        ax.set_yticks(range(len(text[0])), text[0], parse_math=False, usetex=False)
    ax.margins(x=0)
    _shorten_dates(ax, times)
    _legend(ax)
    return ax


def plot_state_proba(
    proba: Data, *, index: Data = None, ax: "Axes | None" = None
) -> "Axes":
    """Stack the probabilities of the states over time.

    Parameters
    ----------
    proba : array-like of shape (n_samples, n_states)
        From `predict_proba` or `transform`.
    index : array-like of shape (n_samples,), default=None
        The time axis; by default the index of `proba`, if it has one.
    ax : matplotlib Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from skregime.plot import plot_state_proba
    >>> ax = plot_state_proba([[0.9, 0.1], [0.6, 0.4], [0.1, 0.9]])
    """
    times, values, names = _read(proba)
    if index is not None:
        times = _positions(index, len(values))
    index = index_of(proba) if index is None else index
    values = values[_by_sequence(index, len(values))]
    states = range(values.shape[1])
    ax = _get_axes(ax)
    if names == Columns.plain(len(names)).names:
        names = [f"state {k}" for k in states]
    colours = [f"C{k}" for k in states]
    ax.stackplot(
        times, values.T, labels=list(map(_as_label, names)), colors=colours, alpha=0.6
    )
    ax.set(ylim=(0, 1), ylabel="probability")
    ax.margins(x=0)
    _shorten_dates(ax, times)
    _legend(ax)
    return ax


def _find_channel(names: list[str], columns: Columns, channel: int) -> int:
    """Return which column of a history holds a forecast's channel."""
    position = columns.channels[channel]
    name = columns.names[position]
    if name in names:
        return names.index(name)
    if len(names) == len(columns.user_names) and not set(names) & set(columns.names):
        return position
    raise ValueError(
        f"X must hold the column {name!r}, or all of {columns.user_names}."
    )


def plot_forecast(
    forecast: Forecast,
    X: Data = None,
    *,
    coverage: float | Sequence[float] = (0.5, 0.9),
    channel: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a forecast's mean inside its intervals.

    Parameters
    ----------
    forecast : Forecast
        From an estimator's `forecast`.
    X : array-like of shape (n_samples,) or (n_samples, n_features), default=None
        The rows before it, to draw as well.
    coverage : float or list of float, default=(0.5, 0.9)
        The intervals to shade.
    channel : int, default=0
        Which of the modelled channels to draw.
    ax : matplotlib Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from skregime import MarkovSwitchingAR
    >>> from skregime.datasets import load_nile
    >>> from skregime.plot import plot_forecast
    >>> flow = load_nile()
    >>> model = MarkovSwitchingAR(random_state=0).fit(flow)
    >>> ax = plot_forecast(model.forecast(10), flow)
    """
    if not isinstance(forecast, Forecast):
        raise ValueError(
            f"plot_forecast needs a Forecast, got a {type(forecast).__name__}. Draw a "
            "table of probabilities with plot_state_proba."
        )
    columns = Columns(**forecast._columns)
    if channel not in range(len(columns.channels)):
        raise ValueError(f"channel must be a position in {columns.channel_names}.")
    if (labels := forecast._labels.get(channel)) is not None:
        proba = forecast.category_proba[list(forecast._labels).index(channel)]
        table = pd.DataFrame(proba, forecast._get_index(), list(map(str, labels)))
        return plot_state_proba(table, ax=ax)
    times = _positions(forecast._get_index(), len(forecast.mean))
    ax = _get_axes(ax)
    if X is not None:
        past, values, names = _read(X)
        if past.dtype.kind != times.dtype.kind:
            past, times = np.arange(len(past)), len(past) + np.arange(len(times))
        elif index_of(X) is None:
            past = past + times[0] - len(past)
        column = values[:, _find_channel(names, columns, channel)]
        ax.plot(past, column, color="0.15", linewidth=0.9)
    for level in sorted(np.atleast_1d(coverage).tolist(), reverse=True):
        lower, upper = (end[:, channel] for end in forecast.interval(level))
        style: dict[str, Any] = {"color": "C4", "alpha": 0.75 - 0.55 * level}
        shade, width = (ax.fill_between, 0) if len(times) > 1 else (ax.vlines, 8)
        shade(times, lower, upper, label=f"{level:.0%}", linewidth=width, **style)
    ax.plot(times, forecast.mean[:, channel], ".-", color="indigo", ms=3, label="mean")
    _shorten_dates(ax, times)
    _legend(ax)
    return ax


def _plot_autocorrelation(ax: "Axes", values: Array, bounds: Array, title: str) -> None:
    """Draw a correlogram from the pairs of known values within a sequence."""
    n_known = np.isfinite(values).sum()
    centred = np.nan_to_num(values - np.nanmean(values))
    sequence = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    lags = np.arange(1, min(_MAX_LAG, n_known - 1) + 1)
    products = [
        (centred[lag:] * centred[:-lag])[sequence[lag:] == sequence[:-lag]].sum()
        for lag in lags
    ]
    band = ndtri(0.975) / np.sqrt(n_known)
    ax.axhspan(-band, band, color="0.9")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.bar(lags, np.divide(products, centred @ centred + 1e-300), 0.4, color="indigo")
    ax.set(title=title, xlabel="lag", xticks=lags[4::5] if lags.size > 9 else lags)


def plot_diagnostics(
    estimator: Any,
    X: Data,
    *,
    groups: Data = None,
    channel: int = 0,
    ax: "Sequence[Axes] | Array | None" = None,
) -> Array:
    """Draw quantile residuals over time, their quantiles and their autocorrelations.

    If the model is right, the quantiles lie on the line, and about one bar in twenty
    leaves its band.

    Parameters
    ----------
    estimator : estimator
        A fitted regime estimator.
    X : array-like of shape (n_samples,) or (n_samples, n_features)
        The series. A pandas index gives the time axis.
    groups : array-like of shape (n_samples,), default=None
        The sequence of each row.
    channel : int, default=0
        The position of the channel to draw.
    ax : array-like of four matplotlib Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    ax : ndarray of shape (2, 2)
        The axes drawn on.

    Examples
    --------
    >>> from skregime import MarkovSwitchingAR
    >>> from skregime.datasets import load_nile
    >>> from skregime.plot import plot_diagnostics
    >>> flow = load_nile()
    >>> axes = plot_diagnostics(MarkovSwitchingAR(random_state=0).fit(flow), flow)
    """
    if not hasattr(estimator, "residuals"):
        raise ValueError(
            f"plot_diagnostics needs a regime estimator, got {estimator!r}."
        )
    residuals = estimator.residuals(X, groups=groups)
    if channel not in range(n_channels := residuals.shape[1]):
        raise ValueError(f"channel must be a position from 0 to {n_channels - 1}.")
    layout = read_layout(X, groups, len(residuals))
    residuals = layout.gather(residuals[:, channel])
    if len(known := np.sort(residuals[~np.isnan(residuals)])) < 2:
        raise ValueError(
            "X has fewer than two rows whose lags are all known. Pass more rows."
        )
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(2, 2, figsize=(9, 6), layout="constrained")[1]
    if np.size(axes := np.array(ax, dtype=object)) != 4:
        raise ValueError("ax must hold four axes, as from pyplot.subplots(2, 2).")
    over_time, quantiles, plain, squared = axes.ravel()

    times = _positions(None if len(layout.bounds) > 2 else index_of(X), len(residuals))
    over_time.plot(times, residuals, color="indigo", linewidth=0.6)
    over_time.set(title="Quantile residuals")
    _shorten_dates(over_time, times)
    normal = ndtri((np.arange(len(known)) + 0.5) / len(known))
    quantiles.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    quantiles.plot(normal, known, ".", color="indigo", ms=3)
    quantiles.set(title="Normal quantile plot", xlabel="normal", ylabel="observed")
    _plot_autocorrelation(plain, residuals, layout.bounds, "Autocorrelation")
    title = "Autocorrelation of the squares"
    _plot_autocorrelation(squared, residuals**2, layout.bounds, title)
    return axes.reshape(2, 2)


def plot_gap(selector: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a selector's observed and reference curves, and mark its choice.

    Parameters
    ----------
    selector : fitted GapStateSelector
        If AIC or BIC made the choice, those two are drawn instead.
    ax : matplotlib Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from skregime import GapStateSelector
    >>> from skregime.datasets import load_nile
    >>> from skregime.plot import plot_gap
    >>> ax = plot_gap(GapStateSelector(max_states=3, random_state=0).fit(load_nile()))
    """
    check_is_fitted(selector)
    if not hasattr(selector, "results_"):
        raise ValueError(f"plot_gap needs a GapStateSelector, got {selector!r}.")
    results = selector.results_
    ax = _get_axes(ax, (5, 3.5))
    if selector.criterion != "gap":
        curves, label = results[["aic", "bic"]], "criterion"
    elif selector.reference == "simulated":
        curves, label = results[["observed", "reference"]], "log-likelihood gained"
    else:
        # Only their slopes compare, so both start from zero.
        curves, label = results[["observed", "reference"]], "change in log error"
        curves = curves - curves.iloc[0]
    for (name, curve), style in zip(curves.items(), ("o-k", "s--C7"), strict=True):
        ax.plot(curve.index, curve.to_numpy(), style, markersize=4, label=name)
    ax.axvline(selector.n_states_, color="C2", alpha=0.4, linewidth=6, label="chosen")
    ax.set(xticks=results.index, xlabel="number of states", ylabel=label)
    _legend(ax)
    return ax


def plot_transitions(estimator: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a transition matrix as a heat map.

    Parameters
    ----------
    estimator : fitted regime estimator
        Its ``transition_matrix_`` is drawn.
    ax : matplotlib Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from skregime import MarkovSwitchingAR
    >>> from skregime.datasets import load_nile
    >>> from skregime.plot import plot_transitions
    >>> ax = plot_transitions(MarkovSwitchingAR(random_state=0).fit(load_nile()))
    """
    check_is_fitted(estimator)
    if not hasattr(estimator, "transition_matrix_"):
        raise ValueError(
            f"plot_transitions needs a model of states, got {estimator!r}."
        )
    matrix = estimator.transition_matrix_
    ax = _get_axes(ax, (4, 4))
    ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
    for (i, j), proba in np.ndenumerate(matrix):
        colour = "white" if proba > 0.6 else "black"
        ax.text(j, i, f"{proba:.2f}", ha="center", va="center", color=colour)
    states = range(len(matrix))
    ax.set(xticks=states, yticks=states, xlabel="to state", ylabel="from state")
    return ax
