"""Series as users bring them, through the public interface."""

import numpy as np
import pandas as pd
import pytest

import gpts
from tests.oracle import CONFIGS, DenseGP, assert_gaussian, collection, numbers, row_of, series

every_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
pytestmark = pytest.mark.filterwarnings("error")


def assert_ordered(frame):
    bounds = frame[["GP-lo-95", "GP-lo-80", "GP", "GP-hi-80", "GP-hi-95"]].to_numpy()
    assert np.isfinite(bounds).all()
    assert (np.diff(bounds) >= 0).all()


def test_forecast_is_the_exact_posterior():
    df = collection()
    model = gpts.Forecaster("paper").fit(df)
    result = model.predict(18, [80, 95])
    assert list(result) == ["unique_id", "ds", "GP", "GP-lo-95", "GP-lo-80", "GP-hi-80", "GP-hi-95"]
    for name, part in df.groupby("unique_id"):
        n, own = len(part), result[result.unique_id == name]
        assert_gaussian(own, *DenseGP(row_of(model, name), range(n), part.y).marginal(range(n, n + 18)))
        assert own.ds.tolist() == list(pd.date_range(part.ds.iloc[-1], periods=19, freq="MS")[1:])


def test_other_kernels_give_the_exact_posterior():
    table = CONFIGS["rich"].to_dict()
    config = gpts.Config.from_dict({"model": table["model"] | {"tails": {}}})
    df = series().drop([7, 30])
    model = gpts.Forecaster(config).fit(df)
    exact = DenseGP(row_of(model), df.index, df.y, config=config)
    assert_gaussian(model.predict(12, 95), *exact.marginal(range(60, 72)))


@every_config
@pytest.mark.parametrize(
    ("start", "slope", "status"),
    [(7.5, 0, "constant"), (0, 0, "constant"), (-3, 0, "constant"), (4, 0.1, "linear")],
)
def test_constants_and_lines_continue(config, start, slope, status):
    df = series(30).assign(y=start + slope * np.arange(30)).drop([4, 20])
    model = gpts.Forecaster(config).fit(df)
    result = model.predict(6, [80, 95], mean=True)
    assert_ordered(result)
    for column in ("GP", "GP-mean"):
        np.testing.assert_allclose(result[column], start + slope * np.arange(30, 36), rtol=1e-12)
    assert row_of(model).status == status


@pytest.fixture(scope="module")
def monthly():
    df = gpts.dataset("m3-monthly")
    df = df[df.unique_id.isin(df.unique_id.unique()[::14])]
    return df.set_index(df.groupby("unique_id").cumcount())


@every_config
@pytest.mark.parametrize("n", [1, 2, 5, 9])
def test_short_series_have_honest_intervals(monthly, config, n):
    model = gpts.Forecaster(config).fit(monthly[monthly.index < n])
    result = model.predict(6, [80, 95])
    assert_ordered(result)
    assert set(model.summary().status) == {"short"}
    y = monthly.y[monthly.index.isin(range(n, n + 6))].to_numpy()
    assert np.mean((result["GP-lo-95"] <= y) & (y <= result["GP-hi-95"])) > 0.8


def test_an_empty_series_is_named_and_the_others_forecast():
    df = pd.concat([series(), series(20, "void").assign(y=np.nan)])
    with pytest.warns(gpts.GptsWarning, match="'void': it has no observed value") as caught:
        model = gpts.Forecaster("paper").fit(df)
    assert [warning.filename for warning in caught] == [__file__]
    pd.testing.assert_frame_equal(model.predict(4), gpts.forecast(series(), 4, config="paper"))
    assert (row_of(model, "void").status, row_of(model, "void").n) == ("empty", 0)
    with pytest.raises(gpts.FitError, match="'void'"):
        gpts.Forecaster("paper", strict=True).fit(df)


@every_config
def test_a_frame_of_empty_series_gives_empty_results(config):
    with pytest.warns(gpts.GptsWarning, match="'a', 'b', 'c'"):
        model = gpts.Forecaster(config).fit(collection().assign(y=np.nan))
    assert list(model.predict(3, 95, mean=True)) == [
        "unique_id",
        "ds",
        "GP",
        "GP-lo-95",
        "GP-hi-95",
        "GP-mean",
    ]
    tables = [model.predict(3), model.sample(3), model.components(3), model.fitted_values()]
    assert all(table.empty for table in [*tables, model.fill_gaps(), model.anomalies()])
    assert model.variance_shares().noise.isna().all()
    assert set(model.summary().status) == {"empty"}


@pytest.mark.parametrize(
    ("missing", "solver"),
    [
        ([0, 1, 17, 18, 19, 50], "toeplitz"),
        ([77, 78, 79], "toeplitz"),
        ([i for i in range(80) if i % 7 > 1], "dense"),
    ],
)
@pytest.mark.parametrize("rows_absent", [False, True])
def test_gaps_are_exact(missing, solver, rows_absent):
    df = series(80)
    df.loc[missing, "y"] = np.nan
    seen = df.dropna()
    given = seen if rows_absent else df
    model = gpts.Forecaster("paper").fit(given)
    result, first = model.predict(6, 95), seen.index[0]
    ahead = given.index[-1] + np.arange(1, 7)
    assert_gaussian(result, *DenseGP(row_of(model), seen.index - first, seen.y).marginal(ahead - first))
    assert result.ds.tolist() == series(90).ds[ahead].tolist()
    assert (row_of(model).solver, row_of(model).n) == (solver, len(seen))


@pytest.mark.parametrize("freq", [None, "D"])
def test_irregular_times_are_used_as_they_are(freq):
    rng, start = np.random.default_rng(0), pd.Timestamp("2020-01-01")
    times = start + pd.to_timedelta(np.sort(rng.choice(100 * 1440, 70, replace=False)), "min")

    def days(stamps):
        return np.asarray((stamps - times[0]) / pd.Timedelta(days=1))

    df = pd.DataFrame(
        {"unique_id": "a", "ds": times, "y": np.sin(days(times) * 2 * np.pi / 7) + rng.normal(0, 0.1, 70)}
    )
    model = gpts.Forecaster("paper", freq=freq).fit(df)
    result = model.predict(5, 95)
    step = days(result.ds)[1] - days(result.ds)[0]
    assert freq is None or step == pytest.approx(1)
    assert row_of(model).solver == "dense"
    exact = DenseGP(row_of(model), days(times) / step, df.y, per_year=365.25 / step)
    assert_gaussian(result, *exact.marginal(days(result.ds) / step))

    at = pd.DataFrame({"unique_id": "a", "ds": start + pd.to_timedelta([2500.5, 13.25, -30, 2411], "h")})
    result = model.predict(level=95, at=at)
    assert result.ds.tolist() == at.ds.tolist()
    assert_gaussian(result, *exact.marginal(days(at.ds) / step))


@every_config
@pytest.mark.parametrize("factor", [1e300, 1e-300, 3.0])
def test_any_magnitude_gives_the_same_forecast(config, factor):
    df = series()
    plain = numbers(gpts.forecast(df, 6, 95, config, mean=True))
    scaled = numbers(gpts.forecast(df.assign(y=df.y * factor), 6, 95, config, mean=True))
    np.testing.assert_allclose(scaled / factor, plain, rtol=1e-7)


def test_small_changes_on_a_large_level_and_integers():
    df = series().assign(y=lambda d: (d.y * 10).round())
    plain = numbers(gpts.forecast(df, 6, 95, "paper"))
    raised = numbers(gpts.forecast(df.assign(y=df.y / 128 + 1e9), 6, 95, "paper"))
    np.testing.assert_allclose((raised - 1e9) * 128, plain, atol=1e-4)
    for dtype in ("int64", "uint16", "Int32", "float32"):
        np.testing.assert_array_equal(numbers(gpts.forecast(df.astype({"y": dtype}), 6, 95, "paper")), plain)


@every_config
def test_small_changes_on_a_large_level_keep_their_shape(config):
    df = series()
    tiny, moderate = (
        numbers(gpts.forecast(df.assign(y=y), 12, 95, config)) for y in (1e9 + df.y / 100, 1e6 + df.y)
    )
    np.testing.assert_allclose((tiny - 1e9) * 100, moderate - 1e6, atol=0.05)


@pytest.mark.parametrize("value", [np.inf, -np.inf, "twelve"])
def test_bad_values_are_named(value):
    df = collection().astype({"y": object if isinstance(value, str) else float})
    df.loc[65, "y"] = value
    with pytest.raises(gpts.InputError) as caught:
        gpts.forecast(df, 3)
    assert all(part in str(caught.value) for part in ("'b'", "row 65", str(value)))


@every_config
@pytest.mark.parametrize("share", [0.02, 0.2])
def test_mostly_zeros(config, share):
    rng = np.random.default_rng(1)
    df = series(100).assign(y=(rng.random(100) < share) * rng.integers(1, 9, 100))
    assert df.y.any()
    result = gpts.forecast(df, 12, [80, 95], config, mean=True)
    assert_ordered(result)
    assert result["GP-mean"].abs().max() < df.y.max()


@every_config
def test_a_mixed_frame_treats_each_series_as_if_alone(config):
    parts = [
        series(60, "a"),
        series(30, "b", "QE", "1990-03-31", period=4),
        series(100, "c", "D", "2020-02-03", period=7),
        series(120, "d", "h", period=24),
        series(20, "e", "YS", "1950"),
        series(130, "f", "W-TUE", period=52),
        series(33, "g", start="2010-05-01").drop([3, 9]),
    ]
    together = gpts.forecast(pd.concat(parts), 5, 95, config)
    alone = pd.concat([gpts.forecast(part, 5, 95, config) for part in parts], ignore_index=True)
    pd.testing.assert_frame_equal(together, alone, rtol=1e-7)


def test_row_order_does_not_matter_and_the_frame_is_untouched():
    df = collection()
    expected = gpts.forecast(df, 4, 95, "paper")
    for other in (df[::-1], df.sample(frac=1, random_state=0)):
        before = other.copy()
        pd.testing.assert_frame_equal(gpts.forecast(other, 4, 95, "paper"), expected)
        pd.testing.assert_frame_equal(other, before)


@pytest.mark.parametrize("dtype", [object, "string", pd.CategoricalDtype(["007", "7", "NA", "unused"])])
def test_ids_are_kept_as_written(dtype):
    df = collection()
    named = df.assign(unique_id=df.unique_id.map({"a": "007", "b": "7", "c": "NA"}).astype(dtype))
    result = gpts.forecast(named, 1, config="paper")
    assert result.unique_id.tolist() == ["007", "7", "NA"]
    assert result.unique_id.dtype == named.unique_id.dtype
    np.testing.assert_array_equal(result.GP, gpts.forecast(df, 1, config="paper").GP)


@pytest.mark.parametrize(("rule", "value"), [("mean", 45.0), ("sum", 90.0), ("last", 50.0)])
def test_a_repeated_time(rule, value):
    df = series()
    df.loc[10, "y"] = 40.0
    doubled = pd.concat([df, df[10:11].assign(y=50.0)])
    with pytest.raises(gpts.InputError, match=r"2001-11-01.*duplicates"):
        gpts.forecast(doubled, 3)
    df.loc[10, "y"] = value
    expected = gpts.forecast(df, 3, config="paper")
    pd.testing.assert_frame_equal(gpts.forecast(doubled, 3, config="paper", duplicates=rule), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": 0}, "from 1 to 10,000"),
        ({"h": 2.5}, "whole number"),
        ({"h": 10**9}, "from 1 to 10,000"),
        ({"level": -5}, "percentage"),
        ({"level": [0.95]}, "such as 80 or 95"),
        ({"level": 100}, "below 100"),
        ({"level": "95"}, "percentage"),
        ({"quantiles": [50]}, "between 0 and 1"),
        ({"quantiles": [np.nan]}, "between 0 and 1"),
        ({"config": "papr"}, "auto, auto-1, no-priors, paper"),
        ({"season_length": 0}, "season_length must be"),
        ({"season_length": 1.5}, "at least 2"),
        ({"dense_window": 10**6}, "from 2 to 2,000"),
        ({"window": 10**7}, "from 2 to 50,000"),
        ({"optimizer": "sgd"}, "'lbfgs', 'adam'"),
        ({"n_jobs": 0}, "-1 for all cores"),
        ({"device": "cuda:99"}, "absent"),
        ({"freq": "D"}, "freq"),
    ],
)
def test_bad_options_say_what_is_allowed(options, message):
    with pytest.raises(gpts.InputError, match=message):
        gpts.forecast(series(), **{"h": 3} | options)


def test_an_unknown_config_key(tmp_path):
    (tmp_path / "my.toml").write_text("colour = 1\n" + str(gpts.Config.load("paper")))
    with pytest.raises(gpts.InputError, match="unknown key 'colour'; allowed"):
        gpts.forecast(series(), 3, config=tmp_path / "my.toml")


MONTHS = pd.date_range("2001-01-01", periods=74, freq="MS")


@pytest.mark.parametrize(
    ("reference", "times"),
    [
        ("MS", pd.date_range("2001-01-31", periods=74, freq="ME")),
        ("MS", MONTHS + pd.Timedelta(days=14)),
        ("MS", pd.DatetimeIndex([month.replace(day=min(30, month.days_in_month)) for month in MONTHS])),
        ("MS", MONTHS.to_period("M")),
        ("MS", MONTHS.year * 100 + MONTHS.month),
        ("QS", pd.date_range("2001-02-28", periods=74, freq="QE-NOV")),
        ("W-SUN", pd.date_range("2001-01-03", periods=74, freq="W-WED")),
        ("B", pd.bdate_range("2021-03-04", periods=74)),
        ("D", pd.date_range("2021-03-01", periods=74, freq="D", tz="Europe/Zurich")),
        ("h", pd.date_range("2021-10-29", periods=74, freq="h", tz="Europe/Zurich")),
        ("YS", pd.date_range("1500-01-01", periods=74, freq="YS", unit="s")),
    ],
)
def test_the_anchor_changes_the_dates_and_not_the_values(reference, times):
    df = series(60, freq=reference)
    result = gpts.forecast(df.assign(ds=times[:60]), 14, 95, "paper")
    assert result.ds.tolist() == times[60:].tolist()
    assert result.ds.dtype == times.dtype
    np.testing.assert_allclose(numbers(result), numbers(gpts.forecast(df, 14, 95, "paper")), rtol=1e-9)


def test_numbered_times_need_a_step_or_a_season():
    df = series()
    numbered, expected = df.assign(ds=np.arange(60)), gpts.forecast(df, 3, 95, "paper")
    for options in ({"freq": "MS"}, {"season_length": 12}):
        result = gpts.forecast(numbered, 3, 95, "paper", **options)
        assert result.ds.tolist() == [60, 61, 62]
        np.testing.assert_allclose(numbers(result), numbers(expected), rtol=1e-9)
    with pytest.warns(gpts.GptsWarning, match="the times are plain numbers") as caught:
        gpts.forecast(numbered, 3)
    assert [warning.filename for warning in caught] == [__file__]
