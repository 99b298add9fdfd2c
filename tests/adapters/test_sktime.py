import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.base import ForecastingHorizon
from sktime.utils.estimator_checks import check_estimator

import gpts
from gpts.adapters.sktime import GPForecaster
from gpts.workflow import state
from tests.oracle import collection, series

KEYS = ["unique_id", "ds"]


def assert_same(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=1e-6)


def split(df, h):
    future = df.groupby("unique_id").tail(h)
    return df.drop(future.index), future


@pytest.fixture
def priced():
    df, rng = collection(), np.random.default_rng(0)
    df = df.assign(price=rng.normal(size=len(df)), sky=rng.choice(["sun", "rain"], len(df)))
    return df.assign(y=df.y - 5 * df.price + 6 * (df.sky == "sun"))


def y_and_X(df):
    return df.set_index(KEYS)[["y"]], df.set_index(KEYS).drop(columns="y")


def test_sktimes_own_checks():
    """Every check, with the fastest config: the adapter's code is the same for all."""
    results = check_estimator(GPForecaster("paper", season_length=1), verbose=False)
    assert len(results) > 400
    assert not {name: result for name, result in results.items() if result != "PASSED"}


@pytest.mark.parametrize(
    ("index", "freq"),
    [
        (pd.period_range("2001-01", periods=64, freq="M"), None),
        (pd.period_range("2001-01", periods=64, freq="2M"), None),
        (pd.date_range("2001-01-31", periods=64, freq="ME"), None),
        (pd.date_range("2024-01-30", periods=64, freq="D", tz="Europe/Rome"), None),
        (pd.date_range("2024-03-28 13:00", periods=64, freq="h", tz="Europe/Rome"), None),
        (pd.bdate_range("2024-01-01", periods=66).delete([9, 30]), None),
        (pd.timedelta_range("3h", periods=64, freq="h"), None),
        (pd.timedelta_range("3h", periods=65, freq="h").delete(9), "h"),
        (pd.RangeIndex(7, 71), "MS"),
        (pd.Index([*range(5), *range(6, 65)]), "MS"),
    ],
    ids=lambda value: str(getattr(value, "dtype", value)),
)
def test_each_kind_of_index(index, freq):
    y = pd.Series(series(60).y.to_numpy(), index[:60].rename("when"), name="sales")
    model = GPForecaster(freq=freq).fit(y)
    found = model.predict([1, 2, 3, 4])
    assert (found.name, found.index.name, found.index.tolist()) == ("sales", "when", index[60:].tolist())
    if index.dtype.kind == "m":
        y, freq = y.set_axis(y.index // pd.Timedelta("1h")), "h"
    expected = gpts.forecast(y, 4, 80, freq=freq)
    assert_same(found, expected.GP)
    assert_same(model.predict_interval([2, 4], coverage=0.8), expected.iloc[[1, 3], 3:])
    assert model.predict([-1, 0]).index.tolist() == index[58:60].tolist()


def test_integers_that_look_like_months_are_counters():
    y = series(12).y
    found = GPForecaster(season_length=1).fit(y.set_axis(range(202001, 202013))).predict([1, 2])
    assert found.index.tolist() == [202013, 202014]
    assert_same(found, gpts.forecast(y, 2, season_length=1).GP)


def test_a_hierarchy_with_several_columns_is_one_fit():
    df = collection().assign(region=lambda d: np.where(d.unique_id == "b", "north", "south"))
    df["cost"] = df.y[::-1].to_numpy()
    y = df.set_index(["region", *KEYS])[["y", "cost"]]
    with mock.patch.object(state, "fit_collection", wraps=state.fit_collection) as fit:
        found = GPForecaster().fit(y).predict_quantiles([1, 2, 3], alpha=[0.9, 0.25])
    assert [len(call.args[0]) for call in fit.call_args_list] == [6]
    assert found.index.names == y.index.names
    for name in y:
        expected = gpts.forecast(df, 3, quantiles=[0.25, 0.9], target_col=name).set_index(KEYS)
        assert found.index.droplevel("region").equals(expected.index)
        assert_same(found[name][[0.25, 0.9]], expected.filter(like="-q-"))


def test_regressors_in_and_out_of_the_sample_and_after_pickling(priced):
    df, future = split(priced, 3)
    config = gpts.Config.load("auto")
    model = pickle.loads(pickle.dumps(GPForecaster(config).clone().fit(*y_and_X(df))))
    ours = gpts.Forecaster(regressors=["price", "sky"]).fit(df)
    assert_same(model.predict([1, 2, 3], y_and_X(future)[1]), ours.predict(3, X_df=future).GP)
    assert_same(model.predict([-2, -1, 0]), split(ours.fitted_values(), 3)[1].GP)
    with pytest.raises(gpts.InputError, match=r"X needs a row at \('a', .*2005-10-01"):
        model.predict(1)
    with pytest.raises(gpts.InputError, match="X lacks 'sky'"):
        model.predict(1, y_and_X(future)[1][["price"]])


def test_lags_and_holidays_take_their_columns_from_X():
    df = series(400, freq="D", period=7).assign(country="US", orders=np.cos(np.arange(400.0) ** 2))
    options = {"lags": {"orders": 7}, "holidays": "country"}
    assert_same(GPForecaster(**options).fit(*y_and_X(df)).predict([1, 2]), gpts.forecast(df, 2, **options).GP)


def test_an_absolute_horizon_is_the_same_for_every_instance():
    df, times = collection(), pd.DatetimeIndex(["2004-06-01", "2008-01-01"])
    found = GPForecaster().fit(y_and_X(df)[0]).predict(ForecastingHorizon(times, is_relative=False))
    assert_same(found, gpts.Forecaster().fit(df).predict(at=times).GP)


@pytest.mark.parametrize("refit", [False, True])
def test_update_with_later_rows_of_one_instance_and_a_new_one(priced, refit):
    df, future = split(priced, 2)
    late = (df.unique_id == "c") | df.index.isin([56, 57])
    model = GPForecaster().fit(*y_and_X(df[~late])).update(*y_and_X(df[late]), update_params=refit)
    ours = gpts.Forecaster(regressors=["price", "sky"]).fit(df[~late]).update(df[late], refit=refit)
    assert_same(model.predict([1, 2], y_and_X(future)[1]), ours.predict(2, X_df=future).GP)


def test_update_matches_columns_by_name():
    y = series().set_index("ds")[["y"]].assign(other=lambda d: 900 - d.y)
    straight, swapped = (
        GPForecaster().fit(y[:55]).update(y[55:][names]) for names in (["y", "other"], ["other", "y"])
    )
    pd.testing.assert_frame_equal(swapped.predict(2)[["y", "other"]], straight.predict(2))
    with pytest.raises(gpts.InputError, match="y has the columns 'y', but 'y', 'other' were fitted"):
        straight.update(y[["y"]])


def test_an_empty_instance_an_unused_X_and_an_earlier_cutoff_are_reported():
    df = collection().assign(y=lambda d: d.y.where(d.unique_id != "b"))
    y = y_and_X(df)[0]
    with pytest.warns(gpts.GptsWarning, match="'b/y': it has no observed value"):
        model = GPForecaster().fit(y)
    with pytest.warns(gpts.GptsWarning, match="X is not used"):
        found = model.predict([1, 2], X=y)
    assert found.y.isna().tolist() == [False, False, True, True, False, False]
    assert_same(found.dropna(), gpts.forecast(df.dropna(), 2).GP)
    with pytest.warns(gpts.GptsWarning, match="moves the cutoff back"):
        model.update(y[:30])
