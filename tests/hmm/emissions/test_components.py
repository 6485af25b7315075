"""Noise that is a mixture of normals."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.mixture import GaussianMixture

from skregime import MarkovSwitchingAR

STATES = np.arange(600) // 60 % 2


@pytest.fixture(scope="module")
def x():
    rng = np.random.default_rng(0)
    return rng.normal(3 * STATES + 8 * (rng.random(600) < 0.3), 0.5)


@pytest.fixture(scope="module")
def model(x):
    return MarkovSwitchingAR(n_components=2, random_state=0).fit(x)


def test_the_likelihood_is_the_sum_over_all_paths_and_components(model, x):
    rows, total = x[:5], 0.0
    matrix = model.transition_matrix_
    stationary = np.linalg.matrix_power(matrix, 10_000)[0]
    for path in map(np.array, product(range(2), repeat=4)):
        means = model.intercept_[path, 0] + model.coef_[path, 0, 0, 0] * rows[:-1]
        densities = stats.norm.pdf(
            rows[1:, None],
            means[:, None] + model.component_offsets_[path, :, 0],
            np.sqrt(model.component_covariances_[path, :, 0, 0]),
        )
        by_row = (model.component_weights_[path] * densities).sum(axis=1)
        total += (
            stationary[path[0]] * matrix[path[:-1], path[1:]].prod() * by_row.prod()
        )
    assert np.nansum(model.score_samples(rows)) == pytest.approx(np.log(total))


def test_states_are_found_beneath_peaks_that_lie_further_apart(model):
    assert_array_equal(model.labels_, STATES)


def test_the_intercept_and_the_covariance_are_those_of_the_whole_state(model):
    weights, offsets = model.component_weights_, model.component_offsets_[..., 0]
    assert_allclose((weights * offsets).sum(axis=1), 0, atol=1e-12)
    squares = model.component_covariances_[..., 0, 0] + offsets**2
    assert_allclose(model.covariance_[:, 0, 0], (weights * squares).sum(axis=1))


@pytest.mark.parametrize("covariance_type", ["full", "diag"])
def test_one_state_with_no_lags_is_the_mixture_of_scikit_learn(covariance_type):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(500, 2)) + [4, -3] * (rng.random((500, 1)) < 0.4)
    shared = {"n_components": 2, "covariance_type": covariance_type, "random_state": 0}
    peer = GaussianMixture(**shared, tol=1e-10, reg_covar=0).fit(X)
    model = MarkovSwitchingAR(1, order=0, **shared).fit(X)
    assert model.score(X) == pytest.approx(peer.score(X), abs=1e-6)
    assert model.bic(X) == pytest.approx(peer.bic(X), abs=1e-2)


def test_auto_takes_as_many_components_as_there_are(x):
    model = MarkovSwitchingAR(order=0, n_components="auto", random_state=0)
    assert model.fit(x).n_components_ == 2
    assert model.fit(np.random.default_rng(0).normal(3 * STATES)).n_components_ == 1


def test_too_many_components_are_refused(x):
    with pytest.raises(ValueError, match="n_components"):
        MarkovSwitchingAR(n_components=51).fit(x)
