"""The kernels, with d = |x - x'|. Each hyperparameter is positive and starts at its prior's median.

A prior may be any GPyTorch prior. None leaves its hyperparameter free, started at 1.
The kernels are meant for one input, time; `active_dims` picks it out where there are more.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from gpts.gp.priors import starting_value

_Prior: TypeAlias = Prior | None


def _assign(name: str, module: Any, value: Tensor | float) -> None:
    raw = getattr(module, f"raw_{name}")
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    if value.numel() == raw.numel():
        value = value.reshape(raw.shape)
    with torch.no_grad():
        raw.copy_(getattr(module, f"raw_{name}_constraint").inverse_transform(value))


def _read(name: str, module: Any) -> Tensor:
    return getattr(module, f"raw_{name}_constraint").transform(getattr(module, f"raw_{name}"))


def _positive(name: str) -> Any:
    return property(partial(_read, name), partial(_assign, name))


class Shape(IntEnum):
    """The functions that stationary kernels are products of."""

    DECAY = 0  # exp(-x)
    WAVE = 1  # cos(x); its basis must be proportional to the distance
    RAMP = 2  # 1 + x


class Factor(NamedTuple):
    """``shape(x)`` at ``x = basis * hyperparameter ** power``."""

    shape: Shape
    basis: Tensor
    hyperparameter: str
    power: int


#: Covariances below exp(this) change nothing, and subnormal numbers would slow every later step.
LOWEST_EXPONENT = -200.0


class _Kernel(Kernel):
    """A kernel whose hyperparameters, named by its keys of ``priors``, have shape (*batch, 1, 1)."""

    variance = _positive("variance")
    lengthscale = _positive("lengthscale")

    def __init__(
        self, priors: dict[str, _Prior], batch_shape: Sequence[int], active_dims: Sequence[int] | None
    ) -> None:
        with torch.device("cpu"):  # GPyTorch's constructors take no device
            super().__init__(batch_shape=torch.Size(batch_shape), active_dims=active_dims)
            constraints = {name: Positive() for name in priors}
        self.hyperparameter_names = tuple(priors)
        for name, prior in priors.items():
            raw = torch.zeros(*batch_shape, 1, 1, device="cpu")
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw))
            self.register_constraint(f"raw_{name}", constraints[name])
            _assign(name, self, starting_value(prior, name))
            if prior is not None:
                self.register_prior(f"{name}_prior", prior, partial(_read, name), partial(_assign, name))


class StationaryKernel(_Kernel):
    """The base of the stationary kernels: `variance` times a product of `factors` of the distance d.

    The factors are the kernel's one definition: GPyTorch evaluates them through `forward`, and the
    forecaster through `profile` or a compiled loop.

    Args:
        priors: Each hyperparameter's name, with its prior or None.
        batch_shape: (B,), for B series with hyperparameters of their own.
        active_dims: Which input is time, where there are several.

    Examples:
        >>> kernel = gpts.gp.MaternKernel()
        >>> isinstance(kernel, gpts.gp.StationaryKernel), kernel.hyperparameter_names
        (True, ('variance', 'lengthscale'))
    """

    @property
    def is_stationary(self) -> bool:
        return True

    @abstractmethod
    def factors(self, d: Tensor) -> list[Factor]:
        """State the kernel's formula.

        Args:
            d: Distances.

        Returns:
            The factors of the product, each a function of one hyperparameter.

        Examples:
            >>> [(factor.shape.name, factor.hyperparameter) for factor in kernel.factors(torch.ones(1))]
            [('DECAY', 'lengthscale')]
        """

    def profile(self, distance: Tensor, *logs: Tensor, **constants: Tensor) -> Tensor:
        """Evaluate the formula at given hyperparameters.

        Args:
            distance: Distances.
            *logs: The logarithms of the hyperparameters, in the order of `hyperparameter_names`.
            **constants: Passed to `factors`, where they differ from series to series.

        Returns:
            The covariance at each distance.

        Examples:
            >>> kernel.profile(torch.tensor([0.0, 1.0]), torch.zeros(1), torch.zeros(1))
            tensor([1.0000, 0.3679])
        """
        named = dict(zip(self.hyperparameter_names, logs, strict=True))
        exponent, others = named["variance"], []
        for shape, basis, name, power in self.factors(distance, **constants):
            rate = (power * named[name]).exp()
            if shape == Shape.DECAY:
                exponent = torch.addcmul(exponent, rate, -basis)
            else:
                others.append(torch.cos(rate * basis) if shape == Shape.WAVE else 1 + rate * basis)
        return reduce(torch.mul, others, exponent.clamp(min=LOWEST_EXPONENT).exp())

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError("last_dim_is_batch is deprecated in GPyTorch and not supported")
        difference = (x1 - x2).unsqueeze(-3) if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        logs = (getattr(self, name).log() for name in self.hyperparameter_names)
        covariance = self.profile(torch.linalg.vector_norm(difference, dim=-1), *logs)
        return covariance.squeeze(-2) if diag else covariance


class LinearKernel(_Kernel):
    """The linear kernel, LIN: `bias + variance * x x'`.

    Args:
        bias_prior: The prior of `bias`.
        variance_prior: The prior of `variance`.
        offset: False drops the bias, as for a regressor.
        batch_shape: (B,), for B series.
        active_dims: The inputs that it acts on.

    Examples:
        >>> gpts.gp.LinearKernel()(torch.tensor([2.0, 3.0])).to_dense().detach()
        tensor([[ 5.,  7.],
                [ 7., 10.]])
    """

    bias = _positive("bias")

    def __init__(
        self,
        *,
        bias_prior: _Prior = None,
        variance_prior: _Prior = None,
        offset: bool = True,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        priors = {"bias": bias_prior} if offset else {}
        super().__init__(priors | {"variance": variance_prior}, batch_shape, active_dims)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        covariance = self.variance * ((x1 * x2).sum(-1).unsqueeze(-2) if diag else x1 @ x2.mT)
        if "bias" in self.hyperparameter_names:
            covariance = covariance + self.bias
        return covariance.squeeze(-2) if diag else covariance


class RBFKernel(StationaryKernel):
    """The squared exponential kernel, RBF: `variance * exp(-d^2 / (2 lengthscale^2))`.

    Args:
        variance_prior: The prior of `variance`.
        lengthscale_prior: The prior of `lengthscale`.
        batch_shape: (B,), for B series.
        active_dims: Which input is time.

    Examples:
        >>> gpts.gp.RBFKernel()(torch.arange(3.0)).to_dense()[0].detach()
        tensor([1.0000, 0.6065, 0.1353])
    """

    def __init__(
        self,
        *,
        variance_prior: _Prior = None,
        lengthscale_prior: _Prior = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            {"variance": variance_prior, "lengthscale": lengthscale_prior}, batch_shape, active_dims
        )

    def factors(self, d: Tensor) -> list[Factor]:
        return [Factor(Shape.DECAY, d**2 / 2, "lengthscale", -2)]


class MaternKernel(StationaryKernel):
    """The Matérn kernel, with r = d / `lengthscale`.

    Args:
        nu: 0.5 is `variance * exp(-r)`, a rough level. 1.5 is `variance * (1 + sqrt(3) r) exp(-sqrt(3) r)`,
            a level with a damped slope.
        variance_prior: The prior of `variance`.
        lengthscale_prior: The prior of `lengthscale`.
        batch_shape: (B,), for B series.
        active_dims: Which input is time.

    Examples:
        >>> gpts.gp.MaternKernel(nu=0.5)(torch.arange(3.0)).to_dense()[0].detach()
        tensor([1.0000, 0.3679, 0.1353])
    """

    def __init__(
        self,
        *,
        nu: float = 0.5,
        variance_prior: _Prior = None,
        lengthscale_prior: _Prior = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if nu not in (0.5, 1.5):
            raise ValueError(f"nu must be 0.5 or 1.5, not {nu}")
        super().__init__(
            {"variance": variance_prior, "lengthscale": lengthscale_prior}, batch_shape, active_dims
        )
        self.nu = nu

    def factors(self, d: Tensor) -> list[Factor]:
        shapes = [Shape.DECAY] if self.nu == 0.5 else [Shape.DECAY, Shape.RAMP]
        return [Factor(shape, math.sqrt(2 * self.nu) * d, "lengthscale", -1) for shape in shapes]


class PeriodicKernel(StationaryKernel):
    """The periodic kernel, PER: `variance * exp(-sin^2(pi d / period) / (2 lengthscale^2))`.

    Args:
        period: It is fixed, and in the unit of the inputs.
        decays: Multiply by `exp(-d / decay)`: a season that slowly changes.
        smooth: Multiply by `(1 + d / decay) exp(-d / decay)` instead: the change has momentum.
        variance_prior: The prior of `variance`.
        lengthscale_prior: The prior of `lengthscale`, which has no unit.
        decay_prior: The prior of `decay`. It implies `decays`.
        batch_shape: (B,), for B series.
        active_dims: Which input is time.

    Examples:
        >>> gpts.gp.PeriodicKernel(period=2)(torch.arange(3.0)).to_dense()[0].detach()
        tensor([1.0000, 0.6065, 1.0000])
    """

    decay = _positive("decay")

    def __init__(
        self,
        *,
        period: float = 1.0,
        decays: bool = False,
        smooth: bool = False,
        variance_prior: _Prior = None,
        lengthscale_prior: _Prior = None,
        decay_prior: _Prior = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if not 0 < period < math.inf:
            raise ValueError(f"period must be positive, not {period}")
        priors = {"variance": variance_prior, "lengthscale": lengthscale_prior}
        decays = decays or smooth or decay_prior is not None
        super().__init__(priors | ({"decay": decay_prior} if decays else {}), batch_shape, active_dims)
        self.period = period
        self.decays, self.smooth = decays, smooth

    def factors(self, d: Tensor, period: Tensor | None = None) -> list[Factor]:
        angle = math.pi / (self.period if period is None else period) * d
        factors = [Factor(Shape.DECAY, torch.sin(angle) ** 2 / 2, "lengthscale", -2)]
        if self.decays:
            factors.append(Factor(Shape.DECAY, d, "decay", -1))
        if self.smooth:
            factors.append(Factor(Shape.RAMP, d, "decay", -1))
        return factors


class SpectralKernel(StationaryKernel):
    """One spectral mixture component, SM: `variance * exp(-d^2 / (2 lengthscale^2)) cos(d / tau)`.

    Args:
        variance_prior: The prior of `variance`.
        lengthscale_prior: The prior of `lengthscale`.
        tau_prior: The prior of `tau`, which is the period over 2 pi.
        batch_shape: (B,), for B series.
        active_dims: Which input is time.

    Examples:
        >>> gpts.gp.SpectralKernel()(torch.arange(3.0)).to_dense()[0].detach()
        tensor([ 1.0000,  0.3277, -0.0563])
    """

    tau = _positive("tau")

    def __init__(
        self,
        *,
        variance_prior: _Prior = None,
        lengthscale_prior: _Prior = None,
        tau_prior: _Prior = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        priors = {"variance": variance_prior, "lengthscale": lengthscale_prior, "tau": tau_prior}
        super().__init__(priors, batch_shape, active_dims)

    def factors(self, d: Tensor) -> list[Factor]:
        return [Factor(Shape.DECAY, d**2 / 2, "lengthscale", -2), Factor(Shape.WAVE, d, "tau", -1)]
