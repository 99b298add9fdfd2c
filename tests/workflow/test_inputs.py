"""Lags, holidays, bounds and closed times, on their way through a model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpts
from gpts.forecaster import state_of
from gpts.workflow import checks, folds, forecasts

pytestmark = pytest.mark.filterwarnings("error::gpts.GptsWarning")


def daily(count=60):
    noise = np.random.default_rng(0).normal(size=count)
    return pd.DataFrame(
        {"ds": pd.date_range("2024-01-01", periods=count), "y": 9 + noise, "orders": range(count)}
    )


def test_future_values_without_regressors_warn():
    with pytest.warns(gpts.GptsWarning, match="X_df is not used.*regressors"):
        gpts.forecast(daily()[:50], 3, config="paper", X_df=daily())


def test_lags_reach_as_far_as_they_are_long(tmp_path):
    early = daily()[:50].assign(y=daily().y[3:])
    gpts.Forecaster("paper", lags={"orders": 3}).fit(early).save(tmp_path / "m")
    state = state_of(gpts.Forecaster.load(tmp_path / "m").update(daily()[50:]))
    assert forecasts.future(state, 3, None)[0].regressors[:, 0].tolist() == [57, 58, 59]
    with pytest.warns(gpts.GptsWarning, match="lag of 'orders_lag3'") as said:
        assert_array_equal(forecasts.future(state, 4, None)[0].regressors[:, 0], [57, 58, 59, np.nan])
    assert len(said) == 1

    with pytest.warns(gpts.GptsWarning, match="lag of 'orders_lag3'") as said:
        first, second = folds.fit_folds(state.panel, state.options, 4, 2, 10, False)
    assert len(said) == 1
    assert_array_equal(first.targets.regressors[:, 0], [43, 44, 45, np.nan])
    assert_array_equal(second.targets.regressors[:, 0], [53, 54, 55, np.nan])


def test_a_table_that_ends_early_warns(tmp_path):
    table = pd.DataFrame({"holiday": "fair", "ds": ["2024-02-01", "2024-03-02"], "upper_window": 1})
    gpts.Forecaster("paper", holidays=table).fit(daily()).save(tmp_path / "m")
    model = gpts.Forecaster.load(tmp_path / "m")
    assert model.predict(3).ds.max() == pd.Timestamp("2024-03-03")
    with pytest.warns(gpts.GptsWarning, match="holidays ends on 2024-03-03"):
        model.predict(4)


def test_closed_times_warn_or_are_skipped(tmp_path):
    df = daily().query("ds.dt.weekday != 6")
    with pytest.warns(gpts.GptsWarning, match="such as 2024-03-03.*skip_closed"):
        every = gpts.forecast(df, 9, 80, config="paper")
    gpts.Forecaster("paper", skip_closed=True).fit(df).save(tmp_path / "m")
    model, expected = gpts.Forecaster.load(tmp_path / "m"), every.drop(2).reset_index(drop=True)
    pd.testing.assert_frame_equal(model.predict(8, 80), expected)
    assert model.sample(8, 1).ds.tolist() == expected.ds.tolist()
    assert model.components(8).ds.tolist() == [*df.ds, *expected.ds]

    blank = daily().assign(y=df.y)
    for given in (df, blank):
        result = model.cross_validation(given, 8, 2, 2)
        assert result.ds.tolist() == [*df.ds[-10:-2], *df.ds[-8:]]
        assert result.cutoff.unique().tolist() == df.ds.iloc[[-11, -9]].tolist()
        np.testing.assert_allclose(result.GP[8:], model.fit(df[:-8]).predict(8).GP, rtol=1e-6)


def test_bounds_are_two_numbers_in_order():
    assert checks.bounds((np.int64(0), None)) == [0, np.inf]
    assert checks.bounds(["none", -2.5]) == checks.bounds(np.array([-np.inf, -2.5])) == [-np.inf, -2.5]
    for wrong in (100, "01", (0,), (1, 1), (2, 1), (0, np.nan), (np.inf, None), (False, 1), ("0", 1)):
        with pytest.raises(gpts.InputError, match="bounds must be"):
            gpts.Forecaster(bounds=wrong)
