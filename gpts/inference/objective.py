"""The negative log posterior of a batch, and its minimisation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gpts.inference.optimisers import OPTIMISERS, Minimum, Outcome
from gpts.inference.structure import Structure
from gpts.linalg import Solver


@dataclass(frozen=True)
class NegativeLogPosterior:
    structure: Structure
    solver: Solver
    checkpoint: Callable[[], None] = lambda: None  # called before each evaluation; raises to stop the fit

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        self.checkpoint()
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            covariance = self.structure.covariance(theta, self.solver.distance)
            log_prior = self.structure.log_prior(theta)
        with torch.no_grad():
            likelihood = self.solver.gradients(type(covariance)(*(term.detach() for term in covariance)))
            value = likelihood.value - log_prior
        pairs = zip(
            (*covariance, log_prior), (*likelihood.covariance, torch.full_like(value, -1.0)), strict=True
        )
        outputs, slopes = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        return value, torch.autograd.grad(outputs, theta, slopes)[0]

    def select(self, members: Tensor) -> Self:
        return replace(self, solver=self.solver.select(members))


@dataclass(frozen=True)
class Search:
    """How to look for the maximum of the posterior."""

    optimizer: str = "lbfgs"
    tolerance: float = 1e-3
    max_evaluations: int | None = None


def spread(structure: Structure, counts: Tensor) -> Tensor:
    """A guess at the posterior variances of theta, which starts L-BFGS's inverse Hessian."""
    # The prior's precision, plus roughly what each observation tells about a kernel and about the noise.
    information = torch.full_like(structure.scale, 0.04)
    information[-1] = 0.1
    precision = structure.scale**-2 + (2 + counts[:, None] * information) * structure.informed
    return 1 / precision


def maximise(
    objective: NegativeLogPosterior, search: Search, start: Tensor | None = None
) -> tuple[Minimum, Tensor]:
    """The MAP estimates, from ``start`` or the prior medians, and which series needed a second start."""
    structure, counts = objective.structure, objective.solver.observed.sum(-1)
    medians = structure.loc.expand(len(counts), -1)
    optimiser, limit = OPTIMISERS[search.optimizer]
    options = {"tolerance": search.tolerance, "limit": search.max_evaluations or limit}
    spreads = spread(structure, counts)
    best = optimiser(objective, medians if start is None else start, spreads, **options)
    retried = best.outcome == Outcome.FAILED
    if len(members := retried.nonzero()[:, 0]):
        # Small kernels under much noise: the best-conditioned K that there is.
        safe = medians[members].clamp(-3.0, 0.0)
        safe[:, -1] = 0.0
        again = optimiser(objective.select(members), safe, spreads[members], **options)
        for tensor, update in zip(best, again, strict=True):
            tensor[members] = update
    return best, retried
