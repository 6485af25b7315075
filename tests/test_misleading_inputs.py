"""Ordinary inputs that could mislead a fit get the right model, or a warning."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from skregime import (
    GapStateSelector,
    LavaCat,
    MarkovSwitchingAR,
    MixtureAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime._core import progress
from skregime.datasets import make_lavacat

STATES = np.arange(400) // 50 % 2
NOISE = np.random.default_rng(0).normal(size=400)

ESTIMATORS = [
    MarkovSwitchingAR(order=0),
    MarkovSwitchingAR(order=1),
    MarkovSwitchingAR(order=0, family="student"),
    MarkovSwitchingAR(order=1, family="student"),
    MarkovSwitchingAR(order=1, outliers="ignore"),
    MarkovSwitchingAR(order=0, n_components=2),
    MixtureAR(order=0),
    ScloveSegmenter(2),
    ThreeStepSegmenter(),
    ThreeStepSegmenter(cost="autoregressive"),
    ThreeStepSegmenter(cost="trend"),
    ThreeStepSegmenter(refine=True),
    GapStateSelector(max_states=3),
]


def fit_and_listen(estimator, X, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = clone(estimator).set_params(random_state=0).fit(X, **arguments)
    assert not [w for w in caught if w.category is RuntimeWarning]
    return estimator, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.integers(0, 399), st.floats(0.5, 3) | st.floats(3, 40), st.sampled_from([-1, 1])
)
def test_one_value_leaves_the_labels_or_is_named(estimator, row, exponent, sign):
    X = 10 * STATES + NOISE
    X[row] = sign * 10**exponent
    fitted, messages = fit_and_listen(estimator, X)
    # The value may also move a change that lies beside it.
    others = abs(np.arange(400) - row) > 3
    agreement = adjusted_rand_score(STATES[others], fitted.labels_[others])
    assert agreement > 0.97 or f"row {row}" in messages


@pytest.mark.parametrize("code", [-999, 1e9, 1e20])
@pytest.mark.parametrize(
    "estimator", [MarkovSwitchingAR(order=0, family="student"), ThreeStepSegmenter()]
)
def test_robust_estimators_find_the_levels(estimator, code):
    X = 3 * STATES + NOISE
    X[123] = code
    fitted, messages = fit_and_listen(estimator, X)
    assert not messages
    assert adjusted_rand_score(STATES, fitted.labels_) > 0.9
    assert_allclose(fitted.intercept_[:, 0], [0, 3], atol=0.2)
    if isinstance(fitted, ThreeStepSegmenter):
        assert_allclose(fitted.covariance_, 1, atol=0.2)


@pytest.mark.parametrize(
    "estimator", [MarkovSwitchingAR(family="student", order=0), LavaCat("laplace")]
)
def test_a_fill_code_in_a_regressor_is_named(estimator):
    y = STATES if isinstance(estimator, LavaCat) else 3 * STATES + NOISE
    X = pd.DataFrame({"y": y, "price": NOISE[::-1]})
    X.loc[77, "price"] = 1e20
    _, messages = fit_and_listen(estimator.set_params(exog_features=["price"]), X)
    assert "Column 'price' holds 1e+20 in row 77" in messages


def test_sequences_with_baselines_of_their_own():
    groups = np.arange(1200) // 200
    states = np.arange(1200) // 25 % 2
    X = pd.Series(np.random.default_rng(0).normal(2 * groups + 3 * states))
    estimator = MarkovSwitchingAR(order=0)
    assert "centre each sequence" in fit_and_listen(estimator, X, groups=groups)[1]
    centred = X - X.groupby(groups).transform("mean")
    fitted, messages = fit_and_listen(estimator, centred, groups=groups)
    assert not messages
    assert adjusted_rand_score(states, fitted.labels_) > 0.9
    # Sequences that each stay in one of the states are no cause for a warning.
    X = np.random.default_rng(0).normal(5 * (groups % 2))
    assert not fit_and_listen(estimator, X, groups=groups)[1]


def test_noise_that_grows_with_a_regressor():
    rng = np.random.default_rng(1)
    x = rng.lognormal(0, 1.5, 900)
    slopes = np.array([0.5, 0.75, 1])
    X = pd.DataFrame(
        {"y": slopes[np.arange(900) // 50 % 3] * x * rng.normal(1, 0.05, 900), "x": x}
    )
    estimator = MarkovSwitchingAR(3, order=0, exog_features=["x"])
    assert "switching=('exog',)" in fit_and_listen(estimator, X)[1]
    fitted, messages = fit_and_listen(estimator.set_params(switching=("exog",)), X)
    assert "switching" not in messages
    assert_allclose(np.sort(fitted.exog_coef_.ravel()), slopes, atol=0.08)


def test_an_estimated_start_tries_other_routes():
    # Yearly counts of major earthquakes, 1900 to 2006 (USGS).
    counts = [
        13, 14, 8, 10, 16, 26, 32, 27, 18, 32, 36, 24, 22, 23, 22, 18, 25, 21, 21, 14,
        8, 11, 14, 23, 18, 17, 19, 20, 22, 19, 13, 26, 13, 14, 22, 24, 21, 22, 26, 21,
        23, 24, 27, 41, 31, 27, 35, 26, 28, 36, 39, 21, 17, 22, 17, 19, 15, 34, 10,
        15, 22, 18, 15, 20, 15, 22, 19, 16, 30, 27, 29, 23, 20, 16, 21, 21, 25, 16,
        18, 15, 18, 14, 10, 15, 8, 15, 6, 11, 8, 7, 18, 16, 13, 12, 13, 20, 15, 16,
        12, 18, 15, 16, 13, 15, 16, 11, 11,
    ]  # fmt: skip
    model = MarkovSwitchingAR(
        4, order=0, family="poisson", initial="estimated", random_state=0
    )
    assert model.fit(counts).log_likelihood_ > -326.4107


def test_separated_outcomes():
    X = pd.DataFrame({"y": STATES, "x": NOISE})
    estimator = MarkovSwitchingAR(order=0, family="bernoulli", exog_features=["x"])
    assert "set alpha" in fit_and_listen(estimator, X)[1]
    assert (
        "iterbi"
        not in fit_and_listen(estimator.set_params(exog_features=None), STATES)[1]
    )
    assert (
        "decoder='viterbi'"
        in fit_and_listen(
            ScloveSegmenter(2, family="bernoulli", decoder="greedy"), NOISE > 0
        )[1]
    )


def test_volatility_does_not_depend_on_the_units():
    returns = np.random.default_rng(0).standard_t(5, 600) * np.resize(1 + STATES, 600)
    model = MarkovSwitchingAR(3, order=0, volatility="gjr", n_init=3)
    percent, fraction = (fit_and_listen(model, returns / unit)[0] for unit in (1, 100))
    assert_array_equal(percent.labels_, fraction.labels_)
    assert percent.n_iter_ == fraction.n_iter_


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"family": "student"},
        {"covariance_type": "diag", "coef_structure": "diagonal"},
    ],
)
def test_rolling_forecasts_agree_with_the_scores_after_a_gap(arguments):
    X = 3 * STATES + NOISE
    X[[123, 200, 201]] = np.nan
    model = MarkovSwitchingAR(
        order=2, missing="marginalize", random_state=0, **arguments
    ).fit(X)
    assert np.isfinite(model.rolling_forecast(X).mean).all()
    # The density is the slope of the cdf, which the residuals give.
    for row in 0, 124, 125, 202:
        moved = X + 1e-5 * (np.arange(400) == row)
        low, high = (norm.cdf(model.residuals(values)[row, 0]) for values in (X, moved))
        assert_allclose(
            np.log((high - low) / 1e-5), model.score_samples(X)[row], atol=1e-3
        )


def test_an_estimated_noise_stays_near_the_truth_with_many_labels():
    X, _ = make_lavacat(1300, coef=[0.8] * 7, random_state=1)
    fixed, estimated = (
        LavaCat("laplace", noise=noise).fit(X[:300]) for noise in (1.0, "estimate")
    )
    assert_allclose(estimated.covariance_.diagonal(), 1, atol=0.6)
    assert estimated.score(X[300:]) > fixed.score(X[300:]) - 0.002


def test_a_slow_fit_is_logged_once(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_PATIENCE", -1.0)
    monkeypatch.setattr(progress, "_logged", set())
    with caplog.at_level(logging.WARNING, "skregime"):
        for _ in range(2):
            GapStateSelector(max_states=2).fit(3 * STATES + NOISE)
    [message] = caplog.messages
    assert message.startswith("GapStateSelector has been fitting")
    assert "max_states" in message


def test_a_slow_fit_shows_a_line_on_a_screen(monkeypatch, caplog, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", -1.0)
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)
    MarkovSwitchingAR().fit(3 * STATES + NOISE)
    shown = capsys.readouterr().err
    assert "MarkovSwitchingAR has been fitting" in shown
    assert "\n" not in shown
    assert not caplog.messages


@pytest.mark.parametrize("code", [-99, -999, 1e20])
def test_a_fill_code_turns_no_regular_regimes_into_a_season(code):
    X = 6.0 * (np.arange(400) // 50 % 2) + np.random.default_rng(1).normal(size=400)
    X[123] = code
    assert GapStateSelector(random_state=0).fit(X).n_states_ == 2
