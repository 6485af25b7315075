import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning

from skregime import LavaCat, MarkovSwitchingAR, fit_by_group
from tests.helpers import make_steps


def test_each_copy_equals_a_fit_of_its_own_and_a_failure_is_named():
    columns = {"b": make_steps(0), "flat": np.ones(300), "a": make_steps(1)}
    X = pd.DataFrame(columns).stack().swaplevel()
    estimator = MarkovSwitchingAR(random_state=0)
    with pytest.warns(FitFailedWarning, match=r"\['flat'\].*constant"):
        models = fit_by_group(estimator, X, n_jobs=2)
    assert list(models) == ["b", "a"]
    assert_array_equal(models["a"].coef_, clone(estimator).fit(columns["a"]).coef_)
    assert not hasattr(estimator, "coef_")


def test_people_share_their_categories():
    model = LavaCat(n_particles=20, random_state=0)
    models = fit_by_group(model, list("aaaaaabcbcbc"), [1] * 6 + [2] * 6)
    assert [list(model.categories_[0]) for model in models.values()] == [
        list("abc")
    ] * 2
    assert models[1].forecast(1)["a"].item() > 0.5


def test_refusals():
    with pytest.raises(ValueError, match="no groups"):
        fit_by_group(MarkovSwitchingAR(), make_steps())
    with pytest.raises(ValueError, match=r"No group could be fitted.*Too few rows"):
        fit_by_group(MarkovSwitchingAR(), [1, 2, 3, 4], [0, 0, 1, 1])
