"""An index that reads as time is understood, or draws a message that says why not."""

import calendar
import datetime as dt
import io
import pickle
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skregime import GapStateSelector, LavaCat, MarkovSwitchingAR, fit_by_group
from skregime._core.input.layout import read_layout
from skregime._core.time.continuation import continue_index
from skregime.sktime import RegimeForecaster
from tests.helpers import ESTIMATORS, known_model

pytestmark = pytest.mark.filterwarnings("error:.*(index of X|y is ignored)")

DAY, HOUR = dt.timedelta(days=1), dt.timedelta(hours=1)


def months(year, month, count, step=1):
    numbers = range(12 * year + month - 1, 10**6, step)[:count]
    return [dt.datetime(n // 12, n % 12 + 1, 1) for n in numbers]


def days(first, count, weekdays=range(7), step=1):
    dates = (first + i * step * DAY for i in range(7 * count))
    return [date for date in dates if date.weekday() in weekdays][:count]


def read(index, groups=None):
    """Return the layout of an index, with the warnings that a fit would give."""
    layout = read_layout(pd.Series(0.0, index), groups, len(index), fitting=True)
    for warning in layout.warnings:
        warnings.warn(warning, stacklevel=2)
    return layout


def following(index, steps=1):
    return continue_index(read(index).end, steps).tolist()


def quarter(date):
    return (date.month + 2) // 3


# The estimators.


class ByGroup:
    """`fit_by_group`, behind the methods of an estimator."""

    def fit(self, X):
        model = MarkovSwitchingAR(n_init=1, random_state=0)
        return fit_by_group(model, X, np.zeros(len(X), int))[0]


@pytest.fixture(params=[*ESTIMATORS, ByGroup()], ids=lambda model: type(model).__name__)
def model(request):
    if isinstance(request.param, ByGroup):
        return request.param
    model = clone(request.param)
    if isinstance(model, GapStateSelector):
        return model.set_params(criterion="bic")
    return model.set_params(max_iter=2) if isinstance(model, LavaCat) else model


def steps_on(index, model):
    means = np.repeat([0, 5, 0], len(index) // 3 + 1)[: len(index)]
    values = np.random.default_rng(0).normal(means, 0.5)
    return pd.Series(means if isinstance(model, LavaCat) else values, index)


def next_label(fitted):
    forecast = fitted.forecast(1)
    return (forecast if isinstance(fitted, LavaCat) else forecast.to_frame()).index[0]


MONTHS = months(2019, 1, 60)
DAYS = days(dt.datetime(2023, 11, 2), 60)
CSV = "date,x\n" + "".join(f"{d:%d %b %Y},{i % 3}\n" for i, d in enumerate(DAYS))


@pytest.mark.parametrize(
    "index",
    [
        [f"{d.year} Q{quarter(d)}" for d in months(2009, 1, 60, 3)][::-1],
        [f"Q{quarter(d)} {d.year}" for d in months(2009, 1, 60, 3)][::-1],
        sorted(f"{d:%d %b %Y}" for d in DAYS),
        sorted(f"{d:%d%m%Y}" for d in DAYS),
    ],
    ids=lambda index: index[0],
)
def test_a_fit_refuses_text_dates_out_of_order(model, index):
    with pytest.raises(ValueError, match="not in increasing order"):
        model.fit(steps_on(index, model))


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        ([int(f"{d:%Y%m}") for d in MONTHS], 202401),
        ([int(f"{d:%Y%m%d}") for d in DAYS], 20240101),
        (days(dt.datetime(2023, 1, 2), 60, range(6)), dt.datetime(2023, 3, 13)),
    ],
    ids=["yyyymm", "yyyymmdd", "no Sundays"],
)
def test_a_forecast_follows_the_calendar(model, index, expected):
    assert next_label(model.fit(steps_on(index, model))) == expected


def test_a_fit_counts_absent_months_and_a_prediction_does_not(model):
    X = steps_on(MONTHS[:20] + MONTHS[26:], model)
    with pytest.warns(UserWarning, match="skips 6 time point.*row of NaN"):
        fitted = model.fit(X)
    assert len(fitted.predict(X)) == 54


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "Total,60\n", "'Total' in row 60"),
        (CSV + ",\n,\n", "missing entries, first nan in row 60"),
        (
            "date;x\n" + "".join(f"{d:%F};10,{d.day % 3}6\n" for d in DAYS),
            "sep=';'.*decimal",
        ),
    ],
    ids=["total", "commas", "semicolons"],
)
def test_a_fit_refuses_a_misread_file(model, text, message):
    X = pd.read_csv(io.StringIO(text), index_col=None if ";" in text else 0)
    with pytest.raises(ValueError, match=message):
        model.fit(X)


@pytest.mark.parametrize("method", ["fit", "fit_predict", "fit_transform"])
@pytest.mark.parametrize("model", ESTIMATORS, indirect=True, ids=type)
def test_lengths_in_place_of_y_point_to_groups(model, method):
    with pytest.warns(UserWarning, match="lengths of sequences.*groups="):
        getattr(model, method)(steps_on(range(60), model), [20, 20, 20])


def test_a_y_with_one_entry_per_row_is_silent():
    X = steps_on(range(60), None).to_frame()
    make_pipeline(MarkovSwitchingAR(random_state=0)).fit(X, np.ones(60, int))


@pytest.mark.parametrize("dates", [MONTHS, days(DAYS[0], 60, range(6))])
def test_the_forecaster_makes_gaps_of_skipped_dates_without_a_warning(dates):
    y = steps_on(dates[:20] + dates[26:], None)
    assert RegimeForecaster().fit(y).predict([1]).index[0] > dates[-1]


# Spellings.

DAY_FORMS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
    *("%d-%m-%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y", "%d%b%Y"),
    *("%B %d, %Y", "%A, %d %B %Y", "%a %m/%d/%Y", " %Y-%m-%d ", "%Y-%b-%d"),
    *("%G-W%V-%u", "%Y年%m月%d日", "%m/%d/%Y 0:00", "%d. %B %Y"),
]
CLOCK_FORMS = [
    *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%d/%m/%Y %H:%M"),
    *("%m/%d/%Y %I:%M:%S %p", "%b %d, %Y, %I:%M%p", "%c", "%Y%m%dT%H%M%S"),
]
MONTH_FORMS = "%b %Y", "%B %Y", "%b-%y", "%Y-%m", "%m/%Y", "%Y %b", "%Y/%m", "01/%m/%Y"
QUARTER_FORMS = "%Y Q{}", "Q{} %Y", "%Y-Q{}", "{}Q%Y", "Q{}-%y", "%Yq{}", "{}Q%y"


def same(date):
    return date


def period(frequency):
    return lambda date: pd.Period(date, frequency)


def spelled(form):
    return lambda date: date.strftime(form.format(quarter(date), (date.month + 5) // 6))


def number(form, kind=int):
    return lambda date: kind(spelled(form)(date))


def unix(ticks):
    return lambda date: calendar.timegm(date.timetuple()) * ticks


def monthly(step):
    def make(first, count):
        return months(first.year, (first.month - 1) // step * step + 1, count, step)

    return make


def every(step):
    return lambda first, count: [first + i * step for i in range(count)]


def working(first, count):
    return days(first, count, range(5))


def case(make, form, label=same):
    return pytest.param(make, spelled(form), label, id=form)


def coded(make, form, kind=int):
    return [
        pytest.param(make, number(form, kind), number(form, kind), id=f"{form} number"),
        case(make, form, number(form, kind)),
    ]


@pytest.mark.parametrize(
    ("make", "write", "label"),
    [
        *(case(every(DAY), form) for form in DAY_FORMS),
        *(case(every(17 * HOUR), form) for form in CLOCK_FORMS),
        *(case(monthly(1), form) for form in MONTH_FORMS),
        *(case(monthly(3), form, period("Q")) for form in QUARTER_FORMS),
        *(case(monthly(6), form) for form in ("%Y H{1}", "H{1} %Y", "%Y-S{1}")),
        *(case(every(7 * DAY), form, period("W")) for form in ("%G-W%V", "Week %V %G")),
        case(monthly(1), "%YM%m", period("M")),
        case(working, "%d/%m/%Y"),
        *coded(monthly(12), "%Y"),
        *coded(monthly(6), "%Y{1}"),
        *coded(monthly(6), "%Y0{1}"),
        *coded(monthly(6), "%Y.{1}", float),
        *coded(monthly(3), "%Y{}"),
        *coded(monthly(3), "%Y0{}"),
        *coded(monthly(3), "%Y.{}", float),
        *coded(monthly(1), "%Y%m"),
        *coded(monthly(1), "%Y%m", float),
        *coded(monthly(1), "%Y.%m", float),
        *coded(every(7 * DAY), "%G%V"),
        *coded(working, "%Y%m%d"),
        *coded(every(HOUR), "%Y%m%d%H"),
        *coded(every(HOUR / 2), "%Y%m%d%H%M"),
        pytest.param(monthly(1), unix(1), unix(1), id="unix"),
        pytest.param(working, unix(1000), unix(1000), id="unix ms"),
        pytest.param(working, dt.datetime.date, same, id="date objects"),
    ],
)
@settings(max_examples=4)
@given(
    st.dates(dt.date(1974, 1, 1), dt.date(2020, 1, 1)), st.integers(55, 75), st.data()
)
def test_random_dates_keep_their_order_and_next_value(
    make, write, label, first, count, data
):
    *dates, upcoming = make(dt.datetime.combine(first, dt.time()), count + 1)
    written = [write(date) for date in dates]
    assert following(written) == [label(upcoming)]
    swapped, row = list(written), data.draw(st.integers(0, count - 2))
    swapped[row], swapped[row + 1] = swapped[row + 1], swapped[row]
    for wrong in written[::-1], swapped:
        with pytest.raises(ValueError, match="not in increasing order"):
            read(wrong)


@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%y", "%d%m%Y", "%m%d%Y"])
@pytest.mark.parametrize("year", [1999, 2020, 2021])
def test_digits_that_do_not_open_with_a_full_year_are_dates(form, kind, year):
    *dates, upcoming = working(dt.datetime(year, 11, 1), 91)
    written = [kind(date.strftime(form)) for date in dates]
    assert following(written) == [upcoming]
    with pytest.raises(ValueError, match="not in increasing order"):
        read(written[::-1])


@pytest.mark.parametrize("scale", [1, 100])
def test_hours_may_run_from_1_to_24(scale):
    index = [int(f"{d:%Y%m%d}{h:02}") * scale for d in DAYS for h in range(1, 25)]
    assert following(index[:-1], 2) == [2023123124 * scale, 2024010101 * scale]
    assert following(index) == [2024010101 * scale]


def test_dates_that_resemble_versions_are_read():
    text = [f"{date.day}.{date.month}.{date:%y}" for date in DAYS]
    assert following(text) == [dt.datetime(2024, 1, 1)]
    with pytest.raises(ValueError, match="not in increasing order"):
        read(sorted(text))


def test_numbered_steps_under_a_few_years_are_sequences():
    steps = [f"t{i}" for i in range(40)]
    assert following(pd.MultiIndex.from_product([["2019", "2020"], steps])) == [40]
    for ids in steps[:3], [f"{letter}X" for letter in "ABCDEFGHIJ"]:
        with pytest.raises(ValueError, match="swaplevel"):
            read(pd.MultiIndex.from_product([range(2015, 2021), ids]))


def test_years_of_two_digits_stay_together():
    text = [f"{date:%b-%y}" for date in months(1955, 1, 600)]
    assert following(text) == [dt.datetime(2005, 1, 1)]
    assert following(text[:120]) == [dt.datetime(1965, 1, 1)]


NEW_YORK = ZoneInfo("America/New_York")


@pytest.mark.parametrize(
    "form", ["%F %T%z", "%m/%d/%Y %I:%M %p %Z", "%a, %d %b %Y %T %z"]
)
def test_text_with_a_zone_continues_through_a_clock_change(form):
    start = dt.datetime(2023, 11, 4, tzinfo=dt.UTC)
    *hours, upcoming = (time.astimezone(NEW_YORK) for time in every(HOUR)(start, 50))
    assert following([hour.strftime(form) for hour in hours]) == [upcoming]
    *firsts, upcoming = (date.replace(tzinfo=NEW_YORK) for date in months(2022, 1, 25))
    assert following([date.strftime(form) for date in firsts]) == [upcoming]


def test_local_times_that_summer_time_repeats_draw_only_a_warning():
    start = dt.datetime(2023, 11, 5, tzinfo=dt.UTC)
    times = [time.astimezone(NEW_YORK) for time in every(HOUR / 4)(start, 41)]
    with pytest.warns(UserWarning, match="repeated entries.*time zone"):
        index = following([f"{time:%m/%d/%Y %H:%M}" for time in times[:-1]])
    assert index == [times[-1].replace(tzinfo=None)]


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        (MONTHS, "timestamp[us][pyarrow]", dt.datetime(2024, 1, 1)),
        (
            [date.replace(tzinfo=NEW_YORK) for date in MONTHS],
            "timestamp[ms, tz=America/New_York][pyarrow]",
            dt.datetime(2024, 1, 1, tzinfo=NEW_YORK),
        ),
        ([date.date() for date in MONTHS], "date32[pyarrow]", dt.datetime(2024, 1, 1)),
        *(
            ([f"{date:%b %Y}" for date in MONTHS], dtype, dt.datetime(2024, 1, 1))
            for dtype in ("large_string[pyarrow]", "string", "category", object)
        ),
        *(
            ([int(f"{date:%Y%m}") for date in MONTHS], dtype, 202401)
            for dtype in ("int64[pyarrow]", "Int32", "uint32", "category", object)
        ),
        ([dt.time(9, 10), dt.time(9, 20)], object, dt.timedelta(hours=9.5)),
    ],
)
def test_the_dtype_does_not_matter(values, dtype, expected):
    index = pd.Index(values, dtype)
    assert following(index) == [expected]
    assert b"arrow" not in pickle.dumps(read(index).end).lower()
    with pytest.raises(ValueError, match="not in increasing order"):
        read(index[::-1])


def test_each_sequence_of_a_panel_is_read_as_time():
    text = [f"{date:%d/%m/%Y}" for date in MONTHS]
    panel = pd.MultiIndex.from_product([["a", "b"], text])
    assert following(panel) == [dt.datetime(2024, 1, 1)]
    with pytest.warns(UserWarning, match="skips 3 time"):
        read(panel.delete([5, 70, 71]))
    with pytest.raises(ValueError, match="swaplevel"):
        read(panel.swaplevel())


@pytest.mark.parametrize(
    ("index", "cause"),
    [
        ([f"01/{month:02}/2023" for month in range(1, 13)], "may be 2023-01-02 or"),
        ([f"{date:%b %d}" for date in DAYS], "'Nov 02' is not in a known date format"),
        (["janvier 2023", "février 2023", "mars 2023"], "known date format"),
        (["28/02/2023", "31/02/2023", "13/03/2023"], "'31/02/2023' is not a date"),
        ([*(f"{d:%b %Y}" for d in MONTHS), "Jan 2024 (p)"], r"\(p\)' is not a date"),
        ([int(f"{d:%Y%m%d}") for d in DAYS] + [20231232], "20231232 is not a date"),
        ([f"{date:%m%Y}" for date in MONTHS[12:]], "'012020' may be"),
        (["2021-2022", "2020-2021"], "known date format"),
        (["January", "February", "March"], "known date format"),
        (["23:00", "23:30", "00:00"], "known date format"),
        ([f"{date:%b %Y}" for date in DAYS], "repeated entries"),
    ],
)
def test_time_that_is_not_understood_draws_a_warning(index, cause):
    with pytest.warns(UserWarning, match=cause):
        assert following(index) == [len(index)]


@pytest.mark.parametrize(
    "index",
    [
        [f"{prefix}{n}" for n in (3, 1, 2002, 2001)]
        for prefix in ("", "Q", "row ", "Subject ", "S1_", "Mark ", "a;")
    ]
    + [[45_617_283_945_060, 50_000_123, 50_000_001], [50_000_123, 30_000_001]]
    + [
        [f"{1 + i // 20}.{low + i // 5 % 4}.{10 + i % 5}" for i in range(120)]
        for low in (0, 1)
    ],
)
def test_names_and_ids_are_left_alone(index):
    assert following(index) == [len(index)]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(202301, 202313),
        pd.Index(np.arange(200001, 200301)),
        pd.Index(np.arange(20001, 20005)),
        pd.Index(np.arange(200001, 200053)),
        pd.RangeIndex(1750, 2050).drop([1800, 1900]),
        pd.Index(np.arange(90958, 91010)),
        pd.RangeIndex(210301, 210332).drop([210310]),
        pd.Index([100_000 + 100 * i + j for i in range(1, 9) for j in range(1, 21)]),
    ],
)
def test_a_counter_that_resembles_dates_keeps_counting(index):
    assert following(index) == [index[-1] + 1]


def test_the_day_numbers_of_a_spreadsheet_are_dates_in_a_column_so_named():
    serials = [(date - dt.datetime(1899, 12, 30)).days for date in months(2022, 1, 27)]
    assert following(pd.Index(serials[:-1], name="Date")) == serials[-1:]


@pytest.mark.parametrize("form", ["%Y", "%Y%m", "%F", "%b-%y", "%d/%m/%Y"])
@pytest.mark.parametrize(
    ("footer", "message"),
    [
        ("Total,5", "'Total' in row 20"),
        ("Source: Survey 2023,", "'Source: Survey 2023' in row 20"),
        (",\n" * 30, "missing entries.* in row 20"),
    ],
    ids=["total", "source", "commas"],
)
def test_a_footer_is_named_under_any_dates(form, footer, message):
    text = "".join(f"{date:{form}},1\n" for date in months(2000, 2, 20, 12))
    with pytest.raises(ValueError, match=message):
        read(pd.read_csv(io.StringIO(f"t,x\n{text}{footer}"), index_col=0).index)


@pytest.mark.parametrize(
    ("line", "index_col"),
    [("{};10,06;3,5", None), ("{};10,06", 0), ("{};10", None), ("{}\t10.06", 0)],
)
def test_the_separator_is_named(line, index_col):
    separator = line[2]
    lines = [f"t{separator}x", *(line.format(f"{date:%d.%m.%Y}") for date in DAYS)]
    X = pd.read_csv(io.StringIO("\n".join(lines)), index_col=index_col)
    with pytest.raises(ValueError, match="wrong separator"):
        MarkovSwitchingAR().fit(X)


# Closed times.


@given(
    st.sets(st.integers(0, 6), min_size=1),
    st.dates(dt.date(1960, 1, 1), dt.date(2030, 1, 1)),
    st.sampled_from([[0], [9, 10, 11, 13, 14], range(8, 20)]),
    st.sampled_from([None, NEW_YORK]),
    st.integers(0, 11),
)
def test_any_working_week_is_continued_in_silence(weekdays, first, hours, zone, extra):
    open_days = days(dt.datetime.combine(first, dt.time(), zone), 50, weekdays)
    times = [day + hour * HOUR for day in open_days for hour in hours]
    count = 30 * len(hours) + extra
    assert following(times[:count], 8) == times[count : count + 8]


def test_periods_skip_the_weekend():
    periods = [pd.Period(day, "D") for day in working(dt.datetime(2024, 1, 1), 31)]
    assert following(periods[:-1]) == periods[-1:]


@pytest.mark.parametrize("hours", [[0], range(9, 16)])
def test_holidays_are_no_gaps_but_a_lost_month_is(hours):
    holidays = "01-02 01-16 02-20 04-07 05-29 07-04 09-04 11-23 11-24 12-25"
    year = working(dt.datetime(2023, 1, 2), 260)
    dates = [day for day in year if f"{day:%m-%d}" not in holidays]
    times = [day + hour * HOUR for day in dates for hour in hours]
    assert following(times) == [dt.datetime(2024, 1, 1, hours[0])]
    with pytest.warns(UserWarning, match=f"skips {23 * len(hours)} time"):
        read([time for time in times if time.month != 8])


def test_sessions_that_move_with_summer_time_have_no_gaps():
    dates = working(dt.datetime(2023, 1, 2, tzinfo=NEW_YORK), 150)
    times = [day + hour * HOUR for day in dates for hour in range(10, 16)]
    assert following([time.astimezone(dt.UTC) for time in times[:-6]]) == [times[-6]]


@pytest.mark.parametrize("write", [same, unix(1)], ids=["UTC", "unix"])
@pytest.mark.parametrize("count", [105, 120, 840, 1010])
@pytest.mark.parametrize(
    ("zone", "hour"),
    [("America/New_York", 16), ("Europe/Berlin", 0), ("Europe/London", 0)],
)
def test_working_days_in_utc_keep_their_last_time_of_day(zone, hour, count, write):
    dates = working(dt.datetime(2022, 11, 1, hour, tzinfo=ZoneInfo(zone)), count + 6)
    times = [write(date.astimezone(dt.UTC)) for date in dates]
    assert following(times[:count], 6) == times[count:]


@pytest.mark.parametrize(
    ("count", "step", "lost"),
    [(144, "h", [30]), (120, "h", [30]), (16, "D", [2, 9]), (12, "D", [5])],
)
def test_a_few_lost_rows_are_no_closure(count, step, lost):
    times = pd.date_range("2023-01-02", periods=count + 7, freq=step)
    with pytest.warns(UserWarning, match=f"skips {len(lost)} time"):
        assert following(times[:count].delete(lost), 7) == times[count:].tolist()


def test_one_weekend_or_a_few_nights_imply_the_next_weekend():
    dates = working(dt.datetime(2023, 1, 2), 11)
    assert following(dates[:10]) == dates[10:]
    hours = [day + hour * HOUR for day in dates for hour in range(9, 17)]
    assert following(hours[:40]) == [hours[40]]


def test_a_series_that_has_begun_to_open_at_weekends_goes_on_so():
    before = pd.date_range("2021-01-04", "2022-12-30", freq="B")
    index = before.append(pd.date_range("2023-01-02", "2023-02-10"))
    assert following(index, 8) == days(dt.datetime(2023, 2, 11), 8)


def test_each_sequence_may_keep_its_own_week():
    dates = DAYS + working(DAYS[0], 40) + days(DAYS[0], 50, range(6))
    groups = np.repeat([0, 1, 2], [60, 40, 50])
    read(dates, groups)
    with pytest.warns(UserWarning, match="skips 1 time"):
        read(pd.Index(dates).delete(10), np.delete(groups, 10))


def test_last_trading_days_continue_past_a_holiday():
    year = working(dt.datetime(2023, 4, 3), 260)
    ends = {day.month: day for day in year if day != dt.datetime(2024, 3, 29)}
    assert following(list(ends.values())) == [dt.datetime(2024, 4, 30)]


def test_half_months_continue():
    dates = [month.replace(day=day) for month in MONTHS for day in (1, 15)]
    assert following(dates) == [dt.datetime(2024, 1, 1)]


def test_a_shop_that_closes_for_christmas_has_no_gap():
    index = [day for day in DAYS if day != dt.datetime(2023, 12, 25)]
    assert following(index) == [dt.datetime(2024, 1, 1)]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(DAYS),
        pd.period_range("2000", periods=60, freq="Q"),
        pd.date_range("2000", periods=60, freq="min", tz="UTC"),
        pd.timedelta_range(0, periods=60, freq="s"),
        pd.Index([int(f"{date:%Y%m}") for date in MONTHS]),
        pd.Index([f"{date:%b-%y}" for date in MONTHS]),
        pd.Index(np.arange(1950, 2010), name="year"),
        pd.Index(np.arange(1950, 2010).astype(str)),
        pd.Index([day + hour * HOUR for day in DAYS[:9] for hour in range(8, 20)]),
    ],
    ids=lambda index: str(index[0]),
)
def test_skipped_time_points_are_counted_unless_groups_part_there(index):
    rows = np.delete(np.arange(len(index)), [15, 16, 17, 40])
    with pytest.warns(UserWarning, match="skips 4 time"):
        read(index[rows])
    read(index[rows], np.digitize(rows, [15, 40]))


def test_exog_may_be_indexed_by_the_integer_dates_of_the_forecast():
    model = known_model(exog_coef=[[1], [2]])
    X = pd.DataFrame(np.ones((3, 2)), [202310, 202311, 202312])
    forecast = model.forecast(2, X, exog=pd.Series([1, 2], [202401, 202402]))
    assert_array_equal(forecast.to_frame().index, [202401, 202402])
    with pytest.raises(ValueError, match="rows of exog must be those"):
        model.forecast(2, X, exog=pd.Series([1, 2], [202312, 202401]))
