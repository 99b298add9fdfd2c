import numpy as np
import pandas as pd
import pytest

import gpts
from tests.oracle import CONFIGS, RICH, DenseGP, assert_gaussian, collection, numbers, row_of, series

every_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "late", [range(54, 60), range(6), [20, 21], [0, 30, 59]], ids=["later", "earlier", "gap", "all three"]
)
@pytest.mark.parametrize("blank", [False, True])
def test_kept_hyperparameters_condition_on_all_rows(late, blank):
    df = series()
    first = df.drop(late)
    model = gpts.Forecaster("paper").fit(df.assign(y=first.y) if blank else first)
    row = row_of(model)
    model.update(df.loc[late])
    exact = DenseGP(row, range(60), df.y, standard=(first.y.mean(), first.y.std(), None))
    assert_gaussian(model.predict(6, 95), *exact.marginal(range(60, 66)))
    assert row_of(model).n == 60


@every_config
def test_refitting_matches_a_cold_fit_in_fewer_evaluations(config):
    df = pd.concat([series(80, str(seed), seed=seed) for seed in range(20)])
    cold = gpts.Forecaster(config).fit(df)
    warm = gpts.Forecaster(config).fit(df[df.index < 78]).update(df[df.index >= 78], refit=True)
    assert warm.summary().evaluations.sum() < 0.8 * cold.summary().evaluations.sum()
    assert (warm.summary().log_posterior - cold.summary().log_posterior).abs().median() < 0.01
    assert (warm.predict(6).GP - cold.predict(6).GP).abs().median() < 0.05


@every_config
@pytest.mark.parametrize("refit", [False, True])
def test_new_series_are_fitted_and_the_others_left_alone(config, refit):
    df = pd.concat([collection(), series(800, "ab", "D", period=7)])
    model = gpts.Forecaster(config).fit(df[df.unique_id.isin(["b", "c"])])
    model.update(df[df.unique_id.isin(["a", "ab"])], refit=refit).update(df[:0])
    pd.testing.assert_frame_equal(model.predict(4, 95), gpts.forecast(df, 4, 95, config), rtol=1e-7)


@every_config
@pytest.mark.parametrize(
    ("df", "known"),
    [
        (series(), 1),
        (series(7), 4),
        (series(14), 9),
        (series(), 20),
        (series(40).assign(y=lambda d: d.y.where(d.index >= 30, 50.0)), 30),
        (series(110, freq="W", period=52), 60),
        (series(freq="QS").drop(1), 2),
        (series().assign(y=lambda d: d.y * np.where(d.index > 56, 10, 1)), 57),
    ],
    ids=["one", "tiny", "under a season", "tripled", "constant", "season appears", "step changes", "jump"],
)
def test_a_series_that_outgrew_its_fit_is_fitted_anew(config, df, known):
    model = gpts.Forecaster(config).fit(df[:known]).update(df[known:])
    pd.testing.assert_frame_equal(model.predict(4, 95), gpts.forecast(df, 4, 95, config))


def test_growth_adds_up_over_updates():
    df = series(41)
    model = gpts.Forecaster("paper").fit(df[:20])
    noise = row_of(model).noise_variance
    for rows in (df[20:30], df[30:40]):
        assert row_of(model.update(rows)).noise_variance == noise
    pd.testing.assert_frame_equal(model.update(df[40:]).predict(3), gpts.forecast(df, 3, config="paper"))


def test_a_regressor_that_starts_to_vary_is_taken_in():
    df = series().assign(promo=lambda d: d.index.isin([52, 55, 57]))
    df["y"] += 20 * df.promo
    model = gpts.Forecaster("paper", regressors=["promo"]).fit(df[:50]).update(df[50:])
    assert model.effects().effect[0] == pytest.approx(20, abs=2)


@pytest.mark.parametrize("value", [0.0, -0.5])
def test_a_value_that_the_log_scale_cannot_take(value):
    df = series().assign(y=lambda d: d.y - d.y.min() + 1)
    df.loc[59, "y"] = value
    model = gpts.Forecaster(RICH).fit(df[:59]).update(df[59:])
    np.testing.assert_allclose(
        numbers(model.predict(3, 95)), numbers(gpts.forecast(df, 3, 95, RICH)), rtol=0.01
    )


def test_an_outlier_keeps_its_date_when_earlier_rows_arrive():
    df = series()
    df.loc[30, "y"] = 500.0
    model = gpts.Forecaster(RICH).fit(df[5:]).update(df[:5])
    assert row_of(model).reason == "outlier set aside at 2003-07-01"
    assert model.fitted_values().GP[30] < 70


def test_the_window_slides_past_an_old_outlier():
    df = series()
    df.loc[15, "y"] = 500.0
    model = gpts.Forecaster(RICH, window=40).fit(df[:50])
    assert "outlier" in row_of(model).reason
    assert row_of(model.update(df[50:])).reason == "cut by the window to the latest 40 of 60 observations"


@pytest.mark.parametrize(
    ("rows", "error"),
    [
        (series(61).iloc[[60, 60]], gpts.InputError),
        (series(61)[60:].assign(y=np.inf), gpts.InputError),
        (series(61)[60:].drop(columns="y"), gpts.InputError),
        (pd.concat([series(61)[60:], series(3, "void").assign(y=np.nan)]), gpts.FitError),
    ],
)
def test_a_failed_update_leaves_the_model_whole(rows, error):
    model = gpts.Forecaster(RICH, strict=True).fit(series())
    forecast, summary = model.predict(3, 95), model.summary()
    with pytest.raises(error):
        model.update(rows, refit=True)
    pd.testing.assert_frame_equal(model.predict(3, 95), forecast)
    pd.testing.assert_frame_equal(model.summary(), summary)


def test_old_warnings_are_not_repeated_and_an_empty_series_can_start():
    df = collection().assign(ds=lambda d: d.groupby("unique_id").cumcount())
    with pytest.warns(gpts.GptsWarning):
        model = gpts.Forecaster("paper").fit(df.assign(y=df.y.where(df.unique_id != "b"))[:-1])
    assert model.update(df[-1:]).summary().status.tolist() == ["ok", "empty", "ok"]
    assert model.update(df[df.unique_id == "b"]).summary().status.tolist() == ["ok"] * 3
