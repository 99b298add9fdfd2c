from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scoringrules as sr
from scipy import stats
from utilsforecast import losses

import gpts

pytestmark = pytest.mark.filterwarnings("error::gpts.GptsWarning", "error::RuntimeWarning")
H = 6
DECILES = np.arange(1, 10) / 10


@pytest.fixture
def case():
    """Five monthly series of different lengths and scales, and a Gaussian forecast of their last H points."""
    random = np.random.default_rng(0)
    full = pd.concat(
        [
            pd.DataFrame(
                {"unique_id": name, "ds": pd.date_range("2001-01-01", periods=30 + 5 * i, freq="MS")}
            ).assign(y=lambda part, i=i: (i + 1) * (20 + random.normal(size=len(part)).cumsum()))
            for i, name in enumerate("abcde")
        ],
        ignore_index=True,
    )
    test = full.groupby("unique_id").tail(H)
    train, test = full.drop(test.index), test.reset_index(drop=True)
    mean, sd = test["y"].to_numpy() + random.normal(0, 3, len(test)), random.uniform(1, 4, len(test))
    forecast = test[["unique_id", "ds"]].assign(M=mean)
    for level in (20, 40, 60, 80, 95):
        forecast[f"M-lo-{level}"], forecast[f"M-hi-{level}"] = stats.norm.interval(level / 100, mean, sd)
    scale = test["unique_id"].map(train.groupby("unique_id")["y"].std()).to_numpy()
    return SimpleNamespace(
        full=full, train=train, test=test, forecast=forecast, mean=mean, sd=sd, scale=scale
    )


def run(case, **options):
    options = {
        "forecast": case.forecast,
        "actual": case.test,
        "train": case.train,
        "gaussian": True,
    } | options
    return gpts.evaluate(**options)


def per_series(terms):
    return np.reshape(terms, (-1, H)).mean(axis=1)


def test_the_papers_scores_match_scoringrules(case):
    y, mean, sd = case.test["y"].to_numpy() / case.scale, case.mean / case.scale, case.sd / case.scale
    expected = {"MAE": abs(y - mean), "CRPS": sr.crps_normal(y, mean, sd), "LL": -sr.logs_normal(y, mean, sd)}
    each, overall = run(case, by_series=True), run(case)
    for name, terms in expected.items():
        np.testing.assert_allclose(each[name], per_series(terms))
        assert overall[name].item() == pytest.approx(np.median(per_series(terms)))
    assert overall[["model", "series", "points"]].to_numpy().tolist() == [["M", 5, 30]]


def test_mase_wql_and_coverage_match_utilsforecast(case):
    frame = case.forecast.assign(y=case.test["y"])
    names = [f"q{i}" for i in range(9)]
    frame[names] = stats.norm.ppf(DECILES, case.mean[:, None], case.sd[:, None])
    each, overall = run(case, by_series=True, gaussian=False), run(case, gaussian=False)
    mase = losses.mase(frame, ["M"], 12, case.train)["M"]
    np.testing.assert_allclose(each["MASE"], mase)
    assert overall["MASE"].item() == pytest.approx(mase.mean())
    np.testing.assert_allclose(
        run(case, by_series=True, season_length=3)["MASE"], losses.mase(frame, ["M"], 3, case.train)["M"]
    )
    for table, rows in ((each, frame), (overall, frame.assign(unique_id="all"))):
        np.testing.assert_allclose(table["WQL"], losses.scaled_crps(rows, {"M": names}, DECILES)["M"])
        for level in (80, 95):
            np.testing.assert_allclose(table[f"coverage-{level}"], losses.coverage(rows, ["M"], level)["M"])


def test_only_what_the_frame_determines_is_scored(case):
    few = case.forecast[["unique_id", "ds", "M", "M-lo-80", "M-hi-80"]]
    assert list(run(case, forecast=few, gaussian=False))[3:] == ["MAE", "MASE", "coverage-80"]
    assert list(run(case, train=None))[3:] == ["WQL", "coverage-80", "coverage-95"]
    both = run(case, forecast=few.assign(P=case.mean))
    pd.testing.assert_frame_equal(both[:1], run(case))
    assert both.iloc[1].dropna().index.tolist() == ["model", "series", "points", "MAE", "MASE"]


@pytest.mark.parametrize("name", ["M-q-{0:g}", "M-q-{1:.0f}"])
def test_quantile_columns(case, name):
    columns = {name.format(q, 100 * q): stats.norm.ppf(q, case.mean, case.sd) for q in DECILES}
    forecast = case.test[["unique_id", "ds"]].assign(**columns)
    pd.testing.assert_frame_equal(run(case, forecast=forecast), run(case))


def test_order_names_and_library_do_not_matter(case):
    names = {"unique_id": "shop", "ds": "month", "y": "sales"}
    forecast, actual, train = (
        pl.from_pandas(frame.sample(frac=1, random_state=i).rename(columns=names)).cast({"month": pl.Date})
        for i, frame in enumerate((case.forecast, case.test, case.train))
    )
    options = {
        "id_col": "shop",
        "time_col": "month",
        "target_col": "sales",
        "gaussian": True,
        "by_series": True,
    }
    found = gpts.evaluate(forecast, actual, train=train, **options)
    pd.testing.assert_frame_equal(found.to_pandas(), run(case, by_series=True).rename(columns=names))


def test_a_lone_series_needs_no_id(case):
    forecast, actual, train = (
        frame[frame["unique_id"] == "a"].drop(columns="unique_id")
        for frame in (case.forecast, case.test, case.train)
    )
    found = gpts.evaluate(forecast, actual, train=train)
    assert found["MAE"].item() == pytest.approx(run(case, by_series=True)["MAE"][0])


@pytest.mark.parametrize(("factor", "shift"), [(1e300, 0), (1e-300, 0), (1, 1e9)])
def test_scaled_scores_ignore_the_unit(case, factor, shift):
    forecast, actual, train = (
        frame.assign(**(frame.select_dtypes(float) * factor + shift))
        for frame in (case.forecast, case.test, case.train)
    )
    found = run(case, forecast=forecast, actual=actual, train=train)
    pd.testing.assert_frame_equal(found.drop(columns="WQL"), run(case).drop(columns="WQL"))


def test_scales_stop_at_each_cutoff(case):
    folds, expected = [], []
    for back in (H, 2 * H):
        rank = case.full.groupby("unique_id").cumcount(ascending=False)
        past, fold = case.full[rank >= back], case.full[(rank < back) & (rank >= back - H)]
        cutoff = fold["unique_id"].map(past.groupby("unique_id")["ds"].max())
        folds.append(fold.assign(cutoff=cutoff, M=fold["y"] + 1))
        naive = past.groupby("unique_id")["y"].agg(lambda y: y.diff(12).abs().mean())
        expected.append(np.column_stack([1 / past.groupby("unique_id")["y"].std(), 1 / naive]))
    found = gpts.evaluate(pd.concat(folds), train=case.full, by_series=True)
    np.testing.assert_allclose(found[["MAE", "MASE"]], np.mean(expected, axis=0))
    pd.testing.assert_frame_equal(run(case, train=case.full), run(case))


def test_gaps_in_training_keep_their_place(case):
    gappy = case.train.assign(y=case.train["y"].mask(case.train.index % 7 == 3))
    naive = gappy.groupby("unique_id")["y"].agg(lambda y: y.diff(12).abs().mean())
    for train in (gappy, gappy.dropna()):
        found = run(case, train=train, by_series=True)
        np.testing.assert_allclose(found["MASE"], per_series(abs(case.test["y"] - case.mean)) / naive)


def test_missing_actuals_are_skipped(case):
    found = run(case, actual=case.test.assign(y=case.test["y"].mask(case.test.index < 2)))
    pd.testing.assert_frame_equal(found, run(case, forecast=case.forecast[2:], actual=case.test[2:]))
    assert found["points"].item() == 28


def test_unmatched_rows_and_absent_forecasts_are_reported(case):
    forecast = case.forecast.assign(M=case.forecast["M"].mask(case.forecast["unique_id"] == "c"))[:-1]
    message = (
        r"2 forecast rows of 1 series \('a'\).*1 actual rows of 1 series \('e'\).*6 rows of 1 series \('c'\)"
    )
    with pytest.warns(gpts.GptsWarning, match=message):
        found = run(case, forecast=forecast, actual=case.test[2:])
    assert found[["series", "points"]].to_numpy().tolist() == [[4, 21]]


@pytest.mark.parametrize("absent", [False, True])
def test_a_series_without_a_scale_is_reported(case, absent):
    others = case.train["unique_id"] != "b"
    train = case.train[others] if absent else case.train.assign(y=case.train["y"].where(others, 0.1))
    with pytest.warns(gpts.GptsWarning, match=r"MAE, CRPS and LL leave out .*'b'.*MASE leaves out .*'b'"):
        found = run(case, train=train)
    rest = run(case, by_series=True).drop(1)
    assert found[["MAE", "MASE"]].iloc[0].tolist() == pytest.approx(
        [rest["MAE"].median(), rest["MASE"].mean()]
    )


def test_an_interval_of_no_width_is_a_point_mass(case):
    found = run(case, forecast=case.forecast.assign(**{"M-lo-95": case.mean, "M-hi-95": case.mean})).iloc[0]
    assert (found["CRPS"], found["LL"]) == (found["MAE"], -np.inf)


def test_skewed_intervals_taken_as_gaussian_are_reported(case):
    with pytest.warns(gpts.GptsWarning, match="not centred"):
        run(case, forecast=case.forecast.assign(**{"M-hi-95": case.mean + 100}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"actual": None}, "pass what happened"),
        (lambda c: {"actual": c.train}, "no forecast has an actual"),
        (lambda c: {"actual": c.test[:0]}, "no rows"),
        (lambda c: {"actual": pd.concat([c.test, c.test[:1]])}, "actual has the same time twice"),
        (lambda c: {"actual": c.test.assign(y=np.inf)}, "row 0 of actual"),
        (lambda c: {"forecast": pd.concat([c.forecast, c.forecast[:1]])}, "forecast has the same time twice"),
        (lambda c: {"forecast": c.test}, "no numeric column"),
        (lambda c: {"forecast": c.forecast.drop(columns="M")}, "no column 'M'"),
        (lambda c: {"forecast": c.forecast.iloc[:, :3], "train": None}, "pass it as train"),
        (lambda c: {"forecast": "forecast.csv"}, "gpts.read"),
        (lambda c: {"level": [0.95]}, "percentage"),
        (lambda c: {"season_length": 0}, "whole number"),
    ],
)
def test_bad_input(case, change, message):
    with pytest.raises(gpts.InputError, match=message):
        run(case, **change(case))


def test_a_model_is_scored_on_its_own_distribution(case, monkeypatch):
    def lognormal(state, targets):
        mu = np.log(20 * (targets.series + 1.0)) + targets.positions / 1000
        return SimpleNamespace(
            quantile=lambda q: stats.lognorm.ppf(q, 0.3, scale=np.exp(mu)[:, None]),
            crps=lambda y: sr.crps_lognormal(y, mu, 0.3),
            log_prob=lambda y: stats.lognorm.logpdf(y, 0.3, scale=np.exp(mu)),
        )

    model = gpts.Forecaster("paper").fit(case.train)
    monkeypatch.setattr("gpts.workflow.forecasts.distribution", lognormal)
    stranger = case.test[:1].assign(unique_id="z")
    with pytest.warns(gpts.GptsWarning, match="'z'.*not fitted on.*in the training period"):
        found = gpts.evaluate(model, pd.concat([stranger, case.full[::-1]]), by_series=True)
    positions = case.full.groupby("unique_id").cumcount().groupby(case.full["unique_id"]).tail(H).to_numpy()
    mu = np.log(20 * np.repeat(np.arange(1, 6), H) / case.scale) + positions / 1000
    y = case.test["y"].to_numpy() / case.scale
    np.testing.assert_allclose(found["MAE"], per_series(abs(y - np.exp(mu))))
    np.testing.assert_allclose(found["CRPS"], per_series(sr.crps_lognormal(y, mu, 0.3)))
    np.testing.assert_allclose(found["LL"], per_series(-sr.logs_lognormal(y, mu, 0.3)))


def test_a_gaussian_forecaster_and_its_frame_score_alike(case):
    model = gpts.Forecaster("paper")
    with pytest.raises(gpts.GptsError, match="not fitted"):
        gpts.evaluate(model, case.test)
    frame = model.fit(case.train).predict(H, level=[95])
    pd.testing.assert_frame_equal(gpts.evaluate(model, case.test), run(case, forecast=frame))


def test_the_default_forecasters_crps_is_the_integral_of_its_pinball_loss(case):
    model, q = gpts.Forecaster().fit(case.train), (np.arange(500) + 0.5) / 500
    quantiles = model.predict(H, quantiles=q).filter(like="-q-").to_numpy()
    expected = per_series(sr.crps_quantile(case.test["y"].to_numpy(), quantiles, q) / case.scale)
    np.testing.assert_allclose(gpts.evaluate(model, case.test, by_series=True)["CRPS"], expected, rtol=2e-3)


def test_a_series_that_the_forecaster_could_not_fit_is_reported(case):
    with pytest.warns(gpts.GptsWarning):
        model = gpts.Forecaster("paper").fit(
            case.train.assign(y=case.train["y"].mask(case.train["unique_id"] == "b"))
        )
    with pytest.warns(gpts.GptsWarning, match=r"no forecast for 6 rows of 1 series \('b'\)"):
        assert gpts.evaluate(model, case.test)["series"].item() == 4
