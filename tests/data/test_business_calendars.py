"""Fiscal periods, pay days, closed times, and times that jitter."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.tseries.offsets import FY5253, BDay

from gpts.data import Panel, build_panel
from gpts.errors import GptsWarning, InputError

DAY = pd.Timedelta(days=1)


def panel_of(times, **options):
    return build_panel(pd.DataFrame({"ds": times, "y": 1.0}), **options)


def assert_continued(times, count, **options):
    panel = Panel.from_arrays(*panel_of(times[:count].delete(4), **options).to_arrays())
    future, positions = panel.future(len(times) - count)
    assert future.tolist() == times[count:].tolist()
    assert positions[0].tolist() == list(range(count, len(times)))
    assert_array_equal(panel.locate(pd.DataFrame({"ds": times}))[1], np.arange(len(times)))
    assert panel.regular[0]
    return panel


def period_ends(weeks, **year):
    ends = pd.date_range("2010-01-01", periods=20, freq=FY5253(**year))
    return pd.DatetimeIndex([end + 7 * n * DAY for end in ends for n in np.cumsum([0, *weeks * 4])[:12]])


def numbered(times):
    return (times - pd.Timestamp(0)) / DAY


@pytest.mark.parametrize(
    ("weeks", "year", "starts"),
    [
        ((4, 5, 4), {"weekday": 5, "startingMonth": 1, "variation": "nearest"}, False),
        ((4, 4, 5), {"weekday": 4, "startingMonth": 12, "variation": "last"}, False),
        ((5, 4, 4), {"weekday": 5, "startingMonth": 9, "variation": "last"}, False),
        ((4, 4, 5), {"weekday": 6, "startingMonth": 6, "variation": "nearest"}, True),
    ],
)
def test_fiscal_years_of_52_or_53_weeks(weeks, year, starts):
    ends = period_ends(weeks, **year)
    panel = assert_continued(ends[:-1] + DAY if starts else ends[1:], 100)
    assert panel.labels()[0] == "-".join(map(str, weeks)) and panel.steps_per_year[0] == 12
    start, stop = panel.days(0, np.arange(len(ends) - 1.0))
    assert_array_equal([start, stop], [numbered(ends[:-1]) + 1, numbered(ends[1:]) + 1])


@pytest.mark.parametrize("freq", [None, "MS"])
def test_fiscal_years_of_52_weeks(freq):
    ends = pd.Timestamp("1968-03-09") + pd.to_timedelta(np.cumsum([4, 4, 5] * 30) * 7, "D")
    start, stop = assert_continued(ends, 60, freq=freq).days(0, np.arange(1.0, 90))
    assert_array_equal([start, stop], [numbered(ends[:-1]) + 1, numbered(ends[1:]) + 1])


@pytest.mark.parametrize("roll", [BDay().rollback, BDay().rollforward])
@pytest.mark.parametrize("days", [(15, 31), (1, 15), (10, 25), (25,), (1,), (31,)])
def test_pay_days(days, roll):
    months = pd.date_range("2019-01-01", periods=72, freq="MS")
    times = pd.DatetimeIndex([roll(m.replace(day=min(d, m.days_in_month))) for m in months for d in days])
    panel = assert_continued(times, 30)
    assert panel.steps_per_year[0] == 12 * len(days)
    assert_array_equal(panel.days(0, np.arange(0.0, len(times), len(days)))[0], numbered(months))


@pytest.mark.parametrize("freq", ["2W-FRI", "4W-SAT"])
def test_even_weeks_stay_weeks(freq):
    for start in pd.date_range("2020-01-01", periods=10, freq="5W"):
        assert panel_of(pd.date_range(start, periods=7, freq=freq)).labels()[0] == freq[:2]


@pytest.mark.parametrize(
    ("freq", "zone", "count", "is_open"),
    [
        ("h", None, 60, lambda t: (t.hour >= 9) & (t.hour < 18)),
        ("h", "Europe/Berlin", 300, lambda t: (t.hour >= 9) & (t.hour < np.where(t.weekday < 5, 18, 13))),
        ("15min", None, 900, lambda t: (t.hour * 60 + t.minute >= 570) & (t.hour < 16) & (t.weekday < 5)),
        ("D", None, 40, lambda t: t.weekday != 6),
        ("B", None, 40, lambda t: t.weekday != 4),
    ],
)
def test_open_times_are_continued(freq, zone, count, is_open):
    grid = pd.date_range("2024-02-19", periods=8000, freq=freq, tz=zone)
    steps = np.flatnonzero(is_open(grid))[: count + 200]
    future, positions = panel_of(grid[steps[:count]], skip_closed=True).future(200)
    assert future.tolist() == grid[steps[count:]].tolist()
    assert_array_equal(positions[0], steps[count:] - steps[0])
    assert panel_of(grid[steps[:count]]).future(30)[0].tolist() == grid[steps[count - 1] + 1 :][:30].tolist()


@pytest.mark.parametrize("freq", ["h", "D", "B"])
def test_random_gaps_are_no_closed_times(freq):
    random = np.random.default_rng(0)
    lengths, shares = random.integers(10, 400, 300), random.uniform(0.1, 1, 300)
    series, step = np.nonzero(
        (random.random((300, 400)) < shares[:, None]) & (np.arange(400) < lengths[:, None])
    )
    df = pd.DataFrame(
        {"unique_id": series, "ds": pd.date_range("2024", periods=400, freq=freq)[step], "y": 1}
    )
    with pytest.warns(GptsWarning, match="skips nothing"):
        build_panel(df, freq=freq, skip_closed=True)
    with pytest.raises(InputError, match="skip_closed=True needs dates"):
        build_panel(df.assign(ds=step), skip_closed=True)


def test_jitter_is_snapped_to_the_grid():
    grid = pd.date_range("2024-01-01", periods=60, freq="5min")
    noise = pd.to_timedelta(np.random.default_rng(0).integers(-2, 3, 60), "s")
    with pytest.warns(GptsWarning, match="up to 2 seconds off a regular grid") as said:
        panel = panel_of((grid + noise)[:50])
    assert len(said) == 1 and panel.regular[0]
    assert panel.times().append(panel.future(10)[0]).tolist() == grid.tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert panel_of(grid + 10 * noise).times().tolist() == (grid + 10 * noise).tolist()
