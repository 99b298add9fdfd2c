"""Seasons, windows, failures and isolation, as a user of the Forecaster sees them."""

import pickle
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gpts
from gpts.engine.runner import Runner
from gpts.inference.objective import NegativeLogPosterior
from tests.oracle import CONFIGS, RICH, DenseGP, assert_gaussian, collection, numbers, row_of, series

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("freq", "n", "options", "seasons"),
    [
        ("YS", 30, {}, ""),
        ("QS", 30, {}, "4"),
        ("MS", 15, {}, "12"),
        ("W", 60, {}, ""),
        ("W", 120, {}, "52.1786"),
        ("B", 60, {}, "5"),
        ("D", 100, {}, "7"),
        ("D", 750, {}, "7 365.25"),
        ("h", 100, {}, "24"),
        ("h", 400, {}, "24 168"),
        ("MS", 60, {"season_length": [6, 10]}, "6 10"),
        ("MS", 60, {"season_length": 1}, ""),
    ],
)
def test_seasons_follow_from_the_frequency(freq, n, options, seasons):
    assert row_of(gpts.Forecaster("paper", **options).fit(series(n, freq=freq))).seasons == seasons


def test_six_hourly_data_gets_the_papers_weekly_and_daily_seasons():
    df = series(1000, freq="6h", period=28)
    df["y"] += np.resize([3, 0, -1, -2], 1000)
    model = gpts.Forecaster("paper").fit(df)
    row = row_of(model)
    assert [name for name in row.index if name.startswith("periodic") and name.endswith("variance")] == [
        "periodic_day_variance",
        "periodic_week_variance",
    ]
    exact = DenseGP(row, range(1000), df.y, per_year=1461)
    assert_gaussian(model.predict(42, 95), *exact.marginal(range(1000, 1042)))


@pytest.mark.parametrize(
    ("option", "keep"), [("window", slice(None)), ("dense_window", lambda d: d.index % 9 < 2)]
)
def test_a_window_is_reported_and_equals_the_cut_series(option, keep):
    df = series(240)[keep]
    model = gpts.Forecaster("paper", **{option: 40}).fit(df)
    row = row_of(model)
    assert (row.n, row.n_dropped) == (40, len(df) - 40)
    assert row.reason == f"cut by the {option} to the latest 40 of {len(df)} observations"
    pd.testing.assert_frame_equal(model.predict(3, 95), gpts.forecast(df[-40:], 3, 95, "paper"), rtol=1e-8)


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
@settings(max_examples=4)
@given(st.lists(st.integers(3, 150), min_size=2, max_size=30), st.integers(0, 1000), st.integers(1, 3))
def test_a_forecast_depends_on_its_series_alone(config, lengths, seed, n_jobs):
    rng = np.random.default_rng(seed)
    parts = [series(n, f"{rng.random()}", seed=seed + k) for k, n in enumerate(lengths)]
    parts = [part[rng.random(len(part)) >= rng.choice([0, 0, 0.1]) * (len(part) > 20)] for part in parts]
    together = gpts.forecast(pd.concat(parts), 6, 95, config, n_jobs=n_jobs)
    for part in parts[:2]:
        own = together[together.unique_id == part.unique_id.iloc[0]]
        alone = gpts.forecast(part, 6, 95, config, n_jobs=1)
        np.testing.assert_allclose(numbers(own), numbers(alone), rtol=0, atol=1e-6 * part.y.std())


def test_global_state_is_neither_read_nor_changed():
    def state():
        torch_state = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()
        return *torch_state, torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), np.geterr()

    df, threads = collection((60, 400, 30)), torch.get_num_threads()
    expected = gpts.forecast(df, 3, 95, RICH)
    try:
        torch.set_num_threads(3)
        torch.set_default_dtype(torch.float64)
        with torch.inference_mode():
            before = state()
            model = gpts.Forecaster(RICH, n_jobs=2).fit(df)
            model.sample(3)
            result = model.predict(3, 95)
            assert state() == before
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)
    pd.testing.assert_frame_equal(result, expected, rtol=1e-7)


def test_adam_finds_the_same_optimum():
    lbfgs, adam = (
        row_of(gpts.Forecaster("paper", optimizer=name).fit(series())) for name in ("lbfgs", "adam")
    )
    assert adam.log_posterior == pytest.approx(lbfgs.log_posterior, abs=0.02)
    assert adam.evaluations > lbfgs.evaluations


def break_objective(monkeypatch, where):
    """Make the objective NaN for the series of 48 observations, at the points that ``where`` picks."""
    original = NegativeLogPosterior.__call__

    def broken(self, theta):
        value, gradient = original(self, theta)
        return value.masked_fill((self.solver.observed.sum(-1) == 48) & where(theta), torch.nan), gradient

    monkeypatch.setattr(NegativeLogPosterior, "__call__", broken)
    monkeypatch.setattr(NegativeLogPosterior, "tabled", False)


def test_a_failed_start_is_retried(monkeypatch):
    expected = gpts.forecast(collection(), 6, config="paper")
    break_objective(monkeypatch, lambda theta: theta[:, -1] == -1.5)
    with pytest.warns(gpts.GptsWarning, match="'b': the first start failed") as caught:
        model = gpts.Forecaster("paper", strict=True).fit(collection())
    assert len(caught) == 1
    assert model.summary().status.tolist() == ["ok", "retried", "ok"]
    np.testing.assert_allclose(model.predict(6).GP, expected.GP, atol=0.1)


@pytest.mark.parametrize("config", ["paper", RICH])
def test_a_failed_fit_falls_back_alone(monkeypatch, config):
    df = pd.concat([collection(), series(5, "void").assign(y=np.nan)])
    expected = gpts.forecast(collection(), 6, 95, config)
    break_objective(monkeypatch, lambda theta: True)
    with pytest.warns(gpts.GptsWarning, match="'void'.*'b'.*random walk") as caught:
        model = gpts.Forecaster(config).fit(df)
    assert len(caught) == 1
    assert model.summary().status.tolist() == ["ok", "fallback", "ok", "empty"]
    result = model.predict(6, 95)
    fallen = result.unique_id == "b"
    pd.testing.assert_frame_equal(result[~fallen], expected[~fallen], rtol=1e-8)
    np.testing.assert_allclose(result.GP[fallen], df.y[df.unique_id == "b"].iloc[-1])
    width = (result["GP-hi-95"] - result.GP)[fallen].to_numpy()
    np.testing.assert_allclose(width, width[0] * np.sqrt(np.arange(1, 7)))
    for table in (model.sample(3), model.components(2), model.anomalies(), model.fitted_values(95)):
        assert np.isfinite(table.select_dtypes(float)).all(axis=None)
    with pytest.raises(gpts.FitError, match="'b'"):
        gpts.Forecaster(config, strict=True).fit(collection())


def test_running_out_of_evaluations_is_reported():
    table = gpts.Config.load("paper").to_dict()
    table["fit"]["max_evaluations"] = 3
    with pytest.warns(gpts.GptsWarning, match="ran out of evaluations"):
        model = gpts.Forecaster(gpts.Config.from_dict(table)).fit(series())
    assert (row_of(model).status, row_of(model).evaluations) == ("unconverged", 3)


def test_no_priors_never_gives_nan():
    warnings.simplefilter("ignore", gpts.GptsWarning)
    t, rng = np.arange(48), np.random.default_rng(0)
    shapes = [
        np.sin(t * np.pi / 6),
        t**2,
        t > 20,
        t == 7,
        t % 2,
        2.0**t,
        t + 1e-9 * rng.random(48),
        rng.random(48),
    ]
    parts = [
        series(48, f"{k} {n}").assign(y=y * 1.0)[:n] for k, y in enumerate(shapes) for n in (2, 3, 9, 48)
    ]
    parts += [part.drop([5, 6]).assign(unique_id=part.unique_id + " gaps") for part in parts if len(part) > 8]
    df = pd.concat([*parts, gpts.dataset("m1-quarterly").head(1500)])
    model = gpts.Forecaster("no-priors").fit(df)
    result = model.predict(18, 95, mean=True)
    assert len(result) == 18 * df.unique_id.nunique()
    assert (result["GP-lo-95"] <= result["GP-hi-95"]).all()
    for table in (result, model.sample(6, 3), model.anomalies(), model.fitted_values(95)):
        assert np.isfinite(numbers(table)).all()


def test_an_interrupt_ends_the_threads_at_their_next_evaluation(monkeypatch):
    original, once, late = NegativeLogPosterior.__call__, threading.Lock(), []

    def interrupting(self, theta):
        runner = self.checkpoint.__self__
        assert isinstance(runner, Runner)
        if once.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        assert runner._stop.wait(30)
        late.append(threading.get_ident())
        return original(self, theta)

    monkeypatch.setattr(NegativeLogPosterior, "__call__", interrupting)
    monkeypatch.setattr(NegativeLogPosterior, "tabled", False)
    model, threads = gpts.Forecaster("paper", n_jobs=2), torch.get_num_threads()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(pd.concat([series(40), series(40, "b", "QS"), series(40, "c", "D")]))
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name.startswith("gpts"):
            thread.join(30)
            assert not thread.is_alive()
    assert len(late) == len(set(late)) <= 2
    assert torch.get_num_threads() == threads
    with pytest.raises(gpts.GptsError, match="not fitted"):
        model.predict(3)


def test_oversized_requests_are_refused():
    df = collection()
    model = gpts.Forecaster("paper").fit(df)
    with pytest.raises(gpts.InputError, match="limit is"):
        model.sample(1000, 10**6)
    with pytest.raises(gpts.InputError, match="to 2,000"):
        model.sample(5000)
    with pytest.raises(gpts.InputError, match="limit is"):
        model.cross_validation(df, 3, 10**8)
    hourly = series(100, freq="h")
    hourly.loc[99, "ds"] = pd.Timestamp("2201-01-05 03:00")
    with pytest.raises(gpts.InputError, match="2201"):
        model.fit(hourly)


def test_progress_goes_to_standard_error_and_only_when_asked(capfd):
    gpts.forecast(series(), 3)
    assert capfd.readouterr() == ("", "")
    gpts.forecast(series(), 3, progress=True)
    out, err = capfd.readouterr()
    assert out == ""
    assert "fitting" in err


def test_a_fitted_model_can_go_to_another_process():
    model = gpts.Forecaster(RICH).fit(collection())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).predict(3, 95), model.predict(3, 95))
