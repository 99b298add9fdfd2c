import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpts
from tests.oracle import CONFIGS, DenseGP, collection, row_of, series

pytestmark = pytest.mark.filterwarnings("error")


def test_the_interval_of_a_total_is_the_exact_one():
    df = series().drop([10, 58]).assign(y=lambda d: d.y + np.random.default_rng(3).normal(size=58).cumsum())
    model = gpts.Forecaster("paper").fit(df)
    paths = model.sample(12, 40_000).pivot(index="path", columns="ds", values="GP")
    mean, covariance = DenseGP(row_of(model), df.index, df.y).posterior(range(60, 72))
    sd = np.sqrt(covariance.sum())
    assert sd > 1.5 * np.sqrt(np.trace(covariance))  # so independent steps would fail
    expected = stats.norm.ppf([0.025, 0.5, 0.975], mean.sum(), sd)
    np.testing.assert_allclose(paths.sum(axis=1).quantile([0.025, 0.5, 0.975]), expected, atol=0.05 * sd)
    np.testing.assert_allclose(paths.cov(), covariance, atol=0.03 * covariance.max())


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_each_step_has_the_distribution_that_predict_reports(config):
    zeros = series(60, "zeros").assign(y=np.random.default_rng(0).poisson(0.8, 60))
    model = gpts.Forecaster(config).fit(pd.concat([series(), series(1, "one"), series(4, "four"), zeros]))
    paths, expected = (
        model.sample(3, 5_000).GP.to_numpy().reshape(12, -1),
        model.predict(3, quantiles=[0.1, 0.9]),
    )
    for q in (0.1, 0.9):
        bound = expected[[f"GP-q-{q}"]].to_numpy()
        assert ((paths < bound).mean(1) < q + 0.02).all()
        assert ((paths <= bound).mean(1) > q - 0.02).all()


def test_paths_depend_on_the_seed_and_the_series_alone():
    df = collection()
    model = gpts.Forecaster("paper").fit(df)
    paths = model.sample(4, 500, seed=7)
    assert list(paths) == ["unique_id", "ds", "path", "GP"]
    pd.testing.assert_frame_equal(model.sample(4, 500, seed=7), paths)
    assert not np.isin(model.sample(4, 500, seed=8).GP, paths.GP).any()
    alone = gpts.Forecaster("paper").fit(df[df.unique_id == "b"]).sample(4, 5, seed=7)
    np.testing.assert_allclose(alone.GP, paths.query("unique_id == 'b' and path < 5").GP, rtol=1e-8)
    totals = paths.pivot_table(index="path", columns="unique_id", values="GP")
    assert np.abs(totals.corr() - np.eye(3)).max(axis=None) < 0.15


def test_a_constant_stays_constant():
    assert set(gpts.Forecaster().fit(series().assign(y=3.0)).sample(5, 10).GP) == {3.0}
