"""The fast fit and prediction for a `TimeSeriesGP` that the user holds."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpts.errors import InputError
from gpts.gp.model import TimeSeriesGP
from gpts.inference import contract
from gpts.inference.binding import Binding
from gpts.inference.differentiable import marginal
from gpts.inference.objective import Search, find_mode
from gpts.inference.optimisers import OPTIMISERS, Outcome
from gpts.inference.posterior import Posterior


class FitResult(NamedTuple):
    """What `fit` returns: tensors with one number for each series.

    Attributes:
        log_posterior: Log marginal likelihood plus log prior.
        outcome: An `Outcome`.
        evaluations: How often the likelihood was evaluated.

    Examples:
        >>> model = gpts.Config.load("paper").build(torch.randn(3, 24), steps_per_year=12)
        >>> log_posterior, outcome, evaluations = gpts.inference.fit(model)
    """

    log_posterior: Tensor  # log marginal likelihood plus log prior
    outcome: Tensor  # an `Outcome`
    evaluations: Tensor


@torch.no_grad()
def fit(
    model: TimeSeriesGP,
    *,
    optimizer: str = "lbfgs",
    tolerance: float = 1e-3,
    max_evaluations: int | None = None,
) -> FitResult:
    """Move each series' hyperparameters from where they are to their MAP estimate, in place.

    A series whose fit fails keeps its hyperparameters, and a parameter that does not require a gradient keeps
    its value. The [torch page](torch.md#rules-of-fit-and-predict) says which models are accepted.

    Args:
        model: Its kernel may be any sum of `gpts.gp.LinearKernel` and stationary GPyTorch kernels.
        optimizer: `"lbfgs"` or `"adam"`.
        tolerance: The gain in log posterior below which a series stops.
        max_evaluations: The limit for each series; by default 200, or 1,000 with Adam.

    Returns:
        Each series' log posterior, outcome and number of evaluations.

    Examples:
        >>> y = torch.arange(48.0).sin().expand(2, 48)
        >>> model = gpts.Config.load("paper").build(y, steps_per_year=12)
        >>> gpts.inference.fit(model).outcome == gpts.inference.Outcome.CONVERGED
        tensor([True, True])
    """
    if optimizer not in OPTIMISERS:
        raise InputError(f"optimizer must be one of {', '.join(OPTIMISERS)}, not {optimizer!r}")
    if not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance!r}")
    if max_evaluations is not None and max_evaluations < 2:
        raise InputError(f"max_evaluations must be None or at least 2, not {max_evaluations!r}")
    binding = Binding(model)
    contract.check_fit(model, binding.parameters)
    objective, start = binding.objective(), binding.point()
    best, retried = find_mode(objective, Search(optimizer, tolerance, max_evaluations), start)
    if not all(raw.requires_grad for raw in binding.parameters):
        # The second start resets frozen parameters too, so what it finds is not this model's optimum.
        best.outcome[retried], best.value[retried] = Outcome.FAILED, torch.nan
    binding.assign(best.theta, best.outcome != Outcome.FAILED)
    model.prediction_strategy = None
    shape = model.train_targets.shape[:-1]
    return FitResult(*(tensor.view(shape) for tensor in (-best.value, best.outcome, best.evaluations)))


def predict(model: TimeSeriesGP, x: Tensor, *, differentiable: bool = False) -> tuple[Tensor, Tensor]:
    """Give the exact posterior of new observations, noise included.

    Args:
        model: It is used with the hyperparameters that it has now.
        x: Inputs (H,), (H, d) or (B, H, d).
        differentiable: Let autograd follow the result back to the model's parameters, its `train_targets`
            and every input but time. That gives first derivatives only, and holds B × H × n numbers.

    Returns:
        The mean and the variance (B, H), in the model's dtype. The arithmetic is always float64.

    Examples:
        >>> model = gpts.Config.load("paper").build(torch.randn(3, 24), steps_per_year=12)
        >>> mean, variance = gpts.inference.predict(model, model.future_inputs(6))
        >>> mean.shape
        torch.Size([3, 6])
    """
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        return _predict(model, x)


def _predict(model: TimeSeriesGP, x: Tensor) -> tuple[Tensor, Tensor]:
    binding = Binding(model)
    structure, solver, theta = binding.structure, binding.solver, binding.theta(binding.parameters)
    points, batch_shape = x[:, None] if x.dim() == 1 else x, model.train_targets.shape[:-1]
    widths = range(max(structure.column_inputs, default=0) + 1, model.train_inputs[0].shape[-1] + 1)
    if (
        x.dim() == 0
        or points.shape[:-2] not in ((), (1,) * len(batch_shape), batch_shape)
        or points.shape[-1] not in widths
    ):
        raise InputError(f"x must be (H,), (H, d) or (B, H, d), with d = {widths[-1]}, not {tuple(x.shape)}")
    shape = (*batch_shape, points.shape[-2])
    inputs = points.to(theta).expand(*shape, -1).reshape(len(theta), *points.shape[-2:])
    contract.check_forward(model, inputs.view(*shape, -1))
    if torch.is_grad_enabled():
        mean, variance = marginal(structure, solver, theta, *binding.locate(inputs))
    else:
        mean, variance = Posterior(structure, solver, theta).marginal(*binding.locate(inputs))
    dtype = model.train_targets.dtype
    return mean.view(shape).to(dtype), variance.view(shape).to(dtype)
