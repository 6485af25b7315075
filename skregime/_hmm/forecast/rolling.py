"""The distribution of every row of a series, given the rows before it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skregime._core.design import Design, lag_exog, spread, stack_lags
from skregime._core.input.layout import positions_in_sequence
from skregime._core.input.series import Series
from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.emissions.protocols import Marginalises, Recursive
from skregime._hmm.forecast.marginals import Marginals
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.propagate import describe_data, mix_states
from skregime._hmm.missing import stack_filled_lags
from skregime._hmm.model import HMM


def stack_regressors(model: HMM, series: Series, memory: int) -> Array:
    """Return the constant, the lags and the regressors of every row."""
    emissions = model.emissions
    if model.gaps.marginalize and model.gaps.prior is not None:
        columns = stack_filled_lags(series, model.order, model.gaps.prior)
    else:
        rows = np.arange(len(series.table))
        columns = stack_lags(
            series.values, lag_exog(series.exog, memory), model.order, rows
        )
        columns[:, positions_in_sequence(series.layout.bounds) < model.order] = np.nan
    lags = columns[emissions.lag_columns]
    lags[:] = emissions.noise.transform_lags(lags)
    return columns[: -emissions.n_channels]


def predict_each_row(model: HMM, series: Series) -> Mixture:
    """Return one-step distributions; NaN where a regressor is unknown.

    So they are where a lag is, unless the model marginalises missing values.
    """
    n_cells = 4 * len(series.table) * model.n_hidden * model.emissions.n_channels
    check_cells("the forecast", n_cells, "Pass fewer rows.")
    design = model.design(series)
    proba = model.chain.durations.predict(model.unroll(design))
    proba = spread(proba, series.layout.bounds, model.n_leading)
    return describe_rows(model, series, proba, design)


def describe_rows(model: HMM, series: Series, proba: Array, design: Design) -> Mixture:
    """Return one-step distributions, given the probabilities of the hidden states."""
    bounds = series.layout.bounds
    emissions = model.emissions.expand()
    mixture = mix_states(
        emissions, proba, stack_regressors(model, series, design.memory)
    )
    if isinstance(model.emissions, Marginalises):
        model.emissions.allow_for_missing_lags(design, mixture.means, mixture.variances)
    if not isinstance(model.emissions, Recursive):
        return describe_data(mixture, emissions)
    by_row = model.emissions.filter_variances(design)[0].T
    variances = spread(by_row, bounds, model.n_leading)[:, :, None]
    return replace(mixture, variances=variances + 0 * mixture.means)


def quantile_residuals(
    mixture: Mixture | Marginals, values: Array, rng: np.random.Generator
) -> Array:
    """Return the normal quantile of each value's probability (Dunn and Smyth, 1996).

    A count, a label or an extra zero has a range of probabilities, from which one is
    drawn.
    """
    below = mixture.cdf(values)
    above = mixture.survival(values)
    if np.any((mass := mixture.mass(values)) > 0):
        share = rng.random(values.shape)
        below = below - (1 - share) * mass
        above = above + (1 - share) * mass
    # Each tail is taken from its own side, where it has all its digits.
    size = -ndtri(np.minimum(below, above).clip(1e-300))
    return np.where(below < above, -size, size)
