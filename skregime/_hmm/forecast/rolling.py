"""The distribution of every row of a series, given the rows before it."""

import numpy as np
from scipy.special import ndtri

from skregime._core.design import spread, stack_lags
from skregime._core.input import Series
from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.propagate import mix_states, with_filtered_variances
from skregime._hmm.model import HMM
from skregime._hmm.transitions import advance


def predict_each_row(model: HMM, series: Series) -> Mixture:
    """Return one-step distributions; NaN where a lag or a regressor is unknown."""
    bounds, emissions = series.layout.bounds, model.emissions.by_history()
    n_cells = 4 * len(series.table) * model.n_hidden * emissions.n_channels
    check_cells("the forecast", n_cells, "Pass fewer rows.")
    design = model.design(series)
    earlier = np.roll(model.filter(design).proba.T, 1, axis=0)
    proba = advance(earlier, model.transitions.at(design.features))
    proba[design.bounds[:-1]] = model.start(design.opening)

    rows = np.arange(len(series.table))
    values = emissions.transform_lags(series.values)
    exog = model.emissions.lag_exog(series.exog)
    regressors = stack_lags(values, exog, model.order, rows)[: -emissions.n_channels]
    regressors[:, rows - np.repeat(bounds[:-1], np.diff(bounds)) < model.order] = np.nan
    mixture = mix_states(emissions, spread(proba, bounds, model.n_leading), regressors)
    return with_filtered_variances(mixture, model, series, rows)


def quantile_residuals(
    mixture: Mixture, values: Array, rng: np.random.Generator
) -> Array:
    """Return the normal quantile of each value's probability (Dunn and Smyth, 1996).

    A count has a range of probabilities, from which one is drawn.
    """
    below, above = mixture.cdf(values), mixture.survival(values)
    if mixture.is_discrete:
        mass, share = np.exp(mixture.log_density(values)), rng.random(values.shape)
        below = mixture.cdf(values - 1) + share * mass
        above = above + (1 - share) * mass
    # Each tail is taken from its own side, where it has all its digits.
    size = -ndtri(np.minimum(below, above).clip(1e-300))
    return np.where(below < above, -size, size)
