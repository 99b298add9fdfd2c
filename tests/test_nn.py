import numpy as np
import pytest
import torch

import gpts
from gpts.nn import GPLayer
from tests.oracle import DenseGP, collection, row_of

FRAME = collection((30, 30, 30))
Y = torch.tensor(FRAME["y"].to_numpy()).view(3, 30)


def test_on_its_own_it_gives_the_forecasters_numbers():
    y = Y.clone()
    y[1, 7] = torch.nan
    mean, variance = GPLayer("paper", steps_per_year=12)(y, 5)
    expected = gpts.forecast(FRAME.assign(y=y.flatten().numpy()), 5, 95, "paper")
    np.testing.assert_allclose(mean.flatten(), expected["GP"], rtol=1e-6)
    np.testing.assert_allclose(
        1.959964 * variance.sqrt().flatten(), expected["GP-hi-95"] - expected["GP"], rtol=1e-5
    )


def test_given_hyperparameters_give_the_dense_posterior():
    layer = GPLayer("paper", steps_per_year=12)
    logs = layer.prior_mean.double() + torch.linspace(-0.5, 0.5, len(layer.prior_mean))
    assert set(layer.hyperparameter_names) <= set(row_of(gpts.Forecaster("paper").fit(FRAME)).index)
    row = dict(zip(layer.hyperparameter_names, logs.exp().tolist(), strict=True))
    mean, sd = DenseGP(row, np.arange(30), Y[2]).marginal(np.arange(30, 34))
    found = layer(Y, 4, logs)
    np.testing.assert_allclose([found[0][2], found[1][2].sqrt()], [mean, sd], rtol=1e-8)


def test_gradcheck_with_given_hyperparameters():
    layer = GPLayer("auto", steps_per_year=12)
    inputs = Y[:2, :14].clone().requires_grad_(), layer.prior_mean.double().repeat(2, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda y, logs: layer(y, 2, logs), inputs)


def test_the_gradient_of_its_own_fit_includes_the_move_of_the_optimum():
    layer = GPLayer("paper", steps_per_year=12, tolerance=1e-12)
    assert torch.autograd.gradcheck(
        lambda y: layer(y, 2), Y[:1, :16].clone().requires_grad_(), eps=1e-2, atol=2e-3, rtol=1e-2
    )


def test_it_keeps_the_dtype_and_holds_no_parameters():
    layer = GPLayer("paper", steps_per_year=12)
    y = torch.cat([Y, torch.full((1, 30), 4.0)]).float().requires_grad_()
    mean, variance = layer(y, 3)
    (mean + variance).sum().backward()
    assert mean.dtype == variance.dtype == torch.float32 and y.grad.isfinite().all()
    assert mean[3].tolist() == [4.0] * 3 and not list(layer.parameters()) and not layer.state_dict()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((Y[0], 3), r"tensor \(B, n\)"),
        ((Y, 0), "horizon"),
        ((Y / torch.tensor([[1], [0], [1]]), 3), "row 1 of y"),
        ((Y, 3, torch.zeros(3, 2)), r"must be \(3, 13\)"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(gpts.InputError, match=words):
        GPLayer("paper", steps_per_year=12)(*arguments)
