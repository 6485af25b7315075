import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import GapStateSelector, MarkovSwitchingAR, ThreeStepSegmenter
from skregime.datasets import make_segmented_ar
from tests.helpers import STEP_LABELS, make_steps


@pytest.fixture(scope="module")
def scenario():
    return make_segmented_ar(random_state=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"refine": True},
        {"n_states": 3},
        {"n_change_points": 19},
        {"detector": "multiwindow"},
        {"clustering": "kmeans", "state_penalty": 3},
    ],
)
def test_scenario_s(scenario, arguments):
    X, states = scenario
    model = ThreeStepSegmenter(random_state=0, **arguments).fit(X)
    assert (model.order_, model.n_states_) == (2, 3)
    assert adjusted_rand_score(states, model.labels_) > 0.9
    assert_array_equal(model.predict(X), model.labels_)
    assert_array_equal(model.segments_["start"][1:], model.change_points_)


def test_the_cycle_begins_again_after_the_last_segment(scenario):
    model = ThreeStepSegmenter().fit(scenario[0])
    proba = model.predict_next_state_proba()
    assert proba[model.labels_[0]] > 0.8
    assert proba[model.labels_[-1]] == 0
    assert (
        model.set_params(depth=1).fit(scenario[0]).predict_next_state_proba().max()
        < 0.6
    )


def test_a_new_series_gets_the_learned_states(scenario):
    model = ThreeStepSegmenter(min_size=40).fit(scenario[0])
    X, states = make_segmented_ar(1000, sequence=[2, 0, 1] * 2, random_state=1)
    names = np.array(
        [np.bincount(model.labels_[scenario[1] == k]).argmax() for k in range(3)]
    )
    assert np.mean(model.predict(X) == names[states]) > 0.95
    quick = model.predict(make_segmented_ar(500, random_state=1)[0])
    assert np.diff(np.flatnonzero(np.diff(quick, prepend=-1, append=-1))).min() >= 40


def test_refining_and_starting_em_agree(scenario):
    refined = ThreeStepSegmenter(2, n_states=3, refine=True).fit(scenario[0])
    started = MarkovSwitchingAR(3, order=2, init="three-step").fit(scenario[0])
    plain = ThreeStepSegmenter(2).fit(scenario[0])
    assert refined.log_likelihood_ == pytest.approx(started.log_likelihood_, abs=1e-3)
    assert refined.log_likelihood_ > plain.log_likelihood_


@pytest.mark.parametrize("clustering", ["likelihood", "kmeans"])
@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_a_given_count_is_honoured(steps, count, clustering):
    model = ThreeStepSegmenter(
        n_change_points=count, clustering=clustering, random_state=0
    )
    assert len(model.fit(steps).change_points_) == count
    assert_array_equal(model.predict(steps), model.labels_)


def test_more_states_than_the_data_hold(steps):
    model = ThreeStepSegmenter(n_states=4).fit(steps)
    assert set(model.labels_) == {0, 1, 2, 3}


def test_penalties_act(scenario):
    assert len(ThreeStepSegmenter(penalty=100).fit(scenario[0]).change_points_) == 0
    assert ThreeStepSegmenter(state_penalty=30).fit(scenario[0]).n_states_ < 3


def test_a_change_of_variance_or_of_cross_lags_is_seen():
    coef = (
        0.7 * np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]], [[0, 0], [1, 0]]])[:, None]
    )
    covariance = np.array([1, 1, 9])[:, None, None] * np.eye(2)
    X, states = make_segmented_ar(
        900, coef=coef, covariance=covariance, sequence=[0, 1, 2, 0], random_state=0
    )
    assert adjusted_rand_score(states, ThreeStepSegmenter().fit_predict(X)) > 0.95


def test_a_recording_is_not_cut_into_crumbs():
    rng = np.random.default_rng(0)
    beats = [np.hanning(60) ** 4, np.sin(np.linspace(0, 3 * np.pi, 60)) ** 3 / 2]
    kinds = np.repeat([0, 1, 0], 25)
    x = np.concatenate([beats[kind] * rng.uniform(0.7, 1.3) for kind in kinds])
    x += rng.normal(size=len(x)) * (0.005 + 0.1 * np.abs(x))
    model = ThreeStepSegmenter().fit(x)
    assert model.n_states_ == 2
    assert_allclose(model.change_points_, [1500, 3000], atol=60)


def test_a_seasonal_lag_is_not_mistaken_for_changes():
    x = lfilter([1], [1, *[0] * 11, -0.8], np.random.default_rng(0).normal(size=2000))
    model = ThreeStepSegmenter().fit(x)
    assert (model.order_, model.n_states_) == (12, 1)


@pytest.mark.filterwarnings("ignore:The variance of states")
@pytest.mark.parametrize("seed", range(1, 4))
def test_clear_steps_survive_a_misfit(seed):
    stuck = np.where(STEP_LABELS, 5, make_steps(seed))
    seasonal = make_steps(seed) + np.sin(np.arange(300) * np.pi / 6)
    for x in stuck, seasonal:
        assert_allclose(ThreeStepSegmenter().fit(x).change_points_, [100, 200], atol=1)


def test_scattered_gaps_leave_the_order_alone(scenario):
    x = np.where(
        np.random.default_rng(0).random(3000) < 0.25, np.nan, scenario[0][:, 0]
    )
    model = ThreeStepSegmenter().fit(x)
    assert (model.order_, model.n_states_) == (2, 3)


def test_runs_of_zero_counts_are_no_regime():
    for x in np.random.default_rng(0).poisson(0.1, (5, 1000)):
        assert ThreeStepSegmenter().fit(x).n_states_ == 1


def test_no_room_for_a_change_is_reported(steps):
    with pytest.warns(UserWarning, match="two segments need 400"):
        ThreeStepSegmenter(min_size=200).fit(steps)


def test_sequences_and_gaps(steps):
    steps[[0, 1, 140, 141, 142]] = np.nan
    groups = np.searchsorted([3, 150], np.arange(300), side="right")
    model = ThreeStepSegmenter().fit(steps, groups=groups)
    assert_array_equal(model.labels_, STEP_LABELS)
    assert_array_equal(model.segments_["stop"], [3, 100, 150, 200, 300])
    assert_array_equal(model.change_points_, [100, 200])


def test_grid_search_and_selector_find_three_states(scenario):
    grid = {"penalty": [0.3, 1, 30], "state_penalty": [0.3, 1, 30]}
    search = GridSearchCV(
        ThreeStepSegmenter(), grid, cv=TimeSeriesSplit(3), error_score="raise"
    )
    assert search.fit(scenario[0]).best_estimator_.n_states_ == 3
    selector = GapStateSelector(ThreeStepSegmenter(2), max_states=4, random_state=0)
    assert selector.fit(scenario[0]).n_states_ == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"min_size": 400}, "at least 400 rows"),
        ({"n_change_points": 9, "min_size": 50, "order": 0}, "need 500 rows"),
        ({"n_change_points": 1, "n_states": 3}, "does not go with"),
    ],
)
def test_refusals(steps, arguments, message):
    with pytest.raises(ValueError, match=message):
        ThreeStepSegmenter(**arguments).fit(steps)


def test_a_count_of_changes_holds_for_the_training_series_alone(steps):
    model = ThreeStepSegmenter(0, n_change_points=3).fit(steps)
    assert len(model.change_points_) == 3
    assert_array_equal(model.predict(steps.tolist()), model.labels_)
    model.set_params(n_change_points=2).fit(steps)
    assert_array_equal(model.predict(steps[:100]), np.zeros(100))
    assert_array_equal(model.predict(np.tile(steps, 2)), np.tile(STEP_LABELS, 2))


def test_an_unused_state_penalty_is_reported(steps):
    with pytest.warns(UserWarning, match="state_penalty is not used"):
        ThreeStepSegmenter(n_states=2, state_penalty=2).fit(steps)


def test_tol_acts_under_refine_and_is_reported_without(steps):
    with pytest.warns(UserWarning, match="tol is not used unless refine=True"):
        ThreeStepSegmenter(tol=1e-3).fit(steps)
    x = np.random.default_rng(0).normal(steps / 3)
    rough, fine = (
        ThreeStepSegmenter(refine=True, tol=tol).fit(x) for tol in (1, 1e-14)
    )
    assert rough.n_iter_ < fine.n_iter_


def test_a_count_of_changes_survives_rounding_but_binds_no_other_series(steps):
    model = ThreeStepSegmenter(n_change_points=5).fit(steps)
    for same in steps.astype(np.float32), steps.round(4):
        assert_array_equal(model.predict(same), model.labels_)
    others = [model.predict(make_steps(seed)) for seed in range(1, 6)]
    model._decoder["count"] = None
    assert_array_equal(
        others, [model.predict(make_steps(seed)) for seed in range(1, 6)]
    )
