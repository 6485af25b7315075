import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import norm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from skregime import LavaCat
from skregime._kernels.latent.observations import Gaussian, Softmax
from skregime._kernels.latent.particles import resample
from skregime._kernels.latent.sequential import update_rows
from skregime.categorical._filter import Window, run_filter, stream_moments
from skregime.categorical._lamore import _augment
from skregime.categorical._latent import Latent, draw_codes, matching_mean
from skregime.datasets import make_lavacat


def on_a_grid(labels, intercept, phi, variance):
    """Return the exact probability of label 0 in each row, given the earlier ones."""
    standard = np.linspace(-7, 7, 401)
    grid = intercept / (1 - phi) + standard * np.sqrt(variance / (1 - phi**2))
    moves = norm.pdf(grid, intercept + phi * grid[:, None], np.sqrt(variance))
    density, predicted = norm.pdf(standard), []
    for label in labels:
        predicted.append(np.average(expit(grid), weights=density))
        if not np.isnan(label):
            density = density * expit(-grid if label else grid)
        density = density / density.sum() @ moves
    return np.array(predicted)


@pytest.mark.parametrize("phi", [-0.6, 0.5, 0.95])
def test_the_filter_equals_integration_on_a_grid(phi):
    x = make_lavacat(300, coef=phi, intercept=0.1, random_state=0)[0][:, 0] * 1.0
    x[50:55] = np.nan
    model = LavaCat(noise=0.8, max_iter=20, random_state=0).fit(x)
    exact = on_a_grid([*x, np.nan, np.nan], model.intercept_[0], model.coef_[0, 0], 0.8)
    assert_allclose(model.predict_proba(x)[:, 0], exact[:300], atol=0.04)
    assert_allclose(model.forecast(2)[0], exact[300:], atol=0.02)
    log_likelihood = np.nansum(np.log(np.abs(x - exact[:300])))
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.4)


def test_filter_and_smoother_equal_kalman():
    rng = np.random.default_rng(0)
    coef, factor = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[1, 0], [0.5, 0.7]])
    latent = Latent(np.array([1.0, -2]), coef, factor)
    Y = latent.draw(100, rng) + np.sqrt(2) * rng.normal(size=(100, 2))
    Y[10, 0] = Y[20] = np.nan
    kalman = KalmanSmoother(
        2, 2, design=np.eye(2), obs_cov=2 * np.eye(2), selection=np.eye(2)
    )
    kalman["transition"], kalman["state_cov"] = coef, latent.covariance
    kalman["state_intercept"] = latent.intercept
    kalman.bind(Y)
    kalman.initialize_stationary()
    exact = kalman.smooth()

    window, given = Window(latent, 20_000), (Gaussian(Y, 2.0), np.array([0, 100]))
    filtered = run_filter(window, *given)
    assert_allclose(filtered.log_evidence, exact.llf_obs, atol=0.1)
    assert_allclose(filtered.means, exact.filtered_state.T, atol=0.08)

    blocks = [
        moments
        for _, moments in stream_moments(window, *given, np.zeros(2), (1, 2), rng)
    ]
    fine, coarse = (np.concatenate(part) for part in zip(*blocks, strict=True))
    smoothed = exact.smoothed_state.T
    assert_allclose(fine[:, 0, 3:], smoothed, atol=0.2)
    assert_allclose(coarse[1:, 0, 1:3], smoothed[1:-2:2], atol=0.2)
    cross = (
        exact.smoothed_state_autocov[:, :, :-1].sum(axis=2)
        + smoothed[1:].T @ smoothed[:-1]
    )
    assert_allclose(fine[1:, 3:, 1:3].sum(axis=0), cross, rtol=0.03)


def test_systematic_resampling():
    rng, parents = np.random.default_rng(0), np.empty(50, np.intp)
    for weights, offset in zip(
        rng.dirichlet(np.full(50, 0.2), 20), rng.random(20), strict=True
    ):
        resample(weights, offset, parents)
        assert_array_equal(
            parents, np.searchsorted(weights.cumsum(), (np.arange(50) + offset) / 50)
        )


def test_one_sequential_step_is_the_papers_least_squares():
    rng = np.random.default_rng(0)
    R = np.column_stack([np.ones(9), rng.normal(size=(9, 2))])
    S = rng.normal(size=(9, 2))
    before, points = rng.normal(size=(2, 3)), np.hstack([R, S])
    stacked = (
        np.vstack([R, 2 * np.eye(3), [[3, 0, 0]]]),
        np.vstack([S, 2 * before.T, [[0, 0]]]),
    )
    expected = np.linalg.lstsq(*stacked)[0].T
    penalties = np.full(3, 4.0), np.array([[9.0, 0, 0]] * 2), np.zeros((2, 3))
    update_rows(before, (points.T @ points)[None], np.ones((2, 3), bool), *penalties)
    assert_allclose(before, expected)


def test_the_low_resolution_is_transformed_back_or_skipped():
    intercept, coef = np.array([0.3, -0.2]), np.array([[0.8, 0.1], [0.0, 0.6]])
    coarse = np.column_stack([intercept + coef @ intercept, coef @ coef])
    true = np.column_stack([intercept, coef])
    assert_allclose(_augment(true + 0.03, coarse), true + 0.02)
    assert_array_equal(_augment(-true, coarse), -true)


def test_the_target_mean_allows_for_the_latent_variance():
    rng, edges, mean = np.random.default_rng(0), np.array([0, 2, 3]), [2, -1, 1.5]
    codes = draw_codes(mean + 3 * rng.normal(size=(200_000, 3)), edges, rng)
    assert_allclose(
        matching_mean(Softmax(codes, edges), 3 * np.eye(3)), mean, atol=0.06
    )
