"""What the segmenter finds with no setting, on kinds of series with a known answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter, sawtooth
from sklearn.metrics import adjusted_rand_score

from skregime import ThreeStepSegmenter
from tests.helpers import make_waves

LEVELS = np.repeat([0, 1, 2, 0, 1], 300)
WEEK = np.tile([100, 100, 100, 100, 100, 40, 30], 52)


def make_delays(seed=0):
    """Return steps in skewed noise, with timeouts."""
    rng = np.random.default_rng(seed)
    delays = 30 + 3 * LEVELS + rng.exponential(size=len(LEVELS))
    return np.where(rng.random(len(LEVELS)) < 0.03, 1000, delays)


@pytest.mark.parametrize("seed", range(3))
def test_steps_are_found_under_timeouts_and_cauchy_noise(seed):
    cauchy = 2.5 * LEVELS + np.random.default_rng(seed).standard_cauchy(len(LEVELS))
    for x in make_delays(seed), cauchy:
        model = ThreeStepSegmenter().fit(x)
        assert (model.cost_, model.n_states_) == ("level", 3)
        assert_allclose(model.change_points_, [300, 600, 900, 1200], atol=12)


def test_levels_go_by_ranks_alone():
    x = make_delays()
    model = ThreeStepSegmenter(cost="level").fit(x)
    for changed in np.log(x - 29), -1 / x:
        labels = ThreeStepSegmenter(cost="level").fit_predict(changed)
        assert adjusted_rand_score(model.labels_, labels) == 1
    restored = pickle.loads(pickle.dumps(model))
    assert np.mean(restored.predict(make_delays(1)) == model.labels_) > 0.99


def test_spread_and_dependence_are_no_levels():
    noise = np.random.default_rng(0).normal(size=2000)
    for x in noise * np.repeat([1, 5], 1000), lfilter([1], [1, -0.8], noise):
        assert ThreeStepSegmenter(cost="level").fit(x).n_states_ == 1


def test_many_brief_levels():
    states = np.arange(3000) // 50 % 3
    x = np.random.default_rng(0).normal(4 * states)
    labels = ThreeStepSegmenter(cost="level").fit_predict(x)
    assert adjusted_rand_score(states, labels) > 0.97


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_states": 3},
        {"n_change_points": 4},
        {"detector": "multiwindow"},
        {"clustering": "kmeans", "n_states": 3},
    ],
)
def test_levels_work_with_other_settings_gaps_and_sequences(arguments):
    X = np.column_stack([make_delays(0), make_delays(1)])
    X[::13, 0] = X[400:420] = np.nan
    model = ThreeStepSegmenter(cost="level", random_state=0, **arguments)
    model.fit(X, groups=np.arange(len(X)) >= 750)
    assert adjusted_rand_score(LEVELS, model.labels_) > 0.95


@pytest.mark.parametrize("cost", ["auto", "autoregressive", "level", "trend"])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_is_found_beneath_a_season(cost, seed):
    x = np.random.default_rng(seed).normal(WEEK + 30 * (np.arange(364) >= 218), 3)
    assert_array_equal(ThreeStepSegmenter(cost=cost).fit(x).change_points_, [218])


def test_a_season_is_placed_by_the_index_or_else_by_the_rows():
    states = np.arange(364) // 100 % 2
    x = np.random.default_rng(0).normal(WEEK + 15 * states, 3)
    for data in x, pd.Series(x, pd.date_range("2021-01-04", periods=364)):
        model = pickle.loads(pickle.dumps(ThreeStepSegmenter().fit(data[:250])))
        assert np.mean(model.predict(data[250:]) == states[250:]) > 0.97
        assert_array_equal(model.predict(data[33:250]), model.labels_[33:])


def test_a_regular_zigzag_is_no_season():
    slopes = np.repeat([0.01, -0.01] * 8, 200)
    x = np.random.default_rng(1).normal(slopes.cumsum(), 0.2)
    model = ThreeStepSegmenter().fit(x)
    assert (model.cost_, len(model.change_points_)) == ("trend", 15)


@pytest.mark.parametrize("cost", ["auto", "shape"])
@pytest.mark.parametrize("seed", range(2))
def test_drift_and_the_beat_of_steady_waves_are_no_states(cost, seed):
    rng, t = np.random.default_rng(seed), np.arange(3000)
    waves = rng.normal([np.sin(t / 4), sawtooth(t / 6), np.sin(t / 9) ** 3], 0.2)
    for other in rng.normal(t / 3000, 0.02), rng.normal(size=3000):
        X = np.vstack([waves, other]).T
        assert ThreeStepSegmenter(cost=cost).fit(X).n_states_ == 1


def test_shapes_recur_on_a_drifting_level():
    x, states = make_waves([2, 3, 2, 3], 700)
    labels = ThreeStepSegmenter().fit_predict(x + np.linspace(0, 4, len(x)))
    assert adjusted_rand_score(states, labels) > 0.9


def test_a_fine_distinction_is_found_beside_coarse_ones():
    x, states = make_waves([2, 3] * 3, 500)
    levels = np.random.default_rng(0).normal(np.repeat([-10, 10, 5], 2000), 0.2)
    labels = ThreeStepSegmenter().fit_predict(np.append(levels, x))
    assert labels.max() + 1 == 5
    assert adjusted_rand_score(states, labels[6000:]) > 0.9


def test_many_changes_of_shape():
    x, _ = make_waves([2, 3] * 13, 300)
    assert_allclose(
        ThreeStepSegmenter().fit(x).change_points_, np.arange(300, 7800, 300), atol=25
    )


@pytest.mark.parametrize("min_size", ["auto", 4001])
def test_the_sampling_rate_does_not_matter(min_size):
    x, states = make_waves([2, 3, 2, 3], 500, noise=0)
    fine = np.interp(np.arange(40 * len(x)) / 40, np.arange(len(x)), x)
    fine = np.random.default_rng(0).normal(fine, 0.2)
    model = ThreeStepSegmenter(min_size=min_size).fit(fine)
    assert adjusted_rand_score(states.repeat(40), model.labels_) > 0.9
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(fine), model.labels_)


def test_faint_changes_of_the_noise_keep_the_autoregression():
    rng, states = np.random.default_rng(0), np.repeat([0, 1], 500)
    first, second = rng.normal(size=(2, 1000))
    correlated = np.where(states, 0.8 * first + 0.6 * second, second)
    for X in first * (1 + states / 2), np.column_stack([first, correlated]):
        model = ThreeStepSegmenter().fit(X)
        assert model.cost_ == "autoregressive"
        assert_allclose(model.change_points_, [500], atol=40)


def test_a_replicate_with_no_index_gets_the_phase_that_fits():
    time = np.arange(610)
    signal = 4 * (time >= 300) + 8 * np.sin(2 * np.pi * time / 50)
    x, other = np.random.default_rng(0).normal(signal, size=(2, 610))
    model = ThreeStepSegmenter().fit(x)
    for new in other, x.round(3), np.where(time, x, np.nan):
        assert np.mean(model.predict(new) == model.labels_) > 0.99


def test_an_early_change_is_not_lost_among_the_lags():
    time = np.arange(600)
    signal = 10 * (time >= 14) + 8 * np.sin(2 * np.pi * time / 12)
    model = ThreeStepSegmenter().fit(np.random.default_rng(0).normal(signal))
    assert model.change_points_.tolist() == [14]


@pytest.mark.filterwarnings("ignore:The variance of states")
@pytest.mark.parametrize(("length", "n_levels"), [(100, 2), (125, 2), (100, 3)])
def test_exact_steps_in_turn(length, n_levels):
    model = ThreeStepSegmenter().fit(1.0 * (np.arange(1000) // length % n_levels))
    assert_array_equal(model.change_points_, np.arange(length, 1000, length))


def test_a_level_in_one_of_several_channels():
    X = np.random.default_rng(0).normal(size=(300, 8))
    X[100:160, 0] += 10
    model = ThreeStepSegmenter(cost="level").fit(X)
    assert_allclose(model.change_points_, [100, 160], atol=1)


def test_frequent_steps_are_no_dependence():
    levels = np.repeat(10 * np.random.default_rng(1).normal(size=40), 25)
    x = np.random.default_rng(0).normal(levels)
    assert len(ThreeStepSegmenter(cost="level").fit(x).change_points_) >= 20


def test_a_low_penalty_for_states_ends():
    x = np.random.default_rng(0).normal(size=3000)
    assert ThreeStepSegmenter(cost="shape", state_penalty=0.2).fit(x).n_states_ < 100


@pytest.mark.filterwarnings("error:No change can be found")
def test_averaging_leaves_room_for_a_tight_minimum_length():
    x = np.random.default_rng(0).normal(np.sin(np.arange(5998) * np.pi / 65), 0.1)
    model = ThreeStepSegmenter(cost="shape", min_size=2999, n_change_points=1)
    assert model.fit(x).change_points_.tolist() == [2999]


@pytest.mark.parametrize("coef", [0, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_a_bend_in_strong_noise_is_no_staircase(seed, coef):
    noise = np.random.default_rng(seed).normal(0, 0.7 * np.sqrt(1 - coef**2), 400)
    line = np.repeat([0.03, -0.03], 200).cumsum()
    model = ThreeStepSegmenter().fit(line + lfilter([1], [1, -coef], noise))
    assert_allclose(model.change_points_, [200], atol=25)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_step_is_found_under_heavy_tails(seed):
    x = np.repeat([0, 1.5], 200) + np.random.default_rng(seed).standard_t(2, 400)
    assert_allclose(ThreeStepSegmenter().fit(x).change_points_, [200], atol=20)
