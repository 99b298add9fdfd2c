import math
import unittest
from functools import partial

import numpy as np
import pytest
import torch
from gpytorch.test import base_kernel_test_case

from gpts.gp import LinearKernel, LogNormalPrior, MaternKernel, PeriodicKernel, RBFKernel, SpectralKernel


class Contract(base_kernel_test_case.BaseKernelTestCase):
    def setUp(self):
        self.enterContext(torch.random.fork_rng(devices=[]))
        torch.manual_seed(0)

    def create_kernel_no_ard(self, **kwargs):
        return self.make(variance_prior=LogNormalPrior(-0.5), **kwargs)


class TestLinear(Contract, unittest.TestCase):
    make = LinearKernel


class TestLinearWithoutOffset(Contract, unittest.TestCase):
    make = staticmethod(partial(LinearKernel, offset=False))


class TestRBF(Contract, unittest.TestCase):
    make = RBFKernel


class TestMatern12(Contract, unittest.TestCase):
    make = MaternKernel


class TestMatern32(Contract, unittest.TestCase):
    make = staticmethod(partial(MaternKernel, nu=1.5))


class TestPeriodic(Contract, unittest.TestCase):
    make = PeriodicKernel


class TestDecayingPeriodic(Contract, unittest.TestCase):
    make = staticmethod(partial(PeriodicKernel, decays=True))


class TestSpectral(Contract, unittest.TestCase):
    make = SpectralKernel


def bell(d, lengthscale):
    return np.exp(-(d**2) / (2 * lengthscale**2))


# Each kernel, and its formula over the variance as a function of x x', |x - x'| and the hyperparameters.
FORMULAS = {
    "linear": (LinearKernel, lambda xx, d, variance, bias: bias / variance + xx),
    "regressor": (partial(LinearKernel, offset=False), lambda xx, d, variance: xx),
    "rbf": (RBFKernel, lambda xx, d, variance, lengthscale: bell(d, lengthscale)),
    "matern12": (MaternKernel, lambda xx, d, variance, lengthscale: np.exp(-d / lengthscale)),
    "matern32": (
        partial(MaternKernel, nu=1.5),
        lambda xx, d, variance, lengthscale: (
            (1 + 3**0.5 * d / lengthscale) * np.exp(-(3**0.5) * d / lengthscale)
        ),
    ),
    "periodic": (
        partial(PeriodicKernel, period=0.7),
        lambda xx, d, variance, lengthscale: bell(np.sin(np.pi * d / 0.7), lengthscale),
    ),
    "smooth_periodic": (
        partial(PeriodicKernel, smooth=True),
        lambda xx, d, variance, lengthscale, decay: (
            bell(np.sin(np.pi * d), lengthscale) * (1 + d / decay) * np.exp(-d / decay)
        ),
    ),
    "decaying_periodic": (
        partial(PeriodicKernel, decays=True),
        lambda xx, d, variance, lengthscale, decay: bell(np.sin(np.pi * d), lengthscale) * np.exp(-d / decay),
    ),
    "spectral": (
        SpectralKernel,
        lambda xx, d, variance, lengthscale, tau: bell(d, lengthscale) * np.cos(d / tau),
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_matches_its_formula(name):
    make, formula = FORMULAS[name]
    rng, kernel = np.random.default_rng(0), make(batch_shape=[3]).double()
    values = {key: rng.lognormal(size=(3, 1, 1)) for key in kernel.hyperparameter_names}
    for key, value in values.items():
        setattr(kernel, key, torch.tensor(value))
    a, b = rng.uniform(0, 5, (7, 1)), rng.uniform(0, 5, (4, 1))

    expected = values["variance"] * formula(a * b.T, np.abs(a - b.T), **values)
    found = kernel(torch.tensor(a), torch.tensor(b)).to_dense()
    np.testing.assert_allclose(found.detach(), expected, rtol=1e-10, atol=1e-14)
    diagonal = values["variance"] * formula(a.T**2, 0 * a.T, **values)
    np.testing.assert_allclose(kernel(torch.tensor(a), diag=True).detach(), diagonal[:, 0], rtol=1e-10)


@pytest.mark.parametrize("name", FORMULAS)
def test_gradients_match_finite_differences(name):
    kernel, x = FORMULAS[name][0]().double(), torch.tensor([[0.1], [0.4], [1.7]], dtype=torch.float64)
    # gradcheck changes the parameters in place, so the kernel sees each change.
    assert torch.autograd.gradcheck(lambda *_: kernel(x).to_dense(), tuple(kernel.parameters()))


def test_starts_at_the_prior_median_or_at_one():
    kernel = RBFKernel(lengthscale_prior=LogNormalPrior(1.1))
    assert kernel.lengthscale.item() == pytest.approx(math.exp(1.1))
    assert kernel.variance.item() == pytest.approx(1.0)


def test_a_python_float_does_not_round_through_float32():
    kernel = RBFKernel().double()
    kernel.lengthscale = 0.1
    assert kernel.lengthscale.item() == pytest.approx(0.1, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (partial(RBFKernel, lenghtscale_prior=None), TypeError, "lenghtscale_prior"),
        (partial(RBFKernel, variance_prior=1.0), TypeError, "prior of variance"),
        (partial(MaternKernel, nu=2.5), ValueError, "0.5 or 1.5"),
        (partial(PeriodicKernel, period=0), ValueError, "period must be positive"),
    ],
)
def test_refuses_bad_arguments(make, error, words):
    with pytest.raises(error, match=words):
        make()
