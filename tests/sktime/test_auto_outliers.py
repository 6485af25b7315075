import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skregime.sktime import AutoRegimeForecaster

STEPS = list(range(1, 13))


def monthly(values):
    return pd.Series(values, pd.period_range("2000", periods=len(values), freq="M"))


def level(n_rows, seed=0):
    return np.random.default_rng(seed).normal(100, 2, n_rows)


@pytest.mark.parametrize("n_years", [2, 3, 4])
@pytest.mark.parametrize("size", [60, 1e20])
def test_one_spike_is_no_season(n_years, size):
    truth = 22 + 5 * np.sin(np.arange(12 * n_years + 12) * np.pi / 6)
    for row in range(6, 12 * n_years, 12):
        y = np.random.default_rng(row).normal(truth[:-12], 0.7)
        y[row] += size
        forecaster = AutoRegimeForecaster().fit(monthly(y))
        assert forecaster.outliers_.tolist() == [row]
        assert_allclose(forecaster.predict(STEPS), truth[-12:], atol=2.5)


def test_a_spike_in_every_year_is_a_season():
    y = level(48) + 60 * (np.arange(48) % 12 == 11)
    forecaster = AutoRegimeForecaster().fit(monthly(y))
    assert not len(forecaster.outliers_)
    assert_allclose(forecaster.predict([11, 12]), [100, 160], atol=5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("last", [1, 0, -999, 1e20])
def test_a_bad_last_value_only_widens_the_interval(seed, last):
    y = monthly(level(100, seed))
    clean = AutoRegimeForecaster().fit(y).predict_interval(STEPS)
    updated = AutoRegimeForecaster().fit(y[:-1])
    y.iloc[-1] = last
    for forecaster in (
        AutoRegimeForecaster().fit(y),
        updated.update(y[-1:], None, False),
    ):
        assert_allclose(forecaster.predict(STEPS), 100, atol=3)
        assert (np.diff(forecaster.predict_interval(STEPS)) > 2 * np.diff(clean)).all()
    assert not len(AutoRegimeForecaster(outliers="keep").fit(y).outliers_)


@pytest.mark.parametrize("n_rows", [100, 1000])
@pytest.mark.parametrize("jump", [-60, 15, 100])
@pytest.mark.parametrize("n_after", [3, 6])
def test_a_lasting_jump_is_followed(n_rows, jump, n_after):
    y = level(n_rows + n_after)
    y[n_rows:] += jump
    updated = AutoRegimeForecaster().fit(y[:n_rows]).update(y[n_rows:], None, False)
    for forecaster in AutoRegimeForecaster().fit(y), updated:
        assert_allclose(forecaster.predict([1, 3]), 100 + jump, atol=3 + abs(jump) / 10)


def test_a_run_of_fill_codes_is_set_aside():
    y = level(200)
    y[120:128] = -999
    forecaster = AutoRegimeForecaster().fit(y)
    assert forecaster.outliers_.tolist() == [*range(120, 128)]
    assert_allclose(
        forecaster.predict_interval([1], coverage=0.8), [[97, 103]], atol=1.5
    )


def test_what_a_regressor_explains_is_no_outlier():
    X = pd.DataFrame({"promotion": monthly(1.0 * np.isin(range(80), [9, 30, 55]))})
    y = monthly(level(80)) + 80 * X["promotion"]
    y.iloc[44] = 1e9
    forecaster = AutoRegimeForecaster().fit(y, X)
    assert forecaster.outliers_.tolist() == [44]
    forecast = forecaster.predict([1], pd.DataFrame({"promotion": monthly([1.0] * 81)}))
    assert_allclose(forecast, 180, atol=8)


def test_clean_series_keep_their_values():
    rng = np.random.default_rng(0)
    kinds = (
        rng.normal,
        rng.lognormal,
        rng.exponential,
        lambda size: rng.normal(size=size).cumsum(),
    )
    fits = [
        AutoRegimeForecaster(max_states=1).fit(draw(size=100)) for draw in 10 * kinds
    ]
    assert sum(len(fit.outliers_) for fit in fits) <= 2
