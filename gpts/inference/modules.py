"""The fast fit and prediction for a `TimeSeriesGP` that the user holds."""

from typing import NamedTuple

import torch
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
        if kernel.batch_shape != model.train_targets.shape[:-1]:
            raise InputError(
                f"{type(kernel).__name__} needs batch_shape={tuple(model.train_targets.shape[:-1])}"
            )
        dims = list(range(inputs.shape[-1])) if kernel.active_dims is None else kernel.active_dims.tolist()
        if dims != [0] and not (isinstance(kernel, LinearKernel) and kernel.active_dims is not None):
            raise InputError(f"{type(kernel).__name__} must use time alone: give it active_dims=[0]")
    structure = Structure(kernels, getattr(model.likelihood.noise_covar, "noise_prior", None), y.device)
    times, columns = _inputs(structure, inputs, inputs[:, :1, 0])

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
    times take the O(n^2) solver. A series whose fit fails keeps its hyperparameters.
    """
    if optimizer not in OPTIMISERS:
        raise InputError(f"optimizer must be one of {', '.join(OPTIMISERS)}, not {optimizer!r}")
    structure, solver, start = _unpack(model)
    search = Search(optimizer, tolerance, max_evaluations)
    best, _ = maximise(NegativeLogPosterior(structure, solver), search, start)
    theta = best.theta.where((best.outcome != Outcome.FAILED)[:, None], start)
    slots = _slots(model, structure)
    pieces = theta.split([raw.numel() // len(theta) for raw, _ in slots], dim=1)
    for (raw, positive), piece in zip(slots, pieces, strict=True):
        value = piece.exp()
        raw.copy_((value + torch.log(-torch.expm1(-value)) if positive else piece).view_as(raw))
    model.prediction_strategy = None
    shape = model.train_targets.shape[:-1]
    return FitResult(*(tensor.view(shape) for tensor in (-best.value, best.outcome, best.evaluations)))


@torch.no_grad()
def predict(model: TimeSeriesGP, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (B, H) of new observations at inputs (H,), (H, d) or (B, H, d)."""
    structure, solver, theta = _unpack(model)
    x = x[:, None] if x.dim() == 1 else x
    shape = (*model.train_targets.shape[:-1], x.shape[-2])
    origin = model.train_inputs[0][..., 0, 0].reshape(-1, 1)
    inputs = x.expand(*shape, -1).reshape(len(theta), *x.shape[-2:])
    mean, variance = Posterior(structure, solver, theta).marginal(*_inputs(structure, inputs, origin))
    return mean.view(shape), variance.view(shape)
