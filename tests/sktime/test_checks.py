import pytest
from sktime.utils.estimator_checks import check_estimator

from skregime.sktime import AutoRegimeForecaster, RegimeDetector, RegimeForecaster


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "adapter", [RegimeForecaster, AutoRegimeForecaster, RegimeDetector]
)
def test_sktime_checks(adapter):
    results = check_estimator(adapter, raise_exceptions=False, verbose=False)
    assert len(results) > 30
    assert {
        name: result for name, result in results.items() if result != "PASSED"
    } == {}
