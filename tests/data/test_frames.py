import datetime

import pandas as pd
import pyarrow as pa
import pytest

from gpts.data import build_panel
from gpts.data.frames import kind_of, like, to_pandas
from gpts.errors import InputError

pl = pytest.importorskip("polars")


@pytest.mark.parametrize("ids", [pl.String, pl.Categorical, pl.Int32])
@pytest.mark.parametrize("times", [pl.Date, pl.Datetime("ms"), pl.Datetime("us", "Asia/Tokyo"), pl.Int32])
def test_polars_in_polars_out(ids, times):
    days = pl.Series([datetime.date(2020, 1, day) for day in (1, 2, 3, 4)]).cast(times)
    whole = pl.DataFrame(
        {"unique_id": pl.Series(["7"] * 4).cast(ids), "ds": days, "y": [1.0, None, 3.0, 4.0]}
    )
    for given in (whole[:3], whole[:3].lazy()):
        panel = build_panel(to_pandas(given))
        result = like(
            pd.DataFrame({"unique_id": panel.ids, "ds": panel.future(1)[0], "y": 4.0}), kind_of(given)
        )
        assert result.schema == whole.schema
        assert result.rows() == whole[3:].rows()


def test_other_kinds():
    df = pd.DataFrame({"ds": [1, 2], "y": [0.5, 1.5]})
    assert like(to_pandas(df), kind_of(df)) is df
    table = pa.table({"ds": [1, 2], "y": [0.5, 1.5]})
    assert like(to_pandas(table), kind_of(table)).equals(table)


@pytest.mark.parametrize("thing", [None, [1, 2], {"y": [1]}, "sales.csv"])
def test_what_is_no_frame(thing):
    for function in (kind_of, to_pandas, build_panel):
        with pytest.raises(InputError, match=f"frame .* not {type(thing).__name__}"):
            function(thing)
