import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpts.linalg import Covariance, backend_for
from gpts.linalg.backend import Backend
from gpts.linalg.cpu import fft
from gpts.linalg.cpu.backend import NumbaBackend
from tests.linalg import cases
from tests.linalg.cases import close, make_case

BACKENDS = pytest.mark.parametrize("backend", [NumbaBackend, Backend])
GAPS = pytest.mark.parametrize("gaps", [0.0, 0.3, 0.7])
BATCHES = {
    "lengths": st.lists(st.integers(1, 45), min_size=1, max_size=9),
    "rank": st.integers(0, 3),
    "seed": st.integers(0, 1000),
}


@pytest.fixture(autouse=True, scope="module")
def fenced():
    with cases.fenced_memory():
        yield


@BACKENDS
@GAPS
@given(**BATCHES)
def test_value_and_gradients_match_the_dense_solver(backend, gaps, lengths, rank, seed):
    cases.assert_gradients_match_dense(make_case(lengths, rank, gaps, seed), backend())


@BACKENDS
@GAPS
@given(**BATCHES)
def test_the_factor_matches_the_dense_solver(backend, gaps, lengths, rank, seed):
    cases.assert_factor_matches_dense(make_case(lengths, rank, gaps, seed), backend())


@pytest.mark.parametrize(
    ("n", "gaps"), [(31, 0), (32, 0), (17, 0), (127, 0.04), (128, 0), (255, 0.3), (300, 0.01), (600, 0.12)]
)
def test_every_shape_of_fft_and_both_ways_with_gaps(n, gaps):
    case = make_case([n, 1, n // 2], 2, gaps)
    cases.assert_gradients_match_dense(case, NumbaBackend())
    cases.assert_factor_matches_dense(case, NumbaBackend())


@pytest.mark.parametrize("n", [odd * power for odd in (3, 5) for power in (32, 64, 128, 256)])
def test_a_series_that_fills_an_fft_of_three_or_five_rows_matches_the_dense_solver(n):
    assert fft.size_for(n - 31) == fft.size_for(n) == n < fft.size_for(n + 1)
    case = make_case([n, n - 13], 1)
    cases.assert_gradients_match_dense(case, NumbaBackend())
    cases.assert_factor_matches_dense(case, NumbaBackend())


@pytest.mark.parametrize(("n", "gaps"), [(1_536, 0), (2_048, 0), (2_571, 0.1)])
def test_a_long_recursion_in_leaps_matches_the_dense_solver(n, gaps):
    cases.assert_gradients_match_dense(make_case([n], 1, gaps), NumbaBackend())


def test_a_variance_that_turns_negative_within_a_leap_gives_nan():
    case = make_case([2_200, 2_200], 1)
    case.first_row[0, 1_300] = 40.0
    solver, terms = case.toeplitz()
    factor, solved = solver.condition(terms)
    assert factor.log_det.isnan().tolist() == [True, False]
    assert solved[0].isnan().all()
    assert solved[1].isfinite().all()


@pytest.mark.parametrize(
    "closed", [np.s_[:20], np.s_[35:], np.s_[::2], np.s_[9:55]], ids=["first", "last", "scattered", "most"]
)
def test_regular_closures_with_many_columns_rows_and_windows(closed):
    case, week = make_case([333, 290, 40], 5), np.zeros(60, bool)
    week[closed] = True
    case.y[:, np.resize(week, 333)] = torch.nan
    cases.assert_gradients_match_dense(case, NumbaBackend())
    cases.assert_factor_matches_dense(case, NumbaBackend())
    ours, theirs = (solver.factor(terms) for solver, terms in (case.toeplitz(), case.dense()))
    table = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 333 + 70)))
    windows = table.unfold(1, 333, 1)
    close(ours.solve(windows), theirs.solve(windows))
    close(ours.sliding(table, windows[:, :0])[0], theirs.quadratic(windows))


def test_rows_of_very_different_sizes_do_not_disturb_each_other():
    case, sizes = make_case([50], 0), torch.tensor([1e-30, 1e30, 0.0, 1.0], dtype=torch.float64)[:, None]
    ours, theirs = (solver.factor(terms) for solver, terms in (case.toeplitz(), case.dense()))
    rows = case.y[:, None] ** torch.arange(1, 5)[:, None] * sizes
    torch.testing.assert_close(ours.solve(rows), theirs.solve(rows), rtol=1e-9, atol=0)
    with pytest.raises(ValueError, match=r"rows must be \(1, k, 50\)"):
        ours.solve(rows[..., 1:])


@BACKENDS
def test_a_member_without_observations_and_padding_that_all_share(backend):
    case = make_case([12, 6, 4], 1)
    case.y[0, 8:] = torch.nan
    cases.assert_gradients_match_dense(case, backend())
    case.y[2] = torch.nan
    cases.assert_gradients_match_dense(case, backend())


@BACKENDS
@GAPS
def test_a_failing_member_is_nan_and_leaves_the_others_alone(backend, gaps):
    cases.assert_failures_stay_apart(lambda case: case.toeplitz(backend()), gaps)


@BACKENDS
@GAPS
def test_log_likelihood_passes_gradcheck(backend, gaps):
    solver, terms = make_case([7, 1, 5], 2, gaps).toeplitz(backend())
    inputs = [term.requires_grad_() for term in terms]
    assert torch.autograd.gradcheck(lambda *terms: solver.log_likelihood(Covariance(*terms)), inputs)


@GAPS
def test_selected_members_keep_their_results(gaps):
    case, members = make_case([20, 3, 11, 7, 15], 2, gaps), torch.tensor([4, 1, 2])
    solver, terms = case.toeplitz()
    part = solver.select(members).gradients(Covariance(*(term[members] for term in terms)))
    for ours, whole in zip(cases.flat(part), cases.flat(solver.gradients(terms)), strict=True):
        close(ours, whole[members], 1e-12)


@BACKENDS
@GAPS
@given(**BATCHES)
def test_sliding_windows_match_a_solve_for_each(backend, gaps, lengths, rank, seed):
    case = make_case(lengths, rank, gaps, seed)
    (fast, terms), (dense, dense_terms), n = case.toeplitz(backend()), case.dense(), max(lengths)
    table = torch.randn(
        len(lengths), n + seed % 90, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
    quadratic, products = fast.factor(terms).sliding(table, fast.y[:, None])
    close(quadratic, dense.factor(dense_terms).quadratic(table.unfold(1, n, 1)))
    close(products, fast.y[:, None] @ table.unfold(1, n, 1).mT)


def test_the_cpu_takes_numba_and_other_devices_plain_torch():
    assert type(backend_for(torch.device("cpu"))) is NumbaBackend
    assert type(backend_for(torch.device("meta"))) is Backend
