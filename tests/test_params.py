"""A Forecaster's options, by scikit-learn's conventions."""

import inspect

import pandas as pd
import pytest
from sklearn.base import clone

import gpts
from gpts import Config, Forecaster, InputError
from gpts.forecaster import holding, options_of, state_of
from tests.oracle import collection

HOLIDAYS = pd.DataFrame({"holiday": "fair", "ds": pd.date_range("2000-05-01", periods=40, freq="365D")})


def test_options_come_back_as_they_were_given():
    given = {"config": Config.load("paper"), "season_length": [12], "bounds": (0, None), "holidays": HOLIDAYS}
    model = Forecaster(**given)
    params = model.get_params()
    assert list(params) == list(inspect.signature(Forecaster).parameters)
    assert all(params[name] is value for name, value in given.items())
    params["freq"] = "D"
    assert model.get_params()["freq"] is None


@pytest.mark.parametrize("saved", [False, True])
def test_a_clone_is_unfitted_and_fits_alike(saved, tmp_path):
    model = Forecaster("paper", season_length=[6], window=30, holidays=HOLIDAYS).fit(collection())
    if saved:
        model.save(tmp_path / "model.gpts")
        model = Forecaster.load(tmp_path / "model.gpts")
    for twin in (clone(model), clone(holding(state_of(model)))):
        with pytest.raises(gpts.GptsError, match="not fitted"):
            twin.predict(1)
        pd.testing.assert_frame_equal(twin.fit(collection()).predict(3, 80), model.predict(3, 80))


def test_an_option_of_the_fit_discards_it_and_holds_for_the_next():
    model = Forecaster("paper", season_length=6).fit(collection())
    assert model.set_params(window=20) is model
    with pytest.raises(gpts.GptsError, match="not fitted"):
        model.predict(1)
    expected = gpts.forecast(collection(), 3, config="paper", season_length=6, window=20)
    pd.testing.assert_frame_equal(model.fit(collection()).predict(3), expected)


def test_an_option_of_the_hardware_keeps_the_fit_and_reads_no_file(tmp_path):
    Config.load("paper").save(path := tmp_path / "my.toml")
    model = Forecaster(path).fit(collection())
    before = model.predict(3)
    path.unlink()
    model.set_params(device="cpu", n_jobs=1)
    assert options_of(model).n_jobs == state_of(model).options.n_jobs == model.get_params()["n_jobs"] == 1
    pd.testing.assert_frame_equal(model.predict(3), before)


@pytest.mark.parametrize(
    ("params", "message"),
    [({"windw": 5}, "no option 'windw'"), ({"freq": "MS", "window": 0}, "window"), ({"n_jobs": 0}, "n_jobs")],
)
def test_a_refused_option_changes_nothing(params, message):
    model = Forecaster("paper").fit(collection())
    options, forecast = model.get_params(), model.predict(3)
    with pytest.raises(InputError, match=message):
        model.set_params(**params)
    assert model.get_params() == options
    pd.testing.assert_frame_equal(model.predict(3), forecast)


def test_repr_shows_the_options_that_are_not_defaults(tmp_path):
    assert repr(Forecaster("auto", n_jobs=-1)) == "<gpts.Forecaster(), not fitted>"
    model = Forecaster("paper", "MS", holidays=HOLIDAYS)
    assert repr(model) == "<gpts.Forecaster(config='paper', freq='MS', holidays=<DataFrame>), not fitted>"
    Forecaster("paper", strict=True).fit(collection()).save(tmp_path / "model.gpts")
    count = collection().unique_id.nunique()
    expected = f"<gpts.Forecaster(config={Config.load('paper')!r}, strict=True), fitted to {count} series>"
    assert repr(Forecaster.load(tmp_path / "model.gpts")) == expected
