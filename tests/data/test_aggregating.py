import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpts
from gpts.data import build_panel

pytestmark = pytest.mark.filterwarnings("error::gpts.GptsWarning")


def readings(start, end, freq, **options):
    times = pd.date_range(start, end, freq=freq, **options)
    return pd.Series(np.random.default_rng(0).uniform(1, 2, len(times)), times)


def orders(days=40):
    random = np.random.default_rng(0)
    seconds = np.append(np.sort(random.integers(0, days * 86_400, days * 15)), days * 86_400 - 1)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"ds": times, "y": random.integers(1, 40, len(times)).astype(float)})


def assert_holds(panel, expected):
    assert panel.times().tolist() == expected.index.tolist()
    assert_allclose(panel.values, expected)


@pytest.mark.parametrize("rule", ["sum", "mean"])
@pytest.mark.parametrize(
    ("series", "freq"),
    [
        (readings("2024-03-25", "2024-04-05 23:00", "h", tz="Europe/Berlin"), "D"),
        (readings("2024-10-26", "2024-10-28 23:45", "15min", tz="Europe/Berlin"), "h"),
        (readings("2024-10-26", "2024-10-28 23:45", "15min", tz="Asia/Kolkata"), "h"),
        (readings("2024-01-01", "2024-03-31", "D"), "W"),
        (readings("2023-01-01", "2024-03-31", "B"), "MS"),
        (readings("2023-01-01", "2024-03-31", "D"), "ME"),
        (readings("2020-01-01", "2023-12-01", "MS"), "QE"),
        (readings("2020-01-01", "2023-12-01", "MS"), "YS"),
    ],
)
def test_as_pandas_resamples(series, freq, rule):
    assert_holds(build_panel(series, freq=freq, aggregate=rule), series.resample(freq).agg(rule))


def test_partial_periods_are_left_out_and_an_update_completes_them():
    days = readings("2023-01-10", "2023-08-31", "D")
    months = days.resample("MS").sum()
    with pytest.warns(gpts.GptsWarning) as caught:
        panel = build_panel(days[:-1], freq="MS", aggregate="sum")
    assert "2023-01-01, is incomplete" in str(caught[0].message)
    assert "2023-08-01, is unfinished" in str(caught[1].message)
    assert_holds(panel, months[1:-1])
    panel = type(panel).from_arrays(*panel.to_arrays())
    assert_holds(panel.extend(days[-3:])[0].extend(days[-1:])[0], months[1:])


def test_a_log_has_zeros_up_to_its_end():
    log = orders().assign(unique_id="a")
    rare = pd.DataFrame({"unique_id": "b", "ds": log.ds[[20, 20, 200]], "y": 1.0})
    panel = build_panel(pd.concat([log, rare]), freq="D", aggregate="sum")
    assert panel.future(1)[0].tolist() == [pd.Timestamp("2024-02-10")] * 2
    assert sorted(panel.values[40:])[-3:] == [0, 1, 2]
    with pytest.warns(gpts.GptsWarning, match="aggregate="):
        build_panel(log, freq="D", duplicates="sum")
    with pytest.raises(gpts.InputError, match="needs its period"):
        gpts.Forecaster("paper", aggregate="sum")


def test_regressors_backtests_and_scores_go_by_the_period():
    log = orders().assign(price=lambda d: d.ds.dt.day % 3 + d.ds.dt.hour / 24)
    daily = log.resample("D", on="ds").agg({"y": "sum", "price": "mean"})
    past, later = log[log.ds < "2024-02-07"], log[log.ds >= "2024-02-07"]
    past = pd.concat([past, past[-1:].assign(ds=pd.Timestamp("2024-02-06 23:59:59"), y=0.0)])
    daily.loc["2024-02-06", "price"] = past.price[past.ds >= "2024-02-06"].mean()
    model = gpts.Forecaster("paper", "D", aggregate="sum", regressors=["price"]).fit(past)
    plain = gpts.Forecaster("paper", regressors=["price"]).fit(daily[:-3])
    assert_allclose(model.predict(3, X_df=later).GP, plain.predict(3, X_df=daily).GP, rtol=1e-4)
    for actual in (later, daily[-3:]):
        assert_allclose(gpts.evaluate(model, actual).MAE, gpts.evaluate(plain, daily[-3:]).MAE, rtol=1e-4)
    assert_allclose(model.cross_validation(log, 3).y, daily.y[-3:])


def test_a_lone_period_counts_only_if_it_is_whole():
    hours = readings("2024-01-01", "2024-01-01 23:00", "h")
    assert_allclose(build_panel(hours, freq="D", aggregate="sum").values, hours.sum())
    with pytest.warns(gpts.GptsWarning, match="unfinished"):
        assert np.isnan(build_panel(hours[:5], freq="D", aggregate="sum").values).all()


def test_a_mistyped_year_does_not_become_decades_of_zeros():
    log = orders()
    log.loc[5, "ds"] = pd.Timestamp("2204-01-01")
    with pytest.raises(gpts.InputError, match="2204-01-01"):
        build_panel(log, freq="D", aggregate="sum")
