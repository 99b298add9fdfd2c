"""The host's own solver and posterior, against dense algebra."""

import pytest
import torch

from gpts.gp.kernels import LinearKernel, RBFKernel
from gpts.inference.on_host import HostPosterior, HostSolver, posterior_of
from gpts.inference.posterior import Posterior
from gpts.inference.structure import Structure
from gpts.linalg.transfer import HOST
from tests.linalg.cases import STEP, close, fenced_memory, make_case


def on_host(case):
    return HostSolver(case.y.new_full((1, 1), STEP), case.y, case.columns, case.toeplitz()[0].backend)


@pytest.mark.parametrize("gaps", [0.0, 0.3, 1.0])
def test_the_solver_holds_what_the_general_one_does(gaps):
    case = make_case([9, 1, 30, 4], 2, gaps)
    if gaps == 1:
        case.y[1] = torch.nan
    given, found, expected = case.columns.clone(), vars(on_host(case)), vars(case.toeplitz()[0])
    del found["backend"], expected["backend"]
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert torch.equal(case.columns, given) and case.y.isnan().any()


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("gaps", [0.0, 0.2, 0.7])
@pytest.mark.parametrize("steps", [[40, 41, 47], [-3, 0, 12, 12, 90], [2.5, 41], [10_000], [-30, 150]])
def test_the_posterior_is_that_of_the_dense_solver(rank, gaps, steps):
    case, random = make_case([40, 7, 25], rank, gaps), torch.Generator().manual_seed(0)
    kernels = [RBFKernel(), *(LinearKernel(offset=False, active_dims=[1 + k]) for k in range(rank))]
    structure = Structure(kernels, None, HOST)
    theta, columns = (
        torch.randn(shape, generator=random, dtype=torch.float64)
        for shape in ((3, 3 + rank), (3, rank, len(steps)))
    )
    times = STEP * (theta.new_tensor(steps) + torch.arange(3)[:, None])
    with torch.no_grad(), fenced_memory():
        found = posterior_of(structure, on_host(case), theta, lambda: None)
        expected = Posterior(structure, case.dense()[0], theta)
        assert isinstance(found, HostPosterior)
        for only in (None, [0]):
            close(*(torch.stack(own.marginal(times, columns, only)) for own in (found, expected)))
        torch.testing.assert_close(found.residuals(), expected.residuals(), equal_nan=True)


def test_targets_that_do_not_fit_the_batch_are_refused():
    structure, case = Structure([RBFKernel()], None, HOST), make_case([9, 5], 0)
    posterior = posterior_of(structure, on_host(case), case.y.new_zeros(2, 3), lambda: None)
    for times, columns in ((1, 4), (2, 0, 4)), ((2, 4), (2, 0, 3)), ((2, 4), (2, 1, 4)):
        with pytest.raises(ValueError, match="do not fit"):
            posterior.marginal(case.y.new_zeros(times), case.y.new_zeros(columns))
