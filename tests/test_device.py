"""Where tensors live, which devices are refused, and what happens when one runs out of memory."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

import gpts
from benchmarks import launches
from gpts.engine import runner as runners
from gpts.engine.runner import Runner, resolve_device
from gpts.inference import hurried
from gpts.linalg.backend import Backend
from gpts.linalg.cpu.backend import NumbaBackend
from gpts.linalg.cuda import check as cuda
from gpts.linalg.transfer import HOST, move
from tests.linalg.cases import make_case, objective_of

pytestmark = pytest.mark.filterwarnings("error:.*Triton kernels:gpts.errors.GptsWarning")
GPU = launches.GPU
CONFIGS = pytest.mark.parametrize("config", ["paper", "auto"])


def monthly(lengths):
    rng, parts = np.random.default_rng(0), []
    for name, n in lengths.items():
        t = np.arange(n)
        y = 30 + t / 10 + 3 * np.sin(t * np.pi / 6) + rng.normal(size=n)
        if name == "gaps":
            y[[4, 5, 17]] = np.nan
        if name == "sparse":
            y[1:-1][rng.random(n - 2) < 0.7] = np.nan
        if name == "outlier":
            y[20] += 40
        parts.append(
            pd.DataFrame({"unique_id": name, "ds": pd.date_range("1970", periods=n, freq="MS"), "y": y})
        )
    return pd.concat(parts, ignore_index=True)


EVERY_SOLVER = {"plain": 40, "brief": 26, "gaps": 36, "sparse": 60, "outlier": 38}


def results(config, device, lengths=EVERY_SOLVER, n_jobs=1, **options):
    model = gpts.Forecaster(config, freq="MS", device=device, n_jobs=n_jobs, **options).fit(monthly(lengths))
    return [
        model.predict(6, [80]),
        model.sample(3, 2),
        model.components(2),
        model.variance_shares(),
        model.fitted_values(),
        model.anomalies(),
    ]


def assert_same(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.fixture
def memory(monkeypatch):
    """Makes torch report one CUDA device, whose memory the test sets."""
    state = {"free": 10**9, "reserved": 0, "allocated": 0}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (state["free"], 10**11))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: state["reserved"])
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: state["allocated"])
    monkeypatch.setattr(cuda, "_chosen", {0: Backend()})
    return state


@pytest.mark.parametrize("kind", ["toeplitz", "gaps", "dense"])
def test_the_objective_runs_on_the_meta_device(kind):
    # Meta tensors hold no values, so this also shows that an evaluation never waits for the device.
    case = make_case([9, 5, 7], 1, gaps=0.3 * (kind == "gaps"))
    solver = (case.dense() if kind == "dense" else case.toeplitz(Backend()))[0]
    vars(solver).update({k: v.to("meta") for k, v in vars(solver).items() if isinstance(v, torch.Tensor)})
    objective = objective_of(solver)
    theta = objective.structure.prior_mean.expand(3, -1)
    value, gradient = objective(theta)
    assert value.is_meta and gradient.is_meta and value.dtype == gradient.dtype == torch.float64
    assert (value.shape, gradient.shape) == ((3,), theta.shape)


@CONFIGS
def test_a_cpu_fit_ignores_the_default_device(config):
    with torch.device("meta"):
        found = results(config, "cpu")
    assert_same(found, results(config, "cpu"), 1e-12)


def test_the_pretended_device_refuses_and_counts_what_cuda_would():
    with launches.pretend_cuda(Backend()) as counts:
        there = torch.ones(2).to(GPU)
        with pytest.raises(RuntimeError, match="mixes devices"):
            there + torch.ones(2)
        with pytest.raises(RuntimeError, match="numpy"):
            there.exp().numpy()
        assert +counts == {"copies": 1, "waits": 1, "operations": 1}
        assert there[None].sum().item() == 2 and there.cpu().tolist() == [1, 1]
        assert +counts == {"copies": 2, "waits": 3, "operations": 3}
        assert there[np.arange(1)].device == GPU and (counts["copies"], counts["waits"]) == (3, 4)


def test_tensors_of_any_type_move_in_one_copy_each_way():
    flags, grid = torch.tensor([True, False, True]), torch.arange(6.0, dtype=torch.float64).view(2, 3)
    tensors = flags, grid.T, torch.arange(0).view(2, 0), grid[:1, 1], torch.tensor(7).expand(1), grid[0, 2]
    with launches.pretend_cuda(Backend()) as counts:
        there = move(GPU, *tensors)
        assert {own.device for own in there} == {GPU} and +counts == {"copies": 1}
        back = move(HOST, *there, flags)
        assert +counts == {"copies": 2, "operations": 1, "waits": 1} and back.pop() is flags
    assert [(t.dtype, t.tolist()) for t in back] == [(t.dtype, t.tolist()) for t in tensors]


@pytest.mark.parametrize("kernels", [False, True], ids=["torch", "triton"])
def test_a_fit_keeps_device_and_host_tensors_apart(kernels):
    lengths = {"plain": 14, "gaps": 20, "sparse": 40, "outlier": 26}
    if kernels:
        pytest.importorskip("triton", reason="Triton is not installed")
    with launches.pretend_triton() if kernels else launches.pretend_cuda(Backend(), operations=False):
        found = results("auto", "cuda", lengths, n_jobs=1 + kernels)
    assert_same(found, results("auto", "cpu", lengths), 1e-5)


@pytest.mark.parametrize("kernels", [False, True], ids=["torch", "triton"])
def test_a_search_that_starts_on_half_the_data_is_the_same_on_a_device(kernels, monkeypatch):
    if kernels:
        pytest.importorskip("triton", reason="Triton is not installed")
    monkeypatch.setattr(hurried, "_COSTLY_ROWS", 5)
    monkeypatch.setattr(hurried, "_later_half", halve := Mock(wraps=hurried._later_half))
    frame = monthly({"plain": 30, "holes": 40}).drop(index=range(32, 68, 3))
    with launches.pretend_triton() if kernels else launches.pretend_cuda(Backend(), operations=False):
        found = gpts.forecast(frame, 3, 80, freq="MS", device="cuda")
    assert halve.called
    assert_same([found], [gpts.forecast(frame, 3, 80, freq="MS", device="cpu")], 1e-5)


def test_the_launches_do_not_grow_with_the_series_of_a_chunk():
    pytest.importorskip("triton", reason="Triton is not installed")
    frame = monthly({"plain": 40, "gaps": 36, "outlier": 38})
    copies = [frame.assign(unique_id=frame["unique_id"] + str(k)) for k in range(30)]
    # The first call also moves the priors, which stay on the device.
    _, few, more = (launches.count(pd.concat(copies[:size]), 18) for size in (1, 2, 30))
    assert few == more and few["kernels"] and few["launches"] < 1_000 and few["waits"] < 50


@pytest.mark.parametrize(
    ("device", "message"),
    [("cuda", "absent"), ("mps", "no float64"), ("meta", "absent or has no float64"), ("gpu", "must be")],
)
def test_an_unusable_device_is_refused_at_once(monkeypatch, device, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(gpts.InputError, match=message) as caught:
        gpts.Forecaster(device=device)
    assert device in str(caught.value) and "\n" not in str(caught.value)


def test_auto_takes_cuda_only_where_there_is_one(memory, monkeypatch):
    monkeypatch.setattr(cuda, "_chosen", {0: NumbaBackend()})
    assert resolve_device("auto") == resolve_device("cuda") == GPU  # torch 2.4 needs the index
    with pytest.raises(gpts.InputError, match="'cuda:1' is absent: torch sees 1"):
        resolve_device("cuda:1")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert resolve_device("auto").type == "cpu"


@pytest.mark.parametrize("error", [ModuleNotFoundError("triton"), RuntimeError("no kernel image")])
def test_auto_takes_the_cpu_where_the_kernels_do_not_run(memory, monkeypatch, error):
    monkeypatch.setattr(cuda, "_chosen", {})
    monkeypatch.setattr(cuda, "_triton_backend", Mock(side_effect=[torch.cuda.OutOfMemoryError(), error]))
    assert resolve_device("auto").type == "cpu" and not cuda._chosen
    with pytest.warns(gpts.GptsWarning, match=f"{error}.*takes the CPU") as caught:
        assert [resolve_device(name).type for name in ("auto", "auto", "cuda")] == ["cpu", "cpu", "cuda"]
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("asked", "series", "points", "taken"),
    [
        ("auto", 499, 10**7, "cpu"),
        ("auto", 2_000, 10**5, "cpu"),
        ("auto", 500, 250_000, "cuda"),
        ("cuda", 1, 9, "cuda"),
    ],
)
def test_auto_leaves_small_jobs_to_the_cpu(memory, monkeypatch, asked, series, points, taken):
    monkeypatch.setattr(cuda, "_chosen", {0: NumbaBackend()})
    runner = Runner(asked, 2)
    assert runner.device_for(series, points).type == taken
    # Once CUDA has started, many short series are worth it, and a few are still not.
    assert runner.device_for(500, 10**4).type == taken
    assert runner.device_for(499, 10**7).type == ("cpu" if asked == "auto" else "cuda")


def test_auto_leaves_to_the_cpu_what_no_fused_kernel_takes(monkeypatch):
    pytest.importorskip("triton", reason="Triton is not installed")
    frame, places = monthly({"plain": 40, "gaps": 36, "sparse": 61, "long": 520}), {}
    expected, find_modes = gpts.forecast(frame, 3, 80, "paper", freq="MS"), hurried.find_modes

    def spy(objective, *arguments):
        places.update(dict.fromkeys(objective.solver.counts().tolist(), objective.solver.y.device.type))
        return find_modes(objective, *arguments)

    monkeypatch.setattr(hurried, "find_modes", spy)
    monkeypatch.setattr(runners, "_DEVICE_SERIES", 2)
    monkeypatch.setattr(runners, "_DEVICE_POINTS", 1)
    with launches.pretend_triton():
        found = gpts.forecast(frame, 3, 80, "paper", freq="MS", n_jobs=1)
    assert places.pop(40) == places.pop(33) == "cuda" and list(places.values()) == ["cpu", "cpu"]
    assert_same([found], [expected], 1e-5)
    monkeypatch.setattr("gpts.engine.chunking.DEVICE_WIDTH", 4)
    with launches.pretend_triton():
        gpts.forecast(frame, 3, 80, "paper", freq="MS", n_jobs=1)
    assert list(places.values()) == ["cpu"] * 4


def test_a_gpu_takes_two_chunks_at_a_time_and_keeps_no_cpu_chunk_waiting():
    inside, leave, entered = threading.Semaphore(0), threading.Event(), []

    def task(context, series):
        entered.append(context.device.type)
        inside.release()
        assert leave.wait(60)

    def call(device):
        runner = Runner(device, 1)
        runner.run(task, [(SimpleNamespace(device=runner.device_for(1, 1)), np.arange(1))])

    with launches.pretend_cuda(Backend(), operations=False), ThreadPoolExecutor(4) as pool:
        calls = [pool.submit(call, device) for device in ("cuda", "cuda", "cuda", "cpu")]
        assert all(inside.acquire(timeout=60) for _ in range(3))
        meanwhile = sorted(entered), inside.acquire(timeout=0.2)
        leave.set()
        for own in calls:
            own.result()
    assert meanwhile == (["cpu", "cuda", "cuda"], False) and len(entered) == 4


def test_a_small_job_never_asks_about_cuda(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", Mock(side_effect=AssertionError))
    assert np.isfinite(gpts.forecast(monthly({"a": 30}), 3, config="paper")["GP"]).all()


def test_the_device_that_keys_the_caches_has_the_current_index(memory, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(cuda, "_chosen", {0: Backend(), 1: NumbaBackend()})
    assert Runner("auto").device == Runner("cuda").device == torch.device("cuda", 1)
    assert Runner("cuda:0").device == GPU


def test_chunks_follow_the_free_memory(memory):
    def largest_chunk(**state):
        memory.update(state)
        chunks = Runner("cuda").split(np.arange(3_000), np.full(3_000, 100), GPU)
        assert np.concatenate(chunks).tolist() == list(range(3_000))
        return max(map(len, chunks))

    base = largest_chunk(free=10**8)
    assert 1 < base < 1_500
    assert largest_chunk(free=2 * 10**8) == 2 * base
    # What torch has cached and does not use is free too.
    assert largest_chunk(free=10**8, reserved=3 * 10**8, allocated=2 * 10**8) == 2 * base
    assert largest_chunk(free=0, reserved=0, allocated=0) == 1


def run_out_above(monkeypatch, limit):
    sizes, find_modes = [], hurried.find_modes

    def limited(objective, *arguments):
        sizes.append(len(objective.solver.y))
        if sizes[-1] > limit:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return find_modes(objective, *arguments)

    monkeypatch.setattr(hurried, "find_modes", limited)
    return sizes


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    frame = monthly({f"s{k}": 30 + k for k in range(8)})
    expected = gpts.forecast(frame, 3, [80], "paper", device="cpu", n_jobs=1)
    sizes = run_out_above(monkeypatch, 2)
    found = gpts.forecast(frame, 3, [80], "paper", device="cpu", n_jobs=1)
    assert sizes == [8, 4, 2, 2, 4, 2, 2]
    assert_same([found], [expected], 1e-7)


def test_one_series_that_does_not_fit_is_a_clear_error(monkeypatch):
    run_out_above(monkeypatch, 0)
    with pytest.raises(gpts.InputError, match=r"one series does not fit.*window"):
        gpts.forecast(monthly({"a": 30, "b": 30}), 3, config="paper", device="cpu", n_jobs=1)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize(("config", "optimizer"), [("paper", "lbfgs"), ("auto", "lbfgs"), ("paper", "adam")])
def test_a_cuda_fit_and_forecast_match_the_cpu(config, optimizer):
    lengths = EVERY_SOLVER | {"long": 700}
    found, expected = (results(config, device, lengths, optimizer=optimizer) for device in ("cuda", "cpu"))
    assert_same(found, expected, 1e-3)
