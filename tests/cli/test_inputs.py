"""Text regressors, lags, holidays and bounds, from the command's files to the series that are fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpts
from gpts.cli.arguments import parse
from gpts.workflow import forecasts

FLAGS = "-H 2 --config paper --regressors promo --lags orders=2 --holidays land"


@pytest.fixture
def shops(monthly, tmp_path):
    df = monthly(2, 26).rename(columns={"unique_id": "shop", "price": "Orders"})
    df["Promo"] = np.where((df.index % 5 == 0) & (df.index < 24), "tv", "none")
    df["y"] = df.y.where(df.ds > "2015-02")
    df["Land"] = np.repeat(["NA", "DE-BY"], 26)
    past, future = df[df.ds < "2017"], df.loc[df.ds >= "2017", ["shop", "ds", "Promo"]]
    past.to_csv(tmp_path / "past.csv", index=False)
    past.to_parquet(tmp_path / "past.parquet")
    future.to_csv(tmp_path / "future.csv", index=False)
    future.to_parquet(tmp_path / "future.parquet")
    return df


@pytest.fixture
def asked(monkeypatch):
    """By id: the series' country, and its regressors at the times last forecast, with categories by name."""
    found, distribution = {}, forecasts.distribution

    def spy(state, targets):
        panel = state.panel
        assert panel.regressor_names == ("Promo", "Orders_lag2")
        for i, name in enumerate(panel.ids):
            promo, orders = targets.regressors[targets.series == i].T
            country = panel.holidays.calendars[panel.holidays.calendar[i]].code
            found[name] = (country, [panel.categories[0][int(code)] for code in promo], orders.tolist())
        return distribution(state, targets)

    monkeypatch.setattr(forecasts, "distribution", spy)
    return found


def expected(df, first=22):
    return {
        name: (own.Land.iloc[0], ["none", "none"], own.Orders.iloc[first : first + 2].tolist())
        for name, own in df.groupby("shop")
    }


@pytest.mark.parametrize(
    "line",
    [
        "past.csv --future future.csv",
        "past.parquet --future future.csv --stream --part-rows 24",
        "past.parquet --future future.parquet --stream --part-rows 24",
    ],
)
def test_forecast(run, shops, asked, line):
    assert len(run(f"forecast {line} {FLAGS}").table()) == 4
    assert asked == expected(shops)


def test_saved_models_and_backtests(run, shops, asked):
    shops[shops.ds < "2016-12"].to_csv("early.csv", index=False)
    shops[shops.ds == "2016-12"].drop(columns="Land").to_csv("late.csv", index=False)
    shops[["shop", "ds", "Promo"]].to_csv("all.csv", index=False)
    assert run(f"forecast early.csv --future all.csv --save-model m {FLAGS}").status == 0
    assert run("update m late.csv").status == 0
    assert len(run("predict m -H 2 --future future.csv").table()) == 4
    assert asked == expected(shops)
    assert run(f"backtest early.csv {FLAGS}").status == 0
    assert_array_equal(asked["s1"][2], expected(shops, 19)["s1"][2])


def test_dask_keeps_the_columns(shops, asked):
    dd = pytest.importorskip("dask.dataframe")
    options = {"regressors": ["Promo"], "lags": {"Orders": 2}, "holidays": "Land", "id_col": "shop"}
    past = dd.from_pandas(shops[shops.ds < "2017"], npartitions=2)
    gpts.forecast(past, 2, config="paper", X_df=shops, **options).compute(scheduler="sync")
    assert asked == expected(shops)


def test_a_file_of_holidays_and_refusals(run, shops):
    pd.DataFrame({"Holiday": ["fair", "sale"], "ds": ["05/02/2016", "01/02/2016"]}).to_csv(
        "own.csv", index=False
    )
    line = "forecast past.csv -H 2 --config paper --id-col shop"
    assert "holidays ends on 2016-02-05" in run(f"{line} --holidays own.csv --dayfirst").err
    assert "same file" in run(f"{line} --holidays own.csv -o own.csv").error()
    assert "did you mean 'DE'" in run(f"{line} --holidays Germany").error()
    assert "orders=7" in run(f"{line} --lags orders").error()
    assert "--bounds must be" in run(f"{line} --bounds 5 -5").error()
    shops.astype({"Orders": object}).replace(shops.Orders[3], "soon").to_csv("past.csv", index=False)
    assert "row 5, column 'Orders': 'soon'" in run(f"{line} --lags Orders=2").error()


@pytest.mark.parametrize(
    ("given", "bounds"), [("-1e3 -.5", [-1000, -0.5]), ("-inf 0", [-np.inf, 0]), ("-5 None", [-5, None])]
)
def test_negative_and_open_bounds_parse(given, bounds):
    assert parse(f"backtest --bounds {given} file -H 2".split()).bounds == bounds
