import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_array_equal
from pandas import testing
from pandas.tseries.holiday import USFederalHolidayCalendar

from skregime._core.storage.plain import from_plain, to_plain
from tests.helpers import load_plain

DAYS = pd.date_range("2023-03-10", periods=4, name="day")
ZONES = "America/New_York", "UTC", "-03:30", tz.tzutc()


def round_trip(value):
    return from_plain(load_plain(pickle.dumps(to_plain(value))))


@pytest.mark.parametrize(
    "value",
    [
        pd.Timestamp("2023-01-01 00:00:00.000000001"),
        pd.Timestamp("1500-01-01").as_unit("s"),
        pd.Timestamp("2023-11-05 06:30Z").tz_convert("America/New_York"),
        pd.Timedelta("90min"),
        pd.Period("2023Q4", "Q-MAR"),
        pd.Period("2023-01-02", "2W-WED"),
        pd.Interval(pd.Timestamp("2020"), pd.Timestamp("2021"), "left"),
        pd.DateOffset(months=3),
        pd.offsets.BDay(2),
        pd.offsets.BusinessHour(start="08:30"),
        pd.offsets.CDay(weekmask="Sun Mon Tue", holidays=["2024-01-01"]),
        pd.offsets.QuarterEnd(startingMonth=2),
        pd.offsets.WeekOfMonth(week=2, weekday=4),
        datetime.date(2020, 2, 29),
        datetime.datetime(2020, 2, 29, 1, 2, 3, 4),
        {pd.Period("2020"): [(1, pd.NaT), pd.NA], "__kind__": None},
    ],
    ids=str,
)
def test_a_value_comes_back_the_same(value):
    copy = round_trip(value)
    assert (copy, type(copy), str(copy)) == (value, type(value), str(value))


@pytest.mark.parametrize(
    "calendar", [USFederalHolidayCalendar(), np.busdaycalendar("1111110")]
)
def test_a_calendar_keeps_its_open_days(calendar):
    offset = pd.offsets.CDay(calendar=calendar)
    found, expected = (
        pd.date_range("2024", periods=30, freq=own)
        for own in (round_trip(offset), offset)
    )
    assert_array_equal(found, expected)


INDEXES = [
    DAYS,
    *(pd.date_range("2023-03-10", periods=4, tz=zone) for zone in ZONES),
    DAYS.as_unit("s"),
    DAYS.to_period("D"),
    DAYS - DAYS[0],
    pd.Index(DAYS.date),
    pd.RangeIndex(3, 11, 2, name=("a", 1)),
    pd.Index(["a", "b", None, "d"]),
    pd.Index([1, 2, 3, 4], object),
    pd.Index([1, 2, None, 4], "Int16"),
    pd.Index([(1, 2), "a", 3.5, DAYS[0]], tupleize_cols=False),
    pd.interval_range(0, 4),
    pd.CategoricalIndex(pd.cut([1, 2, 9, np.nan], 2)),
    pd.MultiIndex.from_arrays([list("aabb"), DAYS]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_a_table_comes_back_the_same(index):
    frame = pd.DataFrame({"a": [1, 2, 3, 4], 0: index.to_flat_index()}, index)
    testing.assert_frame_equal(round_trip(frame), frame)
    testing.assert_series_equal(round_trip(frame[0]), frame[0])
    assert getattr(round_trip(index), "freq", None) == getattr(index, "freq", None)
