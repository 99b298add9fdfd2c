import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gpts.cli import forecasting
from gpts.streaming import folder, source

COMMON = "-H 3 --level 90 --config paper"
STREAM = f"forecast data.parquet {COMMON} --stream --part-rows 150 -o out.csv"


def assert_same(left, right):
    assert_frame_equal(left, right, rtol=1e-6, check_like=True)


@pytest.fixture
def data(run, monthly, monkeypatch):
    """Twenty series whose rows are strewn over row groups, and are read in many batches."""
    monkeypatch.setattr(source, "BATCH_ROWS", 200)
    frame = monthly(20, 30).sample(frac=1, random_state=0)
    frame.to_parquet("data.parquet", row_group_size=70, index=False)
    return frame


@pytest.fixture
def stop(run, monkeypatch):
    """Runs a command line until two parts are done."""

    def stop(line):
        keep = folder.Folder.keep

        def keep_two(self, result):
            keep(self, result)
            if result.number == 1:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(folder.Folder, "keep", keep_two)
            assert run(line).status == 130

    return stop


def test_same_tables_as_in_memory(run, data, read_csv):
    quarterly = data[data.ds.dt.month % 3 == 1].query("unique_id == 's9'").assign(unique_id="z")
    empty = data.query("unique_id == 's9'").assign(y=np.nan)
    frames = [data, quarterly, empty.assign(unique_id="a"), empty.assign(unique_id="y")]
    pd.concat(frames).to_parquet("data.parquet", row_group_size=70, index=False)
    tables = "--summary {0}s.csv --components {0}c.csv --anomalies {0}a.csv"
    whole = run(f"forecast data.parquet {COMMON} -q {tables.format('whole-')}")
    done = run(f"{STREAM} -q --part-rows 60 {tables.format('')}")
    assert done.err == whole.err and "'a', 'y'" in done.err and done.err.count("\n") == 1
    assert_same(read_csv("out.csv"), whole.table())
    for name in "sca":
        assert_same(read_csv(f"{name}.csv"), read_csv(f"whole-{name}.csv"))
    assert len(os.listdir()) == 8
    assert "'a'" in run(f"{STREAM} --strict").error()


@pytest.mark.parametrize("partition", ["unique_id", "year"])
def test_hive_folders(run, data, partition, monkeypatch):
    data.assign(year=data.ds.dt.year).to_parquet("hive", partition_cols=[partition], index=False)
    expected = run(f"forecast data.parquet {COMMON}")
    assert "streaming" not in expected.err
    monkeypatch.setattr(forecasting, "LARGE_ROWS", 500)
    done = run(f"forecast hive {COMMON} --part-rows 200")
    assert "streaming 600 rows in 3 parts" in done.err
    assert_same(done.table(), expected.table())
    assert "inside the input" in run(f"forecast hive {COMMON} -o hive/out.parquet").error()


def test_ids_in_two_columns_with_a_sample_of_the_rows(run, monthly, monkeypatch):
    monkeypatch.setattr(source, "_SAMPLE_ROWS", 400)
    monkeypatch.setattr(source, "_RUN", 40)
    frame = monthly(40, 20).drop(columns="price")
    number = frame.pop("unique_id").str[1:].astype(int)
    frame.assign(store_id=number // 10, item_id=number % 10).to_parquet("data.parquet")
    streamed = run(f"forecast data.parquet {COMMON} --stream --part-rows 300").table()
    assert streamed.unique_id.nunique() == 40
    assert_same(streamed, run(f"forecast data.parquet {COMMON}").table())


def test_ids_are_kept_as_stored(run, monthly):
    ids = {"s0": "a", "s1": "a ", "s2": "'=a", "s3": "e\u0301", "s4": "\u00e9", "s5": "007", "s6": "7"}
    monthly(7, 20).replace(ids).to_parquet("data.parquet")
    assert run(f"{STREAM} --part-rows 50 -o streamed.parquet").status == 0
    assert pd.read_parquet("streamed.parquet").unique_id.unique().tolist() == sorted(ids.values())


def test_every_part_reads_dates_alike(run):
    # Alone, the first series would be 2 January, 2 February and so on; the second has a 13th.
    days = {"a": ["01/02/2020", "02/02/2020", "03/02/2020"], "b": ["11/02/2020", "12/02/2020", "13/02/2020"]}
    rows = [(name, day, float(i)) for name, own in days.items() for i, day in enumerate(own)]
    pd.DataFrame(rows, columns=["unique_id", "ds", "y"]).to_parquet("data.parquet")
    done = run("forecast data.parquet -H 1 --stream --part-rows 3")
    assert "in 2 parts" in done.err
    assert done.table().ds.astype(str).tolist() == ["2020-02-04", "2020-02-14"]


def test_duplicates_keep_the_order_of_the_file(run, data):
    pd.concat([data.assign(y=0.0), data]).to_parquet("twice.parquet", row_group_size=70)
    streamed = run(f"forecast twice.parquet {COMMON} --stream --part-rows 400 --duplicates last")
    assert_same(streamed.table(), run(f"forecast data.parquet {COMMON}").table())


def test_errors_name_the_row_of_the_file(run, data):
    data.iloc[432, 2] = np.inf
    data.to_parquet("data.parquet", row_group_size=70)
    assert "row 433" in run(f"{STREAM} --part-rows 1000").error()
    assert os.listdir() == ["data.parquet"]
    data[["ds", "price"]].drop_duplicates("ds").to_parquet("data.parquet", index=False)
    assert "needs a column of ids" in run(STREAM).error()


@pytest.mark.parametrize("name", ["future.parquet", "future.csv"])
def test_future_regressors(run, data, monthly, stop, read_csv, name):
    future = monthly(20, 33, seed=1).drop(columns="y").query("ds > '2017-06-01'")
    save = pd.DataFrame.to_csv if name.endswith("csv") else pd.DataFrame.to_parquet
    save(future, name, index=False)
    flags = f"--regressors price --future {name}"
    stop(f"{STREAM} {flags}")
    save(future.assign(price=0.0), name, index=False)
    assert "differs in its future file" in run(f"{STREAM} {flags}").error()
    save(future, name, index=False)
    assert "resuming" in run(f"{STREAM} {flags}").err
    assert_same(read_csv("out.csv"), run(f"forecast data.parquet {COMMON} {flags}").table())


def test_a_changed_run_is_refused_until_restarted(run, data, stop, fits):
    Path("my.toml").write_text(config := run("config paper").out)
    line = f"{STREAM} --config my.toml"
    stop(line)
    kept, fitted = sorted(os.listdir("out.csv.work")), len(fits)
    assert "differs in its horizon" in run(f"{line} -H 4").error()
    assert "differs in its window" in run(f"{line} --window 20").error()
    Path("my.toml").write_text(config.replace("-1.5", "-1.4"))
    assert "differs in its config" in run(line).error()
    Path("my.toml").write_text(config)
    data.assign(y=data.y + 1).to_parquet("data.parquet", row_group_size=70, index=False)
    assert "differs in its input" in run(line).error()
    assert len(fits) == fitted and kept == sorted(os.listdir("out.csv.work"))
    assert run(f"{line} --restart").status == 0
    assert len(fits) == fitted + 20


def test_only_its_own_files_are_deleted(run, data, stop):
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("mine")
    assert "not a work folder" in run(f"{STREAM} --work-dir mine --restart").error()
    Path("empty").mkdir()
    assert run(f"{STREAM} --work-dir empty").status == 0
    stop(STREAM)
    Path("out.csv.work/gpts-notes.txt").write_text("mine")
    assert run(f"{STREAM} --restart").status == 0
    left = [os.listdir(name) for name in ("mine", "empty", "out.csv.work")]
    assert left == [["notes.txt"], [], ["gpts-notes.txt"]]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_resumes_after_a_kill(run, data, spawn, fits, read_csv):
    stall_on_the_third_part = """
import time
from gpts.streaming import Job
run = Job.run
def stall(job, part):
    print(*part.frame.unique_id.unique(), flush=True)
    return run(job, part) if part.number < 2 else time.sleep(600)
Job.run = stall
"""
    Path("out.csv").write_text("earlier")
    process = spawn(STREAM, stall_on_the_third_part)
    first, second, third = (process.stdout.readline().split() for _ in range(3))
    assert third, process.stderr.read()
    assert "another run is at work" in run(STREAM).error()
    assert "another run is at work" in run(f"{STREAM} --restart").error()
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert Path("out.csv").read_text() == "earlier"

    assert "resuming, with 2 of 4 parts done" in run(STREAM).err
    assert sorted(fits + first + second) == sorted(data.unique_id.unique())
    assert sorted(os.listdir()) == ["data.parquet", "out.csv"]
    assert_same(read_csv("out.csv"), run(f"forecast data.parquet {COMMON}").table())


@pytest.mark.parametrize("rule", ["sum", "mean"])
def test_aggregated_parts_end_as_the_whole_does(run, orders, read_csv, rule):
    orders.to_parquet("data.parquet", index=False)
    flags = f"--freq D --aggregate {rule}"
    whole = run(f"forecast data.parquet {COMMON} {flags}").table()
    done = run(f"{STREAM} {flags} --sheet 1")
    assert "in 3 parts" in done.err and "--sheet has no effect" in done.err
    assert_same(read_csv("out.csv"), whole)
    assert rule == "mean" or set(whole.groupby("unique_id").ds.min()) == {pd.Timestamp("2024-01-21")}
