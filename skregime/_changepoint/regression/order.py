"""Choose the order of an autoregression from the data."""

from dataclasses import replace

import numpy as np

from skregime._changepoint.regression.calibration import noise_dither, sample_rows
from skregime._changepoint.regression.cost import RegressionCost, min_rows, pool
from skregime._changepoint.runs import run_edges
from skregime._core.design import Design, complete_rows, make_design
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._kernels.changepoint.segments import segment_grams

# An automatic order is one of these. Its design has at most this many columns, and at
# least this many rows per column.
_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
_MAX_WIDTH = 40
_ROWS_PER_COLUMN = 8

# A missing value also spoils the rows that have it as a lag. An automatic order must
# leave this fraction of the rows usable.
_MIN_USABLE = 0.25


def highest_order(series: Series, min_size: int | None = None) -> int:
    """Return the highest order that the series has enough complete rows for."""
    n_rows = len(series.table)
    for order in _ORDERS[:0:-1]:
        width = 1 + (order + 1) * len(series.columns.channels)
        needed = max(_ROWS_PER_COLUMN * width, 2 * (min_size or 0) + order)
        if width <= _MAX_WIDTH and needed <= n_rows:
            rows = np.flatnonzero(complete_rows(series, order))
            longest = np.diff(np.searchsorted(rows, series.layout.bounds)).max()
            if longest + order >= needed and len(rows) >= _MIN_USABLE * n_rows:
                return order
    return 0


def widest_sample(series: Series, min_size: int | None = None) -> Design:
    """Return a sample of the complete rows in the design of the highest order."""
    design = make_design(series, highest_order(series, min_size))
    return sample_rows(design.without_gaps())


def _columns_up_to(design: Design, order: int) -> Array:
    """Return the positions of the columns that a lower order keeps."""
    d = design.n_channels
    dropped = slice(1 + order * d, 1 + design.order * d)
    return np.delete(np.arange(len(design.columns)), dropped)


def _costs_by_order(widest: Design) -> dict[int, RegressionCost]:
    """Return the cost of each order up to a design's, all on the same rows."""
    noise = noise_dither(widest)
    costs = {}
    for order in _ORDERS[: _ORDERS.index(widest.order) + 1]:
        columns = widest.columns[_columns_up_to(widest, order)]
        design = replace(widest, columns=columns, order=order)
        costs[order] = RegressionCost.with_noise(design, noise, min_rows(len(columns)))
    return costs


def choose_order(widest: Design) -> int:
    """Return the order that has the lowest BIC, with the changes that suit it best."""
    costs = _costs_by_order(widest)

    def best_for(edges: Array) -> tuple[float, int]:
        lengths = np.diff(edges)
        is_bound = np.isin(edges, widest.bounds)
        is_sequence = is_bound[:-1] & is_bound[1:]
        return min(
            (cost.bic_per_row(edges), order)
            for order, cost in costs.items()
            if (is_sequence | (lengths >= cost.min_size)).all()
        )

    # Too low an order finds false changes, which then hide the need for a higher one.
    best = best_for(widest.bounds)
    waiting = {0, min(2, widest.order), best[1]}
    searched = set()
    while waiting:
        searched |= waiting
        best = min(best, *(best_for(costs[p].coarse_edges()) for p in waiting))
        waiting = {best[1]} - searched
    return best[1]


def order_for_states(series: Series, labels: Array) -> int:
    """Return the order of lowest BIC for known states, if each has the rows for it."""
    widest = make_design(series, highest_order(series)).without_gaps()
    path = labels[complete_rows(series, widest.order)]
    edges = run_edges(path, widest.bounds)
    states = np.unique(path[edges[:-1]], return_inverse=True)[1]
    grams = pool(segment_grams(widest.columns, edges), states)
    scores = []
    for order, cost in _costs_by_order(sample_rows(widest)).items():
        if not order or grams[:, 0, 0].min() >= cost.min_size:
            kept = _columns_up_to(widest, order)
            fit = cost.of_grams(grams.take(kept, axis=1).take(kept, axis=2)).sum()
            scores.append((fit + len(grams) * cost.bic_penalty, order))
    return min(scores)[1]
