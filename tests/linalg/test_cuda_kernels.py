"""The Triton kernels against the dense solver: on a CUDA device, or on the CPU under the interpreter.

Triton reads TRITON_INTERPRET once, on import, so test_cuda_backend.py runs this file in a second process.
"""

import os

import pytest
import torch

pytest.importorskip("triton", reason="Triton is not installed")

import triton.language as tl

from gpts.inference.objective import Search, find_mode
from gpts.inference.optimisers import Outcome
from gpts.linalg.cpu.backend import NumbaBackend
from gpts.linalg.cuda.backend import TritonBackend
from gpts.linalg.cuda.check import check
from tests.linalg import cases
from tests.linalg.cases import close, make_case

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = torch.device("cpu" if INTERPRETED else "cuda")
if not INTERPRETED:
    reason = "no CUDA device; test_cuda_backend.py runs these under Triton's interpreter"
    pytestmark = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason=reason)]


class SmallTiles(TritonBackend):
    """The interpreter is slow, so short series have to span several tiles."""

    fused_length, short, long = 15, (4, 1), (16, 1)


@pytest.fixture
def watch(monkeypatch):
    from tests.linalg.watch import Watch

    return Watch(monkeypatch)


@pytest.fixture
def backend(request):
    if INTERPRETED:
        watch = request.getfixturevalue("watch")
        yield SmallTiles()
        assert watch.accesses and not watch.faults
    else:
        yield TritonBackend()


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_the_fused_kernel_on_ragged_lengths(backend, rank):
    tile = backend.short[0]
    lengths = [1, 2, tile, backend.fused_length] if rank == 1 else [1, tile + 1, 3]
    cases.assert_gradients_match_dense(make_case(lengths, rank), backend, DEVICE)


def test_inputs_that_are_not_contiguous_and_a_weight_of_zero(backend):
    case = make_case([5, 3], 2)
    case.weights[0, 0] = 0.0
    case.first_row, case.weights = (t.T.contiguous().T for t in (case.first_row, case.weights))
    cases.assert_gradients_match_dense(case, backend, DEVICE)


@pytest.mark.parametrize("long", [False, True])
def test_the_general_path_with_gaps(backend, long):
    case = make_case([backend.long[0] + 3 if long else backend.fused_length, 1, 6], 2, gaps=0.2)
    cases.assert_gradients_match_dense(case, backend, DEVICE)
    cases.assert_factor_matches_dense(case, backend, DEVICE)


@pytest.mark.parametrize("gaps", [0.0, 0.3])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failing_member_is_nan_and_leaves_the_others_alone(backend, gaps):
    cases.assert_failures_stay_apart(lambda case: case.toeplitz(backend, DEVICE), gaps)


def test_a_whole_fit_matches_the_dense_one():
    case = make_case([5, 3], 1)
    fast, _ = find_mode(cases.objective_of(case.toeplitz(TritonBackend(), DEVICE)[0]), Search())
    dense, _ = find_mode(cases.objective_of(case.dense()[0]), Search())
    assert fast.outcome.tolist() == [Outcome.CONVERGED] * 2
    assert fast.evaluations.tolist() == dense.evaluations.tolist()
    close(fast.theta, dense.theta, 1e-7)
    close(fast.value, dense.value)


def test_the_kernels_pass_the_check_of_first_use(backend):
    check(backend, DEVICE)


if INTERPRETED:

    def test_the_watch_notices_missing_barriers(watch, monkeypatch):
        monkeypatch.setattr(tl, "debug_barrier", lambda: None)
        solver, terms = make_case([5], 1).toeplitz(SmallTiles())
        solver.gradients(terms)
        assert watch.faults == {"no barrier after a write", "no barrier after a read"}

else:

    @pytest.mark.parametrize(("count", "longest"), [(5_000, 140), (3, 20_000)])
    def test_large_batches_match_the_cpu_and_repeat_exactly(backend, count, longest):
        case = make_case([longest - 37 * k % 100 for k in range(count)], 2)
        (solver, terms), (on_cpu, cpu_terms) = case.toeplitz(backend, DEVICE), case.toeplitz(NumbaBackend())
        runs = [solver.gradients(terms), solver.gradients(terms), on_cpu.gradients(cpu_terms)]
        for first, second, expected in zip(*map(cases.flat, runs), strict=True):
            assert torch.equal(first, second)
            close(first, expected, 1e-7)

    def test_the_kernels_never_wait_for_the_device(backend):
        solver, terms = make_case([100, 30], 1).toeplitz(backend, DEVICE)
        torch.cuda.set_sync_debug_mode("error")
        try:
            value, log_det = (
                solver.gradients(terms).value,
                backend.durbin(terms.stationary, solver.lengths)[1],
            )
        finally:
            torch.cuda.set_sync_debug_mode("default")
        assert value.is_cuda and log_det.is_cuda
