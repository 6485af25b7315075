import pickle
import warnings
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

from skregime import MarkovSwitchingAR, MixtureAR, ScloveSegmenter, ThreeStepSegmenter
from skregime._hmm.stability import find_growth

MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])


def test_sums_equal_path_enumeration():
    intercept, coef, variance = np.array([[0, 2], [0.5, -0.3], [1, 0.25]])
    model = MarkovSwitchingAR.from_parameters(
        intercept=intercept,
        coef=coef[:, None],
        covariance=variance,
        transition_matrix=MATRIX,
    )
    forecast = model.forecast(4, [0.0, 1.0])
    sums = pickle.loads(pickle.dumps(forecast.cumulative()))
    point, proba = sums.quantile(0.2)[-1, 0], 0.0
    for path in map(np.array, product(range(2), repeat=4)):
        weight = forecast.state_proba[0, path[0]] * MATRIX[path[:-1], path[1:]].prod()
        loadings = np.linalg.inv(np.eye(4) - np.diag(coef[path[1:]], -1)).sum(axis=0)
        mean = loadings @ (intercept[path] + np.eye(4)[0] * coef[path[0]])
        proba += weight * stats.norm.cdf(
            point, mean, np.sqrt(loadings**2 @ variance[path])
        )
    assert proba == pytest.approx(0.2)
    assert_allclose(sums.mean, forecast.mean.cumsum(axis=0))
    assert_array_equal(sums.state_proba, forecast.state_proba)


@pytest.mark.parametrize(
    "model",
    [
        MarkovSwitchingAR(order=0),
        MarkovSwitchingAR(order=2, missing="marginalize"),
        MarkovSwitchingAR(family="student"),
        MarkovSwitchingAR(form="mean"),
        MixtureAR(),
    ],
)
def test_sums_of_sums_agree_with_draws(model, steps):
    X = np.column_stack([steps, np.random.default_rng(1).normal(size=300)])
    X[-1, 0] = np.nan
    forecast = model.set_params(random_state=0).fit(X).forecast(5)
    sums = forecast.cumulative().cumulative()
    draws = forecast.sample(40_000, random_state=0).cumsum(axis=1).cumsum(axis=1)
    assert_array_equal(sums.sample(40_000, random_state=0), draws)
    assert_allclose(sums.variance, draws.var(axis=0), rtol=0.15)
    assert_allclose((draws < sums.quantile(0.1)).mean(axis=0), 0.1, atol=0.01)


def test_sums_of_poisson_counts_are_poisson():
    model = MarkovSwitchingAR(1, order=0, family="poisson").fit([1, 3, 2, 2, 0, 4])
    levels, means = np.array([0.05, 0.5, 0.9]), 2 * np.arange(1, 5)
    found = model.forecast(4).cumulative().quantile(levels)[:, :, 0]
    assert_array_equal(found, stats.poisson.ppf(levels[:, None], means))


@pytest.mark.parametrize(
    "model",
    [MarkovSwitchingAR(), MixtureAR(), ScloveSegmenter(order=1), ThreeStepSegmenter(1)],
)
def test_an_explosive_fit_is_reported(model):
    noise = np.random.default_rng(0).normal(size=60)
    with pytest.warns(UserWarning, match="explosive.*Difference the series"):
        model.set_params(random_state=0).fit(lfilter([1], [1, -1.1], 1 + noise))


def test_a_random_walk_is_seldom_called_explosive():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in np.random.default_rng(0).normal(size=(50, 200)).cumsum(axis=1):
            MarkovSwitchingAR(1).fit(x)
    assert len(caught) <= 2


@pytest.mark.parametrize("coef", [[0.3, 1.05], [0.9, 1.4], [-1.3, 0]])
@pytest.mark.parametrize("n_idle_lags", [0, 1, 9])
def test_growth_equals_the_spectral_radius_of_the_second_moments(coef, n_idle_lags):
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0, 0],
        coef=np.c_[coef, np.zeros((2, n_idle_lags))],
        covariance=1,
        transition_matrix=MATRIX,
    )
    radius = abs(np.linalg.eigvals(MATRIX * np.square(coef))).max()
    assert find_growth(model._get_fitted().model) == pytest.approx(np.sqrt(radius))
