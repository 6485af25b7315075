import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import GapStateSelector, ThreeStepSegmenter
from skregime.datasets import make_segmented_ar
from skregime.sktime import RegimeDetector
from tests.helpers import STEP_LABELS, make_waves


def make_lines(kinds, length, noise=0.05, seed=0):
    """Return a line that rises, falls or rests in each segment, and the states."""
    states = np.repeat(kinds, length)
    x = np.cumsum(np.array([1.3, -0.7, 0])[states]) / length
    return x + np.random.default_rng(seed).normal(0, noise, len(x)), states


MAKERS = {"shape": make_waves, "trend": make_lines}
KINDS, LENGTH = [0, 1, 2, 0, 1], 300


@pytest.fixture(scope="module", params=MAKERS)
def cost(request):
    return request.param


@pytest.fixture(scope="module")
def case(cost):
    return MAKERS[cost](KINDS, LENGTH)


@pytest.fixture(scope="module")
def fitted(case):
    return ThreeStepSegmenter().fit(case[0])


def test_the_cost_is_chosen_and_finds_recurring_states(cost, case, fitted):
    assert (fitted.cost_, fitted.n_states_) == (cost, 3)
    assert_allclose(fitted.change_points_, [300, 600, 900, 1200], atol=25)
    assert adjusted_rand_score(case[1], fitted.labels_) > 0.9
    assert_array_equal(fitted.predict(case[0]), fitted.labels_)
    assert fitted.predict_next_state_proba().argmax() == fitted.labels_[750]


def test_a_stored_model_labels_a_new_series(cost, case, fitted):
    x, states = MAKERS[cost]([0, 1, 2, 1, 0, 1, 0], LENGTH, seed=1)
    if cost == "trend":  # a flat state has a level, which is met again here
        x += case[0][600:900].mean() - x[600:900].mean()
    names = fitted.labels_[[150, 450, 750]]
    assert (
        np.mean(pickle.loads(pickle.dumps(fitted)).predict(x) == names[states]) > 0.95
    )
    assert_array_equal(fitted.predict(np.full(3, np.nan)), 0)


def test_units_do_not_matter(case, fitted):
    assert_array_equal(
        ThreeStepSegmenter().fit_predict(1e9 + 1e7 * case[0]), fitted.labels_
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"detector": "multiwindow"},
        {"clustering": "kmeans", "n_states": 3},
        {"order": 2},
    ],
)
def test_the_papers_settings_take_any_cost_but_never_choose_one(cost, case, arguments):
    model = ThreeStepSegmenter(cost=cost, random_state=0, **arguments).fit(case[0])
    assert adjusted_rand_score(case[1], model.labels_) > 0.8
    assert model.order_ == arguments.get("order", model.order_)
    assert model.set_params(cost="auto").fit(case[0]).cost_ == "autoregressive"


def test_refining_goes_with_the_autoregression_alone(cost, case):
    assert (
        ThreeStepSegmenter(refine=True, tol=1e-2).fit(case[0]).cost_ == "autoregressive"
    )
    with pytest.raises(ValueError, match="refine=True relabels"):
        ThreeStepSegmenter(cost=cost, refine=True).fit(case[0])


@pytest.mark.parametrize("count", [0, 2, 4, 7])
def test_a_count_of_changes_is_honoured(cost, case, count):
    model = ThreeStepSegmenter(cost=cost, n_change_points=count).fit(case[0])
    assert len(model.change_points_) == count
    assert_array_equal(model.predict(case[0].astype(np.float32)), model.labels_)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_count_of_states_is_honoured(cost, case, count):
    labels = ThreeStepSegmenter(cost=cost, n_states=count).fit_predict(case[0])
    assert set(labels) == set(range(count))


def test_sizes_and_penalties_act(cost, case):
    def fit(**arguments):
        return ThreeStepSegmenter(cost=cost, **arguments).fit(case[0])

    assert fit(min_size=400).segments_.eval("stop - start").min() >= 400
    assert fit(penalty=1000).n_states_ == 1
    walk = np.random.default_rng(0).normal(size=1000).cumsum()
    usual, cheap = (
        ThreeStepSegmenter(cost=cost, penalty=p).fit(walk) for p in (1, 0.1)
    )
    assert len(cheap.change_points_) > len(usual.change_points_)


def test_channels_sequences_and_gaps(cost, case):
    rng = np.random.default_rng(0)
    X = np.column_stack([case[0], MAKERS[cost](KINDS, LENGTH, seed=1)[0]])
    X[rng.random(X.shape) < 0.05] = X[400:450] = np.nan
    groups = np.searchsorted([5, 750], np.arange(len(X)), side="right")
    model = ThreeStepSegmenter(cost=cost).fit(X, groups=groups)
    assert adjusted_rand_score(case[1], model.labels_) > 0.9
    assert_array_equal(model.predict(X[750:]), model.labels_[750:])


def test_searches_selectors_and_detectors_take_a_cost(cost, case, fitted):
    x, model = MAKERS[cost]([0, 1] * 3, 200)[0], ThreeStepSegmenter(cost=cost)
    search = GridSearchCV(model, {"penalty": [1000, 1]}, cv=TimeSeriesSplit(2))
    assert search.fit(x).best_estimator_.n_states_ == 2
    selector = GapStateSelector(model, criterion="bic", max_states=3).fit(x)
    assert selector.best_estimator_.cost_ == cost
    points = RegimeDetector().fit(case[0]).predict_points(case[0])
    assert_array_equal(points["ilocs"], fitted.change_points_)


def test_sixty_short_segments():
    x, states = make_waves([0, 1, 2] * 20, 200)
    model = ThreeStepSegmenter().fit(x)
    assert (len(model.change_points_), model.n_states_) == (59, 3)
    assert adjusted_rand_score(states, model.labels_) > 0.9


@pytest.mark.parametrize("noise", [0, 0.2])
def test_shapes_with_one_spectrum(noise):
    x, _ = make_waves([2, 3, 2], 600, noise)
    assert_allclose(ThreeStepSegmenter().fit(x).change_points_, [600, 1200], atol=25)


def test_many_sequences_of_one_shape_each():
    x, states = make_waves(np.random.default_rng(0).integers(3, size=80), 150)
    labels = ThreeStepSegmenter().fit_predict(x, groups=np.arange(len(x)) // 150)
    assert adjusted_rand_score(states, labels) > 0.95


def test_stored_windows_are_bounded():
    model = ThreeStepSegmenter(cost="shape").fit(make_waves([0, 1], 15_000)[0])
    assert (
        max(len(points) for *_, points in model._decoder["labeller"]["libraries"])
        <= 4096
    )
    assert len(pickle.dumps(model)) < 8e6


def test_too_few_rows_for_shapes_are_reported(steps):
    with pytest.warns(UserWarning, match="No shapes can be compared"):
        ThreeStepSegmenter(cost="shape").fit(steps[80:120])


def test_trend_states_go_by_level_only_if_flat():
    x = np.random.default_rng(0).normal(np.repeat([0, 5, 10, 0], 80), 0.5)
    states = ThreeStepSegmenter(cost="trend").fit(x).segments_["state"]
    assert states.tolist() == [0, 1, 2, 0]


def test_a_jump_between_equal_slopes_is_a_change():
    x = np.random.default_rng(0).normal(
        np.arange(300) / 50 + 3 * (np.arange(300) >= 120), 0.2
    )
    assert_array_equal(ThreeStepSegmenter().fit(x).change_points_, [120])


@pytest.mark.parametrize("seed", range(3))
def test_no_change_where_there_is_none(seed):
    rng = np.random.default_rng(seed)
    noise, time = rng.normal(size=1000), np.arange(1000)
    for x in (
        noise,
        rng.standard_t(4, 1000),
        lfilter([1], [1, -0.9], noise),
        noise.cumsum(),
        noise + time / 100,
        np.sin(time / 5) + 0.2 * noise,
        np.sin(time / 25) + 0.3 * noise,
    ):
        assert ThreeStepSegmenter().fit(x).n_states_ == 1


@pytest.mark.parametrize("height", [5, 1000])
def test_a_true_autoregression_keeps_the_papers_method(height):
    steps = np.random.default_rng(0).normal(height * STEP_LABELS)
    for x in steps, make_segmented_ar(random_state=height)[0]:
        model = ThreeStepSegmenter().fit(x)
        assert model.cost_ == "autoregressive"
        papers = ThreeStepSegmenter(model.order_).fit_predict(x)
        assert_array_equal(model.labels_, papers)


@pytest.mark.parametrize(
    "shift", [np.full(24, 5), np.ones(24), 8 * np.eye(24)[3]], ids=["5", "1", "one"]
)
def test_many_channels(shift):
    noise = np.random.default_rng(0).normal(size=(2, 300, 24))
    X, other = noise + np.outer(STEP_LABELS, shift)
    model = ThreeStepSegmenter().fit(X)
    assert_allclose(model.change_points_, [100, 200], atol=0 if shift[0] == 5 else 1)
    assert np.mean(model.predict(other) == model.labels_) > 0.99
    assert ThreeStepSegmenter().fit(noise[0]).n_states_ == 1


def test_shapes_in_many_channels():
    x, states = make_waves([2, 3, 2], 500, noise=0)
    rng = np.random.default_rng(0)
    X = np.outer(x, rng.normal(size=20)) + rng.normal(0, 0.3, (len(x), 20))
    assert adjusted_rand_score(states, ThreeStepSegmenter().fit_predict(X)) > 0.9


@pytest.mark.parametrize("height", [20, 1000])
def test_a_spike_changes_nothing(case, fitted, height):
    x = case[0] + height * (np.arange(len(case[0])) == 450)
    for labels in ThreeStepSegmenter().fit_predict(x), fitted.predict(x):
        assert adjusted_rand_score(fitted.labels_, labels) > 0.97


def test_short_persistent_autoregressions_are_seldom_cut():
    noise = np.random.default_rng(0).normal(size=(20, 350))
    series = lfilter([1], [1, -0.92], noise)[:, 200:]
    assert sum(ThreeStepSegmenter().fit(x).n_states_ > 1 for x in series) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_mixed_kinds(seed):
    rng, time = np.random.default_rng(seed), np.arange(1200)
    line = np.repeat([0.02, -0.01, 0.02, 0], 300).cumsum()
    waves = make_waves([2, 3, 2], 400, seed=seed)[0]
    for X, changes in [
        (rng.normal(np.sin(time / 4) + 5 * (time >= 600), 0.2), [600]),
        (rng.normal(line + 2 * np.sin(time * np.pi / 6), 0.5), [300, 600, 900]),
        (np.where(rng.random(1200) < 0.1, np.nan, waves), [400, 800]),
        (np.column_stack([waves, rng.normal(size=(1200, 19))]), [400, 800]),
    ]:
        assert_allclose(ThreeStepSegmenter().fit(X).change_points_, changes, atol=60)


def test_few_trend_states_keep_the_turns():
    x = make_lines([0, 1, 0, 2], 300)[0]
    states = ThreeStepSegmenter(n_states=2).fit(x).segments_["state"]
    assert states.tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])
    assert ThreeStepSegmenter(state_penalty=1e6).fit(x).n_states_ == 1
