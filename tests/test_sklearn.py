import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from skregime import GapStateSelector, LavaCat, MarkovSwitchingAR
from skregime.datasets import make_markov_switching_ar
from tests.helpers import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

EXPECTED_FAILURES = {
    "check_methods_sample_order_invariance": "rows are ordered",
    "check_methods_subset_invariance": "rows are ordered",
    "check_fit1d": "a one-dimensional series is accepted",
}


# These fit to several columns of noise, often many times, and test only the interface.
SLOW_CHECKS = {
    "check_dataframe_column_names_consistency",
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit1d",
    "check_fit2d_predict1d",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in_after_fitting",
    "check_pipeline_consistency",
    "check_positive_only_tag_during_fit",
    "check_set_output_transform_pandas",
    "check_transformer_data_not_an_array",
    "check_transformer_general",
    "check_transformer_preserve_dtypes",
}


def suit_to(check, estimator):
    """Return a copy of the estimator, with a shorter search if the check is slow."""
    estimator = clone(estimator)
    if getattr(check, "func", check).__name__ in SLOW_CHECKS:
        if isinstance(estimator, GapStateSelector):
            estimator.set_params(max_states=2)
        if isinstance(estimator, LavaCat):
            estimator.set_params(max_iter=2)
    return estimator


@estimator_checks.parametrize_with_checks(
    ESTIMATORS, expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_estimator_checks(estimator, check):
    check(suit_to(check, estimator))


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_param_validation,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
    ],
)
def test_further_checks(estimator, check):
    check(type(estimator).__name__, suit_to(check, estimator))


def test_grid_search_finds_the_order():
    X = make_markov_switching_ar(1500, random_state=0)[0]
    pipeline = make_pipeline(StandardScaler(), MarkovSwitchingAR(3, random_state=0))
    grid = {"order": [1, 2], "alpha": [0, 1000], "stickiness": [0, 10]}
    grid = {f"markovswitchingar__{name}": values for name, values in grid.items()}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3), error_score="raise")
    best = search.fit(X).best_estimator_[-1]
    assert (best.order, best.alpha) == (2, 0)


def test_groups_arrive_with_routing_on():
    X = make_markov_switching_ar(400, random_state=0)[0]
    groups, model = np.arange(400) // 50, MarkovSwitchingAR(random_state=0)
    expected = clone(model).fit(X, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(
            model, {"order": [1]}, cv=GroupKFold(2), error_score="raise"
        )
        search.fit(X, groups=groups)
        pipeline = make_pipeline(StandardScaler(), model).fit(X, groups=groups)
        score = pipeline.score(X, groups=groups) - np.log(X.std())
    assert search.best_estimator_.log_likelihood_ == expected.log_likelihood_
    assert score == pytest.approx(expected.score(X, groups=groups))


def test_pandas_output_keeps_the_index(steps):
    x = pd.Series(steps, pd.date_range("2020", periods=300))
    if sklearn.__version__.startswith("1.6."):  # which keeps only a frame's index
        x = x.to_frame()
    frame = (
        MarkovSwitchingAR(random_state=0)
        .set_output(transform="pandas")
        .fit_transform(x)
    )
    assert frame.index.equals(x.index)
    assert list(frame) == ["state_0", "state_1"]
    assert_allclose(frame.sum(axis=1), 1)
