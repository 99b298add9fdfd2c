"""gpts beside the libraries that its users have."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace
from hierarchicalforecast.utils import aggregate
from statsforecast import StatsForecast
from statsforecast.models import Naive
from utilsforecast import losses
from utilsforecast.evaluation import evaluate

import gpts
from tests.oracle import CONFIGS, collection, numbers, series


@pytest.mark.parametrize(
    ("h", "n_windows", "step_size", "refit"), [(6, 1, 1, True), (4, 3, 2, False), (3, 4, 5, 2)]
)
def test_backtests_have_statsforecasts_columns_and_cutoffs(h, n_windows, step_size, refit):
    options = {"h": h, "n_windows": n_windows, "step_size": step_size, "refit": refit, "level": [80, 95]}
    theirs = StatsForecast([Naive(alias="GP")], freq="MS").cross_validation(df=collection(), **options)
    ours = gpts.Forecaster("paper").cross_validation(collection(), **options)
    assert list(ours)[:5] == list(theirs)[:5]
    assert set(ours) == set(theirs)
    pd.testing.assert_frame_equal(ours.iloc[:, :4], theirs.iloc[:, :4], check_dtype=False)


def test_utilsforecast_scores_a_backtest():
    result = gpts.Forecaster().cross_validation(collection(), 12, level=[80])
    metrics = [losses.mae, losses.coverage, losses.mqloss]
    scores = (
        evaluate(result.drop(columns="cutoff"), metrics, level=[80]).set_index(["metric", "unique_id"]).GP
    )
    inside = result.y.between(result["GP-lo-80"], result["GP-hi-80"])
    np.testing.assert_allclose(scores["mae"], (result.y - result.GP).abs().groupby(result.unique_id).mean())
    np.testing.assert_allclose(scores["coverage_level80"], inside.groupby(result.unique_id).mean())
    assert (scores["mqloss"] > 0).all()


@pytest.mark.parametrize("config", ["paper", "auto"])
def test_mint_makes_the_forecasts_coherent(config):
    bottom = collection((72,) * 4).rename(columns={"unique_id": "shop"}).assign(total="all")
    df, summing, tags = aggregate(bottom, [["total"], ["total", "shop"]])
    model = gpts.Forecaster(config).fit(df)
    base, fitted = model.predict(6, [80]), model.fitted_values()
    method = HierarchicalReconciliation([MinTrace("mint_shrink")])
    result = method.reconcile(Y_hat_df=base, Y_df=fitted, S_df=summing, tags=tags, level=[80])
    name = "GP/MinTrace_method-mint_shrink"
    table = result.pivot(index="ds", columns="unique_id", values=name)
    np.testing.assert_allclose(table["all"], table.drop(columns="all").sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(result[name], result.GP, rtol=0.1)
    assert (result[f"{name}-lo-80"] < result[f"{name}-hi-80"]).all()


@pytest.mark.parametrize("time", [pl.Date, pl.Datetime("ms", "UTC")])
def test_polars_in_gives_polars_out(time, tmp_path):
    df = pd.concat([series(43), series(43, "b", seed=1).drop(7)]).assign(price=lambda d: np.cos(d.index**2))

    def tables(convert):
        train, late, future = (convert(df[keep]) for keep in (df.index < 39, df.index == 39, df.index > 39))
        gpts.Forecaster(CONFIGS["rich"], regressors=["price"]).fit(train).update(late).save(tmp_path / "m")
        model = gpts.Forecaster.load(tmp_path / "m")
        return [
            *(ask(3, X_df=future) for ask in (model.predict, model.sample, model.components)),
            *(ask() for ask in (model.summary, model.variance_shares, model.effects, model.anomalies)),
            *(model.fitted_values(80), model.fill_gaps(X_df=convert(df.assign(unique_id="b")[:43]))),
            *(model.predict(at=future), model.cross_validation(train, 3, 2)),
        ]

    found = tables(lambda part: pl.from_pandas(part).cast({"ds": time}))
    for ours, expected in zip(found, tables(lambda part: part), strict=True):
        assert isinstance(ours, pl.DataFrame)
        assert ours.columns == list(expected)
        assert all(ours.schema[name] == time for name in ("ds", "cutoff") if name in ours.columns)
        floats = expected.select_dtypes(float)
        np.testing.assert_allclose(ours.select(list(floats)).to_numpy(), floats)


def test_a_lazy_polars_frame():
    result = gpts.forecast(pl.from_pandas(series()).lazy(), 3, 95)
    np.testing.assert_array_equal(result[:, 2:].to_numpy(), numbers(gpts.forecast(series(), 3, 95)))
