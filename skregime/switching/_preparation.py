"""From a user's rows to those that a model sees: on its scale, with its added terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.checks import as_floats
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_PERIODS, check_limit
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.missing import SKIP_GAPS, Gaps
from skregime._seasonality.periods import count_harmonics, find_periods
from skregime._seasonality.terms import Terms, find_time
from skregime.switching._families import read_family
from skregime.switching._intervals import add_intervals


def to_model_scale(series: Series, family: str, gaps: Gaps = SKIP_GAPS) -> Series:
    """Transform the channels as a family asks. `gaps` may excuse impossible values."""
    if family not in NOISES or not NOISES[family].is_transformed:
        return series
    names = series.columns.channel_names
    prior = gaps.prior if gaps.ignore_outliers else None
    return series.with_values(
        NOISES[family].to_model_scale(series.values, names, prior)
    )


def _name_family(arguments: Mapping[str, Any], columns: Columns) -> str:
    return read_family(arguments, columns)["family"] if "family" in arguments else ""


def _read_periods(seasonal: Any, time: Array) -> list[float]:
    periods = np.unique(as_floats([] if seasonal is None else seasonal, "seasonal"))
    check_limit("The count of periods", len(periods), MAX_PERIODS, "Give fewer.")
    span = np.ptp(time) + 1
    if np.ndim(seasonal) > 1 or not ((periods >= 2) & (periods <= span)).all():
        raise ValueError(
            "seasonal must be a period in rows, or a list of them, each at least 2 "
            f"and at most the {span:.0f} rows that the series spans; got {seasonal!r}."
        )
    return [int(period) if period.is_integer() else float(period) for period in periods]


def list_training_series(series: Series, arguments: Mapping[str, Any]) -> list[Series]:
    """Return the series as an estimator fits it, with and without an "auto" trend."""
    series = to_model_scale(series, _name_family(arguments, series.columns))
    trend = arguments.get("trend", False)
    seasonal = arguments.get("seasonal")
    if arguments.get("time") == "continuous":
        if trend or seasonal is not None:
            raise ValueError(
                "With time='continuous', trend and seasonal are refused, since they "
                "count rows. Pass the time, or waves of it, in exog_features."
            )
        return [add_intervals(series)]
    if not trend and seasonal is None:
        return [series]
    clock, time = find_time(series)
    if isinstance(seasonal, str):
        periods = find_periods(series, clock, time)
    else:
        periods = _read_periods(seasonal, time)
    seasons = count_harmonics(series, time, periods)
    return [
        Terms(has_trend, seasons, clock).attach(series, time)
        if has_trend or seasons
        else series
        for has_trend in ([False, True] if trend == "auto" else [bool(trend)])
    ]


def continue_training(
    series: Series, arguments: Mapping[str, Any], last: Columns
) -> Series:
    """Return the series of a warm start, with the terms and clock of the last fit."""
    if (arguments.get("time") == "continuous") != bool(last.intervals):
        raise ValueError(
            "warm_start=True needs the kind of time of the last fit. To change it, set "
            "warm_start=False."
        )
    if last.intervals:
        return list_training_series(series, arguments)[0]
    series = to_model_scale(series, _name_family(arguments, series.columns))
    terms = Terms.of(last)
    time = np.arange(len(series.table)) if terms is None else terms.locate(series)
    trend = arguments.get("trend", False)
    seasonal = arguments.get("seasonal")
    keeps_trend = trend == "auto" or bool(trend) == (
        terms is not None and terms.has_trend
    )
    asked = (
        None
        if isinstance(seasonal, str)
        else np.ravel([] if seasonal is None else seasonal).tolist()
    )
    if not keeps_trend or (asked is not None and sorted(asked) != last.periods):
        raise ValueError(
            "warm_start=True needs the trend and the seasonal periods of the last fit. "
            "To change them, set warm_start=False."
        )
    return series if terms is None else terms.attach(series, time)


def prepare(series: Series, fitted: FittedModel, time: Array | None = None) -> Series:
    """Return a later series as a fitted model sees it, at given times or at its own.

    If outliers are ignored, a value that the family's scale cannot hold is extreme.
    """
    series = to_model_scale(series, fitted.constraints.family, fitted.model.gaps)
    if (terms := Terms.of(fitted.columns)) is not None:
        series = terms.extend(series, terms.locate(series) if time is None else time)
    if fitted.columns.intervals:
        series = add_intervals(series)
    fitted.model.emissions.noise.check_values(series)
    return series


def fill_future_terms(
    table: Array, columns: Columns, end: dict[str, Any] | None
) -> None:
    """Write the added columns of rows that follow an `end`, or else start at time 0."""
    if columns.intervals:
        table[:, -1] = columns.intervals["usual"]
    if (terms := Terms.of(columns)) is None:
        return
    time = np.arange(len(table)) + (0.0 if end is None else end["time"] + 1)
    if end is not None and isinstance(end["last"], pd.Timestamp):
        dated = terms.clock.place(continue_index(end | {"code": None}, len(table)))
        time = time if dated is None else dated  # which keeps to the wall clock
    table[:, -columns.n_added :] = terms.make_columns(time)
