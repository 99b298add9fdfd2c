"""The LogNormal prior of Corani, Benavoli and Zaffalon (2021)."""

import math
from typing import Any, ClassVar

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import constraints


def log_density(log_value: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    """log LogNormal(theta) + log(1 - exp(-theta)), from log theta."""
    constant = scale.log() + math.log(2 * math.pi) / 2
    jacobian = torch.expm1(-log_value.exp()).neg().log()
    z = (log_value - loc) / scale
    return torch.addcmul(jacobian - log_value - constant, z, z, value=-0.5)


class LogNormalPrior(Prior):
    """The prior log theta ~ Normal(`loc`, `scale`), as a density on the raw parameter under softplus.

    `log_prob` includes the Jacobian of softplus, log(1 - exp(-theta)), as the program behind the
    paper's tables does; without it the intervals come out too narrow. Everything is computed from the
    module's buffers, so `.to()` and `load_state_dict` work, and a zero in one member of a batch
    raises nothing.

    Args:
        loc: The mean of log theta. A hyperparameter starts at the median, exp(`loc`).
        scale: The standard deviation of log theta.

    Examples:
        >>> kernel = gpts.gp.RBFKernel(lengthscale_prior=gpts.gp.LogNormalPrior(1.1))
        >>> round(kernel.lengthscale.item(), 2)
        3.0
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.positive
    has_rsample = True
    loc: Tensor
    scale: Tensor

    def __init__(self, loc: float, scale: float = 1.0) -> None:
        if not (math.isfinite(loc) and 0 < scale < math.inf):
            raise ValueError(f"loc must be finite and scale positive, not {loc} and {scale}")
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, validate_args=False)
        self.register_buffer("loc", torch.tensor(loc, dtype=torch.float64, device="cpu"))
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64, device="cpu"))

    def log_prob(self, value: Tensor) -> Tensor:
        positive = value.clamp(min=torch.finfo(value.dtype).tiny)
        return log_density(positive.log(), self.loc.to(value), self.scale.to(value))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return (self.loc + self.scale * self.loc.new_empty(sample_shape).normal_()).exp()

    def __repr__(self) -> str:
        return f"LogNormalPrior(loc={self.loc}, scale={self.scale})"


def starting_value(prior: Prior | None, name: str) -> float:
    """Where the hyperparameter ``name`` starts: a LogNormal prior's median, another's mean, or else 1."""
    if prior is None:
        return 1.0
    if isinstance(prior, LogNormalPrior):
        return math.exp(prior.loc)
    if not isinstance(prior, Prior):
        raise TypeError(f"the prior of {name} must be a gpts.gp.LogNormalPrior, a GPyTorch prior or None")
    try:
        mean = float(prior.mean.mean())
    except NotImplementedError:
        return 1.0
    return mean if 0 < mean < math.inf else 1.0
