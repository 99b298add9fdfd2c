"""The days that each step stands for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpts.data import build_panel


def days(*times):
    return np.array([(pd.Timestamp(time) - pd.Timestamp(0)) / pd.Timedelta(days=1) for time in times])


def panel_of(times):
    return build_panel(pd.DataFrame({"ds": times, "y": 1.0}))


def steps(start, freq, **more):
    return pd.date_range(start, periods=8, freq=freq, **more)


@pytest.mark.parametrize(
    ("times", "position", "start", "stop"),
    [
        (steps("2024-03-01 22:00", "h"), 25, "2024-03-02 23:00", "2024-03-03"),
        (steps("2024-03-01", "15min"), -1, "2024-02-29 23:45", "2024-03-01"),
        (steps("2024-03-30", "h", tz="Europe/Berlin"), 48, "2024-04-01 01:00", "2024-04-01 02:00"),
        (steps("2024-03-28", "D", tz="Asia/Tokyo"), 9, "2024-04-06", "2024-04-07"),
        (steps("2024-03-28", "D").date, 1.5, "2024-03-29 12:00", "2024-03-30 12:00"),
        (steps("2024-03-04", "B"), 9, "2024-03-15", "2024-03-16"),
        (steps("2024-03-04", "W-MON"), 1, "2024-03-11", "2024-03-18"),
        (steps("2024-03-09", "W-SAT"), 1, "2024-03-10", "2024-03-17"),
        (steps("2024-03-10", "W-SUN"), 1, "2024-03-11", "2024-03-18"),
        (pd.period_range("2024-03-03", periods=8, freq="W-SAT"), 1, "2024-03-10", "2024-03-17"),
        (steps("2023-01-01", "SME"), 3, "2023-02-16", "2023-03-01"),
        *[(steps("2023-01-01", f), 13, "2024-02-01", "2024-03-01") for f in ("MS", "ME", "BME", "BMS")],
        *[(steps("2023-01-01", f), 9, "2025-04-01", "2025-07-01") for f in ("QS", "QE", "BQE")],
        (steps("2023-02-01", "QS-FEB") + pd.Timedelta(days=14), 1, "2023-04-01", "2023-07-01"),
        (steps("1960-01-01", "YE-JUN"), 1, "1960-07-01", "1961-07-01"),
        ([202301, 202302, 202303], 3, "2023-04-01", "2023-05-01"),
    ],
)
def test_a_step_covers_its_period(times, position, start, stop):
    found = panel_of(times).days(np.array([0]), np.array([position], float))
    assert_allclose(np.ravel(found), days(start, stop), rtol=0, atol=1e-9)


def test_mixed_series_in_any_order():
    hours = np.cumsum(np.random.default_rng(0).uniform(18, 30, 8))
    odd = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    times = steps("2024-01-01", "h").append([odd, steps("2020-01-01", "MS")])
    panel = build_panel(pd.DataFrame({"unique_id": np.repeat([0, 1, 2], 8), "ds": times, "y": 1.0}))
    assert panel.regular.tolist() == [True, False, True]
    order = np.random.default_rng(1).permutation(24)
    start, stop = panel.days(order // 8, panel.positions[order])
    assert_allclose(start, days(*times[order]), rtol=0, atol=1e-9)
    lengths = np.concatenate([[1 / 24] * 8, [1] * 8, times[16:].days_in_month])
    assert_allclose(stop - start, lengths[order])
    assert np.shape(panel.days(order[:0], panel.positions[:0])) == (2, 0)


def test_numbers_have_no_days():
    assert_array_equal(panel_of([1, 2, 3]).days(np.zeros(2, int), np.arange(2.0)), np.full((2, 2), np.nan))
