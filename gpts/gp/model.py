"""The Gaussian process of a batch of series."""

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from gpts.gp.priors import starting_value


def noise_model(prior: Prior | None, batch_shape: torch.Size) -> gpytorch.likelihoods.GaussianLikelihood:
    """Gaussian noise that starts at its prior's median and, unlike GPyTorch's default, may go below 1e-4."""
    start = starting_value(prior, "the noise")
    with torch.device("cpu"):  # GPyTorch's constraints take no device, and fail on some defaults
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=prior, noise_constraint=Positive(), batch_shape=batch_shape
        ).double()
        likelihood.noise = torch.tensor(start, dtype=torch.float64)
    return likelihood


class TimeSeriesGP(gpytorch.models.ExactGP):
    """A batch-mode `ExactGP`: a zero-mean GP for each of B standardised series.

    Args:
        train_x: Times, (n,), (n, d) or (B, n, d). The first input is time; others are for linear kernels.
        train_y: Values, (B, n) or (n,). `gpts.inference` takes NaN as padding or a missing value;
            GPyTorch's own solvers do not.
        kernel: A sum of kernels with batch shape (B,).
        noise_prior: The prior of the noise variance, or None for none.

    Examples:
        >>> kernel = gpts.gp.RBFKernel(batch_shape=[2])
        >>> model = gpts.gp.TimeSeriesGP(torch.arange(10.0), torch.randn(2, 10), kernel)
    """

    def __init__(
        self, train_x: Tensor, train_y: Tensor, kernel: Kernel, *, noise_prior: Prior | None = None
    ) -> None:
        batch_shape = train_y.shape[:-1]
        if kernel.batch_shape != batch_shape:
            raise ValueError(
                f"the kernel has batch shape {tuple(kernel.batch_shape)}, "
                f"but train_y has {tuple(batch_shape)}: each series needs its own hyperparameters"
            )
        inputs = train_x[:, None] if train_x.dim() == 1 else train_x
        if inputs.shape[:-1] not in (train_y.shape, train_y.shape[-1:], (1, train_y.shape[-1])):
            raise ValueError(f"train_x must be (n,), (n, d) or (B, n, d), not {tuple(train_x.shape)}")
        inputs = inputs.to(train_y).expand(*batch_shape, -1, -1)
        super().__init__(inputs, train_y, noise_model(noise_prior, batch_shape))
        self.covar_module = kernel
        self.to(train_y)

    def future_inputs(self, h: int) -> Tensor:
        """Continue the training inputs by their last step.

        Args:
            h: The number of steps.

        Returns:
            Inputs (B, h, d).

        Examples:
            >>> model.future_inputs(3)[0, :, 0]
            tensor([10., 11., 12.])
        """
        x = self.train_inputs[0]
        if x.shape[-2] < 2:
            raise ValueError("a step can only be continued from at least two training inputs")
        ahead = torch.arange(1, h + 1, dtype=x.dtype, device=x.device)[:, None]
        return x[..., -1:, :] + ahead * (x[..., -1:, :] - x[..., -2:-1, :])

    def forward(self, x: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(x)
        return MultivariateNormal(x.new_zeros(covariance.shape[:-1]), covariance)
