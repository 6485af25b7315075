import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregime._core.design import make_design
from skregime._core.input import read_series
from tests.helpers import known_model


def test_no_lag_crosses_interleaved_sequences():
    series = read_series([1, 10, 2, 20, 3, 30, 7], list("abababc"))
    design = make_design(series, order=1)
    assert_array_equal(
        design.columns, [[1, 1, 1, 1, 0], [1, 2, 10, 20, 0], [2, 3, 20, 30, 0]]
    )
    assert_array_equal(design.bounds, [0, 2, 4, 5])


def test_a_missing_value_spoils_the_rows_that_lag_it():
    design = make_design(read_series([1, 2, 3, None, 5, 6, 7]), order=2)
    assert_array_equal(design.observed, [True, False, False, False, True])


def test_a_masked_entry_is_missing():
    series = read_series(np.ma.masked_equal([1, -999, 3], -999))
    assert_array_equal(series.table[:, 0], [1, np.nan, 3])


def test_a_multiindex_equals_groups_and_separate_calls():
    x, model = np.random.default_rng(0).normal(size=20), known_model()
    index = pd.MultiIndex.from_product([range(10), ["b", "a"]]).swaplevel()
    for method in (
        model.predict,
        model.predict_proba,
        model.transform,
        model.score_samples,
    ):
        together = method(pd.Series(x, index))
        assert_allclose(together, method(x, groups=index.get_level_values(0)))
        assert_allclose(together[1::2], method(x[1::2]))


def test_a_sequence_shorter_than_the_order_gets_the_initial_probabilities():
    model = known_model(coef=np.zeros((2, 3)))
    assert_allclose(model.predict_proba([1.0, 2.0]), [[2 / 3, 1 / 3]] * 2)
    assert np.isnan(model.score_samples([1.0, 2.0])).all()


@pytest.mark.parametrize(
    ("X", "groups", "message"),
    [
        ([1, 2, 3], [0, 1], "one id for each of the 3 rows"),
        ([1, 2, 3], [0, None, 1], "ids are missing"),
        ([1, 2, 3], "id", "one id per row"),
        ([[1, 2], [3]], None, "differ in length"),
        (np.zeros((2, 2, 2)), None, "1 or 2 dimensions"),
        (pd.Series([1, 2], ["2020-02", "2020-01"]), None, "sort_index"),
        (pd.Series([1, 2], pd.to_datetime(["2020", None])), None, "missing entries"),
        (pd.Series([1, 2], ["2020Q2", "2020Q1"]), None, "sort_index"),
        (pd.Series([1, 2], ["01/02/2021", "31/12/2020"]), None, "sort_index"),
        (pd.Series([1, 2], [1970, 1969]), None, "sort_index"),
        (
            pd.Series([1, 2], [pd.to_datetime(["2020"] * 2), ["a", "b"]]),
            None,
            "swaplevel",
        ),
        (pd.Series([1, 2]), pd.Series([0, 1], [1, 0]), "another order"),
        (pd.Series([1, 2], [["a", "a"], [2, 1]]), None, "sort_index"),
    ],
)
def test_refusals(X, groups, message):
    with pytest.raises(ValueError, match=message):
        read_series(X, groups)
