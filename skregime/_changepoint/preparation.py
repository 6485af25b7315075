"""From a user's series to a calibrated cost."""

from numbers import Integral, Real

from skregime._changepoint.calibration import (
    Calibration,
    calibrate,
    calibrate_order,
)
from skregime._changepoint.relabelling import DETECTORS, Options
from skregime._core.checks import COUNT, NATURAL
from skregime._core.design import check_enough_rows, check_width, make_design
from skregime._core.input import Series
from skregime._core.limits import MAX_CHANGES, MAX_STATES, check_limit
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.sklearn import Interval, StrOptions

_POSITIVE = Interval(Real, 0, 1e12, closed="right")

CONSTRAINTS: dict[str, list] = {
    "order": [NATURAL, StrOptions({"auto"})],
    "penalty": [_POSITIVE],
    "state_penalty": [_POSITIVE],
    "n_states": [COUNT, None],
    "n_change_points": [NATURAL, None],
    "min_size": [COUNT, StrOptions({"auto"})],
    "detector": [StrOptions(set(DETECTORS))],
    "clustering": [StrOptions({"likelihood", "kmeans"})],
}


def _check_counts(series: Series, options: Options) -> None:
    n_states, n_changes = options.n_states, options.n_change_points
    check_limit("n_states", n_states or 1, MAX_STATES, "Ask for fewer states.")
    check_limit("n_change_points", n_changes or 0, MAX_CHANGES, "Leave it at None.")
    if n_states is None or n_changes is None:
        return
    n_segments = n_changes + len(series.layout.bounds) - 1
    if n_states > n_segments or (n_states == 1 and n_changes):
        raise ValueError(
            f"n_states={n_states} does not go with n_change_points={n_changes}: every "
            "state needs a segment, and a change needs two states. Set one to None."
        )


def prepare(
    series: Series,
    order: int | str,
    min_size: int | str,
    options: Options,
    uncentred: list[int] | None = None,
) -> tuple[Calibration, Scaling]:
    """Check the sizes, standardise the series, and calibrate on it."""
    _check_counts(series, options)
    size = int(min_size) if isinstance(min_size, Integral) else None
    lags = 0 if order == "auto" else int(order)
    width = check_width(lags, series.columns)
    needed = max(width - len(series.columns.channels) + 1, size or 0)
    purpose = f"a segment of order {lags} with min_size={min_size!r}"
    check_enough_rows(series, lags, needed, purpose)
    scaling = find_scaling(series, uncentred)
    standard = scaling.apply(series)
    if order == "auto":
        return calibrate_order(standard, size), scaling
    return calibrate(make_design(standard, lags), size), scaling
