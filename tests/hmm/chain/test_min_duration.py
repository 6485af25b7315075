"""Minimum durations, against a sum over all paths."""

from itertools import groupby, pairwise, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import norm

from skregime import GapStateSelector, MarkovSwitchingAR
from skregime._core.input.series import read_series
from tests.helpers import (
    assert_gradient_is_right,
    known_model,
    log_densities,
    marginals,
    objective_of,
    random_parameters,
)


def log_prior(path, least, age, initial, transition_matrix, **_):
    total, age = np.log(initial[path[0]]), age + 1
    for before, after in pairwise(path):
        if age >= least[before]:
            total += np.log(transition_matrix[before][after])
        elif before != after:
            return -np.inf
        age = age + 1 if before == after else 1
    return total


def enumerate_stays(table, least, age, parameters):
    paths = np.array(list(product(range(len(least)), repeat=len(table))))
    joint = np.array([log_prior(path, least, age, **parameters) for path in paths])
    joint += table[np.arange(len(table)), paths].sum(axis=1)
    return paths, np.exp(joint - logsumexp(joint)), logsumexp(joint)


def run_lengths(labels):
    return [(state, len(list(run))) for state, run in groupby(labels)]


@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=3),
    st.integers(0, 2),
    st.sampled_from([1, 60]),
    st.integers(0, 999),
)
def test_all_results_equal_enumeration(least, order, spread, seed):
    rng, n_states = np.random.default_rng(seed), len(least)
    parameters = random_parameters(rng, n_states, 1, order)
    parameters["intercept"] *= spread  # far apart, every path underflows somewhere
    X = parameters["intercept"][rng.integers(n_states, size=6 + order)]
    X[rng.integers(len(X))] = np.nan
    model = MarkovSwitchingAR.from_parameters(**parameters, min_duration=least)
    table = log_densities(X, **parameters)
    paths, posterior, log_likelihood = enumerate_stays(table, least, order, parameters)
    assert_allclose(np.nansum(model.score_samples(X)), log_likelihood, atol=1e-9)
    expected = marginals(paths, posterior, n_states)
    assert_allclose(model.predict_proba(X)[order:], expected, atol=1e-9)
    chosen = (paths == model.predict(X)[order:]).all(axis=1)
    assert_allclose(posterior[chosen], posterior.max())
    filtered, predicted = model.transform(X), model.rolling_forecast(X).state_proba
    for t in range(len(table)):
        rows = table[: t + 1].copy()
        for found in filtered, predicted:
            expected = marginals(
                *enumerate_stays(rows, least, order, parameters)[:2], n_states
            )
            assert_allclose(found[order + t], expected[-1], atol=1e-9)
            rows[-1] = 0.0


@pytest.mark.parametrize("order", [0, 1])
def test_a_forecast_equals_enumeration(order):
    rng, least, steps = np.random.default_rng(3), [3, 2], 5
    parameters, X = random_parameters(rng, 2, 1, order), rng.normal(size=(4, 1))
    model = MarkovSwitchingAR.from_parameters(**parameters, min_duration=least)
    table = np.vstack([log_densities(X, **parameters), np.zeros((steps, 2))])
    paths, posterior, _ = enumerate_stays(table, least, order, parameters)
    forecast, mean, variance = model.forecast(steps, X), X[-1, 0], 0.0
    slopes, total = parameters["coef"].reshape(2, -1).sum(axis=1), 0.0
    for step, states in enumerate(paths[:, -steps:].T):
        mean = parameters["intercept"][states, 0] + slopes[states] * mean
        variance = (
            parameters["covariance"][states, 0, 0] + slopes[states] ** 2 * variance
        )
        total += mean
        assert_allclose(forecast.state_proba[step], np.bincount(states, posterior))
        assert_allclose(forecast.mean[step], posterior @ mean)
        assert_allclose(
            forecast.cdf(0.3)[step], posterior @ norm.cdf(0.3, mean, variance**0.5)
        )
        assert_allclose(forecast.cumulative().mean[step], posterior @ total)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"family": "student"}, {"volatility": "garch", "switching": "variance"}],
)
def test_the_moments_of_a_long_forecast_are_those_of_its_paths(arguments):
    X = known_model(min_duration=[3, 2]).sample(400, random_state=0)[0]
    model = MarkovSwitchingAR(
        min_duration=[3, 2], n_init=2, random_state=0, **arguments
    )
    forecast = model.fit(X).forecast(30)
    paths = forecast.sample(100_000, random_state=1)
    assert_allclose(forecast.mean, paths.mean(axis=0), atol=0.02)
    assert_allclose(forecast.variance, paths.var(axis=0), rtol=0.04)


def test_samples_have_the_least_and_the_expected_stays():
    model = known_model(min_duration=[6, 3])
    states = model.sample(200_000, random_state=0)[1]
    stays = pd.DataFrame(run_lengths(states)[:-1]).groupby(0)[1]
    summary = model.summary()["estimate"]
    assert_array_equal(stays.min(), [6, 3])
    assert_allclose(summary[["duration[0]", "duration[1]"]], [5 + 10, 2 + 5])
    assert_allclose(stays.mean(), [15, 7], rtol=0.02)
    assert_allclose(summary["share[0]"], 15 / 22)
    firsts = [run_lengths(model.sample(8, random_state=i)[1])[0] for i in range(200)]
    assert all(length >= [6, 3][state] for state, length in firsts)


def test_a_fit_recovers_the_chain_and_never_labels_a_shorter_stay():
    X = known_model(min_duration=[6, 3]).sample(5000, random_state=0)[0]
    model = MarkovSwitchingAR(min_duration=[6, 3], random_state=0).fit(X)
    assert_allclose(model.transition_matrix_.diagonal(), [0.9, 0.8], atol=0.025)
    assert (model.labels_ == known_model(min_duration=[6, 3]).predict(X)).mean() > 0.98
    assert all(n >= [6, 3][k] for k, n in run_lengths(model.labels_)[:-1])
    assert_allclose(model.log_likelihood_, np.nansum(model.score_samples(X)))


@pytest.mark.parametrize("features", [None, [1]])
def test_the_gradient_equals_finite_differences(features):
    rng = np.random.default_rng(0)
    estimator = MarkovSwitchingAR(
        3, min_duration=[4, 1, 2], transition_features=features
    )
    series = read_series(
        rng.normal(size=(40, 2)), np.arange(40) // 15, estimator=estimator
    )
    objective = objective_of(estimator, series)
    start = objective.from_labels(rng.integers(3, size=objective.design.n_rows))
    assert_gradient_is_right(objective, objective.conform(start))


def test_a_stay_of_hundreds_of_rows_hides_a_short_visit():
    states = np.repeat([0, 1, 0, 1], [400, 20, 380, 400])
    x = np.random.default_rng(0).normal(3.0 * states)
    model = MarkovSwitchingAR(order=0, min_duration=300, n_init=3, random_state=0)
    assert run_lengths(model.fit_predict(x)) == [(0, 800), (1, 400)]


def test_the_selector_counts_states_with_a_minimum_duration(steps):
    template = MarkovSwitchingAR(order=0, min_duration=5, n_init=2)
    selector = GapStateSelector(template, max_states=3, random_state=0).fit(steps)
    assert selector.n_states_ == 2
    assert (np.diff(selector.results_["log_likelihood"]) > -1e-6).all()


@pytest.mark.parametrize("least", [0, 2.5, [2, 0], [2, 2, 2], [2, np.nan], 10**6, True])
def test_a_bad_minimum_duration_is_refused(least, steps):
    with pytest.raises(ValueError, match="min_duration"):
        MarkovSwitchingAR(min_duration=least).fit(steps)


def test_a_new_minimum_duration_applies_at_once_but_not_to_the_stored_origin(steps):
    model = (
        MarkovSwitchingAR(order=0, random_state=0).fit(steps).set_params(min_duration=4)
    )
    assert_array_equal(
        model.predict([0, 0, 0, 0, 5, 5, 5, 0, 0]), [0] * 4 + [1] * 4 + [0]
    )
    with pytest.raises(ValueError, match="Pass it as X"):
        model.forecast(1)
