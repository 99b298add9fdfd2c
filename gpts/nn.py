"""A Gaussian process as a layer of a torch network."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpts.config import Config, grid_model, settings_of
from gpts.errors import InputError
from gpts.gp.spec import prior_module, time_inputs
from gpts.inference.compare import checked_backend
from gpts.inference.differentiable import marginal
from gpts.inference.objective import NegativeLogPosterior, Search, find_mode
from gpts.inference.posterior import Posterior
from gpts.inference.structure import Structure
from gpts.linalg import ToeplitzSolver
from gpts.method.seasons import label

__all__ = ["GPLayer"]

_NUDGE = 1e-4
# A direction in which the posterior is flatter than this is treated as if it curved this much.
_LEAST_CURVATURE = 1e-2


class _Mode(torch.autograd.Function):
    """The MAP estimate as a function of y.

    The objective's gradient is zero there, so by the implicit function theorem a change dy moves it by
    -H^-1 (d alpha / d theta)' dy. Both derivatives are central differences of exact gradients.
    """

    @staticmethod
    def forward(ctx: Any, y: Tensor, objective: NegativeLogPosterior, search: Search) -> Tensor:
        ctx.objective, theta = objective, find_mode(objective, search)[0].theta
        ctx.save_for_backward(theta)
        return theta

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        objective, (theta,) = ctx.objective, ctx.saved_tensors
        nudges = _NUDGE * torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
        hessian = torch.stack([objective(theta + n)[1] - objective(theta - n)[1] for n in nudges], dim=1)
        curvature, axes = torch.linalg.eigh((hessian + hessian.mT).nan_to_num() / (4 * _NUDGE))
        move = (axes @ (axes.mT @ upstream[..., None] / curvature.clamp(min=_LEAST_CURVATURE)[..., None]))[
            ..., 0
        ]
        size = move.norm(dim=1, keepdim=True).clamp(min=1e-300)
        ahead, behind = (
            Posterior(objective.structure, objective.solver, theta + sign * _NUDGE * move / size).alpha
            for sign in (1, -1)
        )
        return (behind - ahead) * size / (2 * _NUDGE), None, None


class GPLayer(torch.nn.Module):
    """A differentiable GP forecast of evenly spaced series, as a torch module without parameters.

    Args:
        config: A preset, a TOML file or a `gpts.Config`. Its transforms, events and views are not used.
        steps_per_year: 12 for months, 365.25 for days.
        season_length: The seasons' periods in steps; the default is a year.
        tolerance: The gain in log posterior below which the layer's own fit stops; by default the config's.

    Attributes:
        hyperparameter_names: The columns of `log_hyperparameters`.
        prior_mean: (p,), the prior mean of each column, which is a good bias for a network's last layer.

    Examples:
        >>> layer = gpts.nn.GPLayer("paper", steps_per_year=12)
        >>> layer.hyperparameter_names[-1]
        'noise_variance'
    """

    prior_mean: Tensor

    def __init__(
        self,
        config: str | os.PathLike[str] | Config = "paper",
        *,
        steps_per_year: float,
        season_length: float | Sequence[float] | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        settings = settings_of(Config.load(config), tolerance=tolerance)
        spec, self._step, periods = grid_model(settings, steps_per_year, season_length)
        terms = spec.terms([period * self._step for period in periods])
        # In a list, so that they are no submodules: only their formulas and priors are read.
        self._kernels, self._noise, self._search = (
            [term.kernel for term in terms],
            spec.noise,
            settings.search,
        )
        names = []
        for (source, season), _, kernel in terms:
            term = source if season is None else f"{source}_{label(periods[season], steps_per_year)}"
            names += [f"{term}_{name}" for name in kernel.hyperparameter_names]
        self.hyperparameter_names = (*names, "noise_variance")
        prior_mean = self._structure(torch.device("cpu")).prior_mean.to(torch.get_default_dtype())
        self.register_buffer("prior_mean", prior_mean, persistent=False)

    def _structure(self, device: torch.device) -> Structure:
        return Structure(self._kernels, prior_module(self._noise), device)

    def _check(self, y: Tensor, h: int, log_hyperparameters: Tensor | None) -> None:
        if not isinstance(y, Tensor) or y.dim() != 2 or y.numel() == 0:
            raise InputError("y must be a tensor (B, n), with a row for each series")
        if isinstance(h, bool) or not hasattr(h, "__index__") or h < 1:
            raise InputError(f"the horizon h must be a whole number of at least 1, not {h!r}")
        if len(rows := (y.isinf().any(1) | y.isnan().all(1)).nonzero()):
            raise InputError(f"row {int(rows[0])} of y has an infinite value, or no value at all")
        shape = (len(y), len(self.hyperparameter_names))
        if log_hyperparameters is not None and log_hyperparameters.shape not in (shape, shape[1:]):
            raise InputError(
                f"log_hyperparameters must be {shape} or {shape[1:]}, not {tuple(log_hyperparameters.shape)}"
            )

    def forward(self, y: Tensor, h: int, log_hyperparameters: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Standardise each series, and forecast it.

        Args:
            y: Raw values (B, n). NaN is missing.
            h: The horizon, in steps.
            log_hyperparameters: (B, p) or (p,), those of the standardised series. Without them each series
                gets its MAP estimate. The gradient by `y` then includes how that estimate moves, by implicit
                differentiation, and a smaller `tolerance` makes it more exact.

        Returns:
            The mean and the variance (B, h) of the next values, in the units of `y`.

        Examples:
            >>> y = torch.randn(3, 48).cumsum(1).requires_grad_()
            >>> mean, variance = layer(y, 6)
            >>> mean.sum().backward()
            >>> y.grad.shape
            torch.Size([3, 48])
        """
        self._check(y, h, log_hyperparameters)
        values, seen, n = y.double(), ~y.isnan(), y.shape[1]
        count = seen.sum(1, keepdim=True)
        center = values.where(seen, 0.0).sum(1, keepdim=True) / count
        deviations = (values - center).where(seen, 0.0)
        variance = deviations.square().sum(1, keepdim=True) / (count - 1).clamp(min=1)
        standardised = (deviations / variance.where(variance > 0, 1.0).sqrt()).where(seen, torch.nan)

        structure, steps = self._structure(y.device), torch.arange(n + h, dtype=values.dtype, device=y.device)
        steps = steps.expand(len(y), -1)
        columns = structure.columns(time_inputs(steps, self._step, n))
        solver = ToeplitzSolver(self._step, standardised, columns[..., :n], checked_backend(y.device))
        if log_hyperparameters is None:
            fixed = ToeplitzSolver(self._step, standardised.detach(), columns[..., :n], solver.backend)
            theta = _Mode.apply(solver.y, NegativeLogPosterior(structure, fixed), self._search)
        else:
            theta = log_hyperparameters.double().expand(len(y), -1)
        mean, relative = marginal(structure, solver, theta, steps[:, n:] * self._step, columns[..., n:])
        dtype = y.dtype if y.is_floating_point() else torch.get_default_dtype()
        return (center + mean * variance.where(variance > 0, 1.0).sqrt()).to(dtype), (relative * variance).to(
            dtype
        )
