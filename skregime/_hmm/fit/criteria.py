"""Information criteria, and the rows on which fits of different orders compare."""

import numpy as np
from scipy.special import xlogy

from skregime._core.design import complete_rows, modelled_rows, usable_rows
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.parametrization import pack
from skregime._hmm.fit.result import FitResult
from skregime._hmm.model import HMM
from skregime._hmm.outliers import mask_rows

# An automatic order must leave this many rows for each regressor of each state, and
# keep this share of the rows that the lowest order has.
_ROWS_PER_REGRESSOR, _LEAST_KEPT = 4, 0.5


def count_parameters(model: HMM, constraints: Constraints) -> int:
    """Return the number of free parameters."""
    any_floor = np.ones(constraints.n_channels)
    return sum(block.size for block in pack(model, constraints, any_floor))


def information_criteria(
    log_likelihood: float, n_parameters: int, n_rows: int
) -> dict[str, float]:
    """Return Akaike's criterion and Schwarz's; lower is better."""
    return {
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "bic": float(np.log(n_rows)) * n_parameters - 2 * log_likelihood,
    }


def find_feasible(
    series: Series, options: list[Constraints]
) -> tuple[list[Constraints], Array]:
    """Return the options that a series can bear, and the rows that all of them score.

    The options come lowest order first. The rows do not depend on the count of states.
    """
    feasible: list[Constraints] = []
    for option in options:
        rows = usable_rows(series, option.order, option.missing)
        if not feasible:
            common, most = rows, rows.sum()
        needed = _ROWS_PER_REGRESSOR * (option.n_regressors.max() + 1)
        if rows.sum() >= max(needed, _LEAST_KEPT * most):
            common = rows
        if option.order == options[0].order or rows.sum() >= max(
            needed * option.n_states, _LEAST_KEPT * most
        ):
            feasible.append(option)
    return feasible, common


def choose_best(results: list[FitResult]) -> FitResult:
    """Return the fit with the lowest criterion, and with no collapse if it can."""
    return min(results, key=lambda result: (result.collapsed, result.criterion))


def compare_by_bic(result: FitResult, series: Series, common: Array) -> float:
    """Return BIC on the `common` rows, whichever of them the fit ignored.

    An ignored row counts as a draw from the whole range of the data, with the share of
    such rows as its probability. One that merely lost a lag gets the mean score.
    """
    model, n_rows = result.model, int(common.sum())
    mean = result.log_likelihood / result.n_observed
    if (complete_rows(series, model.n_leading) & ~common).any():
        design = model.design(mask_rows(series, result.outliers))
        counted = (
            design.observed
            & common[modelled_rows(series.layout.bounds, model.n_leading)]
        )
        mean = model.filter(design).log_evidence[counted].sum() / max(counted.sum(), 1)
    n_wild = 0 if result.outliers is None else int((result.outliers & common).sum())
    log_likelihood = mean * (n_rows - n_wild)
    if n_wild:
        counts = np.array([n_wild, n_rows - n_wild])
        ranges = np.nanmax(series.values, axis=0) - np.nanmin(series.values, axis=0)
        log_likelihood += (
            xlogy(counts, counts / n_rows).sum() - n_wild * np.log(ranges).sum()
        )
    n_parameters = count_parameters(model, result.constraints) + bool(n_wild)
    return information_criteria(log_likelihood, n_parameters, n_rows)["bic"]
