import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skregime.sktime import AutoRegimeForecaster
from skregime.sktime._automatic.harmonics import Harmonics, fit_harmonics
from skregime.sktime._automatic.spectral import Spectral, _factorise


def load(index):
    """Hourly load that is halved at weekends."""
    daily = 100 + 30 * np.sin(2 * np.pi * np.asarray(index.hour) / 24)
    return pd.Series(daily * np.where(index.day_of_week < 5, 1, 0.5), index)


def add_noise(y, deviation, seed=0):
    return y + np.random.default_rng(seed).normal(0, deviation, len(y))


@pytest.mark.parametrize("form", ["dates", "array", "given", "gaps", "outage"])
def test_a_week_of_hours_has_both_levels(form):
    truth = load(pd.date_range("2024-01-01", periods=9 * 168, freq="h"))
    y = add_noise(truth[:-168], 2)
    if form == "gaps":
        y = y.drop(y.index[500:560]).drop(y.index[700::7])
    if form == "outage":
        y.iloc[1010:1028] = 0
    forecaster = AutoRegimeForecaster(sp=[168, 24] if form == "given" else None)
    forecaster.fit(y.to_numpy() if form == "array" else y)
    assert forecaster.periods_ == ([168] if form == "array" else [24, 168])
    forecast = pickle.loads(pickle.dumps(forecaster)).predict(range(1, 169))
    assert abs(np.ravel(forecast) - truth[-168:]).mean() < 1


@pytest.mark.parametrize(("freq", "periods"), [("D", [7, 365.25]), ("W", [52.1786])])
def test_a_year_of_days_or_weeks(freq, periods):
    index = pd.date_range("2015-01-01", "2020-06-30", freq=freq)
    days = (index - index[0]).days.to_numpy()
    truth = pd.Series(
        50 + 10 * np.sin(2 * np.pi * days / 365.25) + 5 * (days % 7 == 2), index
    )
    future = truth["2020":]
    forecaster = AutoRegimeForecaster().fit(add_noise(truth[:"2019"], 1))
    assert forecaster.periods_ == periods
    assert_allclose(forecaster.predict(future.index), future, atol=1)


@pytest.mark.parametrize(
    "end", ["2024-03-29", "2024-04-04", "2024-10-25", "2024-11-01"]
)
@pytest.mark.parametrize("n_days", [9, 42])
def test_a_season_keeps_to_the_local_clock(end, n_days):
    index = pd.date_range(end=end, periods=24 * n_days, freq="h", tz="Europe/London")
    y = add_noise(pd.Series(10 + 20.0 * (index.hour == 8), index), 0.2)
    forecast = AutoRegimeForecaster().fit(y).predict(range(1, 121))
    assert_allclose(forecast, 10 + 20 * (forecast.index.hour == 8), atol=1.5)


def test_random_walks_have_no_season():
    index = pd.date_range("2020", periods=900)
    walks = np.random.default_rng(0).normal(size=(20, 900)).cumsum(axis=1)
    fits = [AutoRegimeForecaster(max_states=1).fit(pd.Series(x, index)) for x in walks]
    assert sum(fit.seasonal_ for fit in fits) <= 1


def test_an_update_lets_a_long_season_evolve():
    rng = np.random.default_rng(0)
    weeks = rng.normal(0, 0.5, (120, 7)).cumsum(axis=0) + 50
    y = add_noise(pd.Series(weeks.ravel(), pd.date_range("2020", periods=840)), 0.3)
    forecaster = AutoRegimeForecaster().fit(y[:560])
    forecaster.update(y[560:-7], update_params=False)
    assert abs(forecaster.predict(range(1, 8)) - y[-7:]).mean() < 1


@pytest.mark.parametrize("period", [2, 7, 12, 12.42, 52.1786])
def test_harmonics_recover_a_pattern_on_a_line(period):
    time = np.arange(700)
    angle = 2 * np.pi * time / period
    pattern = np.cos(angle) + (period > 4) * np.sin(2 * angle + 1) / 2
    fitted = Harmonics.fit(np.diff(pattern + time / 3), period)
    assert_allclose(fitted.at(time), pattern, atol=2e-3)
    (shrunk,) = fit_harmonics(add_noise(pattern + time / 3, 0.1), [period])
    assert_allclose(shrunk.at(time), pattern, atol=0.08)


def test_the_spectrum_of_an_arma_model_is_factorised():
    z = np.exp(-1j * np.linspace(0, np.pi, 513))
    polynomial, responses = _factorise(
        np.log(3 * abs((1 + 0.4 * z) / (1 - 0.7 * z)) ** 2)
    )
    impulse = np.eye(1, 20)[0]
    assert_allclose(responses[:20], lfilter([1, 0.4], [1, -0.7], impulse), atol=1e-12)
    assert_allclose(polynomial[:20], lfilter([1, -0.7], [1, 0.4], impulse), atol=1e-12)


def test_the_spectral_model_is_near_the_true_autoregression():
    values = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=8000))
    values[-1] = 5
    means, variances = Spectral.fit(values, values, []).predict_ahead(
        values, np.ones(30)
    )[1:]
    steps = np.arange(1, 31)
    assert_allclose(means[:, 0], 5 * 0.8**steps, atol=0.4)
    assert_allclose(variances[:, 0], (1 - 0.64**steps) / 0.36, rtol=0.15)


@pytest.mark.parametrize(
    "sp", [[], [24, 0], [[7]], [np.nan], ["week"], [*range(2, 12)]]
)
def test_bad_periods_are_refused(sp):
    with pytest.raises(ValueError, match=r"sp must|above the limit"):
        AutoRegimeForecaster(sp=sp).fit(np.arange(30.0))


def test_the_same_local_times_on_every_day():
    n_rows = 280
    index = pd.date_range("2021-02-01", periods=n_rows + 40, freq="6h").tz_localize(
        "Europe/Berlin"
    )
    truth = pd.Series(np.asarray(index.hour, float), index)
    forecast = (
        AutoRegimeForecaster().fit(add_noise(truth[:n_rows], 0.1)).predict(range(1, 41))
    )
    assert forecast.index.equals(index[n_rows:])
    assert_allclose(forecast, truth[n_rows:], atol=0.5)
