"""Inputs that mislead a plain fit: each draws one warning, and its cure draws none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skregime import GapStateSelector, MarkovSwitchingAR, ScloveSegmenter
from skregime.datasets import load_gnp, load_us_macro
from tests.helpers import STEP_LABELS, known_model


def advice(model, X):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X)
    return [str(own.message) for own in caught if own.category is UserWarning]


def markov(**arguments):
    return MarkovSwitchingAR(random_state=0, **arguments)


def test_one_spike(steps):
    steps[50] = 50
    [message] = advice(markov(), steps)
    assert "row 50. Use outliers='ignore'" in message
    for model in markov(outliers="ignore"), GapStateSelector(random_state=0):
        assert advice(model, steps) == []
        assert_array_equal(model.labels_, STEP_LABELS)
        assert model.outliers_.tolist() == [50]


@pytest.mark.parametrize("seed", range(3))
def test_most_values_missing(seed):
    sticky = [[0.95, 0.05], [0.05, 0.95]]
    truth = known_model(
        intercept=[0, 5], coef=None, covariance=1, transition_matrix=sticky
    )
    X, states = truth.sample(1000, random_state=seed)
    seen = np.random.default_rng(seed + 9).random(1000) > 0.7
    X[~seen] = np.nan
    [message] = advice(markov(), X)
    assert "missing='marginalize'" in message
    assert advice(model := markov(missing="marginalize"), X) == []
    assert np.mean(model.labels_[seen] == states[seen]) >= 0.97


def test_many_channels():
    X = np.random.default_rng(0).normal(STEP_LABELS[:, None], size=(300, 24))
    [message] = advice(markov(), X)
    assert "order='auto', covariance_type='diag'" in message
    model = markov(order="auto", covariance_type="diag")
    assert advice(model, X) == []
    assert np.mean(model.labels_ == STEP_LABELS) >= 0.99


def test_a_column_of_zeros_and_ones(steps):
    X = pd.DataFrame({"y": steps, "flag": np.random.default_rng(0).random(300) < 0.05})
    [message] = advice(markov(), X)
    assert "Column 'flag' has only two values" in message
    model = markov(exog_features=["flag"])
    assert advice(model, X) == []
    assert_array_equal(model.labels_, STEP_LABELS)


def test_overdispersed_counts():
    x = np.random.default_rng(0).negative_binomial(5, 5 / 105, 1000)
    model = ScloveSegmenter(2, family="poisson", random_state=0)
    [message] = advice(model, x)
    assert "family='negative-binomial'" in message
    assert advice(model.set_params(family="negative-binomial"), x) == []
    assert len(model.change_points_) < 10
    assert model.dispersion_[0, 0] == pytest.approx(1 / 5, rel=0.15)


def test_prices():
    returns = np.random.default_rng(0).normal(0, 0.01, 1000)
    prices = pd.Series(100 * np.exp(returns.cumsum()), name="close")
    growth, message = advice(markov(), prices)
    assert "explosive" in growth
    assert "'close' looks like a random walk" in message
    assert advice(markov(), returns) == []


def test_clean_series_draw_no_advice():
    rng, count = np.random.default_rng(0), 0
    for seed in range(60):
        n_rows, stay = rng.choice([150, 400]), rng.uniform(0.8, 0.99)
        truth = known_model(
            intercept=rng.normal(2, 2, 2),
            coef=rng.uniform(-0.9, 0.9, (2, 1)),
            covariance=rng.uniform(0.3, 3, 2),
            transition_matrix=[[stay, 1 - stay], [1 - stay, stay]],
        )
        count += len(advice(markov(), truth.sample(n_rows, random_state=seed)[0]))
        rates = rng.uniform(0.5, 30, 2)[STEP_LABELS]
        count += len(advice(markov(order=0, family="poisson"), rng.poisson(rates)))
    assert count <= 2


@pytest.mark.filterwarnings("ignore:The variance of states")
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    "model", [markov(), markov(order=2), GapStateSelector(random_state=0)], ids=repr
)
def test_a_jump_between_flat_levels_is_no_state(model, noise):
    x = np.random.default_rng(0).normal(np.repeat([40, 95], [20, 15]), noise)
    assert_array_equal(
        model.set_params(
            **{"max_states": 3} if hasattr(model, "rule") else {}
        ).fit_predict(x),
        np.repeat([0, 1], [20, 15]),
    )


def test_a_state_that_never_lasts_is_not_called_empty():
    truth = known_model(
        intercept=[0, 0],
        coef=None,
        covariance=[1, 3],
        transition_matrix=[[0.75, 0.25], [0.9, 0.1]],
    )
    x = truth.sample(3000, random_state=0)[0].clip(-2.6, 2.6)
    with warnings.catch_warnings(action="error"):
        model = truth.set_params(warm_start=True, tol=1).fit(x)
    assert not model.labels_.any()
    assert model.predict_proba(x)[:, 1].mean() > 0.1


@pytest.mark.parametrize("seed", range(10))
def test_the_optimum_does_not_depend_on_the_seed(seed):
    growth = 400 * np.log(load_us_macro()["realgdp"]).diff().dropna()
    hamilton = MarkovSwitchingAR(order=4, form="mean", switching=("intercept",))
    hamilton.set_params(random_state=seed).fit(growth)
    assert hamilton.log_likelihood_ == pytest.approx(-506.30, abs=0.005)
    x = np.log10(load_gnp()).diff().diff(4).dropna()
    labels = ScloveSegmenter(3, decoder="greedy", random_state=seed).fit_predict(x)
    assert np.abs(np.bincount(labels) - [22, 108, 11]).max() <= 3


def test_a_spike_among_counts_names_only_its_cure():
    x = np.random.default_rng(0).poisson(3 + 12 * STEP_LABELS)
    x[50] = 150
    [message] = advice(markov(order=0, family="poisson"), x)
    assert "row 50" in message.lower()
    assert "Use outliers='ignore'" in message
    assert "family" not in message


def test_a_refusal_of_gaps_names_their_cure(steps):
    steps[::2] = np.nan
    with pytest.raises(ValueError, match="Use missing='marginalize'"):
        markov().fit(steps)
