"""A model's composition and priors as plain data, and the modules built from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from gpytorch.kernels import Kernel

from gpts.gp import kernels
from gpts.gp.priors import LogNormalPrior

# The inputs of the forecaster's kernels: time, time as a share of the series' span, then any columns.
TIME, SPAN, FIRST_COLUMN = 0, 1, 2


def time_inputs(steps: Any, step: Any, span: Any) -> list[Any]:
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
    period: tuple[float, float] | None = None  # only seasons from the first length to below the second
    only_in: tuple[str, ...] = ()  # the views that have the term, if not all do

    @property
    def periodic(self) -> bool:
        return KERNEL_TYPES[self.type].component == "season"

    def covers(self, rank: int, period: Any) -> Any:
        """Whether the term applies to seasons of this rank with these periods, in the model's unit."""
        low, high = self.period or (0.0, math.inf)
        return (
            (period > 0) & (period >= low) & (period < high) & (self.seasons is None or rank in self.seasons)
        )


class Slot(NamedTuple):
    """The place of a summand in a model."""

    source: str  # the key of its TermSpec, or "regressor_K" or "shift"
    season: int | None = None  # for a periodic one, the index of its season


class Term(NamedTuple):
    """A summand as built."""

    slot: Slot
    component: str  # "trend", "season", "regressors" or "rest"
    kernel: Kernel


@dataclass(frozen=True)
class ModelSpec:
    """A GP's kernel and noise."""

    kernel: Mapping[str, TermSpec]
    noise: PriorSpec | None
    unit: float = 1.0  # the unit of time, in years

    @cached_property
    def text(self) -> str:
        """It tells apart what equality would not: the order of the terms."""
        return repr(self)

    @cached_property
    def period_bounds(self) -> list[float]:
        """In order. Seasons of one rank whose periods lie between the same two have the same terms."""
        return sorted({bound for term in self.kernel.values() for bound in term.period or ()})

    def priors(self) -> dict[tuple[str, str], PriorSpec | None]:
        """Every prior, by the name of its term (or "noise") and of its hyperparameter."""
        own = {(name, key): p for name, term in self.kernel.items() for key, p in term.priors.items()}
        return own | {("noise", "variance"): self.noise}

    def with_priors(self, priors: Mapping[tuple[str, str], PriorSpec]) -> "ModelSpec":
        """The model with some of its priors replaced."""
        kernel = {
            name: replace(
                term, priors={key: priors.get((name, key), old) for key, old in term.priors.items()}
            )
            for name, term in self.kernel.items()
        }
        return replace(self, kernel=kernel, noise=priors.get(("noise", "variance"), self.noise))

    def slots(
        self, periods: Sequence[float], view: str | None = None, without: Sequence[str] = ()
    ) -> tuple[Slot, ...]:
        """The summands for seasons of these periods, in the model's unit; 0 is an absent season."""
        slots = []
        for name, term in self.kernel.items():
            if name in without or (term.only_in and view not in term.only_in):
                continue
            if term.periodic:
                slots += [Slot(name, k) for k, period in enumerate(periods) if term.covers(k + 1, period)]
            else:
                slots.append(Slot(name))
        return tuple(slots)

    def term(self, slot: Slot, period: float = 1.0, batch_shape: Sequence[int] = ()) -> Term:
        spec = self.kernel[slot.source]
        kind = KERNEL_TYPES[spec.type]
        options: dict[str, Any] = {f"{key}_prior": prior_module(prior) for key, prior in spec.priors.items()}
        if spec.periodic:
            options["period"] = period
        dims = [SPAN if spec.type == "span_linear" else TIME]
        kernel = kind.make(**options, batch_shape=batch_shape, active_dims=dims)
        return Term(slot, spec.component or kind.component, kernel)

    def terms(self, periods: Sequence[float], batch_shape: Sequence[int] = ()) -> list[Term]:
        """The kernel's summands, for seasons of these periods in the model's unit."""
        return [
            self.term(slot, 1.0 if slot.season is None else periods[slot.season], batch_shape)
            for slot in self.slots(periods)
        ]
