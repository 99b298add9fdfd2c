"""The fast fit and prediction for a `TimeSeriesGP` that the user holds."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpts.errors import InputError
from gpts.gp.kernels import LinearKernel, StationaryKernel
from gpts.gp.model import TimeSeriesGP
from gpts.inference.objective import NegativeLogPosterior, Search, maximise
from gpts.inference.optimisers import OPTIMISERS, Outcome
from gpts.inference.posterior import Posterior
from gpts.inference.structure import Structure, summands
from gpts.linalg import DenseSolver, Solver, ToeplitzSolver

_MAX_DENSE_CELLS = 50_000_000


class FitResult(NamedTuple):
    """One number for each series."""

    log_posterior: Tensor  # log marginal likelihood plus log prior
    outcome: Tensor  # an `Outcome`
    evaluations: Tensor


class _Masked(NegativeLogPosterior):
    """No gradient for frozen parameters, so that neither optimiser moves them."""

    def __init__(self, structure: Structure, solver: Solver, free: Tensor) -> None:
        super().__init__(structure, solver)
        self.free = free

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = super().__call__(theta)
        return value, gradient * self.free


def _check(kernel: Kernel, batch_shape: torch.Size, width: int) -> None:
    name = type(kernel).__name__
    if not (kernel.is_stationary or isinstance(kernel, LinearKernel)):
        raise InputError(
            f"{name} is neither stationary nor a gpts.gp.LinearKernel; train it in your own loop"
        )
    for part in kernel.modules():
        if isinstance(part, Kernel) and part.batch_shape != batch_shape:
            raise InputError(f"{type(part).__name__} needs batch_shape={tuple(batch_shape)}")
    dims = list(range(width)) if kernel.active_dims is None else kernel.active_dims.tolist()
    if dims != [0] and not (isinstance(kernel, LinearKernel) and kernel.active_dims is not None):
        raise InputError(f"{name} must use time alone: give it active_dims=[0]")


def _origin(model: TimeSeriesGP) -> Tensor:
    """Each series' first time that is not NaN, (B, 1)."""
    times = model.train_inputs[0][..., 0].detach().double()
    times = times.reshape(-1, times.shape[-1])
    return times.gather(1, times.isnan().byte().argmin(1, keepdim=True))


def _slots(model: TimeSeriesGP, structure: Structure) -> list[tuple[Tensor, bool]]:
    """The raw parameters in the order of theta, and whether theta holds log(softplus(raw)) or raw."""
    slots: list[tuple[Tensor, bool]] = []
    for kernel in structure.kernels:
        if isinstance(kernel, LinearKernel | StationaryKernel):
            slots += [(getattr(kernel, f"raw_{name}"), True) for name in kernel.hyperparameter_names]
        else:
            slots += [(raw, False) for raw in kernel.parameters()]
    return [*slots, (model.likelihood.noise_covar.raw_noise, True)]


def _unpack(model: TimeSeriesGP) -> tuple[Structure, Solver, Tensor]:
    y = model.train_targets.detach().double()
    y = y.reshape(-1, y.shape[-1])
    inputs = model.train_inputs[0].detach().reshape(*y.shape, -1)
    kernels = list(summands(model.covar_module))
    for kernel in kernels:
        _check(kernel, model.train_targets.shape[:-1], inputs.shape[-1])
    structure = Structure(kernels, getattr(model.likelihood.noise_covar, "noise_prior", None), y.device)
    times, columns = _inputs(structure, inputs, _origin(model))

    step = float(times[0, -1]) / max(y.shape[-1] - 1, 1)
    grid = torch.arange(y.shape[-1], dtype=y.dtype, device=y.device) * step
    rounding = 8 * torch.finfo(inputs.dtype).eps * float(inputs[..., 0].abs().max())
    if step > 0 and bool(((times - grid).abs() <= rounding).all()):
        solver: Solver = ToeplitzSolver(step, y, columns)
    elif y.numel() * y.shape[-1] > _MAX_DENSE_CELLS:
        raise InputError(f"irregular times need B * n^2 <= {_MAX_DENSE_CELLS:,}; fit fewer or shorter series")
    else:
        solver = DenseSolver(times, y, columns)
    raws = (
        (raw.detach().double().reshape(len(y), -1), positive) for raw, positive in _slots(model, structure)
    )
    theta = [torch.nn.functional.softplus(raw).log() if positive else raw for raw, positive in raws]
    return structure, solver, torch.cat(theta, dim=1)


def _inputs(structure: Structure, inputs: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
    inputs = inputs.double()
    return inputs[..., 0] - origin, structure.columns(inputs.unbind(-1))


@torch.no_grad()
def fit(
    model: TimeSeriesGP,
    *,
    optimizer: str = "lbfgs",
    tolerance: float = 1e-3,
    max_evaluations: int | None = None,
) -> FitResult:
    """Move each series' hyperparameters from where they are to their MAP estimate, in place.

    The kernel may be any sum of `gpts.gp.LinearKernel` and stationary GPyTorch kernels. Evenly spaced
    times take the O(n^2) solver. A series whose fit fails keeps its hyperparameters, and a
    parameter that does not require a gradient keeps its value.
    """
    if optimizer not in OPTIMISERS:
        raise InputError(f"optimizer must be one of {', '.join(OPTIMISERS)}, not {optimizer!r}")
    if not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance!r}")
    if max_evaluations is not None and max_evaluations < 2:
        raise InputError(f"max_evaluations must be None or at least 2, not {max_evaluations!r}")
    structure, solver, start = _unpack(model)
    search = Search(optimizer, tolerance, max_evaluations)
    slots = _slots(model, structure)
    widths = [raw.numel() // len(start) for raw, _ in slots]
    free = start.new_tensor(
        [raw.requires_grad for (raw, _), n in zip(slots, widths, strict=True) for _ in range(n)]
    )
    best, retried = maximise(_Masked(structure, solver, free), search, start)
    if not free.all():
        # The second start resets frozen parameters too, so what it finds is not this model's optimum.
        best.outcome[retried], best.value[retried] = Outcome.FAILED, torch.nan
    theta = best.theta.where((best.outcome != Outcome.FAILED)[:, None], start)
    for (raw, positive), piece in zip(slots, theta.split(widths, dim=1), strict=True):
        if raw.requires_grad:
            value = piece.exp()
            raw.copy_((value + torch.log(-torch.expm1(-value)) if positive else piece).view_as(raw))
    model.prediction_strategy = None
    shape = model.train_targets.shape[:-1]
    return FitResult(*(tensor.view(shape) for tensor in (-best.value, best.outcome, best.evaluations)))


@torch.no_grad()
def predict(model: TimeSeriesGP, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (B, H) of new observations at inputs (H,), (H, d) or (B, H, d).

    They have the model's dtype, though the arithmetic is always float64.
    """
    structure, solver, theta = _unpack(model)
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
    mean, variance = Posterior(structure, solver, theta).marginal(*_inputs(structure, inputs, _origin(model)))
    dtype = model.train_targets.dtype
    return mean.view(shape).to(dtype), variance.view(shape).to(dtype)
