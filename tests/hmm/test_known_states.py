"""Fits in which some states are known."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skregime import MarkovSwitchingAR, MixtureAR
from skregime.datasets import make_markov_switching_ar
from tests.helpers import STEP_LABELS, enumerate_paths, known_model, log_densities

REVERSED = np.where(np.arange(300) % 20 == 5, 1 - STEP_LABELS, -1)


@pytest.mark.parametrize("kind", [MarkovSwitchingAR, MixtureAR])
def test_with_all_states_known_the_fit_is_least_squares(kind):
    X, states = make_markov_switching_ar(400, random_state=0)
    x, model = X[:, 0], kind(3, order=2).fit(X, states=states)
    design = np.column_stack([np.ones(398), x[1:-1], x[:-2]])
    for k in range(3):
        rows = states[2:] == k
        weights, squares = np.linalg.lstsq(design[rows], x[2:][rows])[:2]
        assert_allclose([*model.intercept_[k], *model.coef_[k].ravel()], weights)
        assert_allclose(model.covariance_[k, 0], squares / rows.sum())
    assert_array_equal(model.labels_, states)
    error = model.summary().loc["intercept[2]", "std_error"]
    expected = model.covariance_[2, 0, 0] * np.linalg.inv(design[rows].T @ design[rows])
    assert_allclose(error**2, expected[0, 0], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_fit_maximises_the_sum_over_the_paths_that_agree(seed):
    X, states = known_model().sample(11, random_state=seed)
    known = np.array([-1, 0, -1, 0, 1, -1, -1, 1, 0, -1, 1])
    model = MarkovSwitchingAR(switching="intercept", initial=[0.4, 0.6], random_state=0)
    model.fit(X + 3 * states[:, None], states=known)

    def enumerate_at(shift):
        parts = model.intercept_ + shift, model.coef_, model.covariance_
        table = log_densities(X + 3 * states[:, None], *parts)
        table[(known[1:, None] >= 0) & (known[1:, None] != [0, 1])] = -np.inf
        return enumerate_paths(table, [0.4, 0.6], model.transition_matrix_)

    paths, posterior, best = enumerate_at(0.0)
    assert_allclose(model.log_likelihood_, best)
    assert_array_equal(model.labels_[1:], paths[posterior.argmax()])
    assert all(
        enumerate_at(0.01 * np.c_[step])[2] < best
        for step in np.r_[np.eye(2), -np.eye(2)]
    )
    assert_allclose(model.forecast(1).state_proba[0], model.transition_matrix_[1])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_in_hamiltons_form_the_states_of_the_first_lags_count():
    x = np.random.default_rng(0).normal([0, 3, 3, 0, 0, 3, 3, 3, 0])
    known = np.array([0, -1, 1, 0, -1, -1, 1, -1, 0])
    model = MarkovSwitchingAR(form="mean", switching="intercept", initial=[0.5, 0.5])
    model.set_params(random_state=0).fit(x, states=known)
    paths = np.array(
        [p for p in product([0, 1], repeat=9) if ((known == p) | (known < 0)).all()]
    )
    gaps = x - model.intercept_[paths, 0]
    errors = gaps[:, 1:] - model.coef_[0].item() * gaps[:, :-1]
    joint = norm.logpdf(errors, 0, model.covariance_[0].item() ** 0.5)
    joint += np.log(model.transition_matrix_[paths[:, :-1], paths[:, 1:]])
    assert_allclose(model.log_likelihood_, logsumexp(joint.sum(axis=1)) + np.log(0.5))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda own: np.where(own < 0, np.nan, own),
        lambda own: [None if state < 0 else state for state in own],
        lambda own: pd.Series(own, dtype="Int64").mask(own < 0),
        lambda own: pd.Categorical.from_codes(own, [0, 1]),
        lambda own: np.ma.masked_less(own, 0),
        lambda own: own[:, None],
    ],
)
def test_a_few_known_states_fix_the_numbering(convert, steps):
    model = MarkovSwitchingAR(order=0, random_state=0)
    assert_array_equal(
        model.fit_predict(steps, states=convert(REVERSED)), 1 - STEP_LABELS
    )


@pytest.mark.parametrize("start", [{"warm_start": True}, {"init": STEP_LABELS}])
def test_they_renumber_a_start_too(start, steps):
    model = MarkovSwitchingAR(order=0, random_state=0, **start).fit(steps)
    states = np.where(np.isin(np.arange(300), [10, 70]), 1 - STEP_LABELS, -1)
    assert_array_equal(model.fit(steps, states=states).labels_, 1 - STEP_LABELS)


@pytest.mark.parametrize("seed", range(4))
def test_one_known_row_for_each_state_does_not_mislead_the_search(seed):
    truth = np.repeat([1, 0] * 4, 15)
    x = np.random.default_rng(seed).normal(4 - 4 * truth)
    states = np.where(np.isin(np.arange(120), [7, 22]), truth, -1)
    model = MarkovSwitchingAR(n_init=2, random_state=seed).fit(x, states=states)
    assert (model.labels_ == truth).mean() > 0.95


def test_states_that_are_never_named_go_by_their_means():
    truth = np.repeat([2, 1, 0, 2], 60)
    x = np.random.default_rng(0).normal(np.choose(truth, [0, -8, 8]))
    for seed in range(4):
        model = MarkovSwitchingAR(3, order=0, random_state=seed)
        assert_array_equal(model.fit_predict(x, states=np.where(truth, -1, 0)), truth)


def test_no_known_state_is_a_plain_fit(steps):
    model = MarkovSwitchingAR(random_state=0)
    expected = model.fit(steps).coef_
    assert_array_equal(model.fit(steps, states=np.full(300, np.nan)).coef_, expected)


@pytest.mark.parametrize("routing", [False, True])
def test_states_pass_through_pipelines_and_searches(routing, steps):
    model, X = MarkovSwitchingAR(order=0, random_state=0), steps[:, None]
    given = {"states" if routing else "markovswitchingar__states": REVERSED}
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(StandardScaler(), model, StandardScaler())
        assert_array_equal(pipeline.fit(X, **given)[1].labels_, 1 - STEP_LABELS)
        grid, folds = (
            {"markovswitchingar__stickiness": [0, 5]},
            TimeSeriesSplit(2, test_size=50),
        )
        search = GridSearchCV(pipeline[:2], grid, cv=folds, error_score="raise")
        assert_array_equal(search.fit(X, **given).predict(X), 1 - STEP_LABELS)


def label(**rows):
    states = np.full(300, -1.0)
    for row, state in rows.items():
        states[int(row[1:])] = state
    return states


ONWARDS = {"transition_mask": [[1, 1], [0, 1]]}


@pytest.mark.parametrize(
    ("arguments", "states", "message"),
    [
        ({}, np.zeros(299), "row 299 has none"),
        ({}, np.zeros(301), "row 300 is not in X"),
        ({}, 1, "one state for each"),
        ({}, label(r7=2), "2.0 in row 7"),
        ({}, label(r7=0.5), "0.5 in row 7"),
        ({}, [0] * 299 + ["1"], "'1' in row 299"),
        (ONWARDS, label(r10=1, r50=0), "row 50: transition_mask"),
        (ONWARDS | {"order": 2}, label(r0=1, r1=0), "row 1: transition_mask"),
        ({"min_duration": 5}, label(r20=0, r22=1, r25=0), "row 25: min_duration"),
        ({"initial": [1, 0]}, label(r1=1), "row 1: initial"),
        (ONWARDS | {"initial": [1, 0]}, label(r0=1), "row 1: initial"),
        ({"initial": [1, 0], "form": "mean"}, label(r0=1), "row 0: initial"),
    ],
)
def test_impossible_states_are_refused_by_their_row(arguments, states, message, steps):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(**arguments).fit(steps, states=states)


def test_interleaved_sequences_keep_their_own_states_and_rows(steps):
    model, groups = (
        MarkovSwitchingAR(order=0, **ONWARDS, random_state=0),
        np.arange(200) % 2,
    )
    model.fit(steps[:200], groups=groups, states=label(r90=1, r91=0)[:200])
    assert_array_equal(model.labels_[90:94], [1, 0, 1, 0])
    with pytest.raises(ValueError, match="row 92:"):
        model.fit(steps[:200], groups=groups, states=label(r90=1, r92=0)[:200])


def test_states_in_another_order_are_refused(steps):
    with pytest.raises(ValueError, match="another order"):
        MarkovSwitchingAR().fit(pd.Series(steps), states=pd.Series(REVERSED)[::-1])
    dates = pd.date_range("2020", periods=600)
    with pytest.raises(ValueError, match="another index"):
        MarkovSwitchingAR().fit(
            pd.Series(steps, dates[:300]), states=pd.Series(REVERSED, dates[300:])
        )


@pytest.mark.parametrize(
    "arguments", [{}, {"missing": "marginalize"}, {"form": "mean"}, {"min_duration": 2}]
)
def test_a_state_that_is_known_in_a_final_gap_guides_the_forecast(arguments, steps):
    model, states = (
        MarkovSwitchingAR(switching="intercept", random_state=0, **arguments),
        STEP_LABELS.copy(),
    )
    steps[-3:], states[-3:] = np.nan, [-1, 1, 1]
    model.fit(steps, states=states)
    stream, matrix = model.stream(), model.transition_matrix_
    assert_allclose(stream.state_proba, [0, 1], atol=1e-12)
    assert_allclose(model.forecast(1).state_proba[0], matrix[1])
    assert_allclose(stream.forecast(2).mean, model.forecast(2).mean)
    assert_allclose(stream.update(None), matrix[1])
    assert_allclose(stream.forecast(1).state_proba[0], model.forecast(2).state_proba[1])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_state_of_a_first_lag_rules_out_what_cannot_follow_it(steps):
    states = label(r0=1, r50=0, r150=1)
    model = MarkovSwitchingAR(min_duration=5, random_state=0).fit(steps, states=states)
    assert_array_equal(model.labels_[:5], 1)
    model = MarkovSwitchingAR(**ONWARDS, random_state=0).fit(steps, states=label(r0=1))
    assert_array_equal(model.labels_, 1)


def test_a_state_with_a_frozen_weight_of_zero_is_refused(steps):
    model = MixtureAR.from_parameters(intercept=[0, 5], covariance=1, weights=[1, 0])
    model.set_params(warm_start=True, frozen="transitions")
    with pytest.raises(ValueError, match="row 100: frozen"):
        model.fit(steps, states=STEP_LABELS)
