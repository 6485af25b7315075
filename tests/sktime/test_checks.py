import pytest
from sktime.utils.estimator_checks import check_estimator

from skregime import MarkovSwitchingAR
from skregime.sktime import AutoRegimeForecaster, RegimeDetector, RegimeForecaster

pytestmark = pytest.mark.filterwarnings("ignore")

# Each of these fits dozens of times, to try every kind of index and horizon. Settings
# do not change how times are handled, so one forecaster of each class runs them.
CHECKS_OF_TIMES = [
    "test_hierarchical_with_exogenous",
    "test_predict_time_index",
    "test_predict_time_index_in_sample_full",
    "test_predict_time_index_with_X",
    "test_update_predict_predicted_index",
]


def count_passes(adapter, **selection):
    results = check_estimator(adapter, verbose=False, **selection)
    assert {name: r for name, r in results.items() if r != "PASSED"} == {}
    return len(results)


@pytest.mark.parametrize(
    "adapter", [RegimeForecaster, AutoRegimeForecaster, RegimeDetector]
)
def test_sktime_checks(adapter):
    # pytest runs the docstrings itself.
    excluded = [*CHECKS_OF_TIMES, "test_doctest_examples"]
    assert count_passes(adapter, tests_to_exclude=excluded) > 30


@pytest.mark.parametrize("check", CHECKS_OF_TIMES)
@pytest.mark.parametrize(
    "forecaster",
    [
        RegimeForecaster(MarkovSwitchingAR(n_init=1, tol=1e-2, random_state=0)),
        AutoRegimeForecaster(),
    ],
    ids=lambda forecaster: type(forecaster).__name__,
)
def test_sktime_checks_of_times(forecaster, check):
    assert count_passes(forecaster, tests_to_run=check) > 0
