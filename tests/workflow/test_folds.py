import numpy as np
import pandas as pd
import pytest

import gpts
from tests.oracle import CONFIGS, DenseGP, assert_gaussian, collection, numbers, row_of, series

every_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
pytestmark = pytest.mark.filterwarnings("error")


@every_config
def test_each_window_is_a_forecast_from_its_cutoff(config):
    df, model = collection((60, 48)), gpts.Forecaster(config)
    result = model.cross_validation(df, 4, 3, 2, 95, quantiles=[0.3])
    assert len(result) == 2 * 3 * 4
    for (name, cutoff), window in result.groupby(["unique_id", "cutoff"]):
        own = df[df.unique_id == name]
        expected = gpts.forecast(own[own.ds <= cutoff], 4, 95, config, quantiles=[0.3])
        np.testing.assert_allclose(numbers(window), numbers(expected), rtol=1e-7)
        np.testing.assert_array_equal(window.y, own.y[own.ds > cutoff][:4])
    assert "not fitted" in repr(model)


@pytest.mark.parametrize(("refit", "sources"), [(False, [0] * 5), (2, [0, 0, 2, 2, 4]), (True, range(5))])
def test_refit_chooses_whose_hyperparameters_a_window_has(refit, sources):
    df = series()
    result = gpts.Forecaster("paper").cross_validation(df, 3, 5, 2, 95, refit)
    for k, source in enumerate(sources):
        fitted, n = df[: 49 + 2 * source], 49 + 2 * k
        row = row_of(gpts.Forecaster("paper").fit(fitted))
        exact = DenseGP(row, range(n), df.y[:n], standard=(fitted.y.mean(), fitted.y.std(), len(fitted)))
        assert_gaussian(result[3 * k : 3 * k + 3], *exact.marginal(range(n, n + 3)))


@pytest.mark.parametrize(
    ("config", "refit"),
    [("paper", True), ("paper", 2), ("auto", True), ("auto", False), (CONFIGS["rich"], 2)],
)
def test_nothing_after_a_cutoff_reaches_its_forecast(config, refit):
    rng = np.random.default_rng(5)
    zeros = series(60, "c").assign(y=rng.poisson(0.4, 60))
    df = pd.concat([series(), series(60, "b", seed=1).drop([9, 50]), zeros], ignore_index=True)
    df["price"] = rng.normal(size=len(df))
    model = gpts.Forecaster(config, regressors=["price"])
    honest = model.cross_validation(df, 4, 3, 4, 99.9, refit)
    for cutoff, factor in zip(honest.cutoff.unique(), (-1e6, 1e6, np.nan), strict=True):
        spoilt = df.assign(y=df.y.where(df.ds <= cutoff, (df.y + 1) * factor))
        spoilt.loc[df.ds > cutoff + pd.DateOffset(months=4), "price"] *= 1000
        result, before = model.cross_validation(spoilt, 4, 3, 4, 99.9, refit), honest.cutoff <= cutoff
        np.testing.assert_allclose(numbers(result[before]), numbers(honest[before]), rtol=1e-7)
        assert before.all() or not np.allclose(result.GP[~before], honest.GP[~before])


def test_missing_rows_keep_their_place():
    df = series()
    model = gpts.Forecaster("paper")
    absent = model.cross_validation(df.drop([53, 54, 57]), 3, 5, 1)
    blank = model.cross_validation(df.assign(y=df.y.drop([53, 54, 57])), 3, 5, 1)
    assert blank.cutoff.unique().tolist() == df.ds[52:57].tolist()
    pd.testing.assert_frame_equal(absent, blank.dropna(ignore_index=True))


def test_irregular_series_count_rows():
    df = series(40, freq="D")
    df["ds"] += pd.to_timedelta(np.random.default_rng(0).integers(0, 1400, 40), "min")
    model = gpts.Forecaster("paper", freq="D")
    result = model.cross_validation(df, 3, level=95)
    assert set(result.cutoff) == {df.ds[36]}
    np.testing.assert_allclose(numbers(result), numbers(model.fit(df[:37]).predict(level=95, at=df[37:])))


@pytest.mark.parametrize("refit", [True, False])
def test_windows_before_a_series_starts_are_left_out(refit):
    model = gpts.Forecaster("paper")
    with pytest.warns(gpts.GptsWarning, match="'b', 'c': windows") as caught:
        result = model.cross_validation(collection((60, 14, 4)), 6, 3, 6, refit=refit)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.groupby("unique_id").cutoff.nunique().to_dict() == {"a": 3, "b": 2}
    with pytest.raises(gpts.InputError, match="no series is long enough"):
        model.cross_validation(series(6), 6)


@pytest.mark.parametrize("options", [{"n_windows": 0}, {"step_size": 0}, {"refit": -1}, {"refit": "no"}])
def test_bad_arguments(options):
    with pytest.raises(gpts.InputError, match=f"{next(iter(options))} must be"):
        gpts.Forecaster().cross_validation(series(), 3, **options)
