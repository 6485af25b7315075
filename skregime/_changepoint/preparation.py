"""The checks that come before any segmentation."""

from skregime._changepoint.options import Options
from skregime._core.design import check_enough_rows, check_width
from skregime._core.input.series import Series
from skregime._core.limits import MAX_CHANGES, MAX_STATES, check_limit
from skregime._core.scaling import Scaling, find_scaling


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
    series: Series, options: Options, uncentred: list[int] | None = None
) -> Scaling:
    """Check the sizes, and return the scaling that standardises the series."""
    _check_counts(series, options)
    lags, size = options.order or 0, options.min_size
    width = check_width(lags, series.columns)
    needed = max(width - len(series.columns.channels) + 1, size or 0)
    purpose = f"a segment of order {lags} with min_size={size or 'auto'!r}"
    check_enough_rows(series, lags, needed, purpose)
    return find_scaling(series, uncentred)
