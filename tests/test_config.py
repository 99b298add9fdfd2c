import math
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gpts import Config, Forecaster, InputError

FIXTURE = Path(__file__).parent / "fixtures" / "config_format_1.toml"
PRESETS = sorted(path.stem for path in (Path(__file__).parents[1] / "configs").glob("*.toml"))
OWN = """
[model]
noise = { loc = -2.0, scale = 0.001 }

[model.kernel.level]
type = "matern12"
variance = { loc = 0.3, scale = 0.001 }
lengthscale = { loc = -1.0, scale = 0.001 }
"""
Y = np.random.default_rng(0).normal(size=36).cumsum() + 20
FRAME = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2020", periods=36, freq="MS"), "y": Y})


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "my.toml").write_bytes(text.encode(encoding))
        return Config.load(tmp_path / "my.toml")

    return load


def test_a_users_file_sets_the_composition_and_the_priors(load):
    model = Forecaster(load(OWN)).fit(FRAME)
    fitted = model.summary().filter(regex="_(variance|lengthscale)$").iloc[0].to_dict()
    pinned = {"level_variance": 0.3, "level_lengthscale": -1.0, "noise_variance": -2.0}
    assert fitted == pytest.approx({key: math.exp(loc) for key, loc in pinned.items()}, rel=1e-3)

    x = np.arange(39) / 12
    k = np.exp(0.3 - np.abs(x[:, None] - x) * math.e)
    expected = k[36:, :36] @ np.linalg.solve(k[:36, :36] + math.exp(-2) * np.eye(36), Y - Y.mean()) + Y.mean()
    np.testing.assert_allclose(model.predict(3)["GP"], expected, atol=1e-3)


@pytest.mark.parametrize("source", [*PRESETS, FIXTURE])
def test_round_trip(source, tmp_path):
    config = Config.load(source)
    config.save(tmp_path / "saved.toml")
    assert Config.load(tmp_path / "saved.toml") == config == Config.from_dict(config.to_dict())


def test_format_1_opens_with_every_value_and_forecasts():
    def holds(found, written):
        if isinstance(written, dict):
            return all(holds(found[key], value) for key, value in written.items())
        return found == written

    written = tomllib.loads(FIXTURE.read_text())
    del written["format"]
    assert holds(Config.load(FIXTURE).to_dict(), written)
    assert Forecaster(FIXTURE, optimizer="lbfgs").fit(FRAME).predict(1)["GP"].item() == pytest.approx(
        Y[-1], abs=3
    )


def test_a_frequency_takes_its_own_section_and_unit():
    config, y = Config.load(FIXTURE), torch.zeros(20, dtype=torch.float64)
    daily = config.build(y, steps_per_year=365.25, season_length=[365.25, 7])
    kernels = daily.covar_module.kernels
    assert [type(kernel).__name__ for kernel in kernels] == 2 * ["MaternKernel"] + 2 * ["PeriodicKernel"]
    assert kernels[2].period == pytest.approx(1.0)
    assert daily.train_inputs[0][6, 0].item() == pytest.approx(1.0)
    assert len(config.build(y, steps_per_year=12).covar_module.kernels) == 5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_opens_as_windows_saves_it(load, encoding):
    assert load(f"# café{OWN}".replace("\n", "\r\n"), encoding) == load(OWN)


def test_the_table_of_priors():
    table = Config.load(FIXTURE).priors().set_index(["section", "term", "hyperparameter"])
    noise = stats.lognorm(0.5, scale=math.exp(-2))
    assert table.loc["model", "noise", "variance"].to_dict() == pytest.approx(
        {"nu": -2.0, "lambda": 0.5, "median": noise.median(), "p95": noise.ppf(0.95)}
    )
    assert table.loc["daily", "noise", "variance"].isna().all()
    assert len(table) == 12 + 11


def changed(old, new):
    assert old in OWN
    return OWN.replace(old, new, 1)


ERRORS = [
    ("", "model is missing; it must be a table"),
    ("[model", "Expected ']'"),
    ("format = 6" + OWN, "its format is 6, and this gpts reads up to 5: upgrade gpts"),
    ("format = '1'" + OWN, "format must be a whole number from 1 to 5, not '1'"),
    ("model = 3", "model must be a table, not 3"),
    (OWN + "[hourly]", "unknown key 'hourly'; allowed here: format, fit, model, yearly"),
    (OWN + "[daily]", "daily.kernel is missing"),
    (OWN + "[fit]\nwindows = 3", "unknown key 'fit.windows'; allowed here: optimizer"),
    (OWN + "[fit]\noptimizer = 'sgd'", "fit.optimizer must be one of 'lbfgs', 'adam', not 'sgd'"),
    (OWN + "[fit]\nwindow = 2.5", "fit.window must be a whole number from 2 to"),
    (OWN + "[fit]\ntolerance = nan", "fit.tolerance must be a number from"),
    (OWN + "[fit]\nmin_cycles = true", "fit.min_cycles must be a number from 0 to 100, not True"),
    (OWN + "[fit]\nnonnegative = 'yes'", "fit.nonnegative must be true or false"),
    (OWN + "[fit]\npowers = [0]", "fit.powers must be a list that starts with 1 without repeats"),
    (OWN + "[fit]\npowers = [1, 1]", "fit.powers must be a list"),
    (OWN + "[fit]\npowers = [1, [0]]", "fit.powers must be a list"),
    (OWN + "[fit]\nregressor = {}", "fit.regressor.loc is missing"),
    (changed("noise =", "# noise ="), "model.noise is missing"),
    (changed("[model]", "[model]\nunit = 'month'"), "model.unit must be one of 'year', 'week', 'day'"),
    (changed("[model]", "[model]\ntails = { df = 1 }"), "model.tails.df must be a number from 3"),
    (
        changed("{ loc = -2.0, scale = 0.001 }", "0.1"),
        'model.noise must be { loc = ..., scale = ... } or "none"',
    ),
    (changed("scale = 0.001", "scale = 0"), "model.noise.scale must be a number from 0.001 to 100, not 0"),
    (changed("loc = -2.0", "mean = -2.0"), "unknown key 'model.noise.mean'; allowed here: loc, scale"),
    (changed("matern12", "cosine"), "model.kernel.level.type must be one of 'linear'"),
    (changed("type =", "# type ="), "model.kernel.level.type is missing"),
    (changed("lengthscale =", "# lengthscale ="), "model.kernel.level.lengthscale is missing"),
    (OWN + "seasons = [1]", "unknown key 'model.kernel.level.seasons'"),
    (OWN + "component = 'season'", "model.kernel.level.component must be one of 'trend', 'rest'"),
    (changed("matern12", "periodic") + "seasons = [0]", "model.kernel.level.seasons must be a list"),
    (changed("level", "noise"), "none named noise, shift or regressor"),
    ("[model]\nnoise = 'none'\nkernel = {}", "model.kernel needs at least one term"),
    ("[model]\nnoise = 'none'\nkernel = { a = 1 }", "model.kernel.a must be a table"),
]


@pytest.mark.parametrize(("text", "words"), ERRORS, ids=[words for _, words in ERRORS])
def test_an_error_names_the_file_the_key_and_what_is_allowed(load, text, words):
    with pytest.raises(InputError) as caught:
        load(text)
    message = str(caught.value)
    assert words in message and "my.toml" in message and "\n" not in message


@pytest.mark.parametrize("source", ["papr", "", ".", 3, None])
def test_an_unknown_source_lists_the_presets(source):
    with pytest.raises(InputError, match=r"a preset \(auto, .*paper\), a TOML file or a gpts.Config"):
        Config.load(source)


@pytest.mark.parametrize("rate", [0, -12, math.nan])
def test_build_refuses_an_impossible_frequency(rate):
    with pytest.raises(InputError, match="steps_per_year must be positive"):
        Config.load("paper").build(torch.zeros(5), steps_per_year=rate)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_later_formats_open_whole(version):
    path = FIXTURE.with_name(f"config_format_{version}.toml")
    assert Config.load(path).to_dict() == tomllib.loads(path.read_text())


def test_a_config_is_written_in_the_oldest_format_that_holds_it():
    assert [Config.load(name).to_dict()["format"] for name in ("paper", "auto-1", "auto")] == [1, 1, 5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[model.views]\nfull = { scales = ["raw"], points = 30 }', "other than 'full'"),
        ('[model.views]\nv = { scales = ["cube"], points = 30 }', "model.views.v.scales must be"),
        ('[model.views]\nv = { scales = ["raw"] }', "model.views.v.points is missing"),
        (
            '[model.views]\nv = { scales = ["raw"], points = 30, without = ["x"] }',
            "names 'x', which is no term",
        ),
        ("[weights.full_raw]\nmood = 1", "unknown key 'weights.full_raw.mood'"),
        ("[calibration.middle]\nskew = 1", "unknown key 'calibration.middle'"),
    ],
)
def test_a_bad_view_or_rule_is_named(text, words):
    with pytest.raises(InputError, match=words):
        Config.from_dict(tomllib.loads(f"{OWN}\n{text}"))
