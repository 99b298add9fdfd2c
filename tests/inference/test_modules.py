import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as stock
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpts import Config, InputError
from gpts.gp import LinearKernel, LogNormalPrior, RBFKernel, TimeSeriesGP
from gpts.inference import Outcome, binding, fit, predict

B, N = 3, 40
BATCH = torch.Size([B])
X = torch.arange(1, N + 1, dtype=torch.float64) / 12
Y = (2 * torch.pi * X).sin() + 0.4 * (X - 2) + torch.tensor(np.random.default_rng(0).normal(0, 0.3, (B, N)))
AHEAD = X[-1] + X[:6]
NOISE = LogNormalPrior(-1.5)


def paper(y=Y):
    return Config.load("paper").build(y, steps_per_year=12)


def simple(x, y):
    options = {"variance_prior": LogNormalPrior(-1.0), "batch_shape": y.shape[:-1], "active_dims": [0]}
    kernel = RBFKernel(lengthscale_prior=LogNormalPrior(-1.0), **options) + LinearKernel(
        **options, offset=False
    )
    return TimeSeriesGP(x, y, kernel, noise_prior=NOISE)


def assert_agrees_with_gpytorch(model, result, x):
    """The stock objective has the fit's value and is flat there, and the stock forecast is ours."""
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    value = mll(model(*model.train_inputs), model.train_targets) * model.train_targets.shape[-1]
    torch.testing.assert_close(result.log_posterior, value.detach(), rtol=0, atol=1e-4)
    assert (result.outcome == Outcome.CONVERGED).all()
    assert max(slope.abs().max() for slope in torch.autograd.grad(value.sum(), model.parameters())) < 0.3
    with torch.no_grad():
        forecast = model.likelihood(model.eval()(x))
        torch.testing.assert_close(predict(model, x), (forecast.mean, forecast.variance), rtol=0, atol=1e-5)


@pytest.fixture
def toeplitz_only(monkeypatch):
    monkeypatch.setattr(binding, "DenseSolver", None)


@pytest.mark.parametrize("y", [Y, Y[0]], ids=["batch", "single"])
def test_paper_model_agrees_with_gpytorch(y, toeplitz_only):
    model = paper(y)
    assert_agrees_with_gpytorch(model, fit(model), model.future_inputs(6))


def test_a_fit_drops_the_stock_prediction_cache():
    model = paper().eval()
    x = model.future_inputs(3)
    with torch.no_grad():
        stale = model(x).mean
        fit(model)
        torch.testing.assert_close(model(x).mean, predict(model, x)[0], rtol=0, atol=1e-5)
        assert not torch.allclose(model(x).mean, stale, atol=1e-2)


def gamma():
    return gpytorch.priors.GammaPrior(3.0, 3.0)


def matern():
    return stock.MaternKernel(nu=2.5, batch_shape=BATCH, lengthscale_prior=gamma())


def scaled(kernel):
    return stock.ScaleKernel(kernel, batch_shape=BATCH, outputscale_prior=gamma())


STOCK = {
    "scaled": lambda: scaled(matern()),
    "product": lambda: scaled(matern() * stock.RBFKernel(batch_shape=BATCH, lengthscale_prior=gamma())),
    "mixed product": lambda: (
        matern() * RBFKernel(variance_prior=NOISE, lengthscale_prior=NOISE, batch_shape=BATCH)
    ),
    "sum": lambda: scaled(matern()) + LinearKernel(bias_prior=NOISE, variance_prior=NOISE, batch_shape=BATCH),
    "scaled sum": lambda: scaled(matern() + matern()),
}


@pytest.mark.parametrize("name", STOCK)
def test_stock_stationary_kernels_take_the_fast_path(name, toeplitz_only):
    model = TimeSeriesGP(X, Y, STOCK[name](), noise_prior=NOISE)
    assert_agrees_with_gpytorch(model, fit(model, tolerance=1e-5), AHEAD[:, None])


def test_a_stock_kernel_without_a_batch(toeplitz_only):
    model = TimeSeriesGP(X, Y[0], stock.ScaleKernel(stock.MaternKernel()))
    assert_agrees_with_gpytorch(model, fit(model), AHEAD)


@pytest.mark.parametrize("stock_kernel", [False, True])
def test_frozen_parameters_stay(stock_kernel):
    kernel = scaled(matern()) if stock_kernel else RBFKernel(variance_prior=NOISE, batch_shape=BATCH)
    model, inner = TimeSeriesGP(X, Y, kernel, noise_prior=NOISE), getattr(kernel, "base_kernel", kernel)
    inner.lengthscale = 0.4
    before = inner.raw_lengthscale.requires_grad_(False).clone()
    result = fit(model)
    assert torch.equal(inner.raw_lengthscale, before)
    inner.raw_lengthscale.requires_grad_()
    value = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), Y) * N
    torch.testing.assert_close(result.log_posterior, value.detach(), rtol=0, atol=1e-4)


def test_irregular_times_agree_with_gpytorch():
    x = torch.tensor(np.sort(np.random.default_rng(1).uniform(0, 3, (B, N, 1)), axis=1))
    model = simple(x, Y)
    assert_agrees_with_gpytorch(model, fit(model), AHEAD[:, None])


def test_a_regressor_agrees_with_gpytorch(toeplitz_only):
    x = torch.stack([torch.cat([X, AHEAD]), torch.tensor(np.random.default_rng(2).normal(size=N + 6))], dim=1)
    options = {"variance_prior": NOISE, "batch_shape": BATCH}
    kernel = RBFKernel(lengthscale_prior=NOISE, active_dims=[0], **options)
    kernel += LinearKernel(offset=False, active_dims=[1], **options)
    model = TimeSeriesGP(x[:N], Y + x[:N, 1], kernel, noise_prior=NOISE)
    assert_agrees_with_gpytorch(model, fit(model), x[N:])


def test_float32_models_are_fitted_in_float64(toeplitz_only):
    single, double = paper(Y.float()), paper()
    torch.testing.assert_close(fit(single).log_posterior, fit(double).log_posterior, rtol=0, atol=1e-2)
    assert {raw.dtype for raw in single.parameters()} == {torch.float32}
    found, expected = (predict(model, model.future_inputs(6)) for model in (single, double))
    torch.testing.assert_close(found, tuple(tensor.float() for tensor in expected), rtol=0, atol=1e-2)


@pytest.mark.parametrize("missing", [slice(30, None), slice(0, 7), [3, 4, 20]], ids=["end", "start", "gaps"])
def test_nan_is_the_same_as_leaving_points_out(missing):
    y = Y.clone()
    y[1, missing] = torch.nan
    seen = ~y[1].isnan()
    padded, alone = simple(X, y), simple(X[seen], y[1, seen])
    found, expected = (fit(model, tolerance=1e-9).log_posterior for model in (padded, alone))
    assert found[1].item() == pytest.approx(expected.item(), abs=1e-6)
    for ours, theirs in zip(predict(padded, AHEAD), predict(alone, AHEAD), strict=True):
        torch.testing.assert_close(ours[1], theirs, rtol=0, atol=1e-4)


def test_irregular_times_may_be_padded_with_nan():
    x, y = (X**1.3).repeat(B, 1), Y.clone()
    x[1, :5] = y[1, :5] = torch.nan
    padded, alone = simple(x[..., None], y), simple(x[1, 5:], y[1, 5:])
    torch.testing.assert_close(predict(padded, AHEAD)[0][1], predict(alone, AHEAD)[0])


def test_adam_gets_about_as_far_as_lbfgs():
    adam, lbfgs = fit(paper(), optimizer="adam"), fit(paper())
    torch.testing.assert_close(adam.log_posterior, lbfgs.log_posterior, rtol=0, atol=0.05)
    assert (adam.evaluations > lbfgs.evaluations).all()


def test_each_series_has_its_own_outcome():
    y = Y.clone()
    y[1, 5] = torch.inf
    model = paper(y)
    before, result = [raw.clone() for raw in model.parameters()], fit(model)
    assert result.outcome.tolist() == [Outcome.CONVERGED, Outcome.FAILED, Outcome.CONVERGED]
    torch.testing.assert_close([raw[1] for raw in model.parameters()], [raw[1] for raw in before])
    torch.testing.assert_close(result.log_posterior[::2], fit(paper()).log_posterior[::2])

    hurried = fit(paper(), max_evaluations=3)
    assert hurried.outcome.tolist() == [Outcome.LIMIT] * B and hurried.evaluations.tolist() == [3] * B


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(paper(), optimizer="sgd"), "optimizer must be one of lbfgs, adam"),
        (lambda: fit(paper(), tolerance=-1), "tolerance must be positive"),
        (lambda: fit(paper(), max_evaluations=0), "max_evaluations"),
        (lambda: predict(paper(), torch.ones(B, 6)), r"x must be"),
        (lambda: predict(simple(X, Y), torch.ones(2, 6, 1)), r"x must be"),
        (lambda: fit(TimeSeriesGP(X, Y[0], stock.PolynomialKernel(2))), "neither stationary nor"),
        (lambda: fit(TimeSeriesGP(X, Y, matern() + RBFKernel())), "RBFKernel needs batch_shape"),
        (lambda: fit(TimeSeriesGP(X, Y, scaled(stock.RBFKernel()))), "RBFKernel needs batch_shape"),
        (lambda: fit(TimeSeriesGP(torch.ones(N, 2), Y, matern())), r"active_dims=\[0\]"),
        (lambda: fit(simple(torch.arange(8_000.0) ** 2, torch.ones(8_000))), "irregular times need"),
    ],
)
def test_says_what_it_cannot_do(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_times_alone_serve_a_model_that_uses_no_other_input():
    model = paper()
    torch.testing.assert_close(predict(model, AHEAD), predict(model, model.future_inputs(6)))
