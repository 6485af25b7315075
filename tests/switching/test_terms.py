"""The trend and the seasons that states share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter, sawtooth

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from skregime.sktime import RegimeForecaster

T = np.arange(420)
STATES = (np.sqrt(T) // 3.5 % 2).astype(int)
NOISE = np.random.default_rng(0).standard_normal(len(T))
WEEK = np.array([0, 0, 1, 0, 2, 6, 5])
X = 4 * STATES + 0.02 * T + WEEK[T % 7] + 0.5 * NOISE
DAYS = pd.Series(X, pd.date_range("2021-03-01", periods=len(T)))


def make(cls=MarkovSwitchingAR, **arguments):
    return cls(
        **{"order": 0, "trend": True, "seasonal": 7, "random_state": 0} | arguments
    )


@pytest.mark.parametrize("cls", [MarkovSwitchingAR, MixtureAR])
def test_one_state_is_least_squares_on_the_time_and_a_dummy_for_each_day(cls):
    columns = np.column_stack([np.arange(430), np.eye(7)[np.arange(430) % 7]])
    coef = np.linalg.lstsq(columns[:420], X)[0]
    model = make(cls, n_states=1).fit(X)
    assert_allclose(model.trend_coef_, coef[:1])
    assert_allclose(model.forecast(10).mean[:, 0], columns[420:] @ coef)


def test_the_states_are_found_beneath_both():
    model = make(trend="auto", seasonal="auto").fit(DAYS)
    assert_array_equal(model.labels_, STATES)
    assert model.periods_ == [7]
    assert model.trend_coef_ == pytest.approx([0.02], abs=0.001)


def test_auto_adds_nothing_to_a_series_that_has_neither():
    x = 4 * STATES + NOISE
    model = make(trend="auto", seasonal="auto").fit(x)
    assert (model.periods_, model.trend_coef_.tolist()) == ([], [0])
    assert model.score(x) == make(trend=False, seasonal=None).fit(x).score(x)


def test_an_index_places_any_stretch_of_the_series():
    model = make().fit(DAYS[:300])
    assert_array_equal(model.predict(DAYS[333:]), STATES[333:])
    assert_array_equal(model.predict(DAYS[101:200]), STATES[101:200])


def test_with_no_index_a_series_restarts_the_training_one_or_follows_it():
    model = make().fit(X[:300])
    assert_array_equal(model.predict(X), STATES)
    assert_array_equal(model.predict(X[300:]), STATES[300:])


@pytest.mark.parametrize("first", [1, 250, 294])
def test_a_stretch_of_the_training_series_is_recognised(first):
    model = make().fit(X[:300])
    expected = model.forecast(3, X).mean
    assert_allclose(model.forecast(3, X[first:]).mean, expected)
    assert_allclose(model.forecast(3, X[first:].astype("f4")).mean, expected)


def test_a_slice_of_a_default_index_numbers_the_rows():
    model = make().fit(X[:300])
    assert_array_equal(model.predict(pd.Series(X)[333:]), STATES[333:])


def test_sktime_keeps_the_phase_through_an_update():
    forecaster = RegimeForecaster(make()).fit(DAYS[:300])
    forecaster.update(DAYS[300:333], update_params=False)
    expected = make().fit(DAYS[:300]).forecast(7, DAYS[:333]).mean[:, 0]
    assert_allclose(forecaster.predict(range(1, 8)), expected)


def test_a_selector_keeps_the_terms_of_its_estimator():
    selector = GapStateSelector(make(trend="auto"), max_states=3, random_state=0)
    assert_array_equal(selector.fit(DAYS).labels_, STATES)


@pytest.mark.parametrize("seasonal", [1, 421, [7, -2], [[7]], range(2, 12)])
def test_impossible_periods_are_refused(seasonal):
    with pytest.raises(ValueError, match="period"):
        make(seasonal=seasonal).fit(X)


@pytest.mark.parametrize(
    ("x", "periods"),
    [
        (2 * np.sin(2 * np.pi * T / 12) + NOISE, [12]),
        (2 * np.sin(2 * np.pi * T / 17.3) + NOISE, [17.3]),
        (3 * sawtooth(2 * np.pi * T / 24) + NOISE, [24]),
        (WEEK[T % 7] + 2 * np.sin(2 * np.pi * T / 30) + NOISE, [7, 30]),
        (np.where(T % 11 == 3, np.nan, WEEK[T % 7] + NOISE), [7]),
        (np.where(T % 2, np.nan, 4 * STATES + NOISE), []),
        (np.where(T % 2, np.nan, 3 * np.sin(2 * np.pi * T / 12) + NOISE), [12]),
        (NOISE, []),
        (NOISE.cumsum(), []),
        (lfilter([1], [1, -1.6, 0.9], NOISE), []),  # a stochastic cycle
        (4 * (T // 40 % 2) + NOISE, []),  # a slow switch
    ],
)
def test_seasons_are_told_from_cycles_and_switches(x, periods):
    found = make(n_states=1, seasonal="auto").fit(x).periods_
    assert found == pytest.approx(periods, abs=0.05)


def test_a_warm_start_takes_its_periods_as_an_array():
    x = np.random.default_rng(0).normal(size=200)
    model = MarkovSwitchingAR(1, seasonal=np.array([4, 7]), warm_start=True).fit(x)
    assert list(model.fit(x).periods_) == [4, 7]
