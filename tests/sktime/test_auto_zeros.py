import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime import AutoRegimeForecaster
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.transform import Transform


def daily(values):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values)), float)


def test_closed_days_stay_zero():
    time = np.arange(364)
    sales = np.random.default_rng(0).normal(100 - time / 6, 4) * (time % 7 < 6)
    forecaster = AutoRegimeForecaster().fit(daily(sales))
    quantiles = forecaster.predict_quantiles(range(-20, 29), alpha=[0.01, 0.5, 0.99])
    is_sunday = quantiles.index.day_of_week == 6
    assert_array_equal(quantiles[is_sunday], 0)
    assert_allclose(quantiles[~is_sunday].iloc[:, 1], 39, atol=8)
    assert_allclose(forecaster.predict_var([7]), 0)
    assert forecaster.periods_ == [7]


def test_a_floor():
    y = np.random.default_rng(0).normal(np.linspace(100, 5, 60), 1)
    steps = range(1, 37)
    forecaster = AutoRegimeForecaster().fit(y)
    assert forecaster.predict(steps).min() == 0
    assert forecaster.predict_proba(steps).sample(20).to_numpy().min() == 0
    assert AutoRegimeForecaster(lower=None).fit(y).predict(steps).min() < -20
    assert AutoRegimeForecaster(lower=-3).fit(y).predict(steps).min() == -3
    forecaster.update(np.array([3.0, 1, -0.5, -2]), update_params=False)
    assert forecaster.predict(steps).min() < -20


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", [1, 12, 0.37])
def test_intermittent_demand_has_a_mass_at_zero(seed, unit):
    rng = np.random.default_rng(seed)
    y = unit * rng.poisson(6, 60) * (rng.random(60) < 0.25)
    forecaster = pickle.loads(pickle.dumps(AutoRegimeForecaster().fit(y)))
    assert forecaster.models_["kind"].tolist() == ["intermittent"]
    quantiles = forecaster.predict_quantiles([1, 6], alpha=[0.05, 0.5, 0.97]) / unit
    assert_array_equal(quantiles.iloc[:, :2], 0)
    assert quantiles.iloc[:, 2].between(5, 17).all()
    distribution = forecaster.predict_proba([6])
    assert_allclose(distribution.cdf(0), 0.75, atol=0.2)
    if unit >= 1:
        assert not (distribution.sample(50).to_numpy() % unit).any()


def test_the_chain_remembers_whether_it_is_selling():
    rng = np.random.default_rng(0)
    is_selling = (rng.random(1500) < 0.1).cumsum() % 2
    y = is_selling * (1.0 + rng.poisson(2, 1500))
    forecaster = AutoRegimeForecaster().fit(y)
    steps = np.array([1, 3, 30])
    for value, sign in (3.0, -1), (0.0, 1):
        forecaster.update(np.array([value]), update_params=False)
        zero_proba = forecaster.predict_proba(steps).cdf(0).to_numpy()[:, 0]
        assert_allclose(zero_proba, (1 + sign * 0.8**steps) / 2, atol=0.1)


def test_sales_follow_the_weekday():
    rng = np.random.default_rng(0)
    chance = np.resize([0.1, 0.1, 0.1, 0.1, 0.1, 0.8, 0.1], 700)
    forecaster = AutoRegimeForecaster().fit(daily(rng.random(700) < chance))
    assert forecaster.periods_ == [7]
    assert_allclose(
        forecaster.predict_proba(range(1, 8)).mean().iloc[:, 0], chance[:7], atol=0.15
    )


def test_a_fill_code_among_rare_sales_is_set_aside():
    y = np.resize([0, 0, 2, 0, 0, 0, 1, 0, 3, 0, 0], 50).astype(float)
    y[20] = 99999
    forecaster = AutoRegimeForecaster().fit(y)
    assert forecaster.outliers_.tolist() == [20]
    assert forecaster.predict_quantiles([1], alpha=0.99).to_numpy().item() < 10


@pytest.mark.parametrize("lower", [None, -0.5, 0.0, 1.0])
@pytest.mark.parametrize("zero_proba", [0.0, 0.3])
def test_a_prediction_equals_draws_that_are_zeroed_and_floored(lower, zero_proba):
    one = np.ones((1, 1, 1))
    mixture = Mixture(one[0], one, 4 * one, "gaussian")
    prediction = Prediction(mixture, Transform(0, 1), zero_proba * one[0], lower)
    draws = stats.norm(1, 2).ppf((np.arange(70_000) + 0.5) / 70_000)
    draws = np.append(draws, np.zeros(30_000 * (zero_proba > 0)))
    draws = np.sort(draws.clip(lower, np.inf))
    for level in 0.05, 0.25, 0.4, 0.9:
        assert_allclose(
            prediction.quantile(level), np.quantile(draws, level), atol=1e-3
        )
    for x in -1, 0, 1, 2:
        assert_allclose(prediction.cdf(x * one[0]), np.mean(draws <= x), atol=1e-4)
        assert_allclose(
            prediction.distance_to(x * one[0]), abs(draws - x).mean(), rtol=2e-3
        )
        if mass := np.mean(draws == x):
            assert_allclose(prediction.log_density(x * one[0]), np.log(mass), atol=1e-3)
    assert_allclose(prediction.mean(), draws.mean(), rtol=2e-3)
    assert_allclose(prediction.variance(), draws.var(), rtol=2e-3)
    ranks = np.linspace(-1, 1, len(draws))
    assert_allclose(prediction.self_distance(), 2 * np.mean(ranks * draws), rtol=2e-3)


WEEK = np.array([100, 120, 110, 130, 200, 400, 50.0])


@pytest.mark.parametrize("change", [-400, -200, 300])
def test_a_lasting_change_on_one_weekday_is_followed(change):
    y = np.resize(WEEK, 385)
    y[250::7] += change
    forecaster = AutoRegimeForecaster().fit(
        daily(np.random.default_rng(0).normal(y, 3) * (y > 0))
    )
    assert_allclose(forecaster.predict(range(1, 8)), y[-7:], atol=abs(change) / 4)


def test_a_product_that_sells_only_in_summer():
    index = pd.date_range("2020", "2023-05-14")
    y = pd.Series(
        np.random.default_rng(0).poisson(50 * index.month.isin([6, 7, 8])), index
    )
    assert_allclose(AutoRegimeForecaster().fit(y).predict([60, 170]), [50, 0], atol=15)


def test_the_rows_before_a_launch_are_dropped():
    y = np.random.default_rng(0).poisson(np.resize(WEEK, 385))
    y[:-63] = 0
    assert_allclose(
        AutoRegimeForecaster().fit(daily(y)).predict(range(1, 8)), WEEK, rtol=0.15
    )


@pytest.mark.parametrize(
    ("cycle", "n_cycles", "freq"),
    [
        ([0] * 8 + [5, 15, 30, 45, 60, 60, 45, 30, 15, 5] + [0] * 6, 2, "h"),
        ([0] * 8 + [5, 15, 30, 45, 60, 60, 45, 30, 15, 5] + [0] * 6, 3, "h"),
        ([0, 0, 0, 0, 50, 0, 0], 5, "D"),
    ],
)
def test_a_few_cycles_show_the_closed_times(cycle, n_cycles, freq):
    y = np.random.default_rng(0).poisson(cycle * n_cycles)
    y = pd.Series(y, pd.date_range("2024", periods=len(y), freq=freq))
    forecast = AutoRegimeForecaster().fit(y).predict(range(1, len(cycle) + 1))
    assert_allclose(forecast, cycle, rtol=0.4, atol=5)


def test_a_regressor_that_explains_the_sales_is_used():
    rng = np.random.default_rng(0)
    X = daily(np.append(rng.random(200) < 0.15, [0, 1, 0])).to_frame("promotion")
    y = daily(rng.poisson(0.3 + 20 * X["promotion"]))
    forecast = AutoRegimeForecaster().fit(y[:200], X).predict([1, 2, 3], X)
    assert_allclose(forecast, [0, 20, 0], atol=3)


def test_a_drop_to_zero_is_a_jump():
    y = np.append(np.random.default_rng(0).normal(100, 2, 97), np.zeros(3))
    assert AutoRegimeForecaster().fit(daily(y)).predict(range(1, 8)).max() < 15


def test_a_return_leaves_the_mass_at_zero():
    rng = np.random.default_rng(0)
    y = rng.poisson(4, 300) * (rng.random(300) < 0.3)
    y[50] = -1
    assert_array_equal(
        AutoRegimeForecaster().fit(y).predict_quantiles([1], alpha=[0.05, 0.5]), 0
    )
