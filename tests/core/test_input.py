import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregime import MarkovSwitchingAR
from skregime._core.design import make_design
from skregime._core.input.series import read_series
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


DAYS = pd.date_range("2023-12-01", periods=240, tz="America/New_York")
MONTHS = pd.date_range("2000", periods=240, freq="MS")
FORMATS = "%m/%d/%Y %H:%M", "%m/%d/%y", "%d.%m.%y", "%b %d, %Y", "%d-%b-%Y"


@pytest.mark.parametrize(
    "index",
    [
        DAYS.astype(str),
        *(DAYS.strftime(form) for form in FORMATS),
        DAYS.strftime("%Y%m%d").astype(int),
        pd.Index(DAYS.as_unit("s").asi8),
        pd.CategoricalIndex(DAYS),
        MONTHS.strftime("%YM%m"),
        MONTHS.strftime("%Y%m").astype(int),
        pd.RangeIndex(1780, 2020).astype(str),
    ],
    ids=lambda index: str(index[0]),
)
def test_dates_in_any_form_must_come_oldest_first(index):
    assert len(read_series(pd.Series(0.0, index)).table) == 240
    with pytest.raises(ValueError, match="not in increasing order"):
        read_series(pd.Series(0.0, index[::-1]))


@pytest.mark.parametrize(
    "index", [[3, 2, 1], [250_000, 240_000, 7], list("cba"), [2001] * 3, [2, np.nan, 1]]
)
def test_an_index_that_is_not_time_is_left_alone(index):
    assert_array_equal(read_series(pd.Series([1, 2, 3], index)).table[:, 0], [1, 2, 3])


@pytest.mark.parametrize(
    "levels",
    [
        {"date": MONTHS[:3], "id": [101, 102]},
        {None: [2000, 2001, 2002], "country": ["a", "b"]},
        {"year": [2000, 2001, 2002], "half": [1, 2]},
    ],
)
def test_a_panel_with_time_first_is_refused_unless_groups_say_so(levels):
    X = pd.Series(0.0, pd.MultiIndex.from_product(levels.values(), names=list(levels)))
    with pytest.raises(ValueError, match="swaplevel"):
        read_series(X)
    assert_array_equal(
        read_series(X, X.index.droplevel(-1)).layout.bounds, [0, 2, 4, 6]
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda dates: dates.as_unit("s"),
        lambda dates: dates.as_unit("ns"),
        lambda dates: dates.date,
        lambda dates: dates.astype(str),
        lambda dates: dates.to_period("D"),
        lambda dates: dates.tz_localize("UTC"),
    ],
)
def test_the_dates_of_exog_are_checked_however_they_are_written(write):
    dates, model = pd.date_range("2020", periods=9), known_model(exog_coef=[[1], [2]])
    X = pd.DataFrame(np.ones((4, 2)), dates[:4])

    def forecast(index):
        return model.forecast(3, X, exog=pd.Series([1, 2, 3], write(index)))

    assert_allclose(
        forecast(dates[4:7]).mean, model.forecast(3, X, exog=[1, 2, 3]).mean
    )
    for wrong in dates[6:3:-1], dates[5:8], dates[1:4]:
        with pytest.raises(ValueError, match="rows of exog must be those"):
            forecast(wrong)


def test_dates_continue_through_a_midnight_that_does_not_exist():
    days = pd.date_range(end="2018-11-03", periods=9, tz="America/Sao_Paulo")
    index = known_model().forecast(2, pd.Series(1.0, days)).to_frame().index
    assert index.strftime("%d %H").tolist() == ["04 01", "05 00"]


@pytest.mark.parametrize(
    ("arguments", "X", "message"),
    [
        ({}, np.c_[np.arange(50), np.full(50, np.nan)], "column 'x1' is missing"),
        ({"order": 0}, np.random.default_rng(1).normal(size=(3, 80)), "transposed"),
        ({}, pd.DataFrame({"bin": pd.cut(range(9), 2)}), "'bin' must hold numbers"),
        ({}, pd.DataFrame({"cell": [[1], [2]]}), "'cell' must hold numbers"),
        ({}, pd.DataFrame({"a": ["x"]}).to_records(), "'a' must hold numbers"),
        ({}, pd.Series(0.0, [1999, 2000] * 9), "several sequences"),
        ({"n_states": True}, range(50), "n_states is not a boolean"),
        ({"initial": ["a", "b"]}, range(50), "initial must hold numbers"),
        ({"transition_mask": [[1], [1, 1]]}, range(50), "transition_mask must hold"),
        ({"exog_features": [1]}, pd.DataFrame(0, range(9), [1, 2]), "ambiguous"),
    ],
)
def test_a_fit_names_what_is_wrong(arguments, X, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(**arguments).fit(X)


def test_a_column_can_be_named_by_its_tuple():
    X = pd.DataFrame({("close", "a"): [1, 2], ("volume", "a"): [3, 4]})
    estimator = MarkovSwitchingAR(exog_features=[("volume", "a")])
    assert read_series(X, estimator=estimator).columns.exog == [1]
