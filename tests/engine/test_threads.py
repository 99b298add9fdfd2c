"""What runs at once, and what the workers leave to other libraries."""

import multiprocessing
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import torch

import gpts
from gpts.engine.fitting import fit_collection
from gpts.engine.posteriors import visit
from gpts.engine.runner import Runner
from gpts.engine.threads import one_torch_thread
from gpts.forecaster import state_of
from tests.oracle import series


def test_all_further_views_share_one_run_and_progress_counts_each_series_once():
    parts = [series(300, "a", "D", period=7), series(200, "b", "W"), series(30, "c"), series(9, "d", "D")]
    with mock.patch.object(Runner, "run", autospec=True, side_effect=Runner.run) as run:
        model = gpts.Forecaster(n_jobs=2).fit(pd.concat(parts))
        fitting = run.call_args.args[2]
        model.predict(3)
    fitted, counts = state_of(model).fitted, []
    for jobs in (fitting, run.call_args.args[2]):
        names = {name for job, chunk in jobs for name, _ in job.members(chunk).layouts}
        assert names == fitted.fit.views.keys() - {"full"} > {"drift", "level"}
    fit_collection(fitted.data, fitted.settings, Runner("cpu", 2), progress=counts.append)
    assert sum(counts) == len(parts) and min(counts) >= 0


def test_blas_has_one_thread_beside_the_workers_and_overlapping_calls_give_the_others_back():
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not any(own["num_threads"] > 1 for own in blas.info()):
        pytest.skip("NumPy's BLAS has one thread anyway")
    inside, leave = [threading.Event() for _ in range(2)], [threading.Event() for _ in range(2)]

    def threads():
        return {own["num_threads"] for own in blas.info()}

    def work(k):
        inside[k].set()
        assert leave[k].wait(60)
        return threads()

    before, calls, found = threads(), [], []
    with ThreadPoolExecutor(2) as pool:
        for k in range(2):
            calls.append(pool.submit(Runner("cpu", 2).map, work, [k, k]))
            assert inside[k].wait(60)
        for k in range(2):
            leave[k].set()
            found.append(calls[k].result())
    assert found == [[{1}, {1}], [before, before]] and threads() == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_limit_torch_too():
    def limit():
        with one_torch_thread():
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == 3

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        limit()
        child = multiprocessing.get_context("fork").Process(target=limit, daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0
    finally:
        torch.set_num_threads(before)


def test_no_two_threads_add_to_one_series_at_once():
    fitted = state_of(gpts.Forecaster().fit(series(300, "a", "D", period=7))).fitted
    experts, calls = [expert for expert in fitted.settings.experts if expert in fitted.fit.experts], []

    def action(own):
        calls.append(own.expert)
        time.sleep(0.01)
        calls.append(own.expert)

    visit(fitted, experts, np.arange(1), Runner("cpu", 1), action)
    alone, calls = calls, []
    visit(fitted, experts, np.arange(1), Runner("cpu", 4), action)
    assert len({expert.view for expert in alone}) > 3
    assert calls == alone
