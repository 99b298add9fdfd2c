import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gpts
from gpts.engine import chunking
from tests.oracle import RICH, collection, series

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return gpts.Forecaster(RICH).fit(collection().drop([20, 21, 23]))


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


def test_the_picture_holds_the_history_its_gaps_and_the_forecast(model):
    (axes,) = drawn(model.plot(6, ids="a"))
    history, median = axes.lines
    expected = model.predict(6, [80, 95])[:6]
    np.testing.assert_allclose(median.get_ydata(), expected.GP)
    np.testing.assert_array_equal(median.get_xdata(), expected.ds)
    for band, level in zip(axes.collections, (95, 80), strict=True):
        edges = np.unique(band.get_paths()[0].vertices[:, 1])
        np.testing.assert_allclose(edges, np.unique(expected[[f"GP-lo-{level}", f"GP-hi-{level}"]]))
    y = series().y
    np.testing.assert_array_equal(history.get_ydata(), [*y[:20], np.nan, y[22], np.nan, *y[24:]])
    assert np.flatnonzero(history.get_markevery()).tolist() == [21]


def test_components_are_drawn_on_the_weightiest_scale(model):
    scale = model.summary().scale[1]
    expected = model.components(6).query(f"unique_id == 'b' and scale == '{scale}'")
    panels = drawn(model.plot_components(6, ids=["b"]))
    assert [axes.get_ylabel() for axes in panels] == ["trend", "season_year", "rest"]
    for axes in panels:
        np.testing.assert_allclose(axes.lines[0].get_ydata(), expected[axes.get_ylabel()], atol=1e-9)


def test_a_large_collection_is_spread_over_and_only_that_is_computed(monkeypatch):
    df = pd.concat([series(20, k, seed=k) for k in range(101)])
    model, chunks, counts = gpts.Forecaster("paper").fit(df), chunking._kinds, []
    monkeypatch.setattr(chunking, "_kinds", lambda *args: counts.append(len(args[2])) or chunks(*args))
    assert [axes.get_title() for axes in model.plot(3, max_series=5).axes] == ["0", "25", "50", "75", "100"]
    assert [axes.get_title() for axes in model.plot(3, ids=["7", 3]).axes] == ["7", "3"]
    model.plot_components()
    assert counts == [5, 2, 3]


def test_a_long_history_is_cut_to_its_tail():
    df = series(800, freq="D", period=7)
    history = gpts.Forecaster("paper").fit(df).plot(7).axes[0].lines[0]
    np.testing.assert_array_equal(history.get_ydata(), df.y[-150:])


def test_ids_are_plain_text():
    names = [r"$\nosuchcommand$ 5%_a", "x" * 500, "東京\n\U0010fffd"]
    df = collection().replace({"unique_id": dict(zip("abc", names, strict=True))})
    model = gpts.Forecaster("paper").fit(df)
    markup, long, foreign = (axes.get_title() for axes in drawn(model.plot(3)))
    assert markup == names[0]
    assert len(long) <= 48
    assert foreign.endswith(r"\n\U0010fffd")
    with matplotlib.rc_context({"text.usetex": True}):
        assert not model.plot_components(ids=names[0]).axes[0].title.get_usetex()


DAYS = pd.date_range("2021-03-10", periods=30)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (DAYS.tz_localize("Asia/Tokyo"), np.datetime64("2021-04-08T15")),
        (DAYS.to_period("D"), np.datetime64("2021-04-09")),
        (DAYS.strftime("%Y%m%d").astype(int), np.datetime64("2021-04-09")),
        (pd.date_range("1500-01-01", periods=30, unit="s").date, np.datetime64("1500-01-31")),
        (np.arange(30), 30),
        (np.arange(30) / 4, 7.5),
    ],
)
def test_every_kind_of_time(times, following):
    model = gpts.Forecaster("paper", season_length=1).fit(series(30).assign(ds=times))
    assert drawn(model.plot(1))[0].lines[1].get_xdata()[0] == following
    assert drawn(model.plot_components(1))[0].lines[0].get_xdata()[-1] == following


def test_odd_series_are_drawn_and_empty_ones_are_not():
    parts = [series(1), series(20, "b").assign(y=0.0), series(20, "c").assign(y=np.nan)]
    with pytest.warns(gpts.GptsWarning):
        model = gpts.Forecaster().fit(pd.concat(parts))
    for figure in (model.plot(3, None), model.plot_components()):
        assert [axes.get_title() for axes in drawn(figure)] == ["a", "b"]
    for ids, message in [
        ("c", "no observed value"),
        ("z", "no series 'z'.*'a', 'b', 'c'"),
        ([], "number of ids"),
    ]:
        with pytest.raises(gpts.InputError, match=message):
            model.plot(3, ids=ids)
    assert len(pyplot.get_fignums()) == 2


def test_regressors_are_needed_only_for_the_series_drawn():
    df = collection().assign(price=lambda d: np.cos(d.index**2))
    model = gpts.Forecaster("paper", regressors=["price"]).fit(df.drop([30, 58, 59]))
    assert len(model.plot(2, ids="a", X_df=df[58:60]).axes) == 1
    assert "regressors" in [
        axes.get_ylabel() for axes in model.plot_components(2, ids="a", X_df=df[58:60]).axes
    ]


def test_pyplot_knows_the_figure_a_notebook_shows_it_once_and_settings_stay(model, monkeypatch):
    before = dict(matplotlib.rcParams)
    figure = model.plot(3)
    assert dict(matplotlib.rcParams) == before
    assert pyplot.gcf() is figure
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_html_()
    assert not pyplot.get_fignums()
