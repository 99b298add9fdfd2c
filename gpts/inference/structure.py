"""A model's modules seen as functions of one matrix of hyperparameters, a row to a series.

The optimiser moves ``theta`` (B, p), the logarithms of the hyperparameters. The modules supply the
formulas and the priors and are never written to during a fit, so threads can share them.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from torch import Tensor

from gpts.gp.kernels import LinearKernel, StationaryKernel
from gpts.gp.priors import LogNormalPrior, log_density
from gpts.linalg import Covariance
from gpts.linalg.solver import LOG_2PI
from gpts.linalg.transfer import HOST, move

#: Added to the noise variance, as GPy does, so that a noise of zero leaves K positive definite.
JITTER = 1e-8


def summands(kernel: Kernel) -> Iterator[Kernel]:
    """The leaves of a nested sum of kernels."""
    if isinstance(kernel, AdditiveKernel):
        for part in kernel.kernels:
            yield from summands(part)
    else:
        yield kernel


def is_native(kernel: Kernel) -> bool:
    """Whether the kernel is computed from its named hyperparameters as gpts's own are, and from no others."""
    if not isinstance(kernel, LinearKernel | StationaryKernel):
        return False
    unchanged = type(kernel).forward in (LinearKernel.forward, StationaryKernel.forward)
    return unchanged and len(list(kernel.parameters())) == len(kernel.hyperparameter_names)


class _Foreign(torch.nn.Module):
    """Any other stationary GPyTorch kernel. Its columns of theta are its raw parameters."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel).double()
        rank = len(kernel.batch_shape)
        self.shapes = {f"kernel.{name}": raw.shape[rank:] for name, raw in kernel.named_parameters()}

    def forward(self, distance: Tensor, batch: int) -> Any:
        lags = distance.expand(batch, *distance.shape[1:]).reshape(batch, -1, 1)
        return self.kernel.forward(lags, torch.zeros_like(lags), diag=True).view(batch, *distance.shape[1:])

    def at(self, distance: Tensor, theta: Tensor) -> Any:
        pieces = theta.split([shape.numel() for shape in self.shapes.values()], dim=-1)
        raw = {
            key: p.reshape(-1, *shape) for (key, shape), p in zip(self.shapes.items(), pieces, strict=True)
        }
        return torch.func.functional_call(self, raw, (distance, len(theta)))


class Structure:
    """The covariance and the LogNormal log prior of a sum of kernels plus noise, whose variance comes last.

    ``seasons`` maps the index of a periodic kernel to a column of `periods`, which then replaces its period.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel],
        noise_prior: Any,
        device: torch.device,
        seasons: Mapping[int, int] | None = None,
    ) -> None:
        self.kernels, self._seasons = list(kernels), seasons or {}
        self.periods = torch.ones(1, 0, dtype=torch.float64, device=HOST)  # (B or 1, K), on the host
        #: What `FactorTable` has worked out. Every copy with other periods shares it.
        self.tables: dict[Any, Any] = {}
        self.slices: list[slice] = []
        self._foreign: dict[int, _Foreign] = {}
        # For each low-rank column: the kernel it belongs to, and the input that it is.
        self._linear = [(i, k) for i, k in enumerate(kernels) if isinstance(k, LinearKernel)]
        priors: list[Any] = []
        for index, kernel in enumerate(kernels):
            if is_native(kernel):
                own = [getattr(kernel, f"{name}_prior", None) for name in kernel.hyperparameter_names]
            else:
                foreign = self._foreign[index] = _Foreign(kernel).to(device)
                own = [None] * sum(shape.numel() for shape in foreign.shapes.values())
            self.slices.append(slice(len(priors), len(priors) + len(own)))
            priors += own
        priors.append(noise_prior)
        table = [
            (float(p.loc), float(p.scale), 1.0) if isinstance(p, LogNormalPrior) else (0.0, 1.0, 0.0)
            for p in priors
        ]
        #: The rows of `prior_mean`, `prior_sd` and `has_prior`, on the host.
        self.priors = torch.tensor(table, dtype=torch.float64, device=HOST).T.contiguous()
        self.column_owners = [index for index, kernel in self._linear for _ in self._dims(kernel)]
        self.column_inputs = [dim for _, kernel in self._linear for dim in self._dims(kernel)]
        weights = [self.slices[owner].stop - 1 for owner in self.column_owners]
        moved, self.weight_slots = move(
            device, self.priors, torch.tensor(weights, dtype=torch.long, device=HOST)
        )
        self.prior_mean, self.prior_sd, self.has_prior = moved
        loc, scale, has_prior = self.priors.numpy()
        self._prior_table = np.array([has_prior, loc, scale, np.log(scale) + LOG_2PI / 2])
        #: Small kernels under much noise: the best-conditioned K that there is. On the host.
        self.safe_start = torch.from_numpy(np.append(loc[:-1].clip(-3.0, 0.0), 0.0))
        # A linear kernel has one coefficient however long the series, so its variance stays uncertain.
        self._informed = np.ones(len(priors))
        for index, _ in self._linear:
            self._informed[self.slices[index]] = 0.0
        # Roughly what each observation tells about a kernel and about the noise.
        self._information = np.append(np.full(len(priors) - 1, 0.04), 0.1)

    def with_periods(self, periods: Tensor) -> Self:
        """The same modules, for a batch whose members have these ``periods`` (B or 1, K)."""
        bound = copy.copy(self)
        bound.periods = periods
        return bound

    def select(self, members: Tensor) -> Self:
        return self if len(self.periods) == 1 else self.with_periods(self.periods[members.cpu()])

    def constants(self, index: int, distance: Tensor) -> dict[str, Tensor]:
        """What a kernel takes from the batch instead of from its module, shaped to go with ``distance``."""
        if index not in self._seasons:
            return {}
        (period,) = move(distance.device, self.periods[:, self._seasons[index]])
        return {"period": period.reshape(-1, *[1] * (distance.dim() - 1))}

    @staticmethod
    def _dims(kernel: Kernel) -> list[int]:
        return [0] if kernel.active_dims is None else kernel.active_dims.tolist()

    def columns(self, inputs: Sequence[Tensor]) -> Tensor:
        """The low-rank columns (B, r, n), from the inputs, each (B, n)."""
        if not self.column_inputs:
            return inputs[0].new_zeros(len(inputs[0]), 0, inputs[0].shape[-1])
        return torch.stack([inputs[dim] for dim in self.column_inputs], dim=1)

    def stationary(self, theta: Tensor, distance: Tensor, only: Sequence[int] | None = None) -> Tensor:
        """The sum of the stationary parts of all kernels, or of some, at ``distance`` (B or 1, ...)."""
        logs = theta.T.reshape(theta.shape[1], -1, *[1] * (distance.dim() - 1)).unbind(0)
        parts, biases = [], []
        for index in range(len(self.kernels)) if only is None else only:
            kernel, own = self.kernels[index], self.slices[index]
            if index in self._foreign:
                parts.append(self._foreign[index].at(distance, theta[:, own]))
            elif isinstance(kernel, StationaryKernel):
                parts.append(kernel.profile(distance, *logs[own], **self.constants(index, distance)))
            elif "bias" in kernel.hyperparameter_names:
                biases.append(logs[own.start].exp())
        parts = (parts or [theta.new_zeros(len(theta), *distance.shape[1:])]) + biases
        # The first sum is a new array; autograd needs none of the later ones, so they reuse it.
        return reduce(Tensor.add_, parts[2:], parts[0] + parts[1]) if len(parts) > 1 else parts[0]

    def covariance(self, theta: Tensor, distance: Tensor) -> Covariance:
        return self.around(theta, self.stationary(theta, distance))

    def around(self, theta: Tensor, stationary: Tensor) -> Covariance:
        """The covariance whose stationary term is known."""
        values = theta.exp()
        return Covariance(stationary, values[:, -1] + JITTER, values.index_select(1, self.weight_slots))

    def prior_table(self, with_prior: bool) -> np.ndarray:
        """For the compiled searches, (4, p): whether there is a prior, and its loc, scale and constant."""
        return self._prior_table if with_prior else self._prior_table * [[0], [1], [1], [1]]

    def guess_variances(self, counts: Tensor) -> Tensor:
        """Of the posterior of theta, after so many observations. L-BFGS's inverse Hessian starts from it."""
        gained = (2 + counts.numpy()[:, None] * self._information) * self._informed
        return torch.from_numpy(1 / (self._prior_table[2] ** -2 + gained))

    def log_prior(self, theta: Tensor) -> Tensor:
        return (log_density(theta, self.prior_mean, self.prior_sd) * self.has_prior).sum(-1)
