import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from gpts.gp import LogNormalPrior, RBFKernel

VALUES = torch.tensor([1e-6, 0.03, 1.0, 7.0, 900.0], dtype=torch.float64)


def expected(loc, scale):
    return stats.lognorm(scale, scale=math.exp(loc)).logpdf(VALUES) + np.log(-np.expm1(-VALUES.numpy()))


@pytest.fixture
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(("loc", "scale"), [(-1.5, 1.0), (1.1, 0.3), (0.0, 4.0)])
def test_is_scipys_lognormal_with_the_softplus_term(loc, scale):
    np.testing.assert_allclose(LogNormalPrior(loc, scale).log_prob(VALUES), expected(loc, scale), rtol=1e-12)


def test_is_a_density_on_the_raw_parameter():
    raw = torch.linspace(-12, 60, 20_001, dtype=torch.float64)
    density = LogNormalPrior(-0.7, 0.8).log_prob(torch.nn.functional.softplus(raw)).exp()
    assert torch.trapezoid(density, raw).item() == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize("move", [lambda p: p.double(), lambda p: p.to("cpu", torch.float32), lambda p: p])
def test_takes_a_state_dict_after_a_move(move):
    kernel = move(RBFKernel(variance_prior=LogNormalPrior(0.0)))
    kernel.load_state_dict(RBFKernel(variance_prior=LogNormalPrior(2.0, 0.5)).state_dict())
    np.testing.assert_allclose(kernel.variance_prior.log_prob(VALUES), expected(2.0, 0.5), rtol=1e-12)


def test_follows_its_module_to_a_device_and_its_argument_in_dtype():
    prior = RBFKernel(variance_prior=LogNormalPrior(0.0)).to("meta").variance_prior
    assert prior.loc.is_meta and prior.scale.is_meta
    assert LogNormalPrior(0.0).log_prob(VALUES.float()).dtype == torch.float32


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda kernel: pickle.loads(pickle.dumps(kernel))])
def test_a_copy_reads_its_own_kernel(duplicate):
    original = RBFKernel(variance_prior=LogNormalPrior(1.1, 0.3)).double()
    kernel = duplicate(original)
    kernel.variance = 7.0
    ((_, owner, prior, read, _),) = kernel.named_priors()
    assert prior.log_prob(read(owner)).item() == pytest.approx(expected(1.1, 0.3)[3])
    assert original.variance.item() == pytest.approx(math.exp(1.1))


def test_samples_are_lognormal(seeded):
    logs = LogNormalPrior(1.1, 0.3).sample(torch.Size([4_000])).log()
    assert stats.kstest(logs, stats.norm(1.1, 0.3).cdf).pvalue > 0.01


def test_sample_from_prior_sets_the_hyperparameter(seeded):
    kernel = RBFKernel(variance_prior=LogNormalPrior(1.1, 0.3), batch_shape=[2])
    draws = []
    for _ in range(200):
        kernel.sample_from_prior("variance_prior")
        draws.append(kernel.variance[0].log().item())
    assert stats.kstest(draws, stats.norm(1.1, 0.3).cdf).pvalue > 0.01
    assert kernel.variance.shape == (2, 1, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_zero_member_leaves_the_others_alone(dtype):
    values = torch.tensor([0.0, 1.0], dtype=dtype, requires_grad=True)
    found = LogNormalPrior(-1.5).log_prob(values)
    found.sum().backward()
    assert found[1].item() == pytest.approx(expected(-1.5, 1.0)[2])
    assert -math.inf < found[0] < -1_000
    assert values.grad.isfinite().all()


@pytest.mark.parametrize("arguments", [(math.nan, 1.0), (0.0, 0.0), (0.0, -1.0), (0.0, math.inf)])
def test_refuses_bad_parameters(arguments):
    with pytest.raises(ValueError, match="loc must be finite and scale positive"):
        LogNormalPrior(*arguments)
