import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from skregime import MarkovSwitchingAR
from tests.helpers import enumerate_paths, known_model, random_parameters


def test_moments_by_hand():
    forecast = known_model(initial=[1, 0]).forecast(2, [0.0, 1.0])
    assert_allclose(forecast.mean[:, 0], [0.62, 0.5052])
    assert_allclose(forecast.variance[0], 1.0546)
    assert_allclose(forecast.state_proba[1], [0.83, 0.17])


def path_laws(steps):
    """The normal law of the known model's last step on each path, from x=1, state 0."""
    chain = [0.9, 0.1], [[0.9, 0.1], [0.2, 0.8]]
    paths, weights, _ = enumerate_paths(np.zeros((steps, 2)), *chain)
    mean, variance = 1.0, 0.0
    for states in paths.T:
        phi = np.array([0.5, -0.3])[states]
        mean = 2 * states + phi * mean
        variance = phi**2 * variance + np.array([1, 0.25])[states]
    return weights, mean, variance


@pytest.mark.parametrize(("steps", "error"), [(1, 1e-12), (8, 1e-12), (14, 1e-6)])
def test_forecast_equals_enumeration(steps, error):
    forecast = known_model(initial=[1, 0]).forecast(steps, [0.0, 1.0])
    weights, mean, variance = path_laws(steps)
    assert_allclose(forecast.mean[-1], weights @ mean)
    assert_allclose(
        forecast.variance[-1], weights @ (variance + (mean - weights @ mean) ** 2)
    )
    for level in 0.01, 0.5, 0.9:
        below = norm.cdf(forecast.quantile(level)[-1], mean, np.sqrt(variance))
        assert weights @ below == pytest.approx(level, abs=error)


@pytest.mark.parametrize("gap", [False, True])
def test_vector_forecast_with_regressors_matches_its_paths(gap):
    rng = np.random.default_rng(0)
    parameters = random_parameters(rng, 3, 2, 2) | {
        "exog_coef": rng.normal(size=(3, 2, 1))
    }
    model = MarkovSwitchingAR.from_parameters(**parameters)
    X = rng.normal(size=(20, 3))
    if gap:
        X[-2, 0] = np.nan
    forecast = model.forecast(7, X, exog=np.arange(7))
    paths = forecast.sample(200_000, random_state=0)
    assert_allclose(paths.mean(axis=0), forecast.mean, atol=0.05)
    assert_allclose(paths.var(axis=0), forecast.variance, rtol=0.03)
    lower, upper = forecast.interval(0.8)
    assert_allclose(((paths > lower) & (paths < upper)).mean(axis=0), 0.8, atol=0.005)


def test_one_state_follows_the_vector_recursion():
    rng = np.random.default_rng(0)
    parameters = random_parameters(rng, 1, 2, 2)
    rows = list(rng.normal(size=(2, 2)))
    forecast = MarkovSwitchingAR.from_parameters(**parameters).forecast(4, rows)
    first, second = parameters["coef"][0]
    for _ in range(4):
        rows.append(parameters["intercept"][0] + first @ rows[-1] + second @ rows[-2])
    assert_allclose(forecast.mean, rows[2:])


def test_missing_last_rows_are_extra_steps(steps):
    model = MarkovSwitchingAR(order=2, random_state=0).fit(steps)
    late = model.forecast(2, np.append(steps, [np.nan] * 3))
    assert_allclose(late.mean, model.forecast(5).mean[3:])
    assert_allclose(late.variance, model.forecast(5).variance[3:])
    assert_array_equal(late.to_frame().index, [303, 304])


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2000Q1", periods=32, freq="Q"),
        pd.date_range("2000-01-31", periods=32, freq="ME"),
        pd.date_range("2000-01-15", periods=32, freq=pd.DateOffset(months=1)),
        pd.date_range("2000-01-03", periods=32, freq="B"),
        pd.date_range("2000-03-20", periods=32, freq="D", tz="Europe/Paris"),
        pd.period_range("2000", periods=96, freq="M")[::3],
        pd.date_range("2000-01-31", periods=32, freq="BME"),
        pd.date_range("2020-10-02", periods=32, freq="D", tz="US/Eastern"),
        pd.timedelta_range(0, periods=32, freq="20ms"),
        pd.RangeIndex(1900, 2060, 5),
    ],
)
@pytest.mark.parametrize("skipped", [[], [7]])
def test_the_index_continues(index, skipped):
    x = pd.Series(np.arange(30.0), index[:30]).drop(index[skipped])
    assert_array_equal(known_model().forecast(2, x).to_frame().index, index[30:])


def test_future_regressors_are_found_by_name():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(80, 3)), columns=["a", "y", "b"])
    model = MarkovSwitchingAR(exog_features=["b", "a"], random_state=0).fit(X)
    by_name = model.forecast(3, exog=X[:3]).mean
    assert_allclose(by_name, model.forecast(3, exog=X[["b", "a"]][:3].to_numpy()).mean)
    with pytest.raises(ValueError, match="Pass `exog`"):
        model.forecast(3)
    with pytest.raises(ValueError, match="needs the columns"):
        model.forecast(3, exog=X[["y", "a"]][:3])
    with pytest.raises(ValueError, match="80 to 82, in that order"):
        model.forecast(3, exog=X[:3].set_axis([81, 80, 82]))
    with pytest.raises(ValueError, match="needs 3 rows"):
        model.forecast(3, exog=X[:2])


def test_forecast_refusals():
    with pytest.raises(ValueError, match="nothing to forecast from"):
        known_model().forecast(1)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        known_model().forecast(0, [1.0])
    with pytest.raises(ValueError, match="explosive"):
        known_model(coef=[[9], [9]]).forecast(400, [1.0])
    with pytest.raises(ValueError, match="between 0 and 1"):
        known_model().forecast(1, [1.0]).interval(90)


def test_samples_follow_the_model():
    X, states = known_model().sample(100_000, random_state=0)
    assert states.mean() == pytest.approx(1 / 3, abs=0.01)
    for state, expected in enumerate([(0.5, 0), (-0.3, 2)]):
        rows = np.flatnonzero(states[1:] == state)
        assert_allclose(np.polyfit(X[rows, 0], X[rows + 1, 0], 1), expected, atol=0.02)


@pytest.mark.parametrize("min_duration", [1, 150])
def test_late_steps_are_copied_only_once_they_repeat(min_duration, monkeypatch):
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0, 3],
        coef=[[0, 0.3], [0.5, 0]],
        covariance=[1, 2],
        transition_matrix=[[0.8, 0.2], [0.3, 0.7]],
        min_duration=min_duration,
    )
    found = model.forecast(400, [0.0, 1.0, 0.5])
    monkeypatch.setattr("skregime._hmm.forecast.propagate._SETTLED", -1.0)
    expected = model.forecast(400, [0.0, 1.0, 0.5])
    assert_allclose(found.to_frame(0.9), expected.to_frame(0.9), atol=1e-9)


def test_a_vanishing_state_is_followed_for_as_long_as_it_matters():
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0, 1e9],
        coef=[0, 0],
        covariance=1,
        transition_matrix=[[1, 0], [0.4, 0.6]],
        initial=[0.5, 0.5],
    )
    share = 0.6 ** np.arange(1, 301)
    variance = model.forecast(300, [1e9, 1e9]).variance[:, 0]
    assert_allclose(variance, 1 + share * (1 - share) * 1e18, rtol=1e-9)


@pytest.mark.parametrize("level", [-1e20, 1e15, 1e20])
def test_a_distant_state_does_not_blur_the_quantiles(level):
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0, level], covariance=1, transition_matrix=[[0.99, 0.01], [0.5, 0.5]]
    )
    levels = np.array([0.05, 0.95])
    found = model.forecast(1, [0.0, 0.0]).quantile(levels).ravel()
    assert_allclose(found, norm.ppf((levels - 0.01 * (level < 0)) / 0.99), rtol=1e-9)
