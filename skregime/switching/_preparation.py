"""From a user's rows to those that a model sees: on its scale, with its added terms."""

from collections.abc import Mapping
from typing import Any

from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.missing import SKIP_GAPS, Gaps
from skregime.switching._families import read_family
from skregime.switching._time import choose_timeline, get_timeline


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


def list_training_series(series: Series, arguments: Mapping[str, Any]) -> list[Series]:
    """Return the series as an estimator fits it, with and without an "auto" trend."""
    series = to_model_scale(series, _name_family(arguments, series.columns))
    return choose_timeline(arguments).list_training_series(series, arguments)


def continue_training(
    series: Series, arguments: Mapping[str, Any], last: Columns
) -> Series:
    """Return the series of a warm start, with the terms and clock of the last fit."""
    timeline = get_timeline(last)
    if choose_timeline(arguments).is_even != timeline.is_even:
        raise ValueError(
            "warm_start=True needs the kind of time of the last fit. To change it, set "
            "warm_start=False."
        )
    series = to_model_scale(series, _name_family(arguments, series.columns))
    return timeline.continue_training(series, arguments)


def prepare(series: Series, fitted: FittedModel, time: Array | None = None) -> Series:
    """Return a later series as a fitted model sees it, at given times or at its own.

    If outliers are ignored, a value that the family's scale cannot hold is extreme.
    """
    series = to_model_scale(series, fitted.constraints.family, fitted.model.gaps)
    series = get_timeline(fitted.columns).extend(series, time)
    fitted.model.emissions.noise.check_values(series)
    return series
