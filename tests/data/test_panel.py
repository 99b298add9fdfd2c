import datetime
import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpts.data import Panel, build_panel
from gpts.errors import InputError

MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS")


def frame(ids=("a", "b"), times=MONTHS[:4]):
    index = np.arange(len(ids) * len(times))
    names = (ids if isinstance(ids, pd.Series) else pd.Series(ids)).repeat(len(times)).reset_index(drop=True)
    return pd.DataFrame(
        {"unique_id": names, "ds": times[index % len(times)], "y": index + 0.1, "x": 2.0 * index}
    )


def assert_same(left, right):
    pd.testing.assert_index_equal(left.ids, right.ids)
    pd.testing.assert_index_equal(left.times(), right.times())
    pd.testing.assert_index_equal(left.future(3)[0], right.future(3)[0])
    for name in ("offsets", "values", "positions", "regular", "seasons", "regressors"):
        assert_array_equal(getattr(left, name), getattr(right, name))


def test_order_does_not_matter_and_the_frame_is_left_alone():
    df = frame(("a", "b", "c"))
    panel = build_panel(df, regressors=["x"])
    assert_array_equal(panel.offsets, [0, 4, 8, 12])
    assert_array_equal(panel.values, df.y)
    for other in (
        df[::-1],
        df.sample(frac=1, random_state=0),
        df.iloc[np.r_[8:12, 0:8]],
        df.sort_values("ds"),
    ):
        before = other.copy()
        assert_same(build_panel(other, regressors=["x"]), panel)
        pd.testing.assert_frame_equal(other, before)
    assert not np.shares_memory(panel.values, df.y.to_numpy())


IDS = [
    pd.Series(["007", "7", "NA"]),
    pd.Series(["007", "7", "é"], dtype=object),
    pd.Series(["a", "b"], dtype="string[pyarrow]"),
    pd.Series(["a", "b"], dtype="string[python]"),
    pd.Series([2, 10], dtype="int16"),
    pd.Series([2, 2**62 + 1], dtype="Int64"),
    pd.Series([7, "7"], dtype=object),
    pd.Series([("a", 1), ("a", 2)]),
    pd.Series(pd.Categorical(["a", "b"], ["unused", "b", "a"])),
    pd.Series(pd.Categorical([5, 3], [5, 4, 3], ordered=True)),
    pd.Series([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]),
    pd.Series(pd.date_range("2020", periods=2)),
]


def restored(panel):
    meta, arrays = panel.to_arrays()
    file = io.BytesIO()
    np.savez(file, **arrays)
    file.seek(0)
    return Panel.from_arrays(json.loads(json.dumps(meta)), dict(np.load(file, allow_pickle=False)))


@pytest.mark.parametrize("ids", IDS, ids=lambda ids: str(ids.dtype))
def test_ids_are_kept_as_written(ids):
    df = frame(ids).astype({"unique_id": ids.dtype})
    panel = build_panel(df[::-1])
    assert panel.ids.tolist() == ids.tolist()
    assert panel.ids.dtype == ids.dtype
    assert_array_equal(panel.locate(df)[0], np.repeat(np.arange(len(ids)), 4))
    assert_same(restored(panel), panel)
    assert_same(build_panel(df[:3]).extend(df[3:])[0], panel)


@pytest.mark.parametrize(
    "times",
    [
        MONTHS.as_unit("s"),
        MONTHS.tz_localize("Europe/Rome"),
        MONTHS.tz_localize("UTC"),
        MONTHS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
        MONTHS.tz_localize("UTC").astype("timestamp[ms, tz=UTC][pyarrow]"),
        MONTHS.astype("date32[pyarrow]"),
        MONTHS.to_period("M"),
        pd.Index(MONTHS.date),
        pd.Index([1, 2, 5], dtype="int32"),
        pd.Index([0.3, 1.7, 2.123]),
    ],
    ids=lambda times: str(times.dtype),
)
def test_times_survive_saving(times):
    panel = build_panel(frame(times=times), regressors=["x"])
    assert panel.times().dtype == times.dtype
    again = restored(panel)
    assert list(again.times()) == list(times) * 2
    assert list(again.future(9)[0]) == list(panel.future(9)[0])
    assert again.times().dtype == times.dtype


def test_a_frame_without_ids_is_one_series():
    df = frame(["a"]).drop(columns="unique_id")
    panel = build_panel(df.set_index("ds"))
    assert panel.ids.tolist() == ["y"]
    assert_array_equal(panel.locate(df)[1], [0, 1, 2, 3])
    with pytest.raises(InputError, match=r"no column 'store' \(id_col\); its columns are 'ds', 'y', 'x'"):
        build_panel(df, id_col="store")
    with pytest.raises(InputError, match="name their column in id_col"):
        build_panel(frame().rename(columns={"unique_id": "store"}))


def test_values_keep_every_bit():
    values = [1e300, 1e-300, 1e9 + 1e-6, np.nan]
    assert_array_equal(build_panel(frame(["a"]).assign(y=values)).values, values)
    for y in (pd.array([2**40 + 1, None, 3, 4]), pd.array([str(2**40 + 1), None, 3, "4"], dtype=object)):
        assert_array_equal(build_panel(frame(["a"]).assign(y=y)).values, [2**40 + 1, np.nan, 3, 4])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("y", -np.inf, r"row 5 \(series 'b', 2020-02-01\) has the value -inf"),
        ("y", "twelve", r"row 5 \(series 'b', 2020-02-01\) has 'twelve' in column 'y'"),
        ("x", np.inf, r"row 5 \(series 'b', 2020-02-01\) has the value inf in column 'x'"),
        ("x", "ten", r"row 5 \(series 'b', 2020-02-01\) has 'ten' in column 'x'"),
        ("unique_id", None, "row 5 has no id"),
        ("unique_id", pd.NA, "row 5 has no id"),
        ("ds", None, r"row 5 \(series 'b'\) has no time"),
        ("ds", MONTHS[0], "series 'b' has the time 2020-01-01 more than once: settle it with duplicates="),
    ],
)
def test_a_bad_cell_is_named(name, value, message):
    df = frame().astype({name: object})
    df.loc[5, name] = value
    with pytest.raises(InputError, match=message):
        build_panel(df, regressors=["x"])


@pytest.mark.parametrize(
    ("df", "options", "message"),
    [
        (frame()[:0], {}, "no rows"),
        (frame(), {"duplicates": "first"}, "mean, sum, last"),
        (frame(), {"regressors": ["y"]}, "named twice"),
        (frame().assign(ds=True), {}, "times must be dates"),
        (frame().rename(columns={"x": "y"}), {}, "several columns named 'y'"),
    ],
)
def test_unusable_frames(df, options, message):
    with pytest.raises(InputError, match=message):
        build_panel(df, **options)


@pytest.mark.parametrize("rule", ["mean", "sum", "last"])
def test_duplicates_agree_with_groupby(rule):
    rng = np.random.default_rng(0)
    df = frame(times=MONTHS).sample(60, replace=True, random_state=0)
    df["y"] = np.where(rng.random(60) < 0.4, np.nan, rng.normal(size=60))
    expected = df.groupby(["unique_id", "ds"]).y.agg(rule, **({"min_count": 1} if rule == "sum" else {}))
    panel = build_panel(df, duplicates=rule, regressors=["x"])
    assert_allclose(panel.values, expected)
    assert_allclose(panel.regressors[:, 0], df.groupby(["unique_id", "ds"]).x.mean())
    assert list(panel.times()) == list(expected.index.get_level_values("ds"))


def test_local_hours_without_a_zone():
    times = pd.date_range("2021-03-01", "2021-12-01", freq="h", tz="US/Eastern").tz_localize(None)
    with pytest.raises(InputError, match=r"2021-11-07 01:00:00 more than once.*daylight saving"):
        build_panel(frame(["a"], times))
    panel = build_panel(frame(["a"], times), duplicates="mean")
    assert np.bincount(np.diff(panel.positions).astype(int)).tolist() == [0, len(times) - 3, 1]


def test_locate():
    panel = build_panel(frame())
    asked = pd.DataFrame({"unique_id": ["b", "new", "a"], "ds": ["2020-06-16", "2020-01-01", "2019-11-01"]})
    series, positions, times = panel.locate(asked)
    assert_array_equal(series, [1, -1, 0])
    assert_array_equal(positions, [5.5, np.nan, -2])
    assert times.dtype == MONTHS.dtype
    assert [len(part) for part in panel.locate(asked[:0])] == [0, 0, 0]
    for wrong in ([1, 2, 3], MONTHS[:3].tz_localize("UTC")):
        with pytest.raises(InputError, match="column 'ds'"):
            panel.locate(asked.assign(ds=wrong))


def test_future_regressors():
    whole = frame(times=MONTHS).assign(flag=lambda df: df.x > 30)
    panel = build_panel(whole[whole.ds < "2020-05"], regressors=["x", "flag"])
    asked = np.array([0, 0, 1, 1]), panel.future(2)[1].ravel()
    X_df = pd.concat([whole, whole[:6], frame(["other"])]).sample(frac=1, random_state=0)
    assert_array_equal(panel.future_regressors(X_df, *asked), [[8, 0], [10, 0], [32, 1], [34, 1]])
    for given, message in [
        (None, "'a' needs the regressor 'x' at 2020-05-01, but there is no X_df"),
        (whole.drop(columns="flag"), "'flag' at 2020-05-01, but X_df has no such column"),
        (whole.drop(17), "'b' needs the regressor 'x' at 2020-06-01, but X_df has no such row"),
        (whole.assign(x=whole.x.where(whole.x != 32, np.inf)), "'b', 2020-05-01.* inf in column 'x'"),
        (pd.concat([whole, whole.assign(x=0)]), "several values"),
    ]:
        with pytest.raises(InputError, match=message):
            panel.future_regressors(given, *asked)
    assert build_panel(whole).future_regressors(None, *asked).shape == (4, 0)


def test_head():
    df = frame(times=MONTHS)
    windows = build_panel(df, regressors=["x"]).head(np.array([1, 1, 0]), np.array([1, 3, 2]))
    assert windows.ids.tolist() == ["b", "b", "a"]
    assert_array_equal(windows.values, df.y[[12, 12, 13, 14, 0, 1]])
    times, positions = windows.future(1)
    assert list(times) == list(MONTHS[[1, 3, 2]])
    assert_array_equal(windows.future_regressors(df, np.arange(3), positions[:, 0])[:, 0], [26, 30, 4])


def test_extend():
    whole = frame(("a", "b", "c"), MONTHS)
    old = whole[(whole.unique_id != "a") & (whole.ds < "2020-06")].copy()
    old.loc[16, "y"] = np.nan
    panel = build_panel(old, regressors=["x"])
    extended, before = panel.extend(whole.drop(old.dropna().index))
    assert_same(extended, build_panel(whole, regressors=["x"]))
    assert_array_equal(before, [-1, 0, 1])
    assert_same(panel.extend(whole[:0])[0], panel)
    with pytest.raises(InputError, match="more than once"):
        panel.extend(whole.iloc[[12, 12]])
    assert panel.extend(whole[12:13].assign(y=-1))[0].values[0] == -1
    with pytest.raises(InputError, match="integer ids"):
        panel.extend(frame([1]))


def test_extend_adds_categories():
    panel = build_panel(frame().astype({"unique_id": "category"}))
    extended, before = panel.extend(frame(["ab"]))
    assert isinstance(extended.ids.dtype, pd.CategoricalDtype)
    assert extended.ids.tolist() == ["a", "ab", "b"]
    assert_array_equal(before, [0, -1, 1])
