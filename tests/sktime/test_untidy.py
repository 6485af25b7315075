import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.datasets import load_airline
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter

from skregime import MarkovSwitchingAR
from skregime.sktime import AutoRegimeForecaster, RegimeDetector, RegimeForecaster

FORECASTERS = AutoRegimeForecaster, RegimeForecaster
AIRLINE = load_airline()
LINES = ["month,passengers", *(f"{month}-01,{n}" for month, n in AIRLINE.items())]

SPELLINGS = {
    "yyyymm": lambda dates: dates.strftime("%Y%m").astype(int),
    "yyyymmdd": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "spreadsheet": lambda dates: (dates - pd.Timestamp("1899-12-30")).days,
}


def read(lines, **arguments):
    return pd.read_csv(io.StringIO("\n".join(lines)), **{"index_col": 0} | arguments)


@pytest.mark.parametrize("cls", FORECASTERS)
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_numbers_that_are_dates_count_as_dates(cls, spell):
    y = AIRLINE.set_axis(spell(AIRLINE.index.to_timestamp()))
    steps = [-13, 1, 2, 13]
    expected = cls().fit(AIRLINE[:130]).update(AIRLINE[130:]).predict(steps)
    forecast = cls().fit(y[:130]).update(y[130:]).predict(steps)
    assert_allclose(forecast, expected)
    assert forecast.index.tolist() == spell(expected.index.to_timestamp()).tolist()
    cv = ExpandingWindowSplitter([1, 2, 3], initial_window=130, step_length=6)
    scores = [evaluate(cls(), cv, rows, error_score="raise") for rows in (y, AIRLINE)]
    assert_allclose(*(score.iloc[:, 0] for score in scores))


@pytest.mark.parametrize("cls", FORECASTERS)
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%b %Y", "%m/%d/%Y %H:%M"])
def test_dates_as_text_are_read(cls, form):
    dates = AIRLINE.index.to_timestamp("D", "end").normalize()
    text = dates.strftime(form)
    X = pd.DataFrame({"price": np.random.default_rng(0).normal(size=144)}, dates)
    expected = cls().fit(AIRLINE.set_axis(dates)[:140], X).predict([1, 2], X)
    forecast = cls().fit_predict(AIRLINE.set_axis(text)[:140], X.set_axis(text), [1, 2])
    assert_allclose(forecast, expected)
    assert forecast.index.strftime(form).tolist() == text[140:142].tolist()


def test_a_panel_and_a_detector_read_text():
    y = read(LINES)
    forecast = AutoRegimeForecaster().fit(pd.concat({"a": y, "b": 2 * y})).predict([1])
    assert forecast.index.tolist() == [(id, pd.Timestamp("1961")) for id in "ab"]
    assert RegimeDetector().fit_transform(y).index.equals(y.index)


@pytest.mark.parametrize("cls", [*FORECASTERS, RegimeDetector, MarkovSwitchingAR])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (read([*LINES, "Total,40363"]), "holds 'Total' in row 144"),
        (read([*LINES, ","]), "has missing entries"),
        (read(LINES[:1] + LINES[:0:-1]), "not in increasing order"),
        (read(LINES, index_col=None), "Move dates to the index"),
        (read([*LINES, '1961-01-01,"1,205.03"']), "`thousands`"),
        (read([line + "," for line in LINES]), "'Unnamed: 2' is missing"),
        (read(["Airline passengers,", *LINES]), "skiprows"),
        (read([line.replace(",", ";") for line in LINES]), "separator"),
        (read(LINES[:1]), "has no rows"),
        (read(LINES[:1], index_col=None), "has no rows"),
    ],
)
def test_an_untidy_table_gets_the_same_message_everywhere(cls, y, message):
    with pytest.raises(ValueError, match=message):
        cls().fit(y)


@pytest.mark.parametrize("cls", FORECASTERS)
def test_empty_input_is_named_unless_it_is_an_update(cls):
    header = read(LINES[:1])
    for y in header, AIRLINE[:0], np.empty((0, 1)):
        with pytest.raises(ValueError, match=r"y has no rows.*below its header"):
            cls().fit(y)
    with pytest.raises(ValueError, match="X has no rows"):
        cls().fit(AIRLINE, header)
    assert cls().fit(AIRLINE).update(header).cutoff[0] == AIRLINE.index[-1]


@pytest.mark.parametrize("cls", [*FORECASTERS, RegimeDetector])
@pytest.mark.parametrize("base", [ValueError, TypeError])
def test_text_raises_an_error_with_a_meaningful_name(cls, base):
    with pytest.raises(base, match="must hold numbers") as caught:
        cls().fit(read(LINES, index_col=None))
    assert caught.typename == "NonNumericDataError"


def test_months_that_were_read_as_days():
    y = AIRLINE.set_axis(pd.to_datetime(AIRLINE.index.strftime("01/%m/%Y")))
    for cls in FORECASTERS:
        with pytest.raises(ValueError, match="dayfirst"):
            cls().fit(y)
    with pytest.warns(UserWarning, match="dayfirst"):
        MarkovSwitchingAR(n_init=1).fit(y)


@pytest.mark.parametrize("cls", FORECASTERS)
def test_a_distant_date_is_named(cls):
    index = pd.date_range("2020", periods=299, freq="s").append(
        pd.to_datetime(["2050"])
    )
    y = pd.Series(np.random.default_rng(0).normal(size=300), index)
    with pytest.raises(ValueError, match=r"skipped steps.* and 2050-01-01"):
        cls().fit(y)
    with pytest.raises(ValueError, match=r"skipped steps.* and 2050-01-01"):
        cls().fit(y[:-1]).update(y[-1:])


def test_an_update_needs_dates_that_can_be_read():
    y = read([*LINES, "Total,40363"])
    with pytest.raises(ValueError, match="cannot be read as dates"):
        RegimeForecaster().fit(y[:-3]).update(y[-3:])


def test_an_error_uses_the_name_that_the_user_gave():
    forecaster = RegimeForecaster(MarkovSwitchingAR(family="poisson"))
    with pytest.raises(ValueError, match="olumn 'sales'"):
        forecaster.fit((AIRLINE / 7).rename("sales"))
