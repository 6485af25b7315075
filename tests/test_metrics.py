import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter
from sklearn import config_context
from sklearn.model_selection import cross_val_score

from skregime import MarkovSwitchingAR, metrics
from skregime.metrics import make_log_scorer


def test_covering_by_hand():
    assert metrics.covering_score([4], [5], 10) == pytest.approx(
        0.4 * 4 / 5 + 0.6 * 5 / 6
    )
    assert metrics.covering_score([[5], []], [5], 10) == 0.75


def test_f1_uses_each_prediction_once():
    assert metrics.change_point_f1_score([10, 12], [11]) == pytest.approx(0.8)
    assert metrics.change_point_f1_score([10], [16]) == 0.5
    assert metrics.change_point_f1_score([[10], [30]], [10]) == pytest.approx(6 / 7)


def test_matching_maximises_agreement():
    renamed = metrics.match_states(list("aaaaabb"), [0, 0, 0, 1, 1, 0, 0])
    assert_array_equal(renamed, list("bbbaabb"))


def test_rates_by_hand():
    assert metrics.underfit_overfit_rates([0, 0, 0, 1], [0, 0, 1, 1]) == (1 / 3, 2 / 3)


@pytest.mark.parametrize("predicted", [[0], [10], [2.5], [3, 3], ["a"]])
def test_bad_change_points(predicted):
    with pytest.raises(ValueError, match="Change points must be"):
        metrics.covering_score([5], predicted, 10)


def test_the_log_scorer_judges_all_orders_on_the_same_rows():
    x = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=600))
    x[[300, 400]] = 40, np.nan
    scorer, fold = make_log_scorer(3), x[300:]
    models = [MarkovSwitchingAR(1, order=order).fit(x[:300]) for order in (0, 1, 3)]
    rows = np.r_[3:100, 104:300]
    for model in models:
        assert scorer(model, fold) == pytest.approx(
            model.score_samples(fold)[rows].mean()
        )
    with pytest.raises(ValueError, match="Set skip to the highest order"):
        make_log_scorer(1)(models[-1], fold)


def test_the_log_scorer_skips_the_start_of_every_sequence(steps):
    groups, scorer = np.arange(300) // 50, make_log_scorer(2)
    model = MarkovSwitchingAR(1, order=0)
    split = [(np.arange(150), np.arange(150, 300))]
    with config_context(enable_metadata_routing=True):
        [found] = cross_val_score(
            model, steps, scoring=scorer, cv=split, params={"groups": groups}
        )
    scores = model.fit(steps[:150]).score_samples(steps[150:])
    assert found == pytest.approx(scores.reshape(3, 50)[:, 2:].mean())
