"""Regressors that are curved, categorical, missing, useless or far outside their range."""

import numpy as np
import pandas as pd
import pytest

import gpts
from gpts.method.blocks import Block, regress
from tests.oracle import numbers, series

H = 14


def daily(effect, n=400, **columns):
    """Past and future, with ``effect`` of the frame added to a plain series."""
    df = series(n + H, freq="D", period=7).assign(**columns)
    df["y"] += effect(df)
    return df[:n], df[n:]


def error(past, future, regressors, **options):
    X_df = future if regressors else None
    return np.abs(
        gpts.forecast(past, len(future), regressors=regressors, X_df=X_df, **options).GP.to_numpy() - future.y
    ).mean()


@pytest.fixture(scope="module")
def load():
    rng = np.random.default_rng(1)
    columns = {
        "temp": rng.uniform(0, 36, 414),
        "sky": rng.choice(["sun", "rain", "snow"], 414),
        "wind": rng.normal(size=414),
    }
    past, future = daily(
        lambda d: 0.1 * (d.temp - 18) ** 2 + d.sky.map({"sun": 0, "rain": -8, "snow": 5}) + 3 * d.wind,
        **columns,
    )
    return gpts.Forecaster(regressors=list(columns)).fit(past), past, future


def test_a_curve_a_category_and_a_line_are_forecast_together(load):
    model, _, future = load
    assert np.abs(model.predict(H, X_df=future).GP.to_numpy() - future.y).mean() < 1.6


def test_effects_and_components_name_curves_and_categories(load):
    model, past, _ = load
    effects = model.effects().query("scale == 'raw'").set_index("regressor").effect
    assert effects["wind"] == pytest.approx(3, rel=0.08) and abs(effects["temp"]) < 0.15
    assert effects["sky=rain"] - effects["sky=sun"] == pytest.approx(-8, abs=0.6)
    curve = effects.filter(like="temp=")
    truth = 0.1 * (curve.index.str[5:].astype(float) - 18) ** 2 - (0.1 * (past.temp - 18) ** 2).mean()
    np.testing.assert_allclose(curve, truth, atol=1)
    parts = model.components().query("scale == 'raw'")
    rest = parts["regressors"] - parts["regressors-temp"] - parts["regressors-sky"]
    np.testing.assert_allclose(rest, effects["wind"] * (past.wind - past.wind.mean()), atol=1e-6)
    assert {"effect of temp", "effect of sky"} < {axes.get_ylabel() for axes in model.plot_components().axes}


def test_an_unknown_value_gets_the_mean_effect_and_a_wider_interval(load):
    model, past, future = load
    each = {sky: model.predict(H, 80, X_df=future.assign(sky=sky)) for sky in ("sun", "rain", "snow")}
    mean = sum(share * each[sky].GP for sky, share in past.sky.value_counts(normalize=True).items())
    for unknown in ("hail", None):
        with pytest.warns(gpts.GptsWarning, match="sky"):
            result = model.predict(H, 80, X_df=future.assign(sky=unknown))
        np.testing.assert_allclose(result.GP, mean, atol=1)
        assert (result["GP-hi-80"] - result["GP-lo-80"]).min() > 10
    assert (each["sun"]["GP-hi-80"] - each["sun"]["GP-lo-80"]).max() < 7


def test_shapes_survive_saving(load, tmp_path):
    model, _, future = load
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(
        gpts.Forecaster.load(tmp_path / "m").predict(H, X_df=future), model.predict(H, X_df=future)
    )


@pytest.mark.parametrize("config", ["auto", "paper"])
def test_categories_and_missing_past_values(config):
    rng = np.random.default_rng(2)
    past, future = daily(
        lambda d: 10 * (d.deal == "bogof") + 4 * d.price,
        deal=rng.choice(["none", "bogof"], 414),
        price=rng.normal(size=414),
    )
    past = past.assign(
        price=past.price.mask(rng.random(400) < 0.05), deal=past.deal.mask(rng.random(400) < 0.02)
    )
    assert error(past, future, ["deal", "price"], config=config) < 1.6


def test_a_slow_regressor_that_goes_missing_stays_near_its_last_value():
    past, future = daily(
        lambda d: 2 * d.orders, orders=np.random.default_rng(3).normal(0.15, 1, 414).cumsum()
    )
    with pytest.warns(gpts.GptsWarning, match="orders"):
        result = gpts.forecast(past, H, regressors=["orders"], X_df=future.assign(orders=np.nan))
    known = gpts.forecast(past, H, regressors=["orders"], X_df=future.assign(orders=past.orders.iloc[-1]))
    np.testing.assert_allclose(result.GP, known.GP, atol=2)


def test_a_lagged_column_is_used_without_its_future():
    past, future = daily(
        lambda d: 5 * d.orders.shift(H).fillna(0), orders=np.random.default_rng(4).normal(size=414)
    )
    assert error(past, future, None, lags={"orders": H}) < 1.4 < 3 < error(past, future, None)


def test_useless_regressors_change_next_to_nothing():
    rng = np.random.default_rng(5)
    columns = {
        "noise": rng.normal(size=414),
        "heavy": rng.standard_cauchy(414),
        "label": rng.integers(0, 30, 414).astype(str).astype(object) + "x",
    }
    columns["markdown"] = np.r_[np.zeros(396), 3.0, 0, 5, 2, np.full(H, 4_000)]
    past, future = daily(lambda d: 0, **columns)
    plain, given = (
        gpts.forecast(past, H, 80),
        gpts.forecast(past, H, 80, regressors=list(columns), X_df=future),
    )
    np.testing.assert_allclose(numbers(given), numbers(plain), atol=0.6)


def test_a_trending_regressor_may_leave_its_range():
    price = np.random.default_rng(6).normal(0.1, 0.5, 414).cumsum() + 12 * (np.arange(414) >= 400)
    assert price[400:].min() > price[:400].max() + 5
    assert error(*daily(lambda d: 60 - 1.5 * d.price, price=price), ["price"]) < 3


def test_a_view_that_has_not_seen_a_rare_regressor_is_silent_only_where_it_is_on():
    past, future = daily(lambda d: 20 * d.sale, sale=np.isin(np.arange(414), [20, 50, 90, 120, 160, 405]))
    model = gpts.Forecaster(regressors=["sale"]).fit(past)
    assert "recent drift level" in model.summary().views.item()
    assert np.abs(model.predict(H, X_df=future).GP.to_numpy() - future.y).max() < 4
    parts = model.components(H, X_df=future)
    np.testing.assert_allclose(parts.groupby("ds").weight.sum(), 1)
    assert np.isfinite(parts.total).all()


def test_views_of_block_means_use_a_regressor():
    rng = np.random.default_rng(7)
    df = series(2_000, freq="h", period=24).assign(
        x=np.convolve(rng.normal(size=2_023), np.ones(24) / 5, "valid")
    )
    df["y"] += 8 * df.x
    model = gpts.Forecaster(regressors=["x"]).fit(df[:-200])
    assert "coarser" in model.summary().views.item()
    result = model.predict(200, X_df=df)
    assert np.abs(result.GP.to_numpy() - df.y[-200:]).mean() < 1.4
    pd.testing.assert_frame_equal(model.predict(30, X_df=df), result[:30], rtol=1e-9)


def test_blocks_shrink_as_a_ridge_of_the_best_evidence_and_drop_what_is_useless():
    rng = np.random.default_rng(8)
    useful, useless = rng.normal(size=(2, 1, 3_000, 25))
    y = useful[0] @ rng.normal(0, 0.03, 25) + rng.normal(size=3_000)
    fit = regress(y[None], [Block(useful, 1.0), Block(useless, 1.0)], np.array([[1.0]]))
    left, sizes, right = np.linalg.svd(useful[0], full_matrices=False)
    grid = np.geomspace(1e-5, 1, 400)[:, None]
    spread = 1 + grid * sizes**2
    best = grid[(-np.log(spread) - (left.T @ y) ** 2 / spread).sum(1).argmax()]
    expected = right.T @ (sizes / (sizes**2 + 1 / best) * (left.T @ y))
    np.testing.assert_allclose(fit.mean[0, :25], expected, atol=0.012)
    assert np.abs(expected).max() > 0.04 and not fit.mean[0, 25:].any()
