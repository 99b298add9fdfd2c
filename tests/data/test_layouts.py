import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gpts
from gpts.data import build_panel

pytestmark = pytest.mark.filterwarnings("error::gpts.GptsWarning")

DAYS = pd.date_range("2020-01-01", periods=30)
WIDE = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (30, 2)), DAYS, ["a", "b"])
LONG = WIDE.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def rows(data, **options):
    panel = build_panel(data, **options)
    return list(zip(panel.ids.repeat(np.diff(panel.offsets)), panel.times(), panel.values, strict=True))


@pytest.mark.parametrize(
    "data",
    [
        WIDE,
        WIDE.rename_axis("date"),
        WIDE.rename_axis("date").reset_index(),
        WIDE.stack(),
        LONG.set_index("ds").rename_axis(None),
        LONG.set_index(["unique_id", "ds"]).rename_axis(["unique_id", "when"]),
    ],
)
def test_many_series(data):
    assert rows(data) == rows(LONG)
    assert rows(gpts.read(data)) == rows(LONG)


def test_one_series():
    assert rows(WIDE.a) == rows(WIDE[["a"]]) == rows(LONG[:30])
    assert rows(WIDE.a.rename(None)) == rows(LONG[:30].drop(columns="unique_id"))
    assert build_panel(WIDE.a.to_period()).future(1)[0][0] == pd.Period("2020-01-31")
    assert rows(WIDE, target_col="b")[0] == ("b", DAYS[0], WIDE.b.iloc[0])


def test_arrays_have_a_row_for_each_series_and_go_on_in_an_update():
    torch = pytest.importorskip("torch")
    values = np.arange(24.0).reshape(2, 12)
    assert rows(torch.tensor(values, requires_grad=True)) == rows(values)
    assert rows(values)[12] == (1, 0, 12.0)
    assert rows(values[0]) == rows(values[0][:, None])
    assert build_panel(WIDE).extend(values)[0].future(1)[0][0] == pd.Timestamp("2020-02-12")
    with pytest.warns(gpts.GptsWarning, match="transpose"):
        build_panel(values.T)
    with pytest.raises(gpts.InputError, match="each of the 2 series"):
        build_panel(values).extend(values[0])


def test_a_long_frame_under_other_names_is_not_taken_for_wide():
    frame = LONG.assign(unique_id=np.repeat([1, 2], 30)).set_axis(["ds", "store", "sold"], axis=1)
    with pytest.raises(gpts.InputError, match="no column 'y'"):
        build_panel(frame)
    assert gpts.read(frame).unique_id.unique().tolist() == ["1", "2"]


def test_a_wide_frame_through_a_model():
    whole = WIDE.assign(price=np.arange(30.0) % 3)
    model = gpts.Forecaster("paper", regressors=["price"]).fit(whole[:24]).update(whole[24:27])
    forecast = model.predict(3, X_df=whole.price)
    assert list(forecast) == ["unique_id", "ds", "GP"] and forecast.unique_id.tolist() == list("aaabbb")
    assert_frame_equal(model.predict(at=DAYS[27:], X_df=whole[["price"]]), forecast)
    assert gpts.evaluate(model, whole[27:], by_series=True).unique_id.tolist() == ["a", "b"]
    assert gpts.evaluate(forecast, WIDE[27:], train=WIDE[:27]).MAE[0] > 0
    with pytest.warns(gpts.GptsWarning, match="time_col is not used.*gaussian=True is not used"):
        gpts.evaluate(model, whole[27:], time_col="day", gaussian=True)


def test_several_id_columns(tmp_path):
    ids = ["store", "item"]
    frame = LONG.rename(columns={"unique_id": "item"}).assign(store=np.int32(7)).astype({"item": "category"})
    model = gpts.Forecaster("paper").fit(frame[frame.ds < DAYS[27]], id_col=ids)
    model.save(tmp_path / "m")
    model = gpts.Forecaster.load(tmp_path / "m")
    windows = model.cross_validation(frame, 3, id_col=ids)
    assert list(windows) == [*ids, "ds", "cutoff", "y", "GP"]
    scores = gpts.evaluate(windows, train=frame, id_col=ids, by_series=True)
    for table in (model.predict(1), model.summary(), scores):
        assert_frame_equal(table[ids], frame.iloc[[0, 30]][ids].reset_index(drop=True))
    for forecast, train in ((model, None), (model.predict(3), frame)):
        own = gpts.evaluate(forecast, frame[frame.ds >= DAYS[27]], train=train, id_col=ids, by_series=True)
        assert_frame_equal(own[[*ids, "MAE"]], scores[[*ids, "MAE"]])
    model.update(frame[:30].assign(item="c"))
    assert model.predict(at=frame[:1].assign(item="c")).item.tolist() == ["c"]
    with pytest.raises(gpts.InputError, match="string ids"):
        model.update(frame.assign(store="7"))


def test_polars_enums_and_columns_that_are_not_used():
    pl = pytest.importorskip("polars")
    kind = pl.Enum(["b", "unused", "a"])
    frame = pl.from_pandas(LONG).cast({"unique_id": kind})
    frame = frame.with_columns(pl.Series("odd", [object()] * 60, pl.Object), big=pl.lit(1, pl.Int128))
    result = gpts.forecast(frame, 1, config="paper")
    assert result.schema["unique_id"] == kind and result["unique_id"].to_list() == ["b", "a"]
    assert rows(gpts.read(frame)) == rows(gpts.read(LONG.assign(odd=[1, "x", {}] * 20))) == rows(LONG)


def test_a_zoneinfo_zone_survives_saving():
    zone = pytest.importorskip("zoneinfo").ZoneInfo("Europe/Berlin")
    panel = build_panel(WIDE.tz_localize(zone))
    assert type(panel).from_arrays(*panel.to_arrays()).times().tz is zone


def test_too_many_cells_are_refused_before_the_fit(monkeypatch):
    monkeypatch.delattr("gpts.workflow.state.fit_panel")
    with pytest.raises(gpts.InputError, match="1,000,000 rows of 1,002 columns"):
        gpts.forecast(np.ones((100, 20)), 10_000, config="paper", quantiles=np.arange(1, 1000) / 1000)
