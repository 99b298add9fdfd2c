"""Components, shares, and looking back over the history."""

import numpy as np
import pandas as pd
import pytest

import gpts
from tests.oracle import CONFIGS, RICH, DenseGP, assert_gaussian, row_of, series

every_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
pytestmark = pytest.mark.filterwarnings("error")
PARTS = ["trend", "season_year", "rest"]


@pytest.fixture(scope="module", params=["whole", "gaps", "sparse"])
def case(request):
    """A model, its 72 steps with NaN for what it has not seen, and the same model in NumPy."""
    df = series(72)
    missing = {"whole": [], "gaps": [8, 9, 40, 71], "sparse": [i for i in range(72) if i % 7 > 1]}[
        request.param
    ]
    df.loc[missing, "y"] = np.nan
    model = gpts.Forecaster("paper").fit(df.drop(missing[:2]))
    return model, df, DenseGP(row_of(model), df.index, df.y)


def test_components_are_exact_and_add_up(case):
    model, _, exact = case
    result = model.components(6)
    assert list(result) == [
        "unique_id",
        "ds",
        "scale",
        "weight",
        *PARTS,
        "total",
        *(f"{p}-sd" for p in PARTS),
    ]
    assert result.ds.tolist() == series(78).ds.tolist()
    for name in PARTS:
        np.testing.assert_allclose(
            result[[name, f"{name}-sd"]].T, exact.marginal(range(78), None, name), atol=1e-7
        )
    np.testing.assert_allclose(result[PARTS].sum(axis=1), [*model.fitted_values().GP, *model.predict(6).GP])


def test_shares_are_exact(case):
    model, _, exact = case
    variances = [exact.marginal(exact.steps, None, name)[0].var() for name in PARTS] + [
        exact.noise * exact.scale**2
    ]
    shares = model.variance_shares().iloc[0][[*PARTS, "noise"]].astype(float)
    np.testing.assert_allclose(shares, np.divide(variances, sum(variances)), rtol=1e-6)


def test_fitted_values_are_exact(case):
    model, df, exact = case
    result = model.fitted_values(95)
    pd.testing.assert_frame_equal(result[list(df)], df)
    assert_gaussian(result, *exact.marginal(df.index))


def test_gaps_are_filled_with_the_posterior_and_the_rest_is_kept(case):
    model, df, exact = case
    result = model.fill_gaps()
    assert result.filled.tolist() == df.y.isna().tolist()
    np.testing.assert_allclose(result.y, df.y.fillna(pd.Series(exact.marginal(df.index)[0])), rtol=1e-9)
    np.testing.assert_array_equal(result.y[~result.filled], df.y.dropna())


def test_leave_one_out_matches_brute_force(case):
    model, df, exact = case
    result, (mean, sd) = model.anomalies(95), exact.leave_one_out()
    assert result.ds.tolist() == df.dropna().ds.tolist()
    assert_gaussian(result, mean, sd)
    np.testing.assert_allclose(result.residual, exact.y - mean, atol=1e-7)
    np.testing.assert_allclose(result.z, (exact.y - mean) / sd, atol=1e-6)
    assert result.anomaly.tolist() == (np.abs(exact.y - mean) > 1.96 * sd).tolist()


@every_config
def test_a_planted_spike_is_the_only_anomaly(config):
    df = series(96)
    df.loc[50, "y"] += 25
    result = gpts.Forecaster(config).fit(df).anomalies()
    assert result.index[result.anomaly].tolist() == [50]
    assert result.residual[50] == pytest.approx(25, abs=4)


def test_components_on_two_scales_are_exact_and_make_the_forecast():
    df = series()
    model = gpts.Forecaster(RICH).fit(df)
    result, row = model.components(6), row_of(model)
    raw, log = (result[result.scale == name].reset_index() for name in ("raw", "log"))
    np.testing.assert_allclose(raw.weight + log.weight, 1)
    blend = raw.weight * raw.total + log.weight * np.exp(log.total)
    np.testing.assert_allclose(blend[60:], model.predict(6).GP)
    best, y = (raw, df.y) if row.scale == "raw" else (log, np.log(df.y))
    exact = DenseGP(row, range(60), y, config=RICH)
    for name in PARTS:
        np.testing.assert_allclose(
            best[[name, f"{name}-sd"]].T, exact.marginal(range(66), None, name), atol=1e-7
        )


@every_config
def test_every_kind_of_series_is_explained(config):
    rng = np.random.default_rng(0)
    parts = [
        series(60, "a shift").assign(y=lambda d: d.y + 80 * (d.index > 30)),
        series(30, "constant").assign(y=4.0).drop(3),
        series(200, "daily", "D", period=7),
        series(30, "line").assign(y=np.arange(30.0)).drop(3),
        series(60, "noise").assign(y=rng.normal(size=60)),
        series(1, "one"),
        series(60, "zeros").assign(y=rng.poisson(0.3, 60)),
    ]
    model = gpts.Forecaster(config).fit(pd.concat(parts))
    shares = model.variance_shares().set_index("unique_id")
    assert shares.loc[["constant", "line", "one"]].isna().all(axis=None)
    np.testing.assert_allclose(shares.dropna().sum(axis=1), [1] * 4)
    assert shares.season_week["daily"] > 0.4
    assert shares.season_year["daily"] == 0
    assert shares.noise["noise"] > 0.6

    result = model.components(2)
    for table in (result, model.fitted_values(95).drop(columns="y"), model.anomalies(), model.fill_gaps()):
        assert np.isfinite(table.select_dtypes(float)).all(axis=None)
        assert table.unique_id.is_monotonic_increasing
        assert table.unique_id.nunique() == 7
    np.testing.assert_allclose(result.total[result.unique_id == "line"], np.arange(32), atol=1e-12)
    assert model.fill_gaps().query("filled").y.tolist() == pytest.approx([4, 3])
    assert not model.anomalies().query("unique_id in ['constant', 'line', 'one']").anomaly.any()


def test_regressors_are_a_component_and_only_filling_needs_their_gaps():
    df = series(66).assign(price=np.random.default_rng(1).normal(size=66))
    df["y"] += 3 * df.price
    train = df[:60].drop([20, 21])
    model = gpts.Forecaster("paper", regressors=["price"]).fit(train)
    exact, known = DenseGP(row_of(model), train.index, train.y, X=train[["price"]]), df.drop([20, 21])
    result = model.components(6, X_df=df[60:])
    np.testing.assert_allclose(
        result.regressors[known.index], exact.marginal(known.index, known, "regressors")[0], atol=1e-7
    )
    fitted = model.fitted_values(95)
    assert fitted.ds.tolist() == df.ds[:60].tolist() and np.isfinite(fitted.GP).all()
    assert_gaussian(fitted.drop([20, 21]), *exact.marginal(train.index, train))
    with pytest.raises(gpts.InputError, match="'price' at 2002-09-01"):
        model.fill_gaps()
    np.testing.assert_allclose(model.fill_gaps(X_df=df).y[20:22], exact.marginal([20, 21], df[20:22])[0])


@pytest.mark.parametrize("config", ["paper", "auto"])
def test_components_are_limited_by_their_cells(config, monkeypatch):
    model = gpts.Forecaster(config).fit(series(60).drop([7, 8]))
    table = model.components(6)
    monkeypatch.setattr("gpts.workflow.checks.MAX_CELLS", table.size)
    pd.testing.assert_frame_equal(model.components(6), table)
    monkeypatch.setattr("gpts.workflow.checks.MAX_CELLS", table.size - 1)
    with pytest.raises(gpts.InputError, match=f"makes {len(table)} rows of {table.shape[1]} columns"):
        model.components(6)
