"""The statistics behind the level cost, the drift test and the choice of a cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import median_test, multivariate_normal

from skregime._changepoint.choice import measure_correlation, measure_pattern
from skregime._changepoint.methods.level import (
    MedianGroups,
    variance_inflation,
)
from skregime._changepoint.methods.shape.resolution import (
    _bic_of_drift,
    find_drifting,
    find_period,
)

NOISE = np.random.default_rng(0).normal(size=50_000)


def test_the_loss_of_joining_is_half_of_moods_likelihood_ratio():
    rng = np.random.default_rng(0)
    samples = np.split(np.argsort(np.argsort(rng.normal(np.arange(60) < 20))), [20])
    histograms = np.array([[np.bincount(x, minlength=60)] for x in samples])
    expected = median_test(*samples, correction=False, lambda_="log-likelihood")
    assert_allclose(MedianGroups(histograms).losses(0, [1]), expected.statistic / 2)


@pytest.mark.parametrize("coef", [0, 0.5])
def test_dependence_is_the_long_run_variance_whatever_the_steps(coef):
    errors = lfilter([1], [1, -coef], NOISE)
    values = errors + 10 * (np.arange(len(errors)) // 5000 % 2)
    expected = (1 + coef) / (1 - coef)
    assert_allclose(variance_inflation(values, errors), expected, rtol=0.25)


def test_correlation_and_pattern_of_known_autoregressions():
    near, far = (
        lfilter([1], [1, -0.6], NOISE),
        lfilter([1], [1, *[0] * 19, -0.6], NOISE),
    )
    signals = np.array([NOISE, near, far])
    assert_allclose(measure_correlation(signals), [0, 0.36, 0.36], atol=0.02)
    assert_allclose(measure_pattern(signals), [0, 0, 0.36], atol=0.02)


def test_the_bic_of_drift_equals_that_from_the_covariance_matrix():
    values = NOISE[:30].cumsum() + NOISE[30:60]
    steps = np.diff(values) - np.diff(values).mean()
    differencing = np.diff(np.eye(30), axis=0)
    scores = []
    for ratio in 0, *2.0 ** np.arange(-10, 8):
        shape = ratio * np.eye(29) + differencing @ differencing.T
        scale = steps @ np.linalg.solve(shape, steps) / 29
        density = multivariate_normal(cov=scale * shape).logpdf(steps)
        # The criterion leaves out the constant, and counts one more value.
        scores.append(np.log(scale) / 2 - density - 29 / 2 * np.log(2 * np.pi * np.e))
    assert_allclose(_bic_of_drift(values), min(scores) + np.log(30))


def test_ramps_and_walks_drift_but_steps_and_waves_do_not():
    time, noise = np.arange(5000), NOISE[:5000]
    signals = [
        time / 1000,
        noise.cumsum() / 10,
        time // 700,
        np.sin(time / 5),
        0 * time,
    ]
    table = np.transpose(signals) + 0.3 * NOISE[5000:30_000].reshape(5000, 5)
    assert find_drifting(table) == (0, 1)


def test_the_period_is_found_on_a_drift_and_not_in_noise():
    time = np.arange(10_000)
    assert find_period(np.c_[np.sin(time * np.pi / 100) + time / 5000]) == 200
    assert find_period(NOISE[:, None]) == 1
