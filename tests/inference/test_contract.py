"""Whatever a model declares is honoured, as its own objective and posterior show, or else refused by name."""

import gpytorch
import pytest
import torch
from gpytorch import constraints, priors
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpts import InputError
from gpts.gp import LinearKernel, LogNormalPrior, RBFKernel, TimeSeriesGP
from gpts.inference import Outcome, fit, predict
from tests.inference.test_modules import (
    AHEAD,
    BATCH,
    NOISE,
    B,
    N,
    X,
    Y,
    assert_agrees_with_gpytorch,
    gamma,
    matern,
)


def rbf(kind=RBFKernel):
    return kind(variance_prior=NOISE, lengthscale_prior=NOISE, batch_shape=BATCH)


def plain(kind=TimeSeriesGP, x=X, **options):
    kernel = rbf() + LinearKernel(bias_prior=NOISE, variance_prior=NOISE, batch_shape=BATCH)
    return kind(x, Y, kernel, **{"noise_prior": NOISE} | options)


def changed(change):
    def make():
        change(model := plain())
        return model

    return make


def term(model, index=0):
    return model.covar_module.kernels[index]


def constrain_noise(model):
    model.likelihood.noise_covar.register_constraint("raw_noise", constraints.GreaterThan(0.5).double())


def shared_kernel():
    kernel = rbf()
    return TimeSeriesGP(X, Y, kernel + kernel, noise_prior=NOISE)


def shared_inside_a_stock_kernel():
    kernel = rbf()
    return TimeSeriesGP(
        X, Y, kernel + ScaleKernel(kernel, batch_shape=BATCH, outputscale_prior=gamma()), noise_prior=NOISE
    )


class Doubled(RBFKernel):
    def forward(self, *args, **options):
        return 2 * super().forward(*args, **options)


class Harmless(TimeSeriesGP):
    def forward(self, x):
        return super().forward(x)


def each_series(values):
    return torch.tensor(values, dtype=torch.float64).view(B, 1, 1)


HONOURED = {
    "noise constraint": changed(constrain_noise),
    "kernel constraint": changed(
        lambda m: term(m).register_constraint("raw_lengthscale", constraints.Interval(0.5, 2.0).double())
    ),
    "linear constraint": changed(
        lambda m: term(m, 1).register_constraint("raw_variance", constraints.GreaterThan(2.0).double())
    ),
    "another transform": changed(
        lambda m: term(m).register_constraint(
            "raw_variance", constraints.Positive(torch.exp, torch.log).double()
        )
    ),
    "replaced prior": changed(lambda m: term(m).register_prior("lengthscale_prior", gamma(), "lengthscale")),
    "second prior": changed(lambda m: term(m).register_prior("extra", LogNormalPrior(1.0, 0.1), "variance")),
    "prior on a function": changed(
        lambda m: term(m).register_prior("variance_prior", LogNormalPrior(0.0, 0.2), lambda k: k.variance * 7)
    ),
    "prior of the model": changed(
        lambda m: m.register_prior(
            "ratio", gamma(), lambda own: own.likelihood.noise / term(own).variance[:, 0]
        )
    ),
    "a prior for each series": changed(
        lambda m: term(m).register_prior(
            "variance_prior", priors.NormalPrior(each_series([1, 2, 3]), each_series([0.1] * 3)), "variance"
        )
    ),
    "gamma noise": lambda: plain(noise_prior=gamma()),
    "stock lognormal noise": lambda: plain(noise_prior=priors.LogNormalPrior(-1.0, 0.3)),
    "stock prior in the constructor": lambda: TimeSeriesGP(
        X,
        Y,
        RBFKernel(variance_prior=gamma(), lengthscale_prior=gamma(), batch_shape=BATCH),
        noise_prior=NOISE,
    ),
    "shared kernel": shared_kernel,
    "shared inside a stock kernel": shared_inside_a_stock_kernel,
    "kernel with its own forward": lambda: TimeSeriesGP(X, Y, rbf(Doubled), noise_prior=NOISE),
    "harmless subclass": lambda: plain(Harmless),
}


@pytest.mark.parametrize("name", HONOURED)
def test_honours(name):
    model = HONOURED[name]()
    assert_agrees_with_gpytorch(model, fit(model, tolerance=1e-6), AHEAD[:, None])


def test_a_bound_on_the_noise_holds():
    model = changed(constrain_noise)()
    fit(model)
    assert (model.likelihood.noise >= 0.5).all() and (predict(model, AHEAD)[1] > 0.5).all()


def test_a_prior_with_bounded_support_keeps_the_fit_inside():
    model = changed(
        lambda m: term(m).register_prior("lengthscale_prior", priors.UniformPrior(0.5, 0.9), "lengthscale")
    )()
    term(model).lengthscale, state = 0.7, torch.get_rng_state()
    result = fit(model)
    assert (result.outcome != Outcome.FAILED).all() and torch.equal(state, torch.get_rng_state())
    assert ((term(model).lengthscale >= 0.5) & (term(model).lengthscale <= 0.9)).all()
    value = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), Y) * N
    torch.testing.assert_close(result.log_posterior, value.detach(), rtol=0, atol=1e-4)


def test_each_series_may_have_its_own_step(monkeypatch):
    monkeypatch.setattr("gpts.inference.binding.DenseSolver", None)
    model = plain(x=(X * each_series([1, 2, 0.5])[:, 0])[..., None])
    assert_agrees_with_gpytorch(model, fit(model), model.future_inputs(4))


class WithMean(TimeSeriesGP):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=BATCH).double()

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class FixedMean(TimeSeriesGP):
    def forward(self, x):
        return MultivariateNormal(x[..., 0], self.covar_module(x))


class Warped(TimeSeriesGP):
    def forward(self, x):
        return super().forward(x**2)


def fixed_noise(model):
    model.likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(Y))


def one_noise(model):
    model.likelihood = gpytorch.likelihoods.GaussianLikelihood()


def batch_of_bounds():
    kernel = matern()
    kernel.register_constraint("raw_lengthscale", constraints.GreaterThan(each_series([0.1, 0.2, 0.3])))
    return TimeSeriesGP(X, Y, kernel)


REFUSED = {
    "mean_module.raw_constant is a parameter of neither": lambda: plain(WithMean),
    "FixedMean has a mean that is not zero": lambda: plain(FixedMean),
    "Warped.forward has another covariance": lambda: plain(Warped),
    "FixedNoiseGaussianLikelihood is not one Gaussian noise": changed(fixed_noise),
    "the likelihood needs batch_shape": changed(one_noise),
    "raw_variance has no transform": changed(
        lambda m: term(m).register_constraint("raw_variance", constraints.Interval(-9, 9, transform=None))
    ),
    "MaternKernel has a constraint with bounds for each series": batch_of_bounds,
}


@pytest.mark.parametrize("words", REFUSED)
def test_refuses(words):
    model = REFUSED[words]()
    before = [raw.clone() for raw in model.parameters()]
    with pytest.raises(InputError, match=words):
        fit(model)
    torch.testing.assert_close(list(model.parameters()), before)


def test_predict_refuses_a_trained_mean():
    model = plain(WithMean)
    model.mean_module.constant = 1.0
    with pytest.raises(InputError, match="mean that is not zero"):
        predict(model, AHEAD)
