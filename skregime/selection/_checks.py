"""Tests of a fit: whether its states are regimes, and whether its noise is normal."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import HasComponents
from skregime._hmm.fit.result import FitResult
from skregime._hmm.forecast.rolling import predict_each_row, quantile_residuals
from skregime._hmm.model import HMM
from skregime._kernels.emissions.regression import SWITCHING

# The significance level of the likelihood-ratio test that tells two states apart. It is
# low because the fit under test was selected from many.
_REGIME_LEVEL = 0.001

# The level of the test of normality, which only decides whether to try other noise.
_NORMAL_LEVEL = 0.02


def tie_states(matrix: Array, sizes: Array, first: int, second: int) -> Array:
    """Return the nearest transition matrix in which two states are one regime.

    The two then have the same transition probabilities, and are entered in fixed
    proportions.
    """
    groups = np.arange(len(matrix))
    groups[second] = first
    is_together = 1.0 * (groups[:, None] == groups)
    transitions = is_together @ (sizes[:, None] * matrix) @ is_together
    transitions *= sizes / (is_together @ sizes)
    return np.asarray(transitions / transitions.sum(axis=1, keepdims=True))


def _list_merged(result: FitResult) -> Iterator[tuple[HMM, int]]:
    """Yield each way to make two states one regime, and the parameters it saves."""
    model = result.model
    n_states = model.n_states
    d = model.emissions.n_channels
    n_own = d * int((result.constraints.roles[0] == SWITCHING).sum())
    if not result.constraints.pooled:
        n_components = result.constraints.n_components
        n_own += n_components * d * (d + 1) // 2 + (n_components - 1) * (d + 1)
    for larger, smaller in combinations(np.argsort(-result.sizes), 2):
        matrix = tie_states(model.chain.matrix, result.sizes + 1e-9, larger, smaller)
        yield (
            replace(model, chain=replace(model.chain, matrix=matrix)),
            2 * n_states - 3,
        )
        states = np.arange(n_states)
        states[smaller] = larger
        yield replace(model, emissions=model.emissions.select(states)), n_own


def are_regimes(result: FitResult, series: Series) -> bool:
    """Tell whether likelihood-ratio tests reject every way to merge two states.

    Two states with the same transition probabilities are mixture components of one
    regime's noise (Holzmann and Schwaiger, 2015). Two with the same distribution are
    the early and late parts of one regime. The merged models are not refitted, so the
    tests are approximate.
    """
    n_states = result.model.n_states
    if n_states == 1:
        return True
    if result.collapsed or len(np.unique(result.path)) < n_states:
        return False
    design = result.model.design(series)
    return all(
        2 * (result.log_likelihood - merged.log_likelihood(design))
        > chdtri(n_saved, _REGIME_LEVEL)
        for merged, n_saved in _list_merged(result)
    )


def has_spurious_component(result: FitResult) -> bool:
    """Tell whether a state's narrowest component has under two rows for each regressor.

    The regression can pass through so few rows, where the likelihood has no bound.
    """
    emissions = result.model.emissions
    if not isinstance(emissions, HasComponents):
        return False
    shares, _, variances = emissions.list_components()
    narrowest = np.log(variances).sum(axis=2).argmin(axis=1)
    sizes = result.sizes * shares[np.arange(len(shares)), narrowest]
    return bool((sizes < 2 * result.constraints.n_regressors).any())


class Normality(NamedTuple):
    """The outcome of a test of normality."""

    is_normal: bool
    has_heavy_tails: bool


def check_normality(result: FitResult, series: Series) -> Normality:
    """Tell whether the residuals look normal, and whether they have heavy tails.

    This is the test of Jarque and Bera, on the quantile residuals of all channels.
    """
    mixture = predict_each_row(result.model, series)
    if result.model.emissions.noise.is_transformed:  # the series is already transformed
        mixture = replace(mixture, family=Normal.name)
    residuals = quantile_residuals(mixture, series.values, np.random.default_rng(0))
    statistic = excess = 0.0
    for column in residuals.T:
        if len(column := column[np.isfinite(column)]) > 1:
            standard = (column - column.mean()) / (column.std() or 1.0)
            squares = standard**2
            skewness = (squares * standard).mean()
            kurtosis = (squares**2).mean() - 3
            statistic += len(column) * (skewness**2 / 6 + kurtosis**2 / 24)
            excess += kurtosis
    return Normality(
        statistic < chdtri(2 * residuals.shape[1], _NORMAL_LEVEL), excess > 0
    )
