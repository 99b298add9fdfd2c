import gpytorch
import pytest
import torch

from gpts.inference import predict
from gpts.inference.differentiable import marginal
from gpts.inference.posterior import Posterior
from gpts.linalg import DenseSolver, ToeplitzSolver, backend_for
from tests.inference.test_modules import AHEAD, X, Y, simple
from tests.linalg.cases import STEP, make_case, objective_of


@pytest.mark.parametrize("gaps", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["toeplitz", "dense"])
def test_gradcheck_by_hyperparameters_values_and_columns(kind, gaps):
    case = make_case([9, 6], 1, gaps)
    structure, seen = objective_of(case.dense()[0]).structure, ~case.y.isnan()
    grid = STEP * torch.arange(12, dtype=torch.float64).expand(2, -1)

    def solver(y, columns):
        y = y.where(seen, torch.nan)
        if kind == "dense":
            return DenseSolver(grid[:, :9], y, columns[..., :9])
        return ToeplitzSolver(STEP, y, columns[..., :9], backend_for(y.device))

    def moments(theta, y, columns):
        return marginal(structure, solver(y, columns), theta, grid[:, 7:], columns[..., 7:])

    inputs = structure.prior_mean.repeat(2, 1), case.y.nan_to_num(), grid[:, None].cos()
    exact = Posterior(structure, solver(*inputs[1:]), inputs[0]).marginal(grid[:, 7:], inputs[2][..., 7:])
    torch.testing.assert_close(moments(*inputs), exact)
    assert torch.autograd.gradcheck(moments, [tensor.clone().requires_grad_() for tensor in inputs])


@pytest.mark.parametrize("x", [X, X**1.2], ids=["toeplitz", "dense"])
def test_gradients_of_a_model_are_gpytorchs(x):
    y = Y.clone().requires_grad_()
    model, wanted = simple(x, y).eval(), [y]
    wanted += model.parameters()
    mean, variance = predict(model, AHEAD, differentiable=True)
    with gpytorch.settings.detach_test_caches(False):
        theirs = model.likelihood(model(AHEAD[:, None]))
        expected = torch.autograd.grad((theirs.mean.square() + theirs.variance).sum(), wanted)
    torch.testing.assert_close(
        torch.autograd.grad((mean.square() + variance).sum(), wanted), expected, atol=1e-5, rtol=1e-5
    )


def test_only_on_request_and_only_once():
    model = simple(X, Y)
    assert not predict(model, AHEAD)[0].requires_grad
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(
            predict(model, AHEAD, differentiable=True)[0].sum(), list(model.parameters()), create_graph=True
        )
