"""The lognormal family, against the Gaussian one on the logarithms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skregime import MarkovSwitchingAR, MixtureAR, ScloveSegmenter

rng = np.random.default_rng(0)
LOGS = rng.normal(np.arange(300)[:, None] // 50 % 2 * [1.5, -1], 0.3)
LOGS[40] = np.nan


@pytest.fixture(
    scope="module",
    params=[
        (MarkovSwitchingAR, {}),
        (MarkovSwitchingAR, {"form": "mean"}),
        (MarkovSwitchingAR, {"n_components": 2, "missing": "marginalize"}),
        (MixtureAR, {"order": 0}),
        (ScloveSegmenter, {}),
    ],
    ids=str,
)
def pair(request):
    cls, arguments = request.param
    return (
        cls(2, family="lognormal", random_state=0, **arguments).fit(np.exp(LOGS)),
        cls(2, random_state=0, **arguments).fit(LOGS),
    )


def test_the_score_is_that_of_the_logarithms_with_their_jacobian(pair):
    model, on_logs = pair
    expected = on_logs.score_samples(LOGS) - LOGS.sum(axis=1)
    assert_allclose(model.score_samples(np.exp(LOGS)), expected, atol=1e-4)
    assert_array_equal(model.labels_, on_logs.labels_)


def test_quantiles_and_samples_are_exponentials(pair):
    model, on_logs = pair
    expected = np.exp(on_logs.forecast(3).interval(0.9))
    assert_allclose(model.forecast(3).interval(0.9), expected, rtol=0.02)
    assert_allclose(model.sample(20)[0], np.exp(on_logs.sample(20)[0]), rtol=1e-3)
    assert_allclose(model.residuals(np.exp(LOGS)), on_logs.residuals(LOGS), atol=1e-3)


def test_the_moments_of_a_forecast_are_those_of_its_paths(pair):
    forecast = pair[0].forecast(4)
    paths = forecast.sample(200_000, random_state=0)
    assert_allclose(forecast.mean, paths.mean(axis=0), rtol=0.01)
    assert_allclose(forecast.variance, paths.var(axis=0), rtol=0.05)


def test_one_state_is_the_distribution_of_scipy():
    x = np.exp(LOGS[50:, 0])
    peer = stats.lognorm(*stats.lognorm.fit(x, floc=0))
    model = MarkovSwitchingAR(1, order=0, family="lognormal").fit(x)
    assert_allclose(model.score_samples(x), peer.logpdf(x), atol=1e-6)
    assert model.forecast(1).mean.item() == pytest.approx(peer.mean())


def test_a_zero_is_refused_unless_outliers_are_ignored():
    x = np.exp(LOGS[:, 0])
    model = MarkovSwitchingAR(family="lognormal", random_state=0).fit(x)
    later = np.where(np.arange(300) == 70, 0.0, x)
    with pytest.raises(ValueError, match="lognormal"):
        model.predict(later)
    assert_array_equal(
        model.set_params(outliers="ignore").predict(later), model.labels_
    )
