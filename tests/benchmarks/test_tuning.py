from dataclasses import replace

import numpy as np
import pytest

from benchmarks import sets, tune
from benchmarks.tuning import descent, windows
from gpts import Config
from gpts.inference import prediction
from gpts.inference.fitting import fit_collection
from gpts.inference.runner import Runner

BAND = "quarterly"


def test_validation_windows_never_see_a_test_part(monkeypatch):
    found = sets.load("m1-quarterly")
    before = windows._own.__wrapped__("m1-quarterly")
    monkeypatch.setattr(sets, "load", lambda name: replace(found, test=None))
    after = windows._own.__wrapped__("m1-quarterly")
    assert len(after) == len(before) > 500
    training = set(found.train["y"])
    assert all(set(window.actual) <= training for window in after)


def test_the_linearised_forecast_follows_the_engines():
    runner, sample = Runner("cpu", 1), windows.draw(windows.SOURCES[BAND][:1], 40, seed=0)
    start = Config.load(tune.START)._settings
    start = replace(start, search=replace(start.search, tolerance=1e-9), event_threshold=None)

    def engine(model):
        problem = fit_collection(sample.data, replace(start, models={BAND: model}), runner)
        quantiles = prediction.predict(problem, sample.targets, runner).quantile(descent.LEVELS)
        return problem, quantiles.reshape(40, 8, -1) / problem.fit.unit[:, None, None]

    model = start.models[BAND]
    problem, before = engine(model)
    surrogate, vector = descent.Surrogate(problem, sample, model, runner), descent.to_vector(model)
    ours = surrogate.quantiles(vector).numpy()
    assert ours[..., 3] == pytest.approx(before[..., 3], rel=1e-9)
    assert ours == pytest.approx(before, rel=0.02, abs=0.01)  # Student's quantiles are a series there

    moved = descent.from_vector(model, vector + 0.1)
    change = (engine(moved)[1] - before)[..., 3]
    predicted = (surrogate.quantiles(descent.to_vector(moved)).numpy() - before)[..., 3]
    assert np.median(np.abs(predicted - change)) < 0.25 * np.median(np.abs(change))


def test_the_shipped_preset_has_the_composition_that_tuning_starts_from():
    def outline(source):
        settings = Config.load(source)._settings
        terms = {b: [(n, t.type, t.seasons) for n, t in m.kernel.items()] for b, m in settings.models.items()}
        return replace(settings, models={}), terms

    assert outline("auto") == outline(tune.START)
