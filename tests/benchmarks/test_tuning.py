from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks import simulator, tasks, tune
from benchmarks.tuning import descent, windows
from benchmarks.tuning.rows import LEVELS, rows_of
from gpts import Config
from gpts.config import settings_of
from gpts.engine import prediction
from gpts.engine.fitting import fit_collection
from gpts.engine.runner import Runner
from gpts.method.rule import Coefficients

SHIPPED = settings_of(Config.load("auto"))
SOURCE = windows.Source("made up", "simulated", 13, 1, None, (), lambda: simulator.collection("W", 60))


@pytest.fixture(scope="module")
def case():
    sample, runner = windows.draw(SOURCE, share=0.15), Runner()
    fitted = fit_collection(sample.data, SHIPPED, runner)
    moments = prediction.moments_at(fitted, sample.targets, runner)
    return (
        sample,
        prediction.distribution_from(fitted, sample.targets, moments, runner),
        rows_of(sample, fitted, moments, SHIPPED.experts),
    )


def test_the_shipped_config_is_the_start_with_a_rule():
    assert SHIPPED.rule and replace(SHIPPED, rule=None) == settings_of(Config.load(tune.START))


def test_the_tuner_sees_the_products_quantiles(case):
    sample, distribution, rows = case
    coefficients = SHIPPED.rule.coefficients([expert.name for expert in SHIPPED.experts])
    found = rows.quantiles(Coefficients(*(torch.from_numpy(own).float() for own in coefficients)))
    expected = (
        distribution.quantile(LEVELS).reshape(len(sample.scale), -1, len(LEVELS))
        / sample.scale[:, None, None]
    )
    assert distribution.hurdle.any() and (distribution.zero > 0).any()
    np.testing.assert_allclose(
        found, expected[rows.window.unique().long()].reshape(found.shape), rtol=1e-4, atol=1e-4
    )


def test_learning_lowers_the_loss_and_repeats(case, monkeypatch):
    monkeypatch.setattr(descent, "_STEPS", 40)
    monkeypatch.setattr(descent, "_COVERAGE_STEPS", 5)
    rows = case[2]
    first, second = (descent.learn({SOURCE: rows}) for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=1e-4)
    before = descent.untrained(len(SHIPPED.experts))
    assert (
        descent.pinball(rows, rows.quantiles(first)).mean()
        < descent.pinball(rows, rows.quantiles(before)).mean()
    )


@pytest.mark.parametrize("name", ["gift_ett1_d", "fev_ett_1d", "fev_jena_weather_1h", "chronos_nn5_weekly"])
def test_seasonal_naive_gets_its_published_mase(shared, name):
    task = next(task for task in tasks.load() if task.name == name)
    cuts, m = list(task.test_windows()), task.seasonality
    points = np.array([np.resize(w.series["y"].to_numpy()[w.cut - m : w.cut], task.horizon) for w in cuts])
    expected = tasks.published().set_index(["name", "model"])["mase"][name, "seasonal_naive"]
    assert tasks.scores(task, cuts, np.repeat(points[..., None], 9, -1))["mase"] == pytest.approx(
        expected, rel=0.01
    )


def test_no_validation_window_reaches_a_test_window(shared):
    task = next(task for task in tasks.load() if task.name == "gift_ett2_d")
    sample = windows.draw(next(source for source in windows.sources() if source.name == task.name))
    assert sample.targets.positions.max() < min(window.cut for window in task.test_windows())
