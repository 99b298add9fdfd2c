"""What a series shares with its batch, and which of its values its limits come from."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import gpts
from gpts.engine import chunking
from gpts.engine.posteriors import visit
from gpts.engine.runner import Runner
from gpts.forecaster import state_of
from gpts.inference import hurried
from tests.oracle import numbers, series


@pytest.mark.parametrize("config", ["paper", "auto-1"])
def test_series_with_different_steps_share_a_batch_and_keep_their_forecasts(config, monkeypatch):
    parts = [series(60, f"s{k:02}", f"{130 + 3 * k}min", seed=k, period=9) for k in range(12)]
    alone = pd.concat([gpts.forecast(part, 4, 80, config) for part in parts])
    sizes, find = [], hurried.find_modes
    monkeypatch.setattr(hurried, "find_modes", lambda *args: sizes.append(len(args[2].turns)) or find(*args))
    together = gpts.forecast(pd.concat(parts), 4, 80, config, n_jobs=1)
    assert sizes[0] == 12
    np.testing.assert_allclose(numbers(together), numbers(alone), rtol=1e-6)


def test_experts_conditioned_together_are_those_conditioned_alone():
    df = pd.concat([series(300 + 9 * k, k, "h", seed=k, period=24) for k in range(3)], ignore_index=True)
    df.loc[[5, 400], "y"] = -1.0, np.nan  # so that the series differ in their experts and their gaps
    fitted = state_of(gpts.Forecaster().fit(df)).fitted

    def forecasts(own):
        positions = fitted.window.end[own.series, None] + np.arange(1.0, 4)
        moments = np.hstack(own.marginal(positions, np.empty((*positions.shape, 0))))
        return {
            expert: dict(zip(own.series[p], moments[p], strict=True)) for expert, p in own.stack.parts.items()
        }

    calls = [
        visit(fitted, fitted.settings.experts, np.arange(3), Runner("cpu", 1), forecasts, together=together)
        for together in (True, False)
    ]
    together, alone = (
        {(expert, i): row for call in own for expert, rows in call.items() for i, row in rows.items()}
        for own in calls
    )
    assert len(calls[0]) < len(calls[1]) and together.keys() == alone.keys()
    np.testing.assert_allclose([together[key] for key in alone], list(alone.values()), rtol=1e-9)


def test_threads_and_blocks_change_no_forecast(monkeypatch):
    df = pd.concat([series(40 + k, k, seed=k) for k in range(7)])
    expected = gpts.forecast(df, 5, 80, n_jobs=1, mean=True)
    for name in (
        "engine.planning._BLOCK_SERIES",
        "engine.weighing._BLOCK_ROWS",
        "workflow.forecasts._BLOCK_ROWS",
    ):
        monkeypatch.setattr(f"gpts.{name}", 3)
    pd.testing.assert_frame_equal(gpts.forecast(df, 5, 80, n_jobs=2, mean=True), expected, rtol=1e-9)


def test_priors_follow_a_seasons_length_in_auto_and_its_rank_in_auto_1():
    df = series(800, freq="D", period=365.25)
    columns = {c: set(gpts.Forecaster(c, season_length=365.25).fit(df).summary()) for c in ("auto", "auto-1")}
    assert "long_season_year_variance" in columns["auto"] - columns["auto-1"]
    assert "season_year_variance" in columns["auto-1"] - columns["auto"]


@pytest.mark.parametrize("config", ["auto", "auto-1"])
@pytest.mark.parametrize("window", [None, 40])
def test_an_update_keeps_the_fit_though_an_unused_value_is_zero(config, window):
    df = series(72)
    df.loc[10, "y"] = 0.0  # set aside, or before the window
    model = gpts.Forecaster(config, window=window).fit(df[:70])
    before = model.summary()
    assert before["weight_log"][0] > 0
    after = model.update(df[70:]).summary()
    pd.testing.assert_frame_equal(after.loc[:, "evaluations":], before.loc[:, "evaluations":])


@pytest.mark.parametrize("config", ["auto", "auto-1"])
@pytest.mark.parametrize(("fault", "growth"), [(1e6, 0.03), (-999.0, -0.05)])
def test_a_value_set_aside_moves_neither_the_growth_limit_nor_the_floor(config, fault, growth):
    df = series(72).assign(y=lambda d: d.y * np.exp(growth * d.index) if growth > 0 else d.y - 0.7 * d.index)
    found, expected = (
        gpts.forecast(df.assign(y=df.y.mask(df.index == 30, v)), 48, 95, config) for v in (fault, np.nan)
    )
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=0.01, atol=0.05)
    assert found["GP-lo-95"].min() >= 0


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_overlapping_calls_leave_torch_its_threads(three_threads):
    inside, leave = [threading.Event() for _ in range(2)], [threading.Event() for _ in range(2)]

    def call(k):
        def task(context, chunk):
            inside[k].set()
            assert leave[k].wait(60)
            return torch.get_num_threads()

        return Runner("cpu", 1).run(task, [(None, np.arange(1))]), torch.get_num_threads()

    def in_new_thread():
        with ThreadPoolExecutor(1) as fresh:
            return fresh.submit(torch.get_num_threads).result()

    with ThreadPoolExecutor(2) as pool:
        calls = []
        for k in range(2):
            calls.append(pool.submit(call, k))
            assert inside[k].wait(60)
        meanwhile = in_new_thread()
        for k in range(2):
            leave[k].set()
            assert calls[k].result() == ([1], 3)
    assert meanwhile == in_new_thread() == torch.get_num_threads() == 3


def test_views_with_the_same_terms_share_a_batch_and_keep_their_forecasts(monkeypatch):
    df = pd.concat([series(900 + 9 * k, k, "h", seed=k, period=24) for k in range(3)], ignore_index=True)
    df.loc[[5, 1700], "y"] = -1.0, np.nan
    jobs, shared = chunking.jobs, []

    def one_by_one(observed, layouts, *rest):
        layouts = list(layouts)
        shared.extend(dict(job.members(chunk).layouts) for job, chunk in jobs(observed, layouts, *rest))
        return [own for layout in layouts for own in jobs(observed, [layout], *rest)]

    together = gpts.forecast(df, 30, 80, n_jobs=1)
    monkeypatch.setattr(chunking, "jobs", one_by_one)
    np.testing.assert_allclose(numbers(gpts.forecast(df, 30, 80, n_jobs=1)), numbers(together), rtol=1e-9)
    assert sum(names.keys() >= {"medium", "ranked"} for names in shared) == 2  # in the fit and the forecast


def test_series_whose_gaps_take_different_ways_keep_their_forecasts_in_one_call():
    rng, parts = np.random.default_rng(0), []
    for k, missing in enumerate([0.0, 0.1, 0.22, 0.3, 0.45]):
        parts.append(series(800, k, "h", seed=k, period=24)[rng.random(800) >= missing])
    alone = pd.concat([gpts.forecast(part, 12, 80) for part in parts])
    for threads in (1, 2):
        together = gpts.forecast(pd.concat(parts), 12, 80, n_jobs=threads)
        np.testing.assert_allclose(numbers(together), numbers(alone), rtol=1e-6)
