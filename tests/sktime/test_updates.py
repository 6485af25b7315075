"""No update loses or overwrites history, whatever the container."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sktime.split import ExpandingWindowSplitter

from skregime import GapStateSelector, MarkovSwitchingAR
from skregime.sktime import AutoRegimeForecaster, RegimeDetector, RegimeForecaster

VALUES = np.random.default_rng(0).normal(np.repeat([0, 6, 0, 6], 60), 0.5)


@pytest.fixture(params=[RegimeForecaster, AutoRegimeForecaster])
def make(request):
    return request.param


def expect(make, values, X=None):
    y, seen = pd.Series(values), None if X is None else pd.DataFrame(X)
    forecaster = make().fit(y[:150], seen).update(y[150:170], seen, update_params=False)
    return forecaster.predict([1, 2], seen).to_numpy()


@pytest.mark.parametrize("container", [np.asarray, pd.Series])
def test_update_predict_single_equals_update_then_predict(make, container):
    y = container(VALUES)
    forecaster = make().fit(y[:150])
    found = forecaster.update_predict_single(y[150:170], [1, 2], update_params=False)
    assert type(found) is type(forecaster.predict(1)) is type(y)
    assert forecaster.cutoff[0] == 169
    assert_allclose(np.ravel(found), expect(make, VALUES))


def test_an_array_of_regressors_holds_the_new_rows_and_the_future(make):
    X = np.cos(np.arange(240))[:, None]
    forecaster = make().fit(VALUES[:150], X[:150])
    found = forecaster.update_predict_single(VALUES[150:170], [1, 2], X[150:172], False)
    assert_allclose(found.ravel(), expect(make, VALUES, X))


def test_one_new_row_with_regressors_gives_the_forecast_of_all_the_rows():
    y, X = pd.Series(VALUES), pd.DataFrame({"z": np.cos(np.arange(240))})
    forecaster = RegimeForecaster().fit(y[:150], X[:150])
    forecaster.update(y[150:151], X[150:151], update_params=False)
    rows = pd.DataFrame({"y 0": y[:151], "X z": X["z"][:151]})
    expected = forecaster.estimator_.forecast(2, rows, exog=X[151:153].to_numpy())
    assert_allclose(forecaster.predict([1, 2], X[151:153]), expected.mean[:, 0])


def test_a_three_dimensional_panel_follows_the_cutoff(make):
    panel = np.stack([VALUES, -VALUES])[:, None]
    forecaster = make().fit(panel[:, :, :150])
    forecaster.update(panel[:, :, 150:160], update_params=False)
    found = forecaster.update_predict_single(panel[:, :, 160:170], [1, 2], None, False)
    assert forecaster.cutoff[0] == 169
    assert_allclose(found[:, 0], [expect(make, VALUES), expect(make, -VALUES)])


def test_an_array_of_several_columns_follows_the_cutoff():
    Y = np.column_stack([VALUES, -VALUES])
    forecaster = (
        AutoRegimeForecaster().fit(Y[:150]).update(Y[150:170], update_params=False)
    )
    assert_allclose(
        forecaster.predict([1, 2])[:, 0], expect(AutoRegimeForecaster, VALUES)
    )


def test_a_moving_cutoff_over_an_array(make):
    settings = {"cv": ExpandingWindowSplitter(1, 1), "update_params": False}
    found, expected = (
        make().fit(y[:150]).update_predict(y[150:155], **settings)
        for y in (VALUES, pd.Series(VALUES))
    )
    assert_allclose(np.ravel(found), np.ravel(expected))


def test_a_lone_series_may_change_its_name(make):
    y, x = pd.Series(VALUES, name="y"), pd.Series(np.cos(np.arange(240)), name="x")
    forecaster = make().fit(y[:150], x[:150])
    forecaster.update(y[150:170].rename("a"), x.rename("b"), update_params=False)
    found = forecaster.predict([1, 2], x.rename("c"))
    assert_allclose(found, expect(make, VALUES, x))


@pytest.mark.parametrize("container", [np.asarray, pd.Series])
@pytest.mark.parametrize(
    "estimator",
    [None, MarkovSwitchingAR(order=0), GapStateSelector(criterion="bic", max_states=3)],
)
def test_a_detector_adds_rows(container, estimator):
    X = container(VALUES)
    detector = RegimeDetector(estimator).fit(X[:180])
    before = detector.transform(X[:180])["labels"]
    detector.update(X[180:])
    assert len(detector.estimator_.labels_) == 240
    assert detector.predict_points(X)["ilocs"].tolist() == [60, 120, 180]
    assert_array_equal(detector.transform(X[:180])["labels"], before)


@pytest.mark.parametrize(
    "estimator", [None, GapStateSelector(criterion="bic", max_states=4)]
)
def test_a_new_state_takes_a_new_number(estimator):
    X = pd.Series(np.append(VALUES[:180], VALUES[180:] - 14), name="a")
    detector = RegimeDetector(estimator).fit(X[:180]).update(X[180:].rename("b"))
    assert detector.predict(X.rename("c"))["labels"].tolist() == [0, 1, 0, 2]
    assert_array_equal(detector.estimator_.labels_, detector.transform(X)["labels"])


def test_series_and_columns_are_matched_by_name(make):
    frame = pd.DataFrame({"a": VALUES, "b": 1000 - VALUES})

    def stack(rows, names):
        return pd.concat(
            {name: frame.loc[rows, [name]].set_axis(["y"], axis=1) for name in names}
        )

    forecaster = make().fit(stack(slice(149), "ab"))
    with pytest.raises(ValueError, match="must hold each series of the fit"):
        forecaster.update(stack(slice(150, 169), "b"))
    forecaster.update(stack(slice(150, 169), "ba"), update_params=False)
    assert_allclose(forecaster.predict([1, 2]).loc["a", "y"], expect(make, VALUES))
    forecaster = (
        make().fit(frame[:150]).update(frame[150:170][["b", "a"]], update_params=False)
    )
    assert forecaster.predict([1])["a"].item() < 10


def test_an_array_after_a_revision_overwrites_nothing(make):
    y = pd.Series(VALUES)
    forecaster = make().fit(y[:150]).update(y[10:12], update_params=False)
    forecaster.update(VALUES[150:170], update_params=False)
    assert_allclose(np.ravel(forecaster.predict([1, 2])), expect(make, VALUES))


def test_polars_frames_follow_the_last_row(make):
    polars = pytest.importorskip("polars")
    x = np.cos(np.arange(240))
    y, X = polars.DataFrame({"y": VALUES}), polars.DataFrame({"x": x})
    forecaster = make().fit(y[:150], X[:150])
    found = forecaster.update_predict_single(y[150:170], [1, 2], X[150:175], False)
    assert_allclose(found["y"], expect(make, VALUES, x))


def test_an_update_filters_anew_once_the_minimum_duration_has_changed(steps):
    model = MarkovSwitchingAR(order=0, min_duration=5, random_state=0)
    forecaster = RegimeForecaster(model).fit(steps[:-1])
    inner = forecaster.estimator_.set_params(min_duration=1)
    found = forecaster.update(steps[-1:], update_params=False).predict([1])
    assert_allclose(found.ravel(), inner.forecast(1, pd.Series(steps)).mean.ravel())
