"""Regressors of text, with missing values, and with lags."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gpts.data import Panel, build_panel
from gpts.errors import GptsWarning, InputError


def frame(x, start="2024-01-01", name="a"):
    return pd.DataFrame({"unique_id": name, "ds": pd.date_range(start, periods=len(x)), "y": 1.0, "x": x})


def ahead(panel, h, X_df=None):
    return panel.future_regressors(X_df, np.repeat(np.arange(len(panel)), h), panel.future(h)[1].ravel())


def reloaded(panel):
    meta, arrays = panel.to_arrays()
    return Panel.from_arrays(json.loads(json.dumps(meta)), arrays)


@pytest.mark.parametrize(
    ("x", "values", "categories"),
    [
        (["tv", "none", None, "tv", ""], [1, 0, nan, 1, nan], ("none", "tv")),
        (pd.array(["0", "b", "a", None], "string"), [0, 2, 1, nan], ("0", "a", "b")),
        (pd.Categorical([3.0, 1.0, None], [1.0, 2.0, 3.0]), [1, 0, nan], ("1", "3")),
        (pd.array([True, None, False], "boolean"), [1, nan, 0], None),
        ([True, None, False], [1, nan, 0], None),
        (["1.5", "2", None], [1.5, 2, nan], None),
    ],
)
def test_kinds_of_column(x, values, categories):
    panel = reloaded(build_panel(frame(x), regressors=["x"]))
    assert_array_equal(panel.regressors[:, 0], values)
    assert panel.categories == (categories,)


def test_codes_are_stable_and_unknown_ones_missing():
    panel = build_panel(frame(["tv", "radio"]), regressors=["x"])
    panel = panel.extend(frame(["7", "tv"], "2024-01-03"))[0]
    assert panel.categories == (("radio", "tv", "7"),)
    assert_array_equal(panel.regressors[:, 0], [1, 0, 2, 1])
    with pytest.warns(GptsWarning) as said:
        found = ahead(panel, 4, frame(["radio", "web", None, 7, "unasked"], "2024-01-05"))
    assert_array_equal(found[:, 0], [0, nan, nan, 2])
    unknown, missing = (str(warning.message) for warning in said)
    assert "'x' was never 'web' in" in unknown
    assert "lacks 1 of the values of 'x'" in missing and "'a' at 2024-01-07" in missing


def test_duplicates_average_known_numbers_and_no_codes():
    df = frame([1.0, nan, 5.0]).assign(ds=pd.Timestamp("2024-01-01"), kind=["a", "b", "c"])
    assert build_panel(df, regressors=["x", "kind"], duplicates="sum").regressors.tolist() == [[3, 2]]


def test_lags_count_steps_of_each_series():
    df = pd.concat([frame(np.arange(8.0)).drop(3), frame([10.0, 11, 12], name="b")])
    panel = reloaded(build_panel(df, lags={"x": [2, 1]}))
    assert panel.regressor_names == ("x_lag1", "x_lag2")
    assert_array_equal(panel.regressors[:, 1], [nan, nan, 0, 2, nan, 4, 5, nan, nan, 10])
    assert_array_equal(ahead(panel, 3).T, [[7, nan, nan, 12, nan, nan], [6, 7, nan, 11, 12, nan]])
    assert_array_equal(ahead(panel.head(np.array([0]), np.array([2])), 3)[:, 1], [0, 1, nan])
    filled = panel.extend(frame([3.0], "2024-01-04"))[0]
    assert_array_equal(filled.regressors[:8, 1], pd.Series(np.arange(8.0)).shift(2))


@pytest.mark.parametrize(
    ("df", "options", "message"),
    [
        (frame([f"w{i}" for i in range(1001)]), {"regressors": ["x"]}, "1,001 categories"),
        (frame([[1], [2]]), {"regressors": ["x"]}, "neither numbers nor text"),
        (frame([1]), {"lags": {"x": range(1, 102)}}, "101 regressors"),
        (frame([1]), {"lags": {"y": 1}}, "lags cannot name it"),
        (frame([1]), {"lags": {"z": 1}}, "no column 'z'"),
        (frame([1]).assign(x_lag1=1), {"lags": {"x": 1}, "regressors": ["x_lag1"]}, "named twice"),
        *[(frame([1]), {"lags": lags}, "lags must give") for lags in (7, {"x": 0}, {"x": 1.5}, {"x": "7"})],
    ],
)
def test_refusals(df, options, message):
    with pytest.raises(InputError, match=message):
        build_panel(df, **options)
