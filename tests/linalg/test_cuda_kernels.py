"""The Triton kernels against the dense solver: on a CUDA device, or on the CPU under the interpreter."""

import math

import pytest
import torch

pytest.importorskip("triton", reason="Triton is not installed")

import triton.language as tl

from gpts.inference.chains import find_modes, guesses
from gpts.inference.compare import check_search
from gpts.inference.objective import Search, find_mode
from gpts.inference.optimisers import Outcome
from gpts.inference.posterior import Posterior
from gpts.linalg import DenseSolver, ToeplitzSolver
from gpts.linalg.cpu.backend import NumbaBackend
from gpts.linalg.cuda.backend import TritonBackend
from gpts.linalg.cuda.check import check
from tests.linalg import cases
from tests.linalg.cases import close, make_case
from tests.linalg.interpreter import interpret
from tests.linalg.watch import Watch

INTERPRETED = not torch.cuda.is_available()
DEVICE = torch.device("cpu") if INTERPRETED else torch.device("cuda", 0)
pytestmark = [] if INTERPRETED else [pytest.mark.cuda]


class SmallTiles(TritonBackend):
    """The interpreter is slow, so short series have to span several tiles."""

    fused_length, fused_gaps, short, long = 15, 3, (4, 1), (16, 1)


@pytest.fixture
def watch(monkeypatch):
    interpret(monkeypatch)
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


def with_gaps(lengths, rank, gaps):
    case = make_case(lengths, rank)
    case.y[0, gaps] = math.nan
    return case


@pytest.mark.parametrize("way", ["fused", "many gaps", "long"])
def test_gaps_by_every_way(backend, way):
    length = {"fused": backend.short[0] + 2, "many gaps": backend.fused_gaps + 4, "long": backend.long[0] + 3}
    gaps = list(range(1, backend.fused_gaps + 2)) if way == "many gaps" else [0, 3]
    case = with_gaps([length[way], 1, 3], 2, gaps)
    solver = case.toeplitz(backend, DEVICE)[0]
    assert backend.fuses(solver.y.shape[1], solver.gaps.shape[1]) == (way == "fused")
    cases.assert_gradients_match_dense(case, backend, DEVICE)
    cases.assert_factor_matches_dense(case, backend, DEVICE)


def test_the_posterior_matches_the_dense_one(backend):
    case, found = with_gaps([backend.short[0] + 2, 2], 1, [2]), []
    times = cases.STEP * torch.tensor([-1.0, 2, 3, 9], dtype=torch.float64).expand(2, -1)
    for solver in (case.toeplitz(backend, DEVICE)[0], case.dense()[0]):
        structure = cases.objective_of(solver).structure
        posterior = Posterior(structure, solver, structure.prior_mean.expand(2, -1))
        found.append([*posterior.marginal(times, times[:, None]), posterior.residuals().nan_to_num()])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs)


@pytest.mark.parametrize("gaps", [0.0, 0.3])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failing_member_is_nan_and_leaves_the_others_alone(backend, gaps):
    cases.assert_failures_stay_apart(lambda case: case.toeplitz(backend, DEVICE), gaps)


def assert_searches_agree(case, backend, search, start=None):
    """With the dense solver, autograd and the CPU's steps."""
    solvers = case.toeplitz(backend, DEVICE)[0], case.dense()[0]
    (fast, retried), (dense, expected) = (find_mode(cases.objective_of(s), search, start) for s in solvers)
    assert (fast.outcome.tolist(), retried.tolist()) == (dense.outcome.tolist(), expected.tolist())
    assert fast.evaluations.tolist() == dense.evaluations.tolist()
    good = dense.outcome != Outcome.FAILED
    close(fast.theta.cpu()[good], dense.theta[good], 1e-7)
    close(fast.value.cpu()[good], dense.value[good])
    return fast.outcome.tolist(), retried.tolist()


def test_a_whole_fit_matches_the_dense_one(backend):
    case = make_case([4], 1, seed=24)  # its search refuses one step, and lengthens another
    case.y *= 5
    case.y[0, 1] = math.nan
    assert assert_searches_agree(case, backend, Search())[0] == [Outcome.CONVERGED]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_search_that_fails_at_its_start_makes_a_second(backend):
    case, start = make_case([2, 2, 2], 1), torch.zeros(3, 5, dtype=torch.float64)
    start[0, 2], case.y[1, 0], start[2, 0] = 800.0, 1e200, -60.0
    outcomes, retried = assert_searches_agree(case, backend, Search(max_evaluations=2), start)
    assert outcomes == [Outcome.LIMIT, Outcome.FAILED, Outcome.LIMIT] and retried == [True, True, False]


@pytest.mark.parametrize("curvature", ["anew", "kept", "given"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_program_takes_all_of_a_members_turns(backend, curvature):
    case, search = make_case([2, 2], 1), Search(max_evaluations=2, keep_curvature=curvature == "kept")
    chains = cases.chains_of(case, [3, 1])
    chains.values[chains.turns[0, 1]] *= 1e200 if curvature == "anew" else 1
    results = []
    for objective in map(cases.objective_of, (case.toeplitz(backend, DEVICE)[0], case.dense()[0])):
        inverses = guesses(objective) / 2
        modes = find_modes(objective, search, chains, inverses if curvature == "given" else None)
        good = modes.outcome != Outcome.FAILED
        results.append([*map(torch.from_numpy, (modes.theta[good], modes.value[good], *modes[2:])), inverses])
    for ours, theirs in zip(*results, strict=True):
        close(ours.double(), theirs.double(), 1e-7)


def test_more_hyperparameters_than_a_program_holds_take_the_slower_way(backend, monkeypatch):
    monkeypatch.setattr("gpts.inference.factor_table.DEVICE_WIDTH", 4)
    case = make_case([2], 1)
    assert cases.objective_of(case.toeplitz(backend, DEVICE)[0]).table is None
    assert_searches_agree(case, backend, Search(max_evaluations=2))


def test_the_likelihood_alone_with_a_step_for_each_member(backend):
    case, theta = make_case([3, 2], 1), torch.full((2, 5), -0.7, dtype=torch.float64)
    steps, found = theta.new_tensor([[0.25], [0.6]]), []
    fast = ToeplitzSolver(steps, case.y, case.columns, backend).to(DEVICE)
    for solver in (fast, DenseSolver(steps * torch.arange(3), case.y, case.columns)):
        found.append(cases.objective_of(solver).likelihood(theta.to(solver.y)))
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs)


@pytest.mark.parametrize("of_first_use", [check, check_search])
def test_the_kernels_pass_the_checks_of_first_use(backend, of_first_use):
    of_first_use(backend, DEVICE)


if INTERPRETED:

    def test_the_watch_notices_missing_barriers(watch, monkeypatch):
        monkeypatch.setattr(tl, "debug_barrier", lambda: None)
        solver, terms = make_case([5], 1).toeplitz(SmallTiles())
        solver.gradients(terms)
        assert watch.faults == {"no barrier after a write", "no barrier after a read"}

    def test_the_watch_notices_programs_that_write_to_the_same_memory(watch, monkeypatch):
        monkeypatch.setattr(tl, "program_id", lambda axis: tl.full([], 0, tl.int32))
        solver, terms = make_case([2, 2], 0).toeplitz(SmallTiles())
        solver.gradients(terms)
        assert watch.faults == {"outside the series' own memory"}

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
        objective = cases.objective_of(solver)
        torch.cuda.set_sync_debug_mode("error")
        try:
            find_mode(objective, Search())
            value, log_det = (
                solver.gradients(terms).value,
                backend.durbin(terms.stationary, solver.lengths)[1],
            )
        finally:
            torch.cuda.set_sync_debug_mode("default")
        assert value.is_cuda and log_det.is_cuda
