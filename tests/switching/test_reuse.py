"""What one call keeps for the next must not show in any result."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import known_model


def test_every_edit_between_two_calls_takes_effect():
    model, X = known_model(), known_model().sample(50, random_state=0)[0]
    model.score(X)
    model.intercept_[1] = 3
    assert model.score(X) == known_model(intercept=[0, 3]).score(X)
    model.coef_ = [[[[0.1]]], [[[0.2]]]]
    model.score(X)
    model.coef_[1][0][0][0] = 0.3
    assert model.score(X) == known_model(intercept=[0, 3], coef=[0.1, 0.3]).score(X)
    model.intercept_.shape = (1, 2)
    with pytest.raises(ValueError, match="intercept_ must have shape"):
        model.score(X)


@pytest.mark.parametrize("coef", [None, [0.5, -0.3]])
def test_results_on_long_series_outlive_later_calls_on_any_thread(coef):
    model = known_model(coef=coef)
    series = [model.sample(9000 + seed, random_state=seed)[0] for seed in range(6)]

    def predict(X):
        return model.predict_proba(X), model.predict(X), model.score(X)

    expected = [[np.copy(own) for own in predict(X)] for X in series]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(predict, series))
    for X, own, first in zip(series, found, expected, strict=True):
        assert_allclose(own[2], np.nanmean(model.score_samples(X)))
        for pair in zip(own, first, strict=True):
            assert_array_equal(*pair)
