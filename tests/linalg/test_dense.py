import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from gpts.linalg import Covariance, DenseSolver
from tests.linalg import cases
from tests.linalg.cases import close, make_case


def at_irregular_times(case, seed=0):
    times = np.random.default_rng(seed).exponential(size=case.y.shape).cumsum(1)
    solver = DenseSolver(torch.from_numpy(times), case.y, case.columns)
    return times, solver, Covariance(torch.exp(-solver.distance / 3), case.noise, case.weights)


@given(st.lists(st.integers(1, 25), min_size=1, max_size=4), st.integers(0, 3), st.integers(0, 1000))
def test_results_match_scipy_and_the_explicit_inverse(lengths, rank, seed):
    case = make_case(lengths, rank, 0.2, seed)
    times, solver, terms = at_irregular_times(case, seed)
    likelihood, factor, rows = solver.log_likelihood(terms), solver.factor(terms), solver.y[:, None] + 1
    for i, seen in enumerate(~case.y.isnan().numpy()):
        t, z, b = times[i, seen], case.columns[i].numpy()[:, seen], rows[i, 0].numpy()[seen]
        matrix = np.exp(-abs(t[:, None] - t) / 3) + z.T * case.weights[i].numpy() @ z
        matrix += case.noise[i].item() * np.eye(len(t))
        inverse, solved = np.linalg.inv(matrix), factor.solve(rows)[i, 0]
        expected = multivariate_normal(cov=matrix).logpdf(case.y[i].numpy()[seen])
        close(likelihood[i], torch.tensor(expected))
        close(solved[seen], torch.tensor(inverse @ b))
        close(factor.quadratic(rows)[i, 0], torch.tensor(b @ inverse @ b))
        close(factor.inverse_diagonal()[i, seen], torch.tensor(np.diag(inverse)))
        assert not solved[~seen].any()


def test_log_likelihood_passes_gradcheck():
    _, solver, terms = at_irregular_times(make_case([6, 1, 4], 2, 0.3))

    def log_likelihood(stationary, noise, weights):
        return solver.log_likelihood(Covariance((stationary + stationary.mT) / 2, noise, weights))

    assert torch.autograd.gradcheck(log_likelihood, [term.requires_grad_() for term in terms])


def test_a_failing_member_is_nan_and_leaves_the_others_alone():
    cases.assert_failures_stay_apart(lambda case: case.dense())


def test_selected_members_keep_their_results():
    _, solver, terms = at_irregular_times(make_case([9, 3, 6], 1, 0.3))
    members = torch.tensor([2, 0])
    part = solver.select(members).log_likelihood(Covariance(*(term[members] for term in terms)))
    close(part, solver.log_likelihood(terms)[members], 1e-12)
