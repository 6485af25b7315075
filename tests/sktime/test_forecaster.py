import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.performance_metrics.forecasting.probabilistic import CRPS, LogLoss
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter
from sktime.transformations.difference import Differencer

from skregime import LavaCat, MarkovSwitchingAR, ScloveSegmenter
from skregime.sktime import RegimeForecaster
from skregime.sktime._distribution import RegimeDistribution
from tests.helpers import REGIME_ESTIMATORS, known_model, make_steps

INDEX = pd.period_range("2000-01", periods=300, freq="M")


@pytest.fixture
def y():
    return pd.Series(
        known_model().sample(300, random_state=0)[0][:, 0], INDEX, name="y"
    )


@pytest.mark.parametrize("estimator", REGIME_ESTIMATORS, ids=repr)
def test_updates_equal_the_estimator_on_the_whole_series(estimator, steps):
    y = pd.Series(steps, INDEX)
    y.iloc[[50, 249, 298]] = np.nan
    forecaster = RegimeForecaster(estimator).fit(y[:250])
    forecaster.update(y[240:260], update_params=False).update(
        y[270:], update_params=False
    )
    y.iloc[260:270] = np.nan
    expected = forecaster.estimator_.forecast(3, y.to_frame("y 0"))
    assert_allclose(forecaster.predict([1, 3]), expected.mean[[0, 2], 0])
    assert_allclose(forecaster.predict_var([1, 2, 3]), expected.variance)
    assert_allclose(
        forecaster.predict_interval([1, 2, 3]), np.hstack(expected.interval(0.9))
    )


@pytest.mark.parametrize("estimator", REGIME_ESTIMATORS, ids=repr)
def test_a_refit_keeps_the_state_numbers(estimator):
    # The quiet state starts as the lower of the two, and ends as the higher.
    rng = np.random.default_rng(0)
    quiet = np.arange(600) // 50 % 2 == 0
    first = np.where(quiet, np.where(np.arange(600) < 200, -0.5, 0.6), 0)
    y = pd.DataFrame(
        rng.normal(np.column_stack([first, 12.0 * quiet])), columns=["a", "b"]
    )
    forecaster = RegimeForecaster(estimator).fit(y[:200])
    before = forecaster.estimator_.labels_
    after = forecaster.update(y[200:]).estimator_.labels_
    assert len(after) == 600
    assert np.mean(after[:200] == before) > 0.9


def test_in_sample_laws_are_those_of_score_samples(y):
    forecaster = RegimeForecaster().fit(y)
    scores = forecaster.estimator_.score_samples(y.to_frame("y y"))
    law = forecaster.predict_proba(INDEX[1:])
    assert_allclose(law.log_pdf(y[1:].to_frame())["y"], scores[1:])
    assert LogLoss()(y[1:].to_frame(), law) == pytest.approx(-scores[1:].mean())
    assert_array_equal(
        forecaster.predict([-300, -299, -298, 0, 1]).isna(), [1, 1, 0, 0, 0]
    )


def test_a_cutoff_that_moves_back_sees_nothing_later(y):
    forecaster = RegimeForecaster().fit(y)
    cv = SlidingWindowSplitter(fh=1, window_length=1)
    predicted = forecaster.update_predict(y[-20:], cv, update_params=False)
    assert_allclose(predicted, forecaster.predict(INDEX[-19:]))


def test_regressors_are_chosen_by_index(y):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), INDEX, ["y", "z"])
    y = y + 3 * X["z"]
    forecaster = RegimeForecaster().fit(y[:290], X[:290])
    assert_allclose(forecaster.estimator_.exog_coef_[:, 0], [[0, 3]] * 2, atol=0.3)
    expected = forecaster.estimator_.forecast(3, exog=X[290:293].to_numpy()).mean
    assert forecaster.predict([3], X[["z", "y"]]).item() == pytest.approx(
        expected[2, 0]
    )
    with pytest.raises(ValueError, match="no row for 2024-04"):
        forecaster.predict([3], X.drop(INDEX[291]))
    picked = RegimeForecaster(MarkovSwitchingAR(exog_features=["z"])).fit(y, X)
    assert picked.estimator_.exog_coef_.shape == (2, 1, 1)


@pytest.mark.parametrize(("means", "expected"), [([0, 0], 0.2337), ([-3, 3], 1.2187)])
def test_crps_of_known_mixtures(means, expected):
    n_rows = 2000  # since one sample of many rows is far quicker than the reverse
    law = RegimeDistribution(
        np.full((n_rows, 2), 0.5),
        np.tile(means, (n_rows, 1))[:, :, None],
        np.ones((n_rows, 2, 1)),
        index=pd.RangeIndex(n_rows),
        columns=pd.Index(["y"]),
    )
    zeros = pd.DataFrame({"y": np.zeros(n_rows)})
    assert CRPS()(zeros, law) == pytest.approx(expected, abs=1e-4)
    assert CRPS()(zeros[1:2], law.loc[[1]]) == pytest.approx(expected, abs=1e-4)
    assert law.iat[0, 0].energy(0) - law.iat[0, 0].energy() / 2 == pytest.approx(
        expected, abs=1e-4
    )
    assert law.sample(2).var().item() == pytest.approx(1 + means[0] ** 2, rel=0.1)


def test_crps_and_log_loss_of_counts():
    y = pd.Series(
        np.random.default_rng(0).poisson(np.repeat([2, 30, 2], 40)) * 1.0, name="y"
    )
    forecaster = RegimeForecaster(
        ScloveSegmenter(2, family="poisson", random_state=0)
    ).fit(y)
    counts, truth = np.arange(200), pd.DataFrame({"y": [4.0]}, [149])
    weights = forecaster.estimator_.forecast(30).state_proba[-1]
    mass = (
        poisson.pmf(counts[:, None], forecaster.estimator_.intercept_[:, 0]) @ weights
    )
    law = forecaster.predict_proba([30])
    assert CRPS()(truth, law) == pytest.approx(
        ((mass.cumsum() - (counts >= 4)) ** 2).sum()
    )
    assert LogLoss()(truth, law) == pytest.approx(-np.log(mass[4]))


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
def test_evaluate(y, strategy):
    cv = ExpandingWindowSplitter([1, 2], initial_window=260, step_length=10)
    scores = evaluate(
        RegimeForecaster(),
        cv,
        y,
        strategy=strategy,
        scoring=CRPS(),
        error_score="raise",
    )
    assert scores["test_CRPS"].between(0.05, 2).tolist() == [True] * 4


def test_grid_search_and_a_differencing_pipeline(y):
    cv = ExpandingWindowSplitter(1, initial_window=200, step_length=10)
    forecaster = RegimeForecaster(MarkovSwitchingAR(1))
    grid = {"estimator__alpha": [0, 1e6]}
    search = ForecastingGridSearchCV(forecaster, cv, grid, error_score="raise")
    assert search.fit(y.cumsum()).best_params_ == {"estimator__alpha": 0}
    pipeline = (Differencer(na_handling="drop_na") * forecaster).fit(y.cumsum())
    assert_allclose(
        pipeline.predict([1, 2]),
        y.sum() + forecaster.fit(y[1:]).predict([1, 2]).cumsum(),
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-10-27 10:00", periods=300, freq="h", tz="US/Eastern"),
        pd.DatetimeIndex(pd.date_range("2000", periods=300).to_numpy()),
        INDEX,
    ],
)
def test_any_index_gives_the_numbers_of_plain_positions(y, index):
    y.iloc[100:105] = np.nan
    plain = RegimeForecaster().fit(y.to_numpy()[:250])
    plain.update(y.to_numpy()[250:], update_params=False)
    dated = y.set_axis(index).dropna()
    forecaster = RegimeForecaster().fit(dated[:245])
    forecaster.update(dated[245:-1], update_params=False).update(
        dated[-1:], update_params=False
    )
    assert_allclose(forecaster.predict([1, 2]), plain.predict([1, 2]).ravel())
    assert_allclose(
        forecaster.predict(index[20:23]), plain.predict([-279, -278, -277]).ravel()
    )


def test_a_failed_update_changes_nothing(y):
    forecaster = RegimeForecaster().fit(y[:250])
    before = forecaster.predict([-248, 1])
    for bad in y[250:] * np.inf, y[1:2] + 50:
        with pytest.raises(ValueError, match=r"Infinite|Too few rows"):
            forecaster.update(bad)
        assert forecaster.predict([-248, 1]).equals(before)


def test_reordered_columns_keep_their_names(y):
    Y = pd.DataFrame({"u": y, "w": 100 + y[::-1].to_numpy()})
    forecaster = (
        RegimeForecaster().fit(Y[:250]).update(Y[250:][["w", "u"]], update_params=False)
    )
    assert (forecaster.predict_interval([1])["w"] > 90).all(axis=None)


def test_labels_have_no_forecaster(y):
    with pytest.raises(ValueError, match="estimator must be"):
        RegimeForecaster(LavaCat()).fit(y)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("index", [INDEX, INDEX.to_timestamp(), pd.RangeIndex(5, 305)])
def test_the_inner_estimator_follows_an_update(y, index, refit):
    y = y.set_axis(index)
    forecaster = RegimeForecaster().fit(y[:250]).update(y[250:], update_params=refit)
    inner, outer = forecaster.estimator_.forecast(2), forecaster.predict([1, 2])
    assert_allclose(inner.mean[:, 0], outer)
    assert inner.to_frame().index.equals(outer.index)


def test_a_stored_forecaster_keeps_its_horizon_and_can_be_updated(y, tmp_path):
    forecaster = RegimeForecaster().fit(y[:250], fh=[1, 3])
    joblib.dump(forecaster.update(y[250:260], update_params=False), tmp_path / "model")
    copy = joblib.load(tmp_path / "model", mmap_mode="r")
    for each in forecaster, copy:
        each.update(y[255:], update_params=False)
    assert copy.predict().equals(forecaster.predict())


def test_a_failed_fit_leaves_the_forecaster_as_it_was(y):
    forecaster = RegimeForecaster().fit(y)
    before = forecaster.predict([1, 2])
    with pytest.raises(ValueError, match="Too few rows"):
        forecaster.fit(y[:2])
    assert forecaster.predict([1, 2]).equals(before)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_that_never_fall_on_a_sunday_continue_on_monday(zone):
    days = pd.date_range(end="2023-12-30", periods=350, tz=zone)
    y = pd.Series(make_steps(), days[days.day_of_week < 6])
    forecaster = RegimeForecaster().fit(y[:-2]).update(y[-2:], update_params=False)
    found = forecaster.predict([1, 2])
    assert found.index.strftime("%a %d").tolist() == ["Mon 01", "Tue 02"]
    assert_allclose(
        found, forecaster.estimator_.forecast(2, y.to_frame("y 0")).mean[:, 0]
    )


def working_week(weekmask, zone=None):
    step = pd.offsets.CustomBusinessDay(weekmask=weekmask)
    return pd.date_range("2023-01-02", periods=307, freq=step, tz=zone)


@pytest.mark.parametrize("has_freq", [False, True])
@pytest.mark.parametrize(
    "dates",
    [
        working_week("Mon Tue Wed Thu Fri Sat"),
        working_week("Sun Mon Tue Wed Thu", "Asia/Jerusalem"),
        pd.date_range(end="2023-04-01", periods=307, tz="Europe/Berlin"),
        pd.date_range(end="2023-11-04", periods=307, tz="Europe/Berlin"),
    ],
    ids=["Mon-Sat", "Sun-Thu", "spring", "autumn"],
)
def test_steps_are_labelled_by_the_calendar_of_the_series(dates, has_freq):
    index = dates[:300] if has_freq else pd.DatetimeIndex(dates[:300], freq=None)
    forecaster = RegimeForecaster().fit(pd.Series(make_steps(), index))
    for steps in np.arange(1, 8), np.array([-200, -6, -1, 0, 4]), np.array([-8, -3]):
        for method in "predict", "predict_var", "predict_interval", "predict_proba":
            found = getattr(forecaster, method)(steps)
            assert found.index.tolist() == dates[299 + steps].tolist()
        assert_allclose(
            forecaster.predict(dates[299 + steps]), forecaster.predict(steps)
        )


def test_each_series_of_a_panel_is_labelled_by_its_own_week():
    weeks = {"a": working_week("1111110"), "b": working_week("1111001")}
    y = pd.concat(
        {key: pd.DataFrame({"y": make_steps()}, weeks[key][:300]) for key in weeks}
    )
    forecaster = RegimeForecaster().fit(y)
    for method in "predict", "predict_interval":
        found = getattr(forecaster, method)(np.arange(-1, 8)).index
        assert found.tolist() == [(key, t) for key in weeks for t in weeks[key][298:]]
