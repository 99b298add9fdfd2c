"""The negative log posterior of a batch, and its minimisation."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from gpts.inference.factor_table import FactorTable
from gpts.inference.optimisers import OPTIMISERS, Minimum, Outcome
from gpts.inference.structure import Structure
from gpts.linalg import Solver


class NegativeLogPosterior:
    """``checkpoint`` is called before each evaluation, and raises to stop the fit."""

    def __init__(
        self, structure: Structure, solver: Solver, checkpoint: Callable[[], None] = lambda: None
    ) -> None:
        self.structure, self.solver, self.checkpoint = structure, solver, checkpoint
        self._table = FactorTable.of(structure, solver)

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        self.checkpoint()
        if self._table is None:
            return self._by_autograd(theta)
        return self._table.posterior(theta, self.solver)

    def _by_autograd(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            covariance = self.structure.covariance(theta, self.solver.distance)
            value = -self.solver.log_likelihood(covariance) - self.structure.log_prior(theta)
            return value.detach(), torch.autograd.grad(value.sum(), theta)[0]

    def select(self, members: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen.solver = self.solver.select(members)
        return chosen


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
    minimise = partial(optimiser, tolerance=search.tolerance, limit=search.max_evaluations or limit)
    spreads = spread(structure, counts)
    best = minimise(objective, medians if start is None else start, spreads)
    retried = best.outcome == Outcome.FAILED
    if len(members := retried.nonzero()[:, 0]):
        # Small kernels under much noise: the best-conditioned K that there is.
        safe = medians[members].clamp(-3.0, 0.0)
        safe[:, -1] = 0.0
        again = minimise(objective.select(members), safe, spreads[members])
        for tensor, update in zip(best, again, strict=True):
            tensor[members] = update
    return best, retried
