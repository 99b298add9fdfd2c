import errno
import os
import signal
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import gpts
from gpts.forecaster import state_of
from gpts.io import atomic

STREAM = "forecast data.parquet -H 2 --config paper --stream --part-rows 25 -o out.csv"


def values(path="m"):
    return state_of(gpts.Forecaster.load(path)).panel.values


@pytest.fixture
def history(run, monthly):
    frame = monthly(1, 24).drop(columns="price")
    gpts.Forecaster("paper").fit(frame[:22]).save("m")
    return frame


@pytest.mark.parametrize("rule", ["error", "sum", "mean", "last"])
def test_an_update_can_be_repeated_and_corrected(run, history, rule):
    gpts.Forecaster("paper", duplicates=rule).fit(history[:22]).save("m")
    history[20:].to_csv("new.csv", index=False)
    assert "earlier value" not in run("update m new.csv").err
    saved = Path("m").read_bytes()
    again = run("update m new.csv --refit")
    assert again.status == 0 and "change no series" in again.err and Path("m").read_bytes() == saved
    history[21:].assign(y=[None, 51, 52]).to_csv("new.csv", index=False)
    flag = " --duplicates last" * (rule in ("sum", "mean"))
    assert "change 2 earlier values of series 's0'" in run(f"update m new.csv{flag}").err
    assert values().tolist() == [*history.y[:22], 51, 52]


@pytest.mark.parametrize(("rule", "share"), [("sum", 1), ("mean", 0.5)])
def test_a_late_row_merges_with_its_time_once(run, history, rule, share):
    gpts.Forecaster("paper", duplicates=rule).fit(history[:22]).save("m")
    history[21:23].assign(y=[4, 50]).to_csv("late.csv", index=False)
    history[23:].to_csv("next.csv", index=False)
    for name in ("late", "late", "next", "late"):
        assert run(f"update m {name}.csv").status == 0
    assert values()[21:].tolist() == pytest.approx([share * (history.y[21] + 4), 50, history.y[23]])


def test_a_loggers_rows_can_be_repeated():
    times = pd.date_range("2024-01-01", periods=12, freq="h") + pd.to_timedelta([0, 1, 2] * 4, "s")
    series = pd.Series(1.0, times)
    with pytest.warns(gpts.GptsWarning, match="moved onto it"):
        panel = gpts.data.build_panel(series)
    assert panel.extend(series[-4:])[0].times().equals(panel.times())


def test_several_id_columns_of_a_model_that_python_saved(run, history):
    frame = history.rename(columns={"unique_id": "item"}).assign(store=7)
    gpts.Forecaster("paper").fit(frame[:22], ["store", "item"]).save("m")
    pd.concat([frame[22:], frame.assign(store=8)]).to_csv("new.csv", index=False)
    assert "2 series, 1 of them new" in run("update m new.csv").err
    assert run("predict m -H 1").table()[["store", "item"]].to_numpy().tolist() == [[7, "s0"], [8, "s0"]]


def test_an_edited_model_is_refused(run, history):
    with zipfile.ZipFile("m") as old, zipfile.ZipFile("edited", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"s0"', b'"s1"'))
    assert (
        "edited is cut short, damaged or not a gpts model: model.json" in run("predict edited -H 1").error()
    )


def test_a_full_disk_is_named(run, history, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    assert "out.csv: No space left on device" in run("predict m -H 1 -o out.csv").error()
    assert os.listdir() == ["m"]


def test_flags_without_an_effect_are_named(run, history):
    history.to_csv("sales.csv", index=False)
    assert "--sep has no effect" in run("predict m -H 1 --sep ;").err
    assert (
        "--restart, --part-rows have no"
        in run("forecast sales.csv -H 1 --config paper --restart --part-rows 9").err
    )


def test_an_order_log(run):
    times = pd.date_range("2024-01-01", "2024-01-20 12:00", freq="97min") + pd.Timedelta("7s")
    log = pd.DataFrame({"created_at": times + pd.to_timedelta(times.day**2, "s"), "amount": 2})
    log.to_csv("log.csv", index=False)
    line = "forecast log.csv -H 1 --config paper --freq D"
    assert "--aggregate sum or mean" in run(line).err
    done = run(f"{line} --aggregate sum")
    assert "2024-01-20, is unfinished" in done.err
    assert done.table().GP[0] == pytest.approx(2 * 24 * 60 / 97, abs=2)


@pytest.mark.parametrize(
    "damage", [None, "000000-forecast.parquet", "000000-done.json", "000002-rows.arrows"]
)
def test_a_stream_keeps_its_sound_parts(run, monthly, fits, read_csv, damage):
    frame = monthly(3, 24)
    pd.concat([frame, frame[-1:]]).to_parquet("data.parquet", index=False)
    assert "--duplicates" in run(STREAM).error()
    assert "differs in its reading" in run(f"{STREAM} --na-values 5").error()
    if damage:
        Path(f"out.csv.work/gpts-{damage}").write_bytes(b"")
    fits.clear()
    done, again = run(f"{STREAM} --duplicates last"), "000000" in str(damage)
    assert fits == ["s0"] * again + ["s2"]
    assert (f"{damage} is damaged" in done.err) == again
    assert read_csv("out.csv").unique_id.tolist() == ["s0", "s0", "s1", "s1", "s2", "s2"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_sigterm_leaves_no_partial_file(spawn, tmp_path):
    stall_while_writing = """
import time
from gpts.cli import resources
from gpts.io import atomic
def stall(args):
    with atomic.replacing("out.csv"):
        print(flush=True)
        while True:  # as compiled code does, which leaves it to the watchdog
            try:
                time.sleep(60)
            except KeyboardInterrupt:
                pass
resources.config = stall
"""
    process = spawn("config paper", stall_while_writing)
    process.stdout.readline()
    assert len(os.listdir(tmp_path)) == 1
    process.send_signal(signal.SIGTERM)
    assert process.wait(10) == 143 and os.listdir(tmp_path) == []


def test_an_update_in_another_process_waits_and_loses_nothing(spawn, history):
    history[23:].to_csv("new.csv", index=False)
    with atomic.locked("m"):
        second = spawn("update m new.csv")
        assert "waiting for another update" in second.stderr.readline()
        gpts.Forecaster.load("m").update(history[22:23]).save("m")
    assert second.wait() == 0 and values().tolist() == history.y.tolist()
