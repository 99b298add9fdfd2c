"""Further views, and what must stay true when several experts make a forecast."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import gpts
from benchmarks import simulator
from gpts.forecaster import state_of
from gpts.method import views
from gpts.method.transforms import TRANSFORMS
from gpts.workflow import forecasts
from tests.oracle import DenseGP, numbers, series


def hourly(n=1500, name="hourly"):
    t = np.arange(n)
    level = 100 + 30 * np.sin(2 * np.pi * t / 24) - 25 * (t // 24 % 7 > 4)
    return series(n, name, "h").assign(y=level * np.random.default_rng(0).lognormal(0, 0.1, n))


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(1)
    parts = [
        hourly().drop([100, 101, 900]),
        series(420, "daily", "D", period=7).assign(y=lambda d: d.y + 40 * (d.index > 412)),
        series(300, "counts", "D").assign(y=rng.poisson(0.7, 300)),
        series(130, "monthly").assign(y=lambda d: d.y - 55),
        series(4, "short"),
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def model(df):
    return gpts.Forecaster().fit(df)


def test_the_summary_names_the_views(model):
    found = model.summary().set_index("unique_id")["views"].str.split()
    assert {"full", "coarser"} < set(found["hourly"]) and found["short"] == ["full"]


def test_a_forecast_depends_neither_on_other_series_nor_on_the_horizon(df, model):
    whole = model.predict(60, 90)
    np.testing.assert_allclose(
        numbers(model.predict(7, 90)), numbers(whole.groupby("unique_id").head(7)), rtol=1e-7
    )
    alone = pd.concat([gpts.forecast(own, 60, 90) for _, own in df.groupby("unique_id")])
    np.testing.assert_allclose(numbers(alone), numbers(whole), rtol=1e-4, atol=1e-4)


def test_forecasts_follow_the_units(df, model):
    np.testing.assert_allclose(
        numbers(gpts.forecast(df.assign(y=df.y * 1e6), 9, 90)),
        1e6 * numbers(model.predict(9, 90)),
        rtol=1e-3,
        atol=1e3,
    )


def test_components_have_one_row_for_each_scale_and_weights_that_sum_to_one(model):
    parts = model.components(30)
    assert not parts.duplicated(["unique_id", "ds", "scale"]).any() and parts.notna().all(axis=None)
    np.testing.assert_allclose(parts.groupby(["unique_id", "ds"])["weight"].sum(), 1.0)
    # Where every expert is on the raw scale, the parts add up to the median itself.
    raw = parts[parts.unique_id == "monthly"].tail(30)
    np.testing.assert_allclose(
        raw["total"], model.predict(30).query("unique_id == 'monthly'")["GP"], atol=1e-8
    )


def test_paths_have_the_quantiles_of_predict(model):
    paths, result = model.sample(5, 4000), model.predict(5, quantiles=[0.2, 0.9])
    merged = paths.merge(result.drop(columns="GP"), on=["unique_id", "ds"]).query("unique_id != 'counts'")
    for q in (0.2, 0.9):
        below = (merged["GP"] <= merged[f"GP-q-{q}"]).groupby([merged.unique_id, merged.ds]).mean()
        np.testing.assert_allclose(below, q, atol=0.03)


@pytest.mark.parametrize("name", ["daily", "hourly"])
def test_the_density_matches_the_quantiles(model, name):
    state = state_of(model)
    targets, _ = forecasts.future(state, 10, None)
    row = np.flatnonzero(state.panel.ids[targets.series] == name)[-1]
    distribution = forecasts.distribution(state, targets)
    grid = np.linspace(*distribution.quantile([0.02, 0.97])[row], 4001)
    density = np.exp(distribution.select(np.full(len(grid), row)).log_prob(grid))
    assert integrate.trapezoid(density, grid) == pytest.approx(0.95, abs=3e-3)


def test_a_named_window_bounds_every_view():
    df = hourly(3000)
    other = df.assign(y=df.y.where(df.index >= 2200, 3 * df.y + 1))
    np.testing.assert_allclose(
        *(numbers(gpts.forecast(own, 24, 80, window=800)) for own in (df, other)), rtol=1e-9
    )


def test_a_view_of_block_means_is_the_gp_of_those_means():
    table = gpts.Config.load("paper").to_dict()
    table["model"]["views"] = {"blocks": {"scales": ["raw"], "points": 100, "per_cycle": 4}}
    table["weights"] = {"blocks_raw": {"constant": 10}, "full_raw": {"constant": -10}}
    # With no detail within a block's three months, the view adds nothing to its GP's mean at the middle one.
    quarters = series(40, freq="QS", period=4)
    df = series(120).assign(y=np.repeat(quarters["y"], 3).to_numpy())
    trend = gpts.Forecaster(gpts.Config.from_dict(table)).fit(df).components(12).tail(12)["trend"][1::3]
    row = gpts.Forecaster("paper").fit(quarters).summary().iloc[0]
    expected = DenseGP(row, np.arange(40), quarters["y"], per_year=4).marginal(
        np.arange(40, 44), component="trend"
    )[0]
    np.testing.assert_allclose(trend, expected, rtol=1e-6)


def test_the_profile_restores_the_shape_within_a_block_but_not_noise():
    shape, noise = np.tile([3.0, -1, 0, -2], 100), np.random.default_rng(0).normal(size=400)
    for values, expected in ((shape + 0.1 * noise, shape[:8]), (noise, np.zeros(8))):
        means = views.block_means(values[None], np.array([4.0]))[0]
        np.testing.assert_allclose(means, values.reshape(-1, 4).mean(1))
        profiles, _ = views.detail(values, means, 4.0, np.array([4.0, 0.0]), 400.0 + np.arange(8))
        np.testing.assert_allclose(profiles.sum(0), expected, atol=0.2)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transforms_inverse_undoes_it_and_has_the_stated_slope(name):
    transform, values = TRANSFORMS[name], np.random.default_rng(0).lognormal(size=(2, 300))
    knots, highest = transform.learn(values), values.max(1, keepdims=True)
    inner = np.quantile(values, np.linspace(0.03, 0.97, 9), axis=1).T
    transformed = transform.forward(inner, knots)
    back, slope = transform.inverse(transformed, knots, highest)
    np.testing.assert_allclose(back, inner)
    np.testing.assert_allclose(
        (transform.inverse(transformed + 1e-7, knots, highest)[0] - back) / 1e-7, slope, rtol=1e-4
    )


def test_smooth_daily_growth_goes_on_at_its_latest_rate():
    rate = 40 + 35 * np.sin(np.arange(190) / 35 - 2.5) + np.random.default_rng(0).normal(0, 3, 190)
    df = series(160, freq="D").assign(y=rate.cumsum()[:160])
    growth = gpts.forecast(df, 30)["GP"].iloc[-1] - df["y"].iloc[-1]
    assert growth == pytest.approx(30 * rate[153:160].mean(), rel=0.25)


def test_results_keep_the_columns_of_auto_1(df):
    # One and a half years are too few for the yearly season of the full view, though not for auto-1's.
    df = pd.concat([df, series(540, "a year and a half", "D", period=7)])
    new, old = (gpts.Forecaster(config).fit(df) for config in ("auto", "auto-1"))
    for ask in ("summary", "components", "variance_shares", "anomalies", "fitted_values"):
        assert set(getattr(new, ask)()) >= set(getattr(old, ask)())


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_simulated_series_with_gaps_get_ordered_finite_forecasts(seed):
    rng, parts = np.random.default_rng(seed), [series(1, "one row", "D"), series(350, "z")]
    for k, freq in enumerate(["MS", "W", "D", "h", "10s"]):
        y = simulator.simulate(
            rng, 400, [7], rng.choice(simulator.NOISES), rng.choice(simulator.LIVES)
        ).values
        y = np.where(rng.random(400) < rng.choice([0, 0.1, 0.6]), np.nan, y)[-rng.integers(20, 400) :]
        parts.append(
            series(len(y), f"s{k}", freq, start="1950-01-01").assign(y=y * rng.choice([1, 1e-200, 1e200]))
        )
    result = gpts.forecast(pd.concat(parts), 12, [80, 99])
    bounds = result[["GP-lo-99", "GP-lo-80", "GP", "GP-hi-80", "GP-hi-99"]].to_numpy()
    assert np.isfinite(bounds).all() and (np.diff(bounds) >= 0).all()


def test_a_quiet_end_does_not_make_a_long_series_constant():
    df = hourly(2000).assign(y=lambda d: d.y.where(d.index < 1200, 80.0))
    model = gpts.Forecaster().fit(df)
    result = model.predict(24, 95)
    assert model.summary()["status"][0] == "ok" and (result["GP-hi-95"] > result["GP-lo-95"]).all()
    np.testing.assert_allclose(result["GP"], 80, atol=8)


def test_a_weekend_pause_in_fast_data_ends_on_monday():
    t = np.arange(4 * 2016)
    df = series(len(t), freq="5min").assign(
        y=(t % 2016 < 1440) * np.random.default_rng(0).normal(30, 3, len(t))
    )
    assert gpts.forecast(df, 288)["GP"][48:].mean() > 20


def test_a_regressor_that_last_varied_long_ago_keeps_its_effect():
    df = hourly(3000).assign(holiday=lambda d: 1.0 * (d.index // 24 % 30 == 10) * (d.index < 2000))
    df["y"] -= 50 * df["holiday"]
    model = gpts.Forecaster(regressors=["holiday"]).fit(df)
    future = gpts.forecast(df[-50:], 24, config="paper")[["unique_id", "ds"]]
    usual, closed = (model.predict(24, X_df=future.assign(holiday=flag))["GP"].mean() for flag in (0, 1))
    assert usual - closed == pytest.approx(50, rel=0.25)
