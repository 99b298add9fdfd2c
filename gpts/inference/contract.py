"""What the fast solvers cannot honour in a user's model. Each check names the cause."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor

from gpts.errors import InputError
from gpts.gp.kernels import LinearKernel
from gpts.gp.model import TimeSeriesGP
from gpts.inference.structure import is_native, summands

_OWN_LOOP = "train this model in your own loop"
_PROBED_POINTS = 32


def _check_kernel(kernel: Kernel, batch_shape: torch.Size, width: int) -> None:
    name, linear = type(kernel).__name__, isinstance(kernel, LinearKernel) and is_native(kernel)
    if not (linear or (kernel.is_stationary and not isinstance(kernel, LinearKernel))):
        raise InputError(f"{name} is neither stationary nor a plain gpts.gp.LinearKernel; {_OWN_LOOP}")
    for part in kernel.modules():
        if isinstance(part, Kernel) and part.batch_shape != batch_shape:
            raise InputError(f"{type(part).__name__} needs batch_shape={tuple(batch_shape)}")
    if not is_native(kernel) and any(
        own.lower_bound.dim() + own.upper_bound.dim() for own in kernel.constraints()
    ):
        raise InputError(f"{name} has a constraint with bounds for each series: give it plain numbers")
    dims = list(range(width)) if kernel.active_dims is None else kernel.active_dims.tolist()
    if dims != [0] and not (linear and kernel.active_dims is not None):
        raise InputError(f"{name} must use time alone: give it active_dims=[0]")


@torch.no_grad()
def check_forward(model: TimeSeriesGP, x: Tensor) -> None:
    """A subclass may have its own ``forward``, if at inputs ``x`` (..., n, d) that changes nothing."""
    if type(model).forward is TimeSeriesGP.forward:
        return
    name, x = type(model).__name__, x.to(model.train_targets).nan_to_num()
    if model.forward(x).mean.any():
        raise InputError(f"{name} has a mean that is not zero: subtract it from y, or {_OWN_LOOP}")
    x = x[..., :: 1 + x.shape[-2] // _PROBED_POINTS, :]
    if not torch.allclose(
        model.forward(x).covariance_matrix, model.covar_module(x).to_dense(), equal_nan=True
    ):
        raise InputError(f"{name}.forward has another covariance than its covar_module; {_OWN_LOOP}")


def check_model(model: TimeSeriesGP) -> None:
    """Raise unless the model is a zero-mean GP with a supported kernel and one noise for each series."""
    batch_shape, likelihood = model.train_targets.shape[:-1], model.likelihood
    for kernel in summands(model.covar_module):
        _check_kernel(kernel, batch_shape, model.train_inputs[0].shape[-1])
    if type(likelihood) is not GaussianLikelihood or type(likelihood.noise_covar) is not HomoskedasticNoise:
        raise InputError(
            f"{type(likelihood).__name__} is not one Gaussian noise for each series; {_OWN_LOOP}"
        )
    if likelihood.noise.shape[:-1] != batch_shape:
        raise InputError(f"the likelihood needs batch_shape={tuple(batch_shape)}")
    check_forward(model, model.train_inputs[0])


def check_fit(model: TimeSeriesGP, fitted: list[Tensor]) -> None:
    """Raise unless moving the raw parameters ``fitted`` is all that the model's objective needs."""
    for name, raw, constraint in model.named_parameters_and_constraints():
        if not raw.requires_grad:
            continue
        if not any(raw is other for other in fitted):
            raise InputError(
                f"{name} is a parameter of neither a kernel nor the noise, as a mean's is; {_OWN_LOOP}"
            )
        if constraint is not None and not constraint.enforced:
            raise InputError(
                f"the constraint of {name} has no transform, so nothing enforces it: give it one"
            )
    for name, _ in model.named_added_loss_terms():
        raise InputError(f"the added loss term {name} has no place in the fast objective; {_OWN_LOOP}")
