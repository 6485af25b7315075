"""The selector that is given no estimator, and its advice on one that is given."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score
from sktime.datasets import load_airline

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from skregime.datasets import load_nile, make_markov_switching_ar
from skregime.selection._checks import tie_states
from skregime.selection._selector import choose_by_gap
from skregime.sktime import RegimeForecaster

rng = np.random.default_rng(0)
T = np.arange(600)
E = rng.standard_normal(600)
STAYS = np.cumsum(rng.random(600) > 0.98)
TWO, THREE = STAYS % 2, STAYS % 3
SINE = 3 * np.sin(2 * np.pi * T / 12)
CYCLE = lfilter([1], [1, -1.4, 0.8], E)
SKEWED = np.exp(lfilter([0.7], [1, -0.3], E))


def select(X, estimator=None, **arguments):
    return GapStateSelector(estimator, random_state=0, **arguments).fit(X)


@pytest.mark.parametrize(
    ("x", "chosen"),
    [
        (CYCLE, {"order": 2}),
        (lfilter([1], [1, 0, 0, 0, -0.7], E), {"order": 4}),
        (SKEWED, {"family": "lognormal"}),
        (SINE + E, {"seasonal": [12], "order": 0}),
        (0.02 * T + E, {"trend": True, "order": 0}),
        (E.cumsum(), {"order": 1}),
        (6 * (rng.random(600) < 0.3) + E, {"n_components": 2}),
        (rng.standard_t(3, 600), {"family": "student"}),
        (rng.random(600), {}),
        (rng.poisson(3, 600), {}),
        ((1 + T / 100) * SINE + E, {}),
        (load_airline(), {"family": "lognormal", "seasonal": [12]}),
    ],
)
def test_what_is_not_a_regime_goes_into_the_specification(x, chosen):
    selector = select(x)
    assert selector.n_states_ == 1
    assert {name: getattr(selector.best_estimator_, name) for name in chosen} == chosen


@pytest.mark.parametrize(
    ("x", "states"),
    [
        (4 * TWO + rng.exponential(size=600), TWO),
        (rng.poisson(2 + 6 * TWO), TWO),
        (5 * TWO + lfilter([1], [1, -0.6], E), TWO),
        (4 * TWO + SINE + E, TWO),
        (4 * TWO + 0.02 * T + E, TWO),
        (np.where(rng.random(600) < 0.2, np.nan, 4 * TWO + E), TWO),
        (np.where(T * T % 97 < 30, np.nan, 4 * TWO + SINE + 0.02 * T + E), TWO),
        (rng.gamma(3, 4**THREE), THREE),
        (50 * THREE + E, THREE),
        (rng.normal(3 * np.eye(3)[THREE]), THREE),
        (load_nile(), np.arange(100) >= 28),
    ],
)
def test_the_states_are_the_regimes(x, states):
    selector = select(x)
    assert selector.n_states_ == len(set(states))
    assert adjusted_rand_score(states, selector.labels_) > 0.85
    assert_array_equal(selector.predict(x), selector.labels_)
    assert choose_by_gap(selector.results_["gap"].to_numpy(), "first") == len(
        set(states)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("share", [0.03, 0.3])
def test_spikes_that_meet_by_chance_are_no_regime(share):
    for rng in map(np.random.default_rng, range(3)):
        x = (rng.random(6000 if share < 0.1 else 600) < share) * 1.0
        assert select(x * rng.gamma(2, size=len(x))).n_states_ == 1


def test_states_are_numbered_by_their_means():
    x = 4 * THREE + E
    assert pd.Series(x).groupby(select(x).labels_).mean().is_monotonic_increasing


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_a_criterion_takes_its_lowest_value(criterion):
    selector = select(4 * THREE + E, criterion=criterion)
    assert selector.n_states_ == selector.results_[criterion].idxmin()


def test_the_search_stops_early_unless_the_rule_needs_every_count():
    assert select(CYCLE).results_["bic"].isna().tolist() == [False] * 2 + [True] * 4
    results = select(4 * TWO + E, rule="largest").results_
    assert results.notna().all(axis=None)
    assert results["gap"].idxmax() == 2


def test_the_papers_reference_gets_the_order_that_the_search_found():
    selector = select(make_markov_switching_ar(random_state=0)[0], reference="bounded")
    assert selector.order_ == 2
    assert selector.results_.notna().all(axis=None)


def test_the_result_does_not_depend_on_n_jobs():
    serial, parallel = (select(4 * TWO + E, n_jobs=n) for n in (1, 2))
    assert_frame_equal(serial.results_, parallel.results_, check_exact=True)


@pytest.mark.parametrize("value", [0.0, -3.0])
def test_a_later_series_need_not_be_positive(value):
    selector = select(SKEWED)
    later = np.where(T == 300, value, SKEWED)
    assert np.isfinite(selector.score(later))
    assert np.isfinite(selector.forecast(2, later[:301]).mean).all()
    assert_allclose(selector.stream().update(value), 1)


def test_a_long_run_of_zeros_is_low_and_not_missing():
    x = np.exp(2 * TWO + 0.5 * E)
    selector = select(x)
    assert selector.family_ == "lognormal"
    assert (selector.predict(x * TWO) == TWO).mean() > 0.95


def test_sktime_gives_the_search_its_regressors():
    X = pd.DataFrame({"price": rng.standard_normal(603)})
    y = pd.Series(4 * TWO + 5 * X["price"][:600] + E)
    forecaster = RegimeForecaster(GapStateSelector(random_state=0)).fit(y, X[:600])
    assert forecaster.estimator_.n_states_ == 2
    assert_allclose(forecaster.estimator_.exog_coef_, 5, atol=0.2)
    assert forecaster.predict([1, 2, 3], X[600:]).notna().all()


def test_tying_two_components_of_one_regime_changes_nothing():
    regimes, shares = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.4, 0.6, 1.0])
    matrix = regimes[np.ix_([0, 0, 1], [0, 0, 1])] * shares
    stationary = np.linalg.matrix_power(matrix, 1000)[0]
    assert_allclose(tie_states(matrix, stationary, 0, 1), matrix)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("x", "suggestion"),
    [
        (CYCLE, "order=2"),
        (SINE + E, r"seasonal=\[12\]"),
        (SKEWED, "family='lognormal'"),
        (4 * TWO + rng.exponential(size=600), "n_components="),
        (rng.poisson(3, 600), "family='negative-binomial'"),
    ],
)
def test_a_warning_names_what_the_extra_states_make_up_for(x, suggestion):
    with pytest.warns(UserWarning, match=f"make up for.*{suggestion}"):
        select(x, MarkovSwitchingAR(), max_states=4)


@pytest.mark.parametrize(
    ("x", "estimator"),
    [
        (4 * THREE + E, MarkovSwitchingAR(order=0)),
        (6 * (rng.random(600) < 0.3) + E, MixtureAR(order=0)),
    ],
)
def test_an_estimator_that_suits_the_series_gives_no_warning(x, estimator):
    with warnings.catch_warnings(action="error"):
        assert select(x, estimator, max_states=4).n_states_ > 1


def draw_weekly_orders(seed):
    """Three levels under growth and a yearly season, all of which multiply."""
    rng = np.random.default_rng(seed)
    states = [0]
    for _ in range(311):
        stays = rng.random() < 0.955
        states.append(states[-1] if stays else (states[-1] + rng.integers(1, 3)) % 3)
    t = np.arange(312)
    orders = 4000 * 1.001**t * (1 + 0.25 * np.sin(2 * np.pi * t / 52.18))
    orders *= np.array([0.75, 1, 1.3])[states] * rng.lognormal(0, 0.04, 312)
    orders[[30, 131, 132]] = np.nan
    weeks = pd.date_range("2018-01-01", periods=312, freq="7D")
    return pd.Series(orders.round(), weeks), states


@pytest.mark.filterwarnings("error::UserWarning")
def test_right_labels_are_pursued_though_their_first_fit_is_not_the_best():
    orders, states = draw_weekly_orders(41)
    selector = GapStateSelector(random_state=0).fit(orders)
    assert np.mean(selector.labels_ == states) > 0.98
