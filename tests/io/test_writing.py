import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpts.errors import InputError
from gpts.io import check_writable, read, write, writer


def frame_of(ids, ds="2020-01-31", y=0.1):
    return pd.DataFrame({"unique_id": ids, "ds": pd.to_datetime([ds] * len(ids)).as_unit("ns"), "y": y})


@pytest.mark.parametrize(
    "suffix", [".csv", ".TSV", ".parquet", ".csv.gz", ".tsv.bz2", ".csv.xz", ".csv.zst", ".csv.zip"]
)
def test_pieces_come_back_exactly(tmp_path, suffix):
    frame = frame_of(["007", "7", "NA", 'a,"b"\nc', "=1+1", "'=x"], y=[1 / 3, 1e300, 5e-324, np.nan, -2, 0])
    with writer(tmp_path / f"out{suffix}") as out:
        for piece in (frame[:2], frame[:0], frame[2:]):
            out.write(piece)
    pd.testing.assert_frame_equal(read(tmp_path / f"out{suffix}"), frame, check_exact=True)


@given(st.lists(st.text("=+-@'\",;#a1é", min_size=1, max_size=4), min_size=1, max_size=6, unique=True))
def test_any_id_comes_back_and_none_would_run(tmp_path_factory, ids):
    path = tmp_path_factory.getbasetemp() / "ids.csv"
    write(frame_of(ids), path)
    assert read(path)["unique_id"].tolist() == ids
    assert not pd.read_csv(path, dtype=str)["unique_id"].str.match("[-=+@]").any()


def test_csv_on_standard_output(capsys):
    write(frame_of(["=A1", "b"], y=[-1.5, np.nan]), None)
    assert capsys.readouterr().out == "unique_id,ds,y\n'=A1,2020-01-31,-1.5\nb,2020-01-31,\n"
    write(frame_of(["=A1"], "2020-01-31 06:00"), "-", raw_ids=True)
    assert capsys.readouterr().out == "unique_id,ds,y\n=A1,2020-01-31 06:00:00,0.1\n"


def test_zoned_times_keep_their_instants(capsys):
    times = pd.date_range("2020-03-28", periods=72, freq="h", tz="Europe/Rome")
    write(pd.DataFrame({"unique_id": "a", "ds": times, "y": 1.0}), None)
    assert read(io.BytesIO(capsys.readouterr().out.encode()))["ds"].tolist() == times.tolist()


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_an_interrupted_run_leaves_the_earlier_output(tmp_path, name):
    write(frame_of(["old"]), tmp_path / name)
    with pytest.raises(KeyboardInterrupt), writer(tmp_path / name) as out:
        out.write(frame_of(["new"]))
        raise KeyboardInterrupt
    assert read(tmp_path / name)["unique_id"].tolist() == ["old"]
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.xlsx", "must end in"), ("a.parquet.gz", "must end in"), ("no/a.csv", "not exist")],
)
def test_a_bad_target_is_found_in_advance(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name)
    assert not list(tmp_path.iterdir())
