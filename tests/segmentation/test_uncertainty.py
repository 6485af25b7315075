"""The segmenter's probabilities, scores, sampled paths and intervals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import sawtooth
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import ThreeStepSegmenter
from skregime.datasets import load_nile, make_segmented_ar
from skregime.metrics import make_log_scorer
from tests.helpers import make_waves
from tests.segmentation.test_costs import make_lines
from tests.segmentation.test_defaults import make_delays


def make_slow_drifting_waves():
    x = make_waves([2, 3, 2], 600, noise=0)[0]
    x = np.interp(np.arange(6 * len(x)) / 6, np.arange(len(x)), x)
    return np.random.default_rng(0).normal(x + np.linspace(0, 4, len(x)), 0.2)


SERIES = {
    "autoregressive": lambda: make_segmented_ar(1500, random_state=0)[0][:, 0],
    "level": make_delays,
    "trend": lambda: make_lines([0, 1, 2, 0, 1], 300)[0],
    "shape": lambda: make_waves([2, 3, 2, 3], 400)[0],
    "shape, averaged": make_slow_drifting_waves,
}


@pytest.fixture(scope="module", params=SERIES)
def case(request):
    x = SERIES[request.param]()
    x[[70, 71, 500]] = x[900:915] = np.nan
    model = ThreeStepSegmenter(cost=request.param.split(",")[0], random_state=0).fit(x)
    return pickle.loads(pickle.dumps(model)), x


def test_probabilities_and_paths_agree_with_the_labels(case):
    model, x = case
    proba = model.predict_proba(x)
    assert np.mean(proba.argmax(axis=1) == model.labels_) > 0.97
    assert np.mean(model.transform(x).argmax(axis=1) == model.labels_) > 0.7
    paths = model.sample_states(x, 400)
    assert_allclose((paths == 0).mean(axis=0), proba[:, 0], atol=0.1)
    assert_allclose(model.predict_proba(np.full(3, np.nan)), 1 / model.n_states_)
    assert_allclose(model.transform(np.full(3, np.nan)).sum(axis=1), 1)


def test_filtered_rows_and_scores_see_no_later_row(case):
    model, x = case
    x = np.where(np.arange(len(x)) == 599, 50, x)
    for method in model.transform, model.score_samples:
        whole = method(x)
        for stop in 30, 72, 501, 600, 601, 617, 907, 920, 1201:
            assert_allclose(method(x[:stop]), whole[:stop], atol=1e-6)


def test_intervals_hold_their_changes_and_grow_with_the_coverage(case):
    model, _ = case
    narrow, wide = map(model.change_point_intervals, [0.5, 0.99])
    ends = [wide[:, 0], narrow[:, 0], model.change_points_, narrow[:, 1], wide[:, 1]]
    assert (np.diff(ends, axis=0) >= 0).all()
    changes = model.summary().filter(like="change[", axis=0)
    assert_array_equal(changes[["lower", "upper"]], model.change_point_intervals())


def test_the_nile_is_dated_near_strucchange():
    model = ThreeStepSegmenter().fit(load_nile())
    assert_allclose(model.change_point_intervals(), [[25, 32]], atol=3)
    with pytest.raises(ValueError, match="coverage must be"):
        model.change_point_intervals(95)


def test_a_change_in_a_gap_may_lie_anywhere_in_it():
    x = np.random.default_rng(0).normal(np.repeat([0, 10], 100))
    x[90:110] = np.nan
    X, groups = np.c_[x, -x + 10].ravel(), np.arange(400) % 2
    model = ThreeStepSegmenter().fit(X, groups=groups)
    assert_allclose(model.change_point_intervals(0.99), [[180, 220], [181, 221]])


def test_the_level_score_is_near_the_true_log_density():
    means = np.tile(np.repeat([0, 4], 500), 5)
    x, other = 7 * np.random.default_rng(0).normal(means, size=(2, 5000))
    score = ThreeStepSegmenter(cost="level").fit(x).score(other)
    assert_allclose(score, norm.logpdf(other, 7 * means, 7).mean(), atol=0.08)


@pytest.mark.parametrize("scoring", [None, make_log_scorer(16)])
def test_a_search_over_the_penalty_finds_the_changes_of_shape(scoring):
    time = np.arange(2400)
    x = np.random.default_rng(0).normal((-1) ** (time // 300) * sawtooth(time / 4), 0.2)
    grid = {"penalty": [0.25, 1, 4, 16]}
    search = GridSearchCV(
        ThreeStepSegmenter(), grid, scoring=scoring, cv=TimeSeriesSplit(3)
    )
    found = search.fit(x).best_estimator_.change_points_
    assert_allclose(found, np.arange(300, 2400, 300), atol=25)


def test_intervals_follow_the_order_and_the_number_of_the_changes():
    means = np.c_[np.repeat([0, 9, 0], 60), np.repeat([0, 9], 90)].ravel()
    x = np.random.default_rng(0).normal(means)
    model = ThreeStepSegmenter().fit(x, groups=np.arange(360) % 2)
    assert model.change_point_intervals().tolist() == [[120] * 2, [181] * 2, [240] * 2]
    early = np.random.default_rng(0).normal(np.repeat([8, 0, 8], [12, 100, 100]))
    model = ThreeStepSegmenter(14, cost="level").fit(early)
    assert_allclose(model.change_point_intervals(), [[112, 112]], atol=1)


@pytest.mark.parametrize("cost", ["level", "trend"])
def test_a_score_covers_all_of_many_channels(cost):
    means = np.arange(600)[:, None] // 50 % 2
    X = np.random.default_rng(0).normal(means, size=(600, 10))
    score = ThreeStepSegmenter(cost=cost).fit(X).score(X)
    assert_allclose(score, norm.logpdf(X, means).sum(axis=1).mean(), atol=0.5)
