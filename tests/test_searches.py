"""Searches and backtests either work, or say what to change."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter

from skregime import (
    GapStateSelector,
    LavaCat,
    MarkovSwitchingAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime.metrics import make_log_scorer
from skregime.sktime import AutoRegimeForecaster, RegimeDetector, RegimeForecaster


def test_a_label_may_first_occur_in_a_test_fold():
    labels = np.random.default_rng(0).choice(["a", "b"], 90)
    labels[[50, 80]] = "c", "d"
    search = GridSearchCV(LavaCat("laplace"), {"lags": [0, 1]}, cv=TimeSeriesSplit(2))
    with pytest.warns(UserWarning, match="not scored"):
        search.fit(labels)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_the_log_scorer_routes_groups_through_a_pipeline(steps):
    X, groups = steps[:, None], np.arange(300) // 75
    model = MarkovSwitchingAR(random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), model)
        grid = {"markovswitchingar__order": [0, 1]}
        search = GridSearchCV(pipeline, grid, scoring=make_log_scorer(1), cv=2)
        search.fit(X, groups=groups)
        score = make_log_scorer(1)(pipeline.fit(X, groups=groups), X, groups=groups)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert_allclose(score, model.score(scale(X), groups=groups))


@pytest.mark.parametrize("kind", [GapStateSelector, RegimeForecaster, RegimeDetector])
def test_an_inner_argument_needs_an_estimator(kind):
    with pytest.raises(ValueError, match="Pass an estimator"):
        kind().set_params(estimator__order=2)
    outer = kind().set_params(estimator=MarkovSwitchingAR(), estimator__order=2)
    assert outer.estimator.order == 2


@pytest.mark.parametrize("method", ["fit", "fit_predict", "fit_transform"])
@pytest.mark.parametrize(
    "kind", [GapStateSelector, ScloveSegmenter, ThreeStepSegmenter, LavaCat]
)
def test_known_states_are_refused_with_the_reason(kind, method, steps):
    with pytest.raises(ValueError, match="does not accept known states, since"):
        getattr(kind(), method)(steps, states=np.zeros(300))


@pytest.mark.parametrize("fh", [[4], [1, 2, 4]])
def test_a_backtest_may_skip_steps(fh):
    rng, index = np.random.default_rng(0), pd.period_range("2000", periods=70, freq="M")
    X = pd.DataFrame({"price": rng.normal(size=70)}, index)
    y = 5 * X["price"] + rng.normal(50, 0.1, 70)
    cv = ExpandingWindowSplitter(fh, initial_window=60, step_length=5)
    results = evaluate(AutoRegimeForecaster(), cv, y, X, error_score="raise")
    assert (results.iloc[:, 0] < 0.01).all()
    with pytest.raises(ValueError, match="In a backtest, ask for them all"):
        evaluate(RegimeForecaster(), cv, y, X, error_score="raise")
