import datetime as dt

import pandas as pd
import pyarrow as pa
import pytest

from gpts.data import build_panel
from gpts.data.dates import parse_times
from gpts.errors import InputError


def parse(values, name="ds", **options):
    return parse_times(pd.Series(values, name=name), **options)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("1949-01", "1949-01-01"),
        ("2020Q2", "2020-04-01"),
        ("2020-Q4", "2020-10-01"),
        ("Q3 2020", "2020-07-01"),
        ("2020M02", "2020-02-01"),
        ("2020-W05", "2020-01-27"),
        ("2020-W53-7", "2021-01-03"),
        ("Jan 2020", "2020-01-01"),
        ("Sep-19", "2019-09-01"),
        ("202002", "2020-02-01"),
        (202002, "2020-02-01"),
        ("20200131", "2020-01-31"),
        (20200131, "2020-01-31"),
        ("1960", "1960-01-01"),
        (1960.0, "1960-01-01"),
        ("1960 [YR1960]", "1960-01-01"),
        (1949.083, "1949-02-01"),
        ("31.12.2015", "2015-12-31"),
        ("01.02.2015 24:00", "2015-02-02"),
        ("12/31/2015 12:30 AM", "2015-12-31 00:30"),
        ("12/31/2015 1:30:15 PM", "2015-12-31 13:30:15"),
        ("Friday, March 6th, 2020", "2020-03-06"),
        ("06-Mar-2020", "2020-03-06"),
        (" 2020/3/6 ", "2020-03-06"),
        ("2020-03-06T01:02:03.250", "2020-03-06 01:02:03.25"),
        ("2014-01-01 00-30-01", "2014-01-01 00:30:01"),
        ("2020-03-06T01:02:03Z", "2020-03-06 01:02:03+00:00"),
        ("2020-03-06 01:02-03:30", "2020-03-06 01:02-03:30"),
        (1583456400, "2020-03-06 01:00"),
        (pd.Period("2020Q2"), "2020-04-01"),
        (dt.date(2020, 3, 6), "2020-03-06"),
    ],
)
def test_spellings(value, expected):
    assert parse([value, value]).tolist() == [pd.Timestamp(expected)] * 2


@pytest.mark.parametrize("values", [[1, 2, 3], ["0", "1", "2"], [1.0, 2.0], range(1, 2500), [-1, 0]])
def test_counters_stay_integers(values):
    times = parse(list(values))
    assert times.dtype == "int64"
    assert times.tolist() == [int(value) for value in values]


def test_every_iso_week_agrees_with_the_standard_library():
    mondays = pd.date_range("2003-12-29", "2022-01-03", freq="7D")
    assert parse(mondays.strftime("%G-W%V")).tolist() == mondays.tolist()
    assert parse(mondays.strftime("%G%V").astype(int)).tolist() == mondays.tolist()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%m.%d.%Y"])
@pytest.mark.parametrize(("start", "freq"), [("1949-01-01", "MS"), ("1999-12-01", "D"), ("1990", "QS")])
def test_the_whole_column_settles_the_order(form, start, freq):
    dates = pd.date_range(start, periods=60, freq=freq).delete(7)[::-1]
    assert parse(dates.strftime(form)).tolist() == dates.tolist()


def test_an_open_order_names_the_option_that_settles_it():
    values = ["01/01/2020", "01/02/2020", "01/03/2020"]
    with pytest.raises(InputError, match=r"row 1.*01/02/2020.*dayfirst=True \(--dayfirst\).*--monthfirst"):
        parse(values)
    assert parse(values, dayfirst=True).dt.month.tolist() == [1, 2, 3]
    assert parse(values, dayfirst=False).dt.day.tolist() == [1, 2, 3]


def test_spacing_is_judged_within_each_series():
    values = ["01/01/2020", "01/02/2020", "01/03/2020", "01/01/2021", "01/02/2021", "01/03/2021"]
    with pytest.raises(InputError, match="--dayfirst"):
        parse(values, ids=pd.Series(list("aaabbb")))


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Toronto", "America/St_Johns"])
def test_offsets_mixed_by_daylight_saving(zone):
    days = pd.date_range("2020-02-01", periods=300, freq="D", tz=zone)
    assert parse(days.astype(str)).dt.tz_localize(None).tolist() == days.tz_localize(None).tolist()
    hours = pd.date_range("2020-03-01", periods=1000, freq="h", tz=zone)
    assert parse(hours.astype(str)).tolist() == hours.tolist()


def test_typed_columns_keep_their_meaning():
    dates = pd.Series(pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"), index=[5, 6, 7])
    pd.testing.assert_series_equal(parse_times(dates), dates)
    for dtype in ["category", object, pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))]:
        assert parse_times(dates.astype(dtype)).to_dict() == dates.to_dict()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ("soon", "'soon' is not a date"),
        ("2020-02-30", "'2020-02-30' is not in the calendar"),
        ("2021-W53", "not in the calendar"),
        ("1500-01-01", "outside the years"),
        ("0020-01-01", "outside the years"),
        ("2020-01-02 00:00+01:00", None),
        (None, "the time is missing"),
        ("", "the time is missing"),
    ],
)
def test_a_bad_value_is_named_with_its_row(bad, message):
    with pytest.raises(InputError, match=rf"row 1 \(series 'b'\).*{message}" if message else "no UTC offset"):
        parse(["2020-01-01", bad], ids=pd.Series(["a", "b"]))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["2000-01", "2001-02", "2011-12"], ["2000", "2001", "2011"]),
        (["1999/00", "2012/2013", "FY 2013–14"], ["1999", "2012", "2013"]),
        (["2011-12", "2012-01"], ["2011-12", "2012-01"]),
        ([20153, 20154, 20161, 20162], ["2015-07", "2015-10", "2016-01", "2016-04"]),
        ([201503, 201504, 201601], ["2015-07", "2015-10", "2016-01"]),
        ([2020366, 2021001], ["2020-12-31", "2021"]),
        (["2020-366", "2021-001"], ["2020-12-31", "2021"]),
        (["2020-S2", "2021H1", "2021 T2", "3. Quartal 2021"], ["2020-07", "2021", "2021-04", "2021-07"]),
        (["März 2021", "Mrz 21", "févr. 2021", "août 2021"], ["2021-03", "2021-03", "2021-02", "2021-08"]),
        (["3 de enero de 2021", "gen-21", "1. Okt. 2021"], ["2021-01-03", "2021", "2021-10"]),
        ([1958.2027, 1958.2877], ["1958-03", "1958-04"]),
        ([f"Jun-{year:02}" for year in range(1, 9)], [f"{year}-06" for year in range(2001, 2009)]),
    ],
)
def test_periods_that_the_whole_column_settles(values, expected):
    assert parse(values).tolist() == list(map(pd.Timestamp, expected))


def test_days_without_a_year_are_not_taken_for_years():
    days = pd.date_range("2024-03-01", periods=30)
    with pytest.raises(InputError, match="write its year in full, as in Mar-01-2024"):
        parse(days.strftime("%b-%d"), name="Date")
    assert parse(days.strftime("%b-%d-%Y")).tolist() == days.tolist()


@pytest.mark.parametrize(
    ("codes", "freq", "ahead"),
    [
        (range(202301, 202353), "W", [202401, 202402]),
        ([*range(201940, 201953), *range(202001, 202053)], "W", [202053, 202101]),
        ([20223, 20224, 20231, 20232, 20233], "QS", [20234, 20241]),
        (range(2023300, 2023365), None, [2023365, 2024001]),
    ],
)
def test_coded_periods_in_a_frame_go_on_in_their_code(codes, freq, ahead):
    panel = build_panel(pd.DataFrame({"ds": codes, "y": 1.0}), freq=freq)
    assert panel.future(2)[0].tolist() == ahead
