import pytest
from numpy.testing import assert_array_equal

from skregime import metrics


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
