import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpts
from gpts import storage
from gpts.forecaster import state_of
from gpts.method.events import Kind
from gpts.method.transforms import TRANSFORMS
from tests.oracle import CONFIGS, collection, series

FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def model():
    return gpts.Forecaster("paper").fit(series(20))


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model.gpts")
    return tmp_path / "model.gpts"


def rewrite(path, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content)


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "paper"), (1, "rich"), (1, "full"), (2, "auto"), (2, "regressors"), (3, "auto"), (3, "inputs")],
)
def test_models_of_every_format_still_forecast_the_same(version, name):
    expected = pd.read_csv(FIXTURES / f"format-{version}-{name}.csv", parse_dates=["ds"])
    model = gpts.Forecaster.load(FIXTURES / f"format-{version}-{name}.gpts")
    result = model.predict(3, 95, X_df=expected if state_of(model).panel.regressor_names else None, mean=True)
    pd.testing.assert_frame_equal(result.iloc[:, :5], expected.iloc[:, :5], rtol=1e-7, check_dtype=False)
    # Format 1's means were computed with a growth limit that an outlier, though set aside, had raised.
    np.testing.assert_allclose(result["GP-mean"], expected["GP-mean"], rtol=2e-6)


def test_the_latest_format_has_a_fixture_with_every_expert_and_event():
    saved = storage.load(FIXTURES / f"format-{storage.FORMAT}-auto.gpts")
    assert set(saved.events.kind) == set(Kind)
    assert {expert.transform.name for expert in saved.fit.experts} == {*TRANSFORMS, "occurrence"}
    assert max(np.nanmax(view.block) for view in saved.fit.views.values()) > 1
    inputs = storage.load(FIXTURES / f"format-{storage.FORMAT}-inputs.gpts").inputs
    assert {"fair", "other holidays", "day 17 of the month", "Saturday"} <= set(inputs.terms.name)
    assert set(inputs.relative) == {True, False} and inputs.gap.shape[1] == 168
    assert inputs.shapes.of_regressor(0).bent.any() and len(inputs.shapes.of_regressor(1))


def test_a_format_1_model_can_be_updated_and_saved_again(tmp_path):
    model = gpts.Forecaster.load(FIXTURES / "format-1-full.gpts")
    future = pd.read_csv(FIXTURES / "format-1-full.csv", parse_dates=["ds"])
    row = future[future.unique_id == "shift"][:1].assign(y=lambda d: d.GP)
    model.update(row).save(tmp_path / "m")
    loaded, later = gpts.Forecaster.load(tmp_path / "m"), future[future.ds != row.ds.item()]
    # An observation at the median hardly moves the next ones.
    np.testing.assert_allclose(loaded.predict(at=later)["GP"], later["GP"], rtol=2e-3, atol=1e-9)
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())


def test_a_format_1_model_keeps_its_summary():
    expected = pd.read_csv(FIXTURES / "format-1-full-summary.csv")
    found = gpts.Forecaster.load(FIXTURES / "format-1-full.gpts").summary()
    assert set(found) == set(expected)
    texts = ["reason", "seasons", "solver"]
    expected[texts] = expected[texts].fillna("")
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-8, check_dtype=False)


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_a_loaded_model_does_everything_the_same(config, tmp_path):
    df = collection().drop([4, 70]).set_axis(["shop", "month", "sales"], axis=1)
    options = {"season_length": [6, 12], "window": 70, "duplicates": "sum", "freq": "MS", "strict": True}
    model = gpts.Forecaster(config, **options).fit(df[:-3], *df)
    model.save(tmp_path / "m")
    loaded = gpts.Forecaster.load(str(tmp_path / "m"), device="cpu", n_jobs=1)
    for ask in (
        lambda m: m.predict(5, 95, mean=True),
        lambda m: m.summary(),
        lambda m: m.sample(2, 3),
        lambda m: m.components(2),
        lambda m: m.update(pd.concat([df[-3:], df[-1:]]), refit=True).predict(2, 80),
        lambda m: m.fit(df[:50], *df).predict(2),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(model), rtol=1e-9)


MONTHS = pd.date_range("2001-01-01", periods=20, freq="MS")


@pytest.mark.parametrize(
    ("name", "times", "options"),
    [
        ("007", MONTHS.tz_localize("America/New_York"), {}),
        (7, MONTHS.to_period("M"), {"season_length": 1}),
        (2**63 + 1, MONTHS.date, {"freq": pd.offsets.MonthBegin()}),
        (1.5, MONTHS.year * 100 + MONTHS.month, {"strict": np.True_}),
        ("東京\n", np.arange(20, dtype="int16"), {"season_length": np.int64(4), "freq": np.int64(1)}),
        (pd.Categorical(["x"] * 20, ["unused", "x"]), np.arange(20) / 4, {"freq": "QS"}),
        (pd.Timestamp("2020-01-01"), MONTHS.as_unit("s") + pd.to_timedelta(np.arange(20) ** 2 % 17, "D"), {}),
    ],
)
def test_ids_and_times_keep_their_kind(name, times, options, tmp_path):
    model = gpts.Forecaster("paper", **options).fit(series(20).assign(unique_id=name, ds=times))
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(gpts.Forecaster.load(tmp_path / "m").predict(3), model.predict(3))


def test_a_cut_file_is_refused(path):
    content = path.read_bytes()
    for size in (0, 10, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(gpts.InputError, match="cut short, damaged or not a gpts model"):
            gpts.Forecaster.load(path)


def arrays(record):
    if isinstance(record, np.ndarray):
        return record
    return {key: arrays(item) for key, item in (record if isinstance(record, dict) else vars(record)).items()}


def test_a_flipped_bit_is_refused_or_harmless(model, path):
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    expected = storage.load(path)
    for place in rng.choice(len(content), 200, replace=False):
        damaged = bytearray(content)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            saved = storage.load(path)
        except gpts.InputError:
            refused += 1
        else:
            assert saved[:3] == expected[:3]
            np.testing.assert_equal(saved.panel.to_arrays(), expected.panel.to_arrays())
            np.testing.assert_equal(*([arrays(part) for part in own[4:]] for own in (saved, expected)))
    assert refused > 100


def test_a_newer_format_says_to_upgrade(path):
    rewrite(path, lambda members: members.update({"model.json": json.dumps({"format": storage.FORMAT + 1})}))
    with pytest.raises(gpts.InputError, match=r"newer than this gpts reads.*upgrade"):
        gpts.Forecaster.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda members: members.pop("experts/full_raw/theta.npy"),
        lambda members: members.pop("model.json"),
        lambda members: members.update({"model.json": "[]"}),
        lambda members: members.update({"fit/unit.npy": members["panel/values.npy"]}),
    ],
)
def test_an_incomplete_model_is_refused(path, change):
    rewrite(path, change)
    with pytest.raises(gpts.InputError, match="damaged"):
        gpts.Forecaster.load(path)


@pytest.mark.parametrize("name", ["panel/values.npy", "panel/offsets.npy", "fit/more.npy"])
def test_a_model_cannot_expand_beyond_its_series_and_rows(path, name):
    rewrite(path, lambda members: members.pop(name, None))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, bytes(8 << 20))
    with pytest.raises(gpts.InputError, match=r"expands to 8,\d+,\d+ bytes, and the limit"):
        gpts.Forecaster.load(path)


def test_an_array_cannot_claim_more_than_its_member_holds(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**50,)})
    rewrite(path, lambda members: members.update({"fit/unit.npy": header.getvalue()}))
    with pytest.raises(gpts.InputError, match="shorter than it says"):
        gpts.Forecaster.load(path)


def test_real_models_are_within_the_limit_however_well_they_compress(path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_RATIO", 0)
    monkeypatch.setattr(storage, "_SERIES_BYTES", storage._SERIES_BYTES // 2)
    flat = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2000", periods=50_000, freq="D"), "y": 0.0})
    gpts.Forecaster("paper").fit(flat).save(path)
    assert len(storage.load(path).panel.values) == 50_000
    for fixture in FIXTURES.glob("*.gpts"):
        assert len(storage.load(fixture).panel)


def test_pickled_arrays_are_not_read(path, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([1.0], dtype=object))
    rewrite(path, lambda members: members.update({"fit/unit.npy": (tmp_path / "objects.npy").read_bytes()}))
    with pytest.raises(gpts.InputError, match="allow_pickle"):
        gpts.Forecaster.load(path)


def test_a_failed_save_leaves_the_earlier_file(model, path, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    content = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.save(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def test_paths_that_cannot_be_used(model, tmp_path):
    for place in (tmp_path / "absent" / "m", tmp_path):
        with pytest.raises(gpts.InputError, match="cannot read"):
            gpts.Forecaster.load(place)
        with pytest.raises(gpts.InputError, match="cannot write"):
            model.save(place)
    with pytest.raises(gpts.GptsError, match="not fitted"):
        gpts.Forecaster().save(tmp_path / "m")
