import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter
from scipy.stats import chi2, kstest

from skregime.datasets import make_segmented_ar
from skregime.segmentation import identify_states, same_state_test


@pytest.mark.parametrize(
    ("fit_intercept", "n_channels", "cuts", "df"),
    [(False, 1, [150], 2), (True, 1, [150, 300], 6), (True, 2, [200], 10)],
)
def test_the_statistic_follows_its_law(fit_intercept, n_channels, cuts, df):
    noise = np.random.default_rng(0).laplace(size=(300, 500, n_channels))
    results = [
        same_state_test(*np.split(X, cuts), order=2, fit_intercept=fit_intercept)
        for X in lfilter([1], [1, -0.8, 0.5], noise, axis=1)
    ]
    statistics, pvalues, dfs = np.transpose(results)
    assert (dfs == df).all()
    assert kstest(statistics, chi2(df).cdf).pvalue > 0.01
    assert 0.02 < np.mean(pvalues < 0.05) < 0.09


def test_the_statistic_by_hand():
    # The squared errors are 2 + 2 apart and 20 together.
    result = same_state_test([0, 2], [4, 6], order=0)
    assert result.statistic == pytest.approx(4 * np.log(5))


@pytest.mark.parametrize(
    "arguments", [{}, {"n_states": 3}, {"clustering": "kmeans", "fit_intercept": False}]
)
@pytest.mark.parametrize("repeats", [5, 60])
def test_recurring_states_are_identified(arguments, repeats):
    sequence = [0, 1, 2, 1] * repeats
    X, states = make_segmented_ar(1200 * repeats, sequence=sequence, random_state=0)
    changes = np.flatnonzero(np.diff(states)) + 1
    if repeats > 5 and "clustering" in arguments:
        arguments = arguments | {"state_penalty": 10}  # the paper's ignores the count
    found = identify_states(X, changes, order=2, random_state=0, **arguments)
    assert_array_equal(found, sequence)


def test_a_needless_change_joins_and_a_gap_has_no_state(steps):
    steps[250:260] = np.nan
    found = identify_states(steps, [50, 100, 200, 250, 260])
    assert_array_equal(found, [0, 0, 1, 0, -1, 0])
    with pytest.raises(ValueError, match="neither 0 nor the length"):
        identify_states(steps, [100, 300])
