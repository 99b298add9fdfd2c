"""A model's composition and priors as plain data, and the modules built from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from gpytorch.kernels import Kernel

from gpts.gp import kernels
from gpts.gp.priors import LogNormalPrior

# The inputs of the forecaster's kernels: time, time as a share of the series' span, then any columns.
TIME, SPAN, FIRST_COLUMN = 0, 1, 2


def time_inputs(steps: Any, step: float, span: Any) -> list[Any]:
    """The first two inputs, ``steps`` after the first observation, which sits one step after zero."""
    return [(steps + 1) * step, (steps + 0.5) / span - 0.5]


class PriorSpec(NamedTuple):
    """log theta ~ Normal(loc, scale)."""

    loc: float
    scale: float


class KernelType(NamedTuple):
    make: Callable[..., Kernel]
    hyperparameters: tuple[str, ...]
    component: str


KERNEL_TYPES = {
    "linear": KernelType(kernels.LinearKernel, ("bias", "variance"), "trend"),
    "span_linear": KernelType(kernels.LinearKernel, ("bias", "variance"), "trend"),
    "rbf": KernelType(kernels.RBFKernel, ("variance", "lengthscale"), "trend"),
    "matern12": KernelType(partial(kernels.MaternKernel, nu=0.5), ("variance", "lengthscale"), "trend"),
    "matern32": KernelType(partial(kernels.MaternKernel, nu=1.5), ("variance", "lengthscale"), "trend"),
    "periodic": KernelType(kernels.PeriodicKernel, ("variance", "lengthscale"), "season"),
    "decaying_periodic": KernelType(
        partial(kernels.PeriodicKernel, decays=True), ("variance", "lengthscale", "decay"), "season"
    ),
    "smooth_periodic": KernelType(
        partial(kernels.PeriodicKernel, smooth=True), ("variance", "lengthscale", "decay"), "season"
    ),
    "spectral": KernelType(kernels.SpectralKernel, ("variance", "lengthscale", "tau"), "rest"),
}


def prior_module(spec: PriorSpec | None) -> LogNormalPrior | None:
    return None if spec is None else LogNormalPrior(*spec)


@dataclass(frozen=True)
class TermSpec:
    """One summand of the kernel. A periodic one is repeated for each season that it applies to."""

    type: str
    priors: Mapping[str, PriorSpec | None]
    seasons: tuple[int, ...] | None = None  # 1 is the series' shortest season; None is all of them
    component: str | None = None  # "trend" or "rest", where the type's own is not wanted


class Term(NamedTuple):
    """A summand as built."""

    name: str
    source: str  # the key of its TermSpec, or "regressor" or "shift"
    component: str
    kernel: Kernel


@dataclass(frozen=True)
class Tails:
    """The step from the Gaussian posterior to the forecast distribution; the defaults change nothing.

    The standard deviation k steps ahead of n observations is multiplied by
    ``exp(width + growth * log(k) + short / sqrt(n) + log_width * (1 - power)) * r ** recent``, where r
    is the size of the latest leave-one-out residuals relative to all of them. The normal's quantiles
    are replaced by those of Student's t with ``df`` degrees of freedom.
    """

    width: float = 0.0
    growth: float = 0.0
    short: float = 0.0
    df: float = float("inf")
    log_width: float = 0.0
    recent: float = 0.0


@dataclass(frozen=True)
class ModelSpec:
    """The model for one range of frequencies."""

    kernel: Mapping[str, TermSpec]
    noise: PriorSpec | None
    unit: float = 1.0  # the unit of time, in years
    tails: Tails = field(default_factory=Tails)
    # A scale's weight is proportional to exp(temper * evidence / sqrt(n) + log_odds * (1 - power)).
    temper: float = 1.0
    log_odds: float = 0.0

    def priors(self) -> dict[tuple[str, str], PriorSpec | None]:
        """Every prior, by the name of its term (or "noise") and of its hyperparameter."""
        own = {(name, key): p for name, term in self.kernel.items() for key, p in term.priors.items()}
        return own | {("noise", "variance"): self.noise}

    def terms(self, seasons: Mapping[int, tuple[str, float]], batch_shape: Sequence[int] = ()) -> list[Term]:
        """The kernel's summands, given each season's label and period (in units) by its rank."""
        built = []
        for name, spec in self.kernel.items():
            kind = KERNEL_TYPES[spec.type]
            variants: list[tuple[str, str, dict[str, Any]]] = [(name, spec.component or kind.component, {})]
            if kind.component == "season":
                variants = [
                    (f"{name}_{label}", f"season_{label}", {"period": period})
                    for rank, (label, period) in seasons.items()
                    if spec.seasons is None or rank in spec.seasons
                ]
            for full_name, component, options in variants:
                priors = {f"{key}_prior": prior_module(prior) for key, prior in spec.priors.items()}
                dims = [SPAN if spec.type == "span_linear" else TIME]
                kernel = kind.make(**priors, **options, batch_shape=batch_shape, active_dims=dims)
                built.append(Term(full_name, name, component, kernel))
        return built
