"""Missing values: skipped with their rows, or marginalised out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skregime._core.design import (
    Design,
    Incomplete,
    add_features,
    check_width,
    has_nan,
    make_design,
    partly_seen_rows,
    stack_lags,
)
from skregime._core.input.series import Columns, Series
from skregime._core.limits import check_cells
from skregime._core.scaling import Scaling, find_gross
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints


@dataclass(frozen=True)
class Gaps:
    """How a model treats missing values and outliers."""

    marginalize: bool = False
    ignore_outliers: bool = False
    # Needed if either flag is set: the mean and variance of each channel before a
    # sequence begins.
    prior: Array | None = None

    def make_design(
        self, series: Series, order: int, n_states: int, memory: int = 0
    ) -> Design:
        """Lay out a series, with its incomplete rows if they are to count."""
        if self.marginalize and self.prior is not None:
            return _make_marginal_design(series, order, n_states, self.prior)
        return make_design(series, order, n_states, memory)

    def with_moments(self, transform: Callable[[Array, Array], tuple]) -> "Gaps":
        """Return the treatment with the prior's mean and variance transformed."""
        return (
            self
            if self.prior is None
            else replace(self, prior=np.array(transform(*self.prior)))
        )

    def for_channels(self, channels: list[int]) -> "Gaps":
        """Return the treatment of some of the channels."""
        return self.with_moments(
            lambda mean, variance: (mean[channels], variance[channels])
        )

    def rescale(self, scaling: Scaling, columns: Columns) -> "Gaps":
        """Return the treatment of ``centre + scale * x``, given that of ``x``."""
        if self.prior is None:
            return self
        centre = scaling.centre[columns.channels]
        scale = scaling.scale[columns.channels]
        mean, variance = self.prior
        return replace(
            self, prior=np.array([centre + scale * mean, scale**2 * variance])
        )


SKIP_GAPS = Gaps()

# The filter of missing lags has forgotten what lies this many rows back.
LOOKBACK = 1024


def make_gaps(constraints: Constraints, get_prior: Callable[[], Array]) -> Gaps:
    """Return the treatment that the constraints ask for."""
    options = constraints.missing == "marginalize", constraints.outliers == "ignore"
    return Gaps(*options, get_prior()) if any(options) else SKIP_GAPS


def find_prior(series: Series) -> Array:
    """Return the mean and variance of each channel, without its gross values."""
    values = series.values
    kept = [np.delete(column, find_gross(column)) for column in values.T]
    return np.array([[*map(np.nanmean, kept)], [*map(np.nanvar, kept)]])


def carry_forward(values: Array) -> Array:
    """Fill each NaN with the last value above it; the first row must have none."""
    seen = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(seen), axis=0)


def _pad_sequences(series: Series, order: int) -> tuple[Array, Array, Array]:
    """Return the values and regressors with missing lags before each sequence.

    The third result marks the rows of the series.
    """
    bounds = series.layout.bounds
    before = np.repeat(bounds[:-1], max(order, 1))
    values = np.insert(series.values, before, np.nan, axis=0)
    exog = np.insert(series.exog, before, 0.0, axis=0)
    return values, exog, np.insert(np.ones(bounds[-1], dtype=bool), before, False)


def stack_filled_lags(series: Series, order: int, prior: Array) -> Array:
    """Return the columns of a design of all rows, with missing values carried on."""
    values, exog, is_real = _pad_sequences(series, order)
    filled = carry_forward(np.where(is_real[:, None], values, prior[0]))
    return stack_lags(filled, exog, order, is_real)


def _make_marginal_design(
    series: Series, order: int, n_states: int, prior: Array
) -> Design:
    """Lay out all rows, with each missing value filled in by the one before it.

    Only the starts use the filled values. The likelihood uses the design's `incomplete`
    rows, which keep their NaN.
    """
    bounds = series.layout.bounds
    d = len(series.columns.channels)
    n_cells = bounds[-1] * (2 * check_width(order, series.columns) + n_states)
    check_cells("the working tables", n_cells, "Use fewer rows, states or lags.")
    columns = stack_filled_lags(series, order, prior)
    is_evidence = partly_seen_rows(series)
    columns[:, ~is_evidence] = 0.0

    values, exog, is_real = _pad_sequences(series, order)
    missing = has_nan(values)
    lacks = np.any([np.roll(missing, lag)[is_real] for lag in range(order + 1)], axis=0)
    # A row with no value still moves the filter on, if there are lags to move.
    positions = np.flatnonzero(
        lacks & (~has_nan(series.exog) if order else is_evidence)
    )
    incomplete = None
    if len(positions):
        n_cells = len(positions) * n_states * 2 * (order * d + d + 1) ** 2
        check_cells(
            "the filter's tables", n_cells, "Use fewer lags, or missing='skip'."
        )
        rows = stack_lags(values, exog, order, np.flatnonzero(is_real)[positions])
        is_fresh = (np.diff(positions, prepend=-2) > 1) | np.isin(positions, bounds)
        incomplete = Incomplete(positions, rows.T.copy(), is_fresh, prior)
    design = Design(
        columns, bounds, d, order, incomplete=incomplete, keeps_all_rows=True
    )
    return add_features(design, series, 0, n_states)
