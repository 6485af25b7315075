"""Comparing fits that differ in their order, family or outliers, on common rows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from skregime._core.criteria import information_criteria
from skregime._core.design import complete_rows, modelled_rows, usable_rows
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.result import FitResult
from skregime._hmm.outliers import mask_rows

# An automatic order must leave this many rows for each regressor of each state, and
# keep this share of the rows that the lowest order has.
_ROWS_PER_REGRESSOR = 4
_MIN_KEPT = 0.5


def find_feasible(
    series: Series, options: list[Constraints]
) -> tuple[list[Constraints], Array]:
    """Return the options that have enough rows, and the rows that all of them score.

    The options come lowest order first. The rows do not depend on the count of states.
    """
    feasible: list[Constraints] = []
    for option in options:
        rows = usable_rows(series, option.order, option.missing)
        n_rows = rows.sum()
        if not feasible:
            common = rows
            to_keep = _MIN_KEPT * n_rows
        needed = _ROWS_PER_REGRESSOR * (option.n_regressors.max() + 1)
        if n_rows >= max(needed, to_keep):
            common = rows
        is_lowest = option.order == options[0].order
        if is_lowest or n_rows >= max(needed * option.n_states, to_keep):
            feasible.append(option)
    return feasible, common


def choose_best(results: Iterable[FitResult]) -> FitResult:
    """Return the fit with the lowest criterion, and with no collapse if it can."""
    return min(results, key=lambda result: (result.collapsed, result.criterion))


def compare_by_bic(result: FitResult, series: Series, common: Array) -> float:
    """Return BIC on the `common` rows, whichever of them the fit ignored.

    An ignored row counts as a draw from the whole range of the data, with the share of
    such rows as its probability. One that merely lost a lag gets the mean score.
    """
    model = result.model
    n_rows = int(common.sum())
    mean = result.log_likelihood / result.n_observed
    if (complete_rows(series, model.n_leading) & ~common).any():
        design = model.design(mask_rows(series, result.outliers))
        modelled = modelled_rows(series.layout.bounds, model.n_leading)
        counted = design.observed & common[modelled]
        mean = model.filter(design).log_evidence[counted].sum() / max(counted.sum(), 1)
    n_outliers = 0 if result.outliers is None else int((result.outliers & common).sum())
    log_likelihood = mean * (n_rows - n_outliers)
    if n_outliers:
        counts = np.array([n_outliers, n_rows - n_outliers])
        ranges = np.nanmax(series.values, axis=0) - np.nanmin(series.values, axis=0)
        log_likelihood += xlogy(counts, counts / n_rows).sum()
        log_likelihood -= n_outliers * np.log(ranges).sum()
        ignored = series.values[result.outliers & common]
        log_likelihood += model.emissions.noise.log_jacobian(ignored).sum()
    n_parameters = count_parameters(model, result.constraints) + bool(n_outliers)
    return information_criteria(log_likelihood, n_parameters, n_rows)["bic"]


def choose_series(fits: list[tuple[FitResult, Series]]) -> tuple[FitResult, Series]:
    """Return the best of some fits whose series differ only in their regressors."""
    if len(fits) == 1:
        return fits[0]
    order = max(result.constraints.order for result, _ in fits)
    common = usable_rows(fits[0][1], order, fits[0][0].constraints.missing)
    rated = [
        (replace(result, criterion=compare_by_bic(result, series, common)), series)
        for result, series in fits
    ]
    return min(rated, key=lambda fit: (fit[0].collapsed, fit[0].criterion))
