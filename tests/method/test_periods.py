import numpy as np
import pandas as pd
import pytest
from scipy import signal

import gpts
from gpts.method.periods import find_periods


def found(rows, season=np.nan):
    return find_periods(rows, np.full(len(rows), rows.shape[1]), np.full((len(rows), 1), season))


def noise(count, n):
    return np.random.default_rng(n).normal(size=(count, n))


@pytest.mark.parametrize("n", [30, 120, 1000])
def test_nothing_is_found_in_noise_walks_or_a_known_season(n):
    white = noise(400, n)
    walk, season = white.cumsum(1), 3 * np.tile(noise(400, 12), n)[:, :n]
    for rows in (
        white,
        walk,
        walk.cumsum(1),
        signal.lfilter([1], [1, -0.7], white),
        np.exp(white),
        1.0 * (white > 1),
    ):
        assert np.isfinite(found(rows)).any(1).mean() <= 0.01
    assert np.isfinite(found(season + white, 12)).any(1).mean() <= 0.01


@pytest.mark.parametrize("period", [2, 5, 12.42, 50, 137.3])
@pytest.mark.parametrize("shape", [np.cos, signal.sawtooth, lambda x: signal.square(x + 0.1, 0.2)])
def test_a_period_is_found_to_a_tenth_of_a_cycle_over_the_series(period, shape):
    rows = 3 * shape(2 * np.pi * np.arange(1500) / period + 1e-6) + noise(5, 1500)
    rows[:, 200:230] = np.nan
    np.testing.assert_allclose(1500 / found(rows)[:, 0], 1500 / period, atol=0.1)


def test_two_periods_beside_a_season():
    t = np.arange(900)
    rows = 4 * (t % 7 > 4) + 3 * np.sin(2 * np.pi * t / 10) + 2 * np.sin(2 * np.pi * t / 43.5) + noise(4, 900)
    np.testing.assert_allclose(found(rows, 7), [[10, 43.5]] * 4, rtol=0.004)


@pytest.mark.filterwarnings("ignore:the times are plain numbers")
@pytest.mark.parametrize(
    ("freq", "period"), [("D", 10), ("100ms", 50), ("h", 12.42), ("MS", 30), (None, 17.5)]
)
def test_a_found_cycle_is_named_and_forecast(freq, period):
    truth = 50 + 20 * np.sin(2 * np.pi * np.arange(460) / period)
    times = np.arange(400) if freq is None else pd.date_range("1990", periods=400, freq=freq)
    df = pd.DataFrame({"ds": times, "y": truth[:400] + noise(1, 400)[0]})
    model = gpts.Forecaster().fit(df)
    row = model.summary().iloc[0]
    assert row["status"] == "ok" and "found a cycle of" in row["reason"]
    assert float(row["seasons"].split()[-1]) == pytest.approx(period, rel=0.002)
    assert np.abs(model.predict(60)["GP"] - truth[400:]).mean() < 1.5
    assert model.variance_shares()["season_found"][0] > 0.9
    assert gpts.Forecaster(season_length=7).fit(df).summary()["seasons"][0] == "7"
