import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skregime import ScloveSegmenter
from skregime.sktime import RegimeDetector
from tests.helpers import REGIME_ESTIMATORS, STEP_LABELS


@pytest.mark.parametrize("estimator", REGIME_ESTIMATORS, ids=repr)
def test_segments_points_and_labels_agree(estimator, steps):
    detector = RegimeDetector(estimator).fit(steps)
    segments, labels = detector.predict(steps), detector.transform(steps)["labels"]
    spans = pd.IntervalIndex(segments["ilocs"])
    assert_array_equal(segments["labels"].repeat(spans.length), labels)
    assert_array_equal(detector.predict_points(steps)["ilocs"], spans.left[1:])
    assert segments.equals(detector.predict_segments(steps))


@pytest.mark.parametrize("estimator", [None, ScloveSegmenter(2, random_state=0)])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1000, 1300),
        pd.date_range("2020", periods=300),
        pd.period_range("2020", periods=300, freq="M"),
    ],
)
def test_any_index(estimator, index, steps):
    detector, x = RegimeDetector(estimator), pd.Series(steps, index)
    dense = detector.fit_transform(x)
    assert dense.index.equals(index)
    assert_array_equal(dense["labels"], STEP_LABELS)
    assert_array_equal(detector.predict_points(x)["ilocs"], [100, 200])


def test_update_refits_on_all_rows(steps):
    x = pd.Series(steps)
    detector = RegimeDetector().fit(x[:150]).update(x[150:])
    assert_array_equal(detector.estimator_.change_points_, [100, 200])
