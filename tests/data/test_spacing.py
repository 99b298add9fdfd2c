"""Frequencies and future times, against pandas' own calendars."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpts.data import build_panel, spacing
from gpts.errors import InputError

NAN = np.nan
ALIASES = [
    *("250ms", "s", "min", "5min", "h", "6h", "D", "3D", "B", "W-SUN", "W-WED", "2W-FRI", "SMS", "SME"),
    *("MS", "ME", "2MS", "BMS", "BME", "QS", "QE", "QS-FEB", "QE-NOV", "BQE", "BQS", "YS", "YE-JUN", "2YS"),
]


def frame(times, name="a"):
    return pd.DataFrame({"unique_id": name, "ds": times, "y": np.arange(len(times), dtype=float)})


def dates(*texts):
    return pd.to_datetime(list(texts))


def check_continues(times, kept, h=8, **options):
    """The rows `kept` of a grid have their own numbers as positions, and go on along it."""
    kept = np.asarray(kept)
    panel = build_panel(frame(times[kept]), **options)
    future, positions = panel.future(h)
    ahead = kept[-1] + 1 + np.arange(h)
    assert panel.regular[0]
    assert_array_equal(panel.positions, kept - kept[0])
    assert future.dtype == times.dtype
    assert list(future) == list(times[ahead])
    assert list(panel.times()) == list(times[kept])
    assert_array_equal(positions[0], ahead - kept[0])
    assert_array_equal(panel.locate(frame(times))[1], np.arange(len(times)) - kept[0])
    return panel


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("alias", ALIASES)
def test_every_frequency_is_found_with_gaps(alias, zone):
    times = pd.date_range("1980-04-05", periods=60, freq=alias, tz=zone)
    kept = np.delete(np.arange(3, 50), [1, 7, 8, 9, 30])
    panel = check_continues(times, kept)
    assert panel.labels()[0] == alias.partition("-")[0]
    check_continues(times, kept, freq=alias)
    check_continues(times, [3], freq=alias)


@given(
    st.sampled_from(ALIASES),
    st.dates(datetime.date(1700, 1, 1), datetime.date(2100, 1, 1)),
    st.sets(st.integers(0, 49), max_size=12),
    st.sampled_from(["s", "us", "ns"]),
)
def test_any_start_and_any_gaps(alias, start, dropped, unit):
    times = pd.date_range(start, periods=60, freq=alias).as_unit("ms" if alias == "250ms" else unit)
    check_continues(times, np.delete(np.arange(50), sorted(dropped)))


@pytest.mark.parametrize("day", [15, 28, 29, 30, 31])
@pytest.mark.parametrize("months", [1, 3])
def test_the_day_of_the_month_does_not_drift(day, months):
    start = pd.Timestamp(2018, 8, day, 9, 30)
    times = pd.DatetimeIndex([start + pd.DateOffset(months=months * k) for k in range(40)])
    check_continues(times, np.arange(18 // months + 1), h=20)  # the last row is in February


@pytest.mark.parametrize(
    ("alias", "per_year", "seasons"),
    [
        ("min", 525960, [1440, 10080, 525960]),
        ("h", 8766, [24, 168, 8766]),
        ("6h", 1461, [4, 28, 1461]),
        ("D", 365.25, [NAN, 7, 365.25]),
        ("B", 365.25 * 5 / 7, [NAN, 5, 365.25 * 5 / 7]),
        ("W", 365.25 / 7, [NAN, NAN, 365.25 / 7]),
        ("SMS", 24, [NAN, NAN, 24]),
        ("ME", 12, [NAN, NAN, 12]),
        ("QS", 4, [NAN, NAN, 4]),
        ("YS", 1, [NAN, NAN, NAN]),
    ],
)
def test_seasons(alias, per_year, seasons):
    dated = build_panel(frame(pd.date_range("2020-01-01", periods=9, freq=alias)))
    for panel in (dated, build_panel(frame(np.arange(9)), freq=alias)):
        assert_allclose(panel.steps_per_year, [per_year], rtol=1e-14)
        assert_allclose(panel.seasons, [seasons], rtol=1e-14)


def test_each_series_is_as_if_alone(monkeypatch):
    rng = np.random.default_rng(0)
    parts = [
        frame(pd.date_range("2001-02-03", periods=rng.integers(20, 40), freq=alias).delete(4), f"s{i:02}")
        for i, alias in enumerate(ALIASES * 2)
    ]
    parts.append(frame(pd.Timestamp("2020") + pd.to_timedelta(np.sort(rng.integers(0, 10**7, 30)), "s"), "z"))
    alone = [build_panel(part) for part in parts]
    monkeypatch.setattr(spacing, "_BLOCK_ROWS", 100)
    panel = build_panel(pd.concat(parts).sample(frac=1, random_state=0))
    for name in ("positions", "values", "seasons", "regular"):
        assert_array_equal(getattr(panel, name), np.concatenate([getattr(one, name) for one in alone]))
    assert list(panel.future(3)[0]) == [time for one in alone for time in one.future(3)[0]]


def test_daylight_saving():
    zone = "America/New_York"
    check_continues(pd.date_range("2021-11-06", periods=60, freq="h", tz=zone), np.arange(24))
    check_continues(pd.date_range("2021-11-06", periods=60, freq="h", tz=zone), np.arange(40))
    check_continues(pd.date_range("2021-03-01", periods=40, freq="D", tz=zone), np.arange(10))
    utc_days = pd.date_range("2021-03-01", periods=40, freq="D", tz="UTC").tz_convert(zone)
    check_continues(utc_days, np.arange(20), freq="D")
    local_quarters = pd.date_range("2021-03-10", periods=60, freq="6h").tz_localize(zone)
    check_continues(local_quarters, np.arange(40))


def test_times_that_daylight_saving_skips():
    def local(start, zone):
        return pd.date_range(start, periods=30).tz_localize(zone, nonexistent="shift_forward")

    check_continues(local("2018-10-25", "America/Sao_Paulo"), np.arange(20))
    check_continues(local("2018-10-25", "America/Sao_Paulo"), np.arange(5))
    check_continues(local("2021-03-20 02:30", "Europe/Berlin"), np.arange(5))


@pytest.mark.parametrize("alias", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "D", "h"])
def test_periods(alias):
    times = pd.period_range("1500-03-01", periods=30, freq=alias)
    check_continues(times, [0, 1, 2, 5, 6])
    check_continues(times, [4])
    check_continues(times, [4, 7])


@pytest.mark.parametrize("dtype", ["int64", "int16", "uint64", "Int32", "float64"])
def test_numbered_times(dtype):
    panel = check_continues(pd.Index(np.arange(10, 200, 5), dtype=dtype), [0, 1, 3, 4])
    assert np.isnan(panel.steps_per_year[0])
    check_continues(pd.Index(np.arange(30), dtype=dtype), [0, 2], freq=1)


def test_numbers_outgrow_a_small_dtype_and_may_be_fractions():
    assert list(build_panel(frame(np.array([125, 126, 127], np.int8))).future(2)[0]) == [128, 129]
    check_continues(pd.Index(np.arange(30) / 10), np.arange(9))
    assert_array_equal(build_panel(frame([0.3, 1.7, 2.2, 3.141])).times(), [0.3, 1.7, 2.2, 3.141])
    assert_allclose(build_panel(frame(1949 + np.arange(24) / 12)).future(1)[0], [1951], rtol=1e-11)


def test_dates_written_as_whole_numbers():
    months = pd.date_range("2019-10", periods=30, freq="MS").strftime("%Y%m").astype(int)
    assert check_continues(months, np.arange(6)).steps_per_year[0] == 12
    check_continues(pd.date_range("2020-02-20", periods=30).strftime("%Y%m%d").astype(int), np.arange(6))


def test_python_dates_and_text():
    times = pd.date_range("2020-01-31", periods=20, freq="ME")
    check_continues(pd.Index(times.date), np.arange(6))
    panel = build_panel(frame(["2020Q1", "2020Q2", "2020Q4"]))
    assert list(panel.future(1)[0]) == [pd.Timestamp("2021-01-01")]


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["2020-03-01"], "2020-04-01"),
        (["2020-04-30"], "2020-05-31"),
        (["2020-03-11"], "2020-03-12"),
        (["2020-03-11 14:00"], "2020-03-11 15:00"),
        (["2020-01-01", "2020-04-01"], "2020-07-01"),
        (["2020-01-01", "2020-06-01"], "2020-07-01"),
        (["2020-01-03", "2020-01-06"], "2020-01-07"),
        (["2020-01-01", "2020-01-15"], "2020-01-29"),
    ],
)
def test_very_short_series(times, following):
    assert build_panel(frame(dates(*times))).future(1)[0][0] == pd.Timestamp(following)


def test_a_single_row_borrows_the_commonest_step():
    weekly = pd.date_range("2020-01-01", periods=5, freq="W")
    parts = (
        frame(dates("2020-03-01"), "a"),
        frame(weekly, "b"),
        frame(weekly, "c"),
        frame(dates("2001", "2002"), "d"),
    )
    assert build_panel(pd.concat(parts)).future(1)[0][0] == pd.Timestamp("2020-03-08")


@pytest.mark.parametrize(
    ("old", "new"),
    [("M", "ME"), ("M", "MS"), ("H", "h"), ("Q", "QE"), ("A-DEC", "YE"), ("15T", "15min"), ("W", "W-TUE")],
)
def test_old_spellings_and_other_anchors(old, new):
    check_continues(pd.date_range("2020", periods=30, freq=new), np.arange(9), freq=old)


@pytest.mark.parametrize(
    ("true", "claimed"),
    [("MS", "D"), ("MS", "QS"), ("QS", "MS"), ("D", "B"), ("D", "h"), ("W", "MS"), ("MS", "30D")],
)
def test_a_contradicting_freq(true, claimed):
    with pytest.raises(InputError, match=f"freq='{claimed}' contradicts series 'a', whose step is '{true}'"):
        build_panel(frame(pd.date_range("2020", periods=9, freq=true)), freq=claimed)


def test_freq_allows_gaps_that_look_regular():
    days = pd.date_range("2020-01-06", periods=40)
    check_continues(days, np.flatnonzero(days.day_of_week < 5)[:20], freq="D")
    panel = build_panel(pd.concat([frame(days[:6:2], "a"), frame(days, "b")]), freq="D")
    assert_array_equal(panel.positions[:3], [0, 2, 4])


@pytest.mark.parametrize("freq", ["fortnight", "0D", "-1h", "", 0, 1.5, True, "bh", 1])
def test_an_unusable_freq(freq):
    with pytest.raises(InputError, match="alias"):
        build_panel(frame(pd.date_range("2020", periods=5)), freq=freq)


def test_irregular_times():
    hours = np.cumsum(np.random.default_rng(1).integers(15 * 3600, 33 * 3600, 40)) / 3600
    times = (pd.Timestamp("2020") + pd.to_timedelta(hours, "h")).round("s")
    panel = build_panel(frame(times))
    assert not panel.regular[0]
    assert_allclose(panel.positions, (hours - hours[0]) / 24)
    assert list(panel.future(2)[0]) == [times[-1] + pd.Timedelta(days=k) for k in (1, 2)]
    for alias, days in [("6h", 0.25), ("W-MON", 7), ("MS", 365.25 / 12), ("QE", 365.25 / 4), ("B", 1.4)]:
        panel = build_panel(frame(times), freq=alias)
        future, positions = panel.future(3)
        assert list(future) == [times[-1] + k * pd.tseries.frequencies.to_offset(alias) for k in (1, 2, 3)]
        assert_allclose(positions[0], (future - times[0]) / pd.Timedelta(days=1) / days)
        assert_array_equal(panel.locate(frame(future))[1], positions[0])


def test_one_odd_row_does_not_set_the_step():
    weeks = pd.date_range("2020", periods=30, freq="W")
    panel = build_panel(frame(weeks.insert(5, weeks[4] + pd.Timedelta(days=1))))
    assert (panel.labels()[0], panel.regular[0]) == ("W", False)
    assert_allclose(panel.positions[4:7], [4, 4 + 1 / 7, 5])


def test_sparse_series_stay_on_their_grid():
    days = pd.date_range("2000", periods=9000)
    check_continues(days, np.flatnonzero(np.random.default_rng(2).random(2000) < 0.1))
    check_continues(days, [0, *range(8000, 8020)])
    hours = pd.date_range("2020", periods=900, freq="h")
    check_continues(hours, np.flatnonzero((hours.hour >= 9) & (hours.hour < 17))[:200])


@pytest.mark.parametrize(
    ("alias", "typo"), [("h", "2029-01-02"), ("D", "2109-01-02"), ("MS", "2201-03-01"), ("MS", "1919-03-01")]
)
def test_a_mistyped_year(alias, typo):
    times = pd.date_range("2019", periods=60, freq=alias).insert(9, pd.Timestamp(typo))
    with pytest.raises(InputError, match=f"series 'a' has the time {typo}, .* mistyped"):
        build_panel(frame(times))


def test_years_beyond_nanoseconds():
    check_continues(
        pd.DatetimeIndex(np.arange("1200", "2400", dtype="M8[Y]").astype("M8[s]")), np.arange(1100)
    )
    check_continues(pd.date_range("1700", periods=400, freq="YS").as_unit("ns"), np.arange(320))
    with pytest.raises(InputError, match=r"series 'a' past 2262.*as_unit"):
        build_panel(frame(pd.date_range("2250", periods=9, freq="YS").as_unit("ns"))).future(9)
    with pytest.raises(InputError, match="past 9999"):
        build_panel(frame(pd.date_range("2250", periods=9, freq="YS").as_unit("s"))).future(10**12)
    old = pd.DatetimeIndex(np.array(["1500-01-01", "1500-01-02"], "M8[s]")).tz_localize("UTC")
    with pytest.raises(InputError, match="outside the 1678-01-01"):
        build_panel(frame(old))
