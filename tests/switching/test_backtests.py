import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skregime import (
    GapStateSelector,
    MarkovSwitchingAR,
    MixtureAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime._hmm.forecast.mixture import Mixture

MODELS = [
    MarkovSwitchingAR(order=2),
    MarkovSwitchingAR(form="mean"),
    MarkovSwitchingAR(family="student", outliers="ignore"),
    MarkovSwitchingAR(volatility="garch"),
    MixtureAR(),
    ScloveSegmenter(2),
    ThreeStepSegmenter(),
    GapStateSelector(criterion="bic", max_states=2),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_rolling_forecasts_are_those_behind_the_scores(model, steps):
    x, groups = steps.copy(), np.arange(300) % 2
    x[[50, 51]] = np.nan
    model.set_params(random_state=0).fit(x, groups=groups)
    forecast = pickle.loads(pickle.dumps(model.rolling_forecast(x, groups=groups)))
    scores = model.score_samples(x, groups=groups)
    found = Mixture(**forecast._mixture).log_density(x[:, None])[:, 0]
    is_known = ~np.isnan(scores + found)
    assert is_known.sum() > 285
    assert_allclose(
        found[is_known],
        scores[is_known],
        atol=0.01 * hasattr(model, "criterion") + 1e-7,
    )
    residuals = model.residuals(x, groups=groups)
    assert_allclose(stats.norm.cdf(residuals), forecast.cdf(x), atol=1e-12)

    x[200:] = 1000 - x[200:]
    assert_array_equal(model.residuals(x, groups=groups)[:200], residuals[:200])
    assert_array_equal(
        model.rolling_forecast(x, groups=groups).mean[:202], forecast.mean[:202]
    )


def test_a_rolling_forecast_keeps_the_index_and_has_no_paths(steps):
    frame = pd.DataFrame(
        {"a": steps, "b": np.cos(np.arange(300) ** 2), "z": np.arange(300) % 3}
    )
    frame.index = pd.period_range("2000", periods=300, freq="M")
    model = MarkovSwitchingAR(
        exog_features=["z"], transition_features=["z"], random_state=0
    ).fit(frame)
    forecast = model.rolling_forecast(frame)
    last = model.forecast(1, frame[:-1], exog=frame[-1:])
    pd.testing.assert_frame_equal(forecast.to_frame(0.9)[-1:], last.to_frame(0.9))
    assert np.isnan(forecast.expected_shortfall(0.1)[0]).all()
    for call in forecast.cumulative, lambda: forecast.sample(1):
        with pytest.raises(ValueError, match="Use forecast"):
            call()
    with pytest.raises(ValueError, match=r"shape \(300, 2\)"):
        forecast.cdf(steps)


def test_a_far_residual_keeps_its_digits():
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0], covariance=4, transition_matrix=[[1]]
    )
    assert_allclose(model.residuals([-40, 1, 40])[:, 0], [-20, 0.5, 20])


def test_misaligned_values_are_refused(steps):
    x = pd.Series(steps, pd.date_range("2020", periods=300))
    forecast = MarkovSwitchingAR(1).fit(x).rolling_forecast(x[:50])
    assert_array_equal(forecast.cdf(x[:50]), forecast.cdf(steps[:50]))
    for wrong in x[1:51], x[:50][::-1]:
        with pytest.raises(ValueError, match="Reindex"):
            forecast.cdf(wrong)
