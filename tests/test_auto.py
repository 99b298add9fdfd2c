"""What `auto` promises beyond accuracy on benchmarks."""

import numpy as np
import pandas as pd
import pytest

import gpts

N, H = 96, 12
STEPS = np.arange(N + H)
TRUTH = 100 + 0.3 * STEPS + 10 * np.sin(2 * np.pi * STEPS / 12)


def frame(rows, freq="MS"):
    rows = np.atleast_2d(rows)
    times = pd.date_range("2010-01-01", periods=rows.shape[1], freq=freq)
    ids = np.repeat(np.arange(len(rows)), len(times))
    return pd.DataFrame({"unique_id": ids, "ds": np.tile(times, len(rows)), "y": rows.ravel()})


def noisy(count=8):
    return TRUTH[:N] + np.random.default_rng(0).normal(0, 2, (count, N))


def error_and_width(rows, truth):
    result = gpts.forecast(frame(rows), H, level=95)
    errors = np.abs(result["GP"].to_numpy().reshape(-1, H) - truth).mean(1)
    return errors.max(), (result["GP-hi-95"] - result["GP-lo-95"]).mean()


@pytest.mark.parametrize("at", [0, 40, N - 12, N - 2, N - 1])
@pytest.mark.parametrize("size", [-99, 40, 1e3, 1e6])
def test_one_outlier_does_not_wreck_a_forecast(at, size):
    rows, clean = noisy(), noisy()
    rows[:, at] += size
    clean[:, at] = np.nan
    (error, width), (clean_error, clean_width) = (error_and_width(r, TRUTH[N:]) for r in (rows, clean))
    assert error < 1.5 * clean_error
    assert width < 1.3 * clean_width


@pytest.mark.parametrize("at", [20, 70, N - 6, N - 3])
@pytest.mark.parametrize("size", [-60, 50, 1e3])
def test_one_level_shift_does_not_wreck_a_forecast(at, size):
    rows = noisy()
    rows[:, at:] += size
    error, width = error_and_width(rows, TRUTH[N:] + size)
    # So soon after a tenfold jump it is still open whether the season has grown with the level.
    assert error < max(5, 0.07 * size * (at > 80))
    # The interval of a recent shift also reaches back to the old level.
    assert width < max(25, 0.2 * size) + abs(size) * (at > 80)


def test_events_are_reported_and_seasonal_peaks_are_not_events():
    rows = noisy(3)
    rows[0, 30] += 200
    rows[1, 50:] += 100
    rows[2, 11::12] += 200
    model = gpts.Forecaster().fit(frame(rows))
    assert model.summary()["reason"].tolist() == [
        "outlier set aside at 2012-07-01",
        "level shift at 2014-03-01",
        "",
    ]
    assert model.predict(H)["GP"].iloc[-1] == pytest.approx(TRUTH[-1] + 200, rel=0.05)


def test_series_that_were_never_negative_stay_so_unless_allowed():
    falling = np.linspace(50, 1, 48) + np.random.default_rng(1).uniform(0, 1, 48)
    data = frame([falling, falling - 2])
    lowest = gpts.forecast(data, 24, level=99).groupby("unique_id")["GP-lo-99"].min()
    assert lowest[0] == 0
    assert lowest[1] < -10
    assert gpts.forecast(data[:48], 24, level=99, nonnegative=False)["GP-lo-99"].min() < 0


@pytest.mark.parametrize("chance", [0.05, 0.2, 0.3])
def test_mostly_zeros_give_a_median_of_zero_and_the_right_mean(chance):
    rng = np.random.default_rng(2)
    rows = (rng.random((20, 120)) < chance) * (1 + rng.poisson(3, (20, 120)))
    result = gpts.forecast(frame(rows), 6, level=98, mean=True)
    assert (result["GP"] == 0).mean() > 0.85
    assert not result["GP"].between(0, 0.3, inclusive="right").any()
    assert result["GP-mean"].mean() == pytest.approx(4 * chance, rel=0.25)
    assert 2 < result["GP-hi-98"].median() < 12


def test_zeros_that_follow_the_clock_are_forecast_in_their_place():
    day = np.maximum(0, np.sin(2 * np.pi * (np.arange(24) - 6.5) / 24) - 0.2)
    rows = np.tile(day, 14) * np.random.default_rng(3).normal(1, 0.05, 24 * 14)
    median = gpts.forecast(frame(rows, "h"), 24)["GP"].to_numpy()
    assert (median[day == 0] == 0).all()
    assert median == pytest.approx(day, abs=0.05)


def test_a_growing_season_moves_the_weight_to_the_log():
    growing = np.exp(0.02 * STEPS + 0.3 * np.sin(2 * np.pi * STEPS / 12))
    model = gpts.Forecaster().fit(frame(growing[:N] * np.random.default_rng(4).lognormal(0, 0.02, N)))
    assert model.summary()["scale"][0] == "log"
    assert model.predict(H)["GP"].to_numpy() == pytest.approx(growing[N:], rel=0.06)


def test_no_bound_explodes_on_the_way_back_from_the_log():
    rows = np.exp(np.random.default_rng(5).normal(0.1, 1.5, (20, 30)).cumsum(1))
    result = gpts.forecast(frame(rows, "YS"), 50, level=99, mean=True)
    assert (result.groupby("unique_id")[["GP-hi-99", "GP-mean"]].max().max(axis=1) < 500 * rows.max(1)).all()


def test_a_random_walk_keeps_a_last_jump_but_not_a_typo():
    walk = 500 + np.random.default_rng(6).normal(0, 2, N).cumsum()
    rows = np.stack([walk, walk])
    rows[:, -1] = walk[-1] + 25, 10 * walk[-1]
    model = gpts.Forecaster().fit(frame(rows))
    assert model.summary()["reason"].tolist() == ["", "outlier set aside at 2017-12-01"]
    assert model.predict(1)["GP"].to_numpy() == pytest.approx([walk[-1] + 25, walk[-1]], abs=10)
