"""The paper's model from GPyTorch's stock kernels in dense batch mode, as a yardstick for speed.

It is trained the way GPyTorch's tutorials train a batch: Adam on the summed loss for a fixed number of steps.
"""

import math
from collections.abc import Mapping, Sequence

import gpytorch
import numpy as np
import torch
from gpytorch import kernels

from benchmarks.paper_model import prior_mean, time_axis

STEPS = 100


class Model(gpytorch.models.ExactGP):
    """Starts at the priors' medians. ``y`` is (series, n)."""

    def __init__(self, y: torch.Tensor, steps_per_year: float, periods: Sequence[float]) -> None:
        batch = {"batch_shape": y.shape[:1]}
        positive = gpytorch.constraints.Positive()
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive, **batch)
        super().__init__(torch.from_numpy(time_axis(y.shape[1], steps_per_year))[:, None], y, likelihood)
        linear, bias = kernels.LinearKernel(**batch), kernels.ConstantKernel(**batch)
        parts = [linear, bias]
        # Each entry: the paper's name, the module and attribute that hold it, and (factor, power) such that
        # GPyTorch's value is factor * θ ** power.
        self.free = [
            ("noise_variance", likelihood, "noise", 1.0, 1),
            ("linear_variance", linear, "variance", 1.0, 1),
            ("bias_variance", bias, "constant", 1.0, 1),
        ]
        seasons = [kernels.PeriodicKernel(**batch) for _ in periods]
        for season in seasons:
            parts.append(kernels.ScaleKernel(season, **batch))
            self.free += [("periodic_variance", parts[-1], "outputscale", 1.0, 1)]
            self.free += [("periodic_lengthscale", season, "lengthscale", 4.0, 2)]
        for name in ("rbf", "sm1", "sm2"):
            base = decay = kernels.RBFKernel(**batch)
            if name != "rbf":
                cosine = kernels.CosineKernel(**batch)
                base = decay * cosine
                self.free += [(f"{name}_tau", cosine, "period_length", math.pi, 1)]
            parts.append(kernels.ScaleKernel(base, **batch))
            self.free += [(f"{name}_variance", parts[-1], "outputscale", 1.0, 1)]
            self.free += [(f"{name}_lengthscale", decay, "lengthscale", 1.0, 1)]
        self.covariance = kernels.AdditiveKernel(*parts)
        self.mean = gpytorch.means.ZeroMean(**batch)
        self.double()
        for season, period in zip(seasons, periods, strict=True):
            season.period_length = torch.tensor(period, dtype=torch.float64)
            season.raw_period_length.requires_grad_(False)
        self.assign({name: math.exp(prior_mean(name)) for name, *_ in self.free})

    def assign(self, hyperparameters: Mapping[str, float]) -> None:
        for name, module, attribute, factor, power in self.free:
            value = factor * hyperparameters[name] ** power
            setattr(module, attribute, torch.full_like(getattr(module, attribute), value))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.covariance(x))

    def log_posterior(self) -> torch.Tensor:
        """Per series. The prior includes the softplus term of the paper's program."""
        total = self.likelihood(self(*self.train_inputs)).log_prob(self.train_targets)
        for name, module, attribute, factor, power in self.free:
            theta = (getattr(module, attribute).flatten() / factor) ** (1 / power)
            prior = torch.distributions.LogNormal(theta.new_tensor(prior_mean(name)), 1.0)
            total = total + prior.log_prob(theta) + torch.log(-torch.expm1(-theta))
        return total


def log_posterior(y: np.ndarray, steps_per_year: float, hyperparameters: Mapping[str, float]) -> float:
    """Log marginal likelihood plus log prior of a standardised series with a yearly season."""
    model = Model(torch.from_numpy(y)[None], steps_per_year, [1.0])
    model.assign(hyperparameters)
    return model.log_posterior().item()


def forecast(
    batch: np.ndarray, h: int, steps_per_year: float, periods: Sequence[float], device: str = "cpu"
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances (series, h) of standardised series (series, n)."""
    model = Model(torch.from_numpy(batch), steps_per_year, periods).to(device)
    future = torch.from_numpy(time_axis(batch.shape[1] + h, steps_per_year)[-h:, None]).to(device)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    with gpytorch.settings.max_cholesky_size(batch.shape[1] + h):
        for _ in range(STEPS):
            optimiser.zero_grad()
            (-model.log_posterior().sum()).backward()
            optimiser.step()
        with torch.no_grad():
            predictive = model.eval().likelihood(model(future))
            return predictive.mean.cpu().numpy(), predictive.variance.cpu().numpy()
