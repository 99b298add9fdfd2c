import io
import math
import pickle

import numpy as np
import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from gpts import Config
from gpts.gp import LogNormalPrior, RBFKernel, TimeSeriesGP

N = 30
Y = torch.tensor(np.sin(np.arange(N) * np.pi / 6) + np.random.default_rng(0).normal(0, 0.3, (2, N)))


def paper(y=Y):
    return Config.load("paper").build(y, steps_per_year=12)


def log_posterior(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets) * N


def test_stock_objective_is_the_papers_at_the_prior_medians():
    x = np.arange(1, N + 1) / 12
    d = np.abs(x[:, None] - x)
    logs = np.array([1.1, 0.2, -0.7, 0.5, 1.1, 1.6, *[-1.5] * 7])
    rbf, periodic, l1, tau1, l2, tau2, variance = np.exp(logs[:7])
    parts = [1, np.outer(x, x), np.eye(N), np.exp(-((d / rbf) ** 2) / 2)]
    parts.append(np.exp(-((np.sin(np.pi * d) / periodic) ** 2) / 2))
    parts += [np.exp(-((d / length) ** 2) / 2) * np.cos(d / tau) for length, tau in [(l1, tau1), (l2, tau2)]]
    theta = np.exp(logs)
    prior = (stats.lognorm(1, scale=theta).logpdf(theta) + np.log(1 - np.exp(-theta))).sum()
    expected = stats.multivariate_normal(cov=variance * sum(parts)).logpdf(Y) + prior
    np.testing.assert_allclose(log_posterior(paper()).detach(), expected, rtol=1e-6)


def test_a_series_without_a_batch_is_a_member_of_one():
    assert log_posterior(paper(Y[1])).item() == pytest.approx(log_posterior(paper())[1].item())


def test_trains_in_a_users_loop_and_survives_state_dict_and_pickle():
    model = paper()
    before, optimiser = log_posterior(model).detach(), torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(15):
        optimiser.zero_grad()
        log_posterior(model).sum().neg().backward()
        optimiser.step()
    after = log_posterior(model)
    assert (after > before + 1).all()
    assert all((raw.grad != 0).all() for raw in model.parameters())

    file, fresh = io.BytesIO(), paper()
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(log_posterior(fresh), after)
    assert torch.equal(log_posterior(pickle.loads(pickle.dumps(model))), after)


def test_moves_as_a_whole():
    model = paper().to("meta", torch.float32)
    tensors = [*model.parameters(), *model.train_inputs, model.train_targets]
    assert all(tensor.is_meta and tensor.dtype == torch.float32 for tensor in tensors)


def test_future_inputs_continue_the_grid():
    future = paper().future_inputs(3)
    assert future.shape == (2, 3, 2)
    np.testing.assert_allclose(future[1, :, 0], np.arange(N + 1, N + 4) / 12)


def test_noise_may_go_below_gpytorchs_floor():
    model = TimeSeriesGP(torch.arange(N), Y[0], RBFKernel(), noise_prior=LogNormalPrior(-14.0))
    assert model.likelihood.noise.item() == pytest.approx(math.exp(-14))


def test_refuses_shapes_that_do_not_match():
    with pytest.raises(ValueError, match="each series needs its own hyperparameters"):
        TimeSeriesGP(torch.arange(N), Y, RBFKernel())
    for x in (torch.arange(N - 1), torch.ones(2, N), torch.ones(3, N, 1)):
        with pytest.raises(ValueError, match="train_x must be"):
            TimeSeriesGP(x, Y, RBFKernel(batch_shape=[2]))


def test_future_inputs_need_a_step():
    with pytest.raises(ValueError, match="two"):
        paper(Y[:, :1]).future_inputs(3)
