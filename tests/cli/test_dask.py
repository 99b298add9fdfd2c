"""`gpts.forecast` on Dask frames, and --scheduler, on threads and on a cluster of processes."""

import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import gpts
import gpts.streaming.cluster
from gpts.streaming import Job


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def scattered(frame, count=4):
    return dd.from_pandas(frame.sample(frac=1, random_state=0, ignore_index=True), npartitions=count)


def assert_same(result, expected, keys=("unique_id", "ds")):
    left, right = (
        frame.astype({keys[0]: str}).sort_values(list(keys), ignore_index=True)
        for frame in (result, expected)
    )
    assert_frame_equal(left, right, rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.assign(unique_id=frame.unique_id.str[1:].astype(int)),
        lambda frame: frame.astype({"unique_id": "category"}),
        lambda frame: frame.assign(ds=frame.ds.astype(str)),
        lambda frame: frame.assign(ds=frame.ds.dt.to_period("M")),
        lambda frame: frame.assign(ds=frame.ds.dt.tz_localize("Europe/Rome")),
        lambda frame: frame[frame.unique_id == "s0"].drop(columns="unique_id"),
    ],
    ids=["plain", "numbered", "categories", "text", "periods", "zone", "single"],
)
def test_lazy_frame_has_the_right_meta(monthly, fits, change):
    frame = change(monthly(3, 30))
    lazy = gpts.forecast(scattered(frame), 3, [80], "paper", quantiles=0.3, mean=True)
    assert isinstance(lazy, dd.DataFrame) and not fits
    result = lazy.compute(scheduler="sync")
    assert result.dtypes.astype(str).to_dict() == lazy.dtypes.astype(str).to_dict()
    assert_same(result, gpts.forecast(frame, 3, [80], "paper", quantiles=0.3, mean=True))


def test_columns_and_rows_can_be_picked_from_the_lazy_frame(monthly):
    frame = monthly(4, 30)
    lazy = gpts.forecast(dd.from_pandas(frame.set_index("unique_id"), 2), 3, config="paper")
    expected = gpts.forecast(frame, 3, config="paper").query("unique_id == 's2'").GP.sum()
    assert lazy[lazy.unique_id == "s2"].GP.sum().compute(scheduler="sync") == pytest.approx(expected)


def test_mistakes_are_found_at_the_call(monthly):
    lazy = scattered(monthly())
    for options in ({"h": 0}, {"target_col": "sold"}, {"regressors": ["price"]}, {"freq": "often"}):
        with pytest.raises(gpts.InputError):
            gpts.forecast(lazy, **{"h": 2} | options)


def test_tasks_take_one_thread_and_leave_torch_as_it_was(monthly, monkeypatch):
    seen, run, before = [], Job.run, torch.get_num_threads()

    def spy(job, part):
        seen.append((job.options["n_jobs"], torch.get_num_threads()))
        return run(job, part)

    monkeypatch.setattr(Job, "run", spy)
    torch.set_num_threads(3)
    try:
        gpts.forecast(scattered(monthly(16, 30), 8), 2, config="paper").compute(num_workers=4)
        with ThreadPoolExecutor(1) as fresh:
            assert torch.get_num_threads() == fresh.submit(torch.get_num_threads).result() == 3
    finally:
        torch.set_num_threads(before)
    assert len(seen) > 4 and {jobs for jobs, _ in seen} == {1}


def test_no_regressors_may_be_said_with_none(monthly):
    frame = monthly(4, 30)
    result = gpts.forecast(scattered(frame, 2), 2, config="paper", regressors=None).compute()
    assert_same(result, gpts.forecast(frame, 2, config="paper"))


@pytest.mark.parametrize("lazy_future", [False, True])
def test_cluster_with_regressors_and_duplicates(client, monthly, lazy_future):
    whole = monthly(10, 33).rename(columns={"unique_id": "shop"})
    past, future = whole[whole.ds < "2017-07"], whole[whole.ds >= "2017-07"].drop(columns="y")
    options = {"config": "paper", "regressors": ["price"], "id_col": "shop"}
    twice = dd.from_pandas(pd.concat([past.assign(y=0.0), past], ignore_index=True), npartitions=4)
    X_df = scattered(future.astype({"shop": "category"}), 3) if lazy_future else future
    with dask.config.set(scheduler=client):
        result = gpts.forecast(twice, 3, X_df=X_df, duplicates="last", **options).compute()
    assert_same(result, gpts.forecast(past, 3, X_df=future, **options), ("shop", "ds"))


def test_troubles_on_a_worker_reach_the_user(client, monthly):
    frame = monthly(6, 30)
    frame.loc[frame.unique_id == "s4", "y"] = np.nan
    with dask.config.set(scheduler=client):
        with pytest.warns(gpts.GptsWarning, match="'s4'"):
            assert len(gpts.forecast(scattered(frame), 2, config="paper").compute()) == 10
        with pytest.raises(gpts.FitError, match="'s4'"):
            gpts.forecast(scattered(frame), 2, config="paper", strict=True).compute()


@pytest.mark.parametrize("flags", ["", "--stream"])
def test_command_on_a_cluster(run, client, monthly, fits, flags):
    frame = monthly(12, 30)
    frame.loc[frame.unique_id.isin(["s0", "s9"]), "y"] = np.nan
    frame.assign(ds=frame.groupby("unique_id").cumcount()).to_parquet("data.parquet")
    line = "forecast data.parquet -H 3 --level 80 --config paper -q"
    done = run(f"{line} {flags} --part-rows 90 --scheduler {client.scheduler.address}")
    assert not fits
    alone = run(line)
    assert_frame_equal(done.table(), alone.table(), rtol=1e-6)
    assert done.err == alone.err and "--freq" in done.err and "'s0', 's9'" in done.err


def test_no_scheduler_at_the_address(run, sales, monkeypatch):
    monkeypatch.setattr(gpts.streaming.cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "cannot reach" in run(f"forecast sales.csv -H 1 --scheduler {address}").error()
    assert "empty" in run("forecast sales.csv -H 1 --scheduler=").error()


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("way", ["command", "frame"])
def test_a_worker_is_killed_in_the_middle_of_a_part(run, client, monthly, tmp_path, way):
    mark = tmp_path / "killed"

    def die_once():
        from gpts.streaming import Job

        results = Job.results

        def die(*args):
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                return results(*args)
            os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60)

        Job.results = die

    frame = monthly(16, 30)
    frame.to_parquet("data.parquet")
    client.wait_for_workers(2)
    client.run(die_once)
    if way == "command":
        line = (
            f"forecast data.parquet -H 3 --config paper --part-rows 60 --scheduler {client.scheduler.address}"
        )
        result = run(line).table()
    else:
        with dask.config.set(scheduler=client):
            result = gpts.forecast(scattered(frame, 6), 3, config="paper").compute()
    assert mark.exists()
    assert_same(result, gpts.forecast(frame, 3, config="paper"))


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize("rule", ["sum", "mean"])
def test_aggregated_partitions_end_as_the_whole_does(orders, rule):
    frame = orders.assign(store=7)
    options = {"config": "paper", "freq": "D", "aggregate": rule, "id_col": ["unique_id", "store"]}
    assert_same(
        gpts.forecast(scattered(frame, 7), 2, **options).compute(), gpts.forecast(frame, 2, **options)
    )


def test_aggregated_parts_on_a_cluster(run, client, orders):
    orders.to_csv("log.csv", index=False)
    line = "forecast log.csv -H 2 --config paper --freq D --aggregate sum"
    assert_same(
        run(f"{line} --part-rows 150 --scheduler", client.scheduler.address).table(), run(line).table()
    )
