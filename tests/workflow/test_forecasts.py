"""Quantiles, given times, regressors and column names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpts
from tests.oracle import CONFIGS, RICH, DenseGP, assert_gaussian, collection, numbers, row_of, series

pytestmark = pytest.mark.filterwarnings("error")


def shop(n=132, seed=0):
    rng = np.random.default_rng(1000 + seed)
    df = series(n, f"s{seed}", seed=seed).assign(price=rng.normal(20, 2, n), promo=rng.random(n) < 0.2)
    return df.assign(y=df.y - 1.5 * (df.price - 20) + 4 * df.promo)


def fitted_shop(df, config="paper", **options):
    return gpts.Forecaster(config, regressors=["price", "promo"], **options).fit(df)


def test_quantiles_and_mean_are_the_posteriors():
    df = series()
    model = gpts.Forecaster("paper").fit(df)
    result = model.predict(6, np.array([99.5]), quantiles=[0.9, 0.001], mean=True)
    assert list(result)[2:] == ["GP", "GP-lo-99.5", "GP-hi-99.5", "GP-q-0.001", "GP-q-0.9", "GP-mean"]
    mean, sd = DenseGP(row_of(model), range(60), df.y).marginal(range(60, 66))
    z = stats.norm.ppf([0.5, 0.0025, 0.9975, 0.001, 0.9, 0.5])
    np.testing.assert_allclose(numbers(result), mean[:, None] + sd[:, None] * z, rtol=1e-8)


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_the_mean_is_the_average_quantile(config):
    model = gpts.Forecaster(config).fit(series().assign(y=lambda d: np.exp(d.y / 10)))
    result = model.predict(6, quantiles=(np.arange(2000) + 0.5) / 2000, mean=True)
    np.testing.assert_allclose(result.filter(like="-q-").mean(axis=1), result["GP-mean"], rtol=1e-3)


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_given_times_agree_with_the_horizon(config):
    model = gpts.Forecaster(config).fit(collection())
    expected = model.predict(9, 95).sample(12, random_state=0, ignore_index=True)
    pd.testing.assert_frame_equal(model.predict(level=95, at=expected[["unique_id", "ds"]]), expected)
    assert model.predict(at=expected[:0]).empty
    with pytest.raises(gpts.InputError, match=r"row 0 of `at` has the id 'z'"):
        model.predict(at=expected.assign(unique_id="z"))
    with pytest.raises(gpts.InputError, match="not both"):
        model.predict(3, at=expected)


def test_a_time_between_steps():
    df = series(freq="D", period=7)
    model = gpts.Forecaster("paper").fit(df)
    at = pd.DataFrame({"ds": df.ds[0] + pd.to_timedelta([60.5, 3.25], "D")})
    exact = DenseGP(row_of(model), range(60), df.y, per_year=365.25)
    assert_gaussian(model.predict(level=95, at=at), *exact.marginal([60.5, 3.25]))


@pytest.mark.parametrize("missing", [[], [5, 6, 90], [i for i in range(1, 118) if i % 5 > 1]])
def test_regressors_are_exact(missing):
    df = shop()
    train, future, names = df[:120].drop(missing), df[120:].drop(columns="y"), ["price", "promo"]
    model = fitted_shop(train)
    exact = DenseGP(row_of(model, "s0"), train.index, train.y, X=train[names].astype(float))
    expected = exact.marginal(future.index, future[names].astype(float))
    assert_gaussian(model.predict(12, 95, X_df=future[::-1]), *expected)
    assert_gaussian(model.predict(level=95, at=future), *expected)
    np.testing.assert_allclose(model.effects()[["effect", "sd"]], [exact.effect(n) for n in names], rtol=1e-6)


@pytest.mark.parametrize("config", ["paper", RICH])
def test_simulated_effects_are_recovered_with_their_uncertainty(config):
    effects = fitted_shop(pd.concat([shop(seed=seed) for seed in range(60)]), config).effects()
    raw = effects[effects.scale == "raw"]
    z = (raw.effect - raw.regressor.map({"price": -1.5, "promo": 4.0})) / raw.sd
    assert len(z) == 120
    assert abs(z.mean()) < 0.3
    assert 0.8 < z.std() < 1.25
    assert raw.sd.max() < 0.5


def test_an_effect_on_the_log_scale_is_a_relative_one():
    df = shop()
    effects = fitted_shop(df.assign(y=np.exp(df.y / 20)), RICH).effects()
    log = effects[effects.scale == "log"]
    assert (np.abs(log.effect - np.array([-1.5, 4]) / 20) < 3 * log.sd).all()
    assert log.sd.max() < 0.02


def test_only_named_columns_are_regressors():
    df = shop()
    model = gpts.Forecaster("paper").fit(df.assign(note="text"))
    expected = gpts.forecast(df[["unique_id", "ds", "y"]], 3, config="paper")
    pd.testing.assert_frame_equal(model.predict(3), expected)
    with pytest.raises(gpts.InputError, match="no regressors"):
        model.effects()


def test_a_regressor_that_never_varied_has_no_effect():
    df = shop()
    model = fitted_shop(df[:120].assign(promo=False))
    assert model.effects().effect.isna().tolist() == [False, True]
    on, off = (model.predict(12, 95, X_df=df[120:].assign(promo=flag)) for flag in (True, False))
    pd.testing.assert_frame_equal(on, off)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: None, "there is no X_df"),
        (lambda X: X.drop(columns="promo"), "'promo'.*no such column"),
        (lambda X: X.drop(125), "'s0'.*2011-06-01.*no such row"),
        (
            lambda X: X.assign(price=X.price.where(X.index != 125, np.inf)),
            "2011-06-01.* inf in column 'price'",
        ),
        (lambda X: pd.concat([X, X.assign(price=0)]), "several values"),
    ],
)
def test_missing_future_regressors_are_an_error(spoil, message):
    df = shop()
    with pytest.raises(gpts.InputError, match=message):
        fitted_shop(df[:120]).predict(12, X_df=spoil(df[120:]))


def test_an_overflowing_question_is_reported_and_leaves_the_model_alone():
    df = shop()
    model, absurd = fitted_shop(df[:120]), df[120:].assign(price=1e300)
    expected = model.predict(12, 95, X_df=df[120:])
    for ask in (model.predict, model.sample):
        with pytest.warns(gpts.GptsWarning, match="'s0'.*not finite"):
            np.testing.assert_allclose(ask(12, X_df=absurd).GP.median(), df.y[119], rtol=0.1)
    pd.testing.assert_frame_equal(model.predict(12, 95, X_df=df[120:]), expected)
    with pytest.raises(gpts.FitError, match="not finite"):
        fitted_shop(df[:120], strict=True).predict(12, X_df=absurd)


@pytest.mark.parametrize(
    "names",
    [
        ("path", "cutoff", "z"),
        ("status", "total", "GP"),
        ("trend", "weight", "filled"),
        ("n", "GP", "cutoff"),
    ],
)
def test_the_users_column_names_win_a_clash(names):
    def tables(df, *columns):
        model, given = gpts.Forecaster("paper").fit(df, *columns), dict(zip(options, columns, strict=True))
        history = [model.fitted_values(), model.fill_gaps(), model.anomalies(), model.components(2)]
        rest = [model.predict(2), model.sample(2, 2), model.summary(), model.variance_shares()]
        return [*history, *rest, model.cross_validation(df, 2, 2, **given)]

    df, options = series(30), ("id_col", "time_col", "target_col")
    renaming = dict(zip(df.columns, names, strict=True))
    for plain, clashing in zip(tables(df, *df), tables(df.set_axis(names, axis=1), *names), strict=True):
        taken = {renaming[name] for name in plain if name in renaming}
        expected = plain.rename(columns={name: f"{name}_" for name in taken} | renaming)
        pd.testing.assert_frame_equal(clashing, expected)
