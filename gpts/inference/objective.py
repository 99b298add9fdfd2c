"""The negative log posterior of a batch, and its minimisation."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gpts.inference import compiled_search
from gpts.inference.factor_table import FactorTable
from gpts.inference.optimisers import OPTIMISERS, Minimum, Outcome, lbfgs
from gpts.inference.searches import Searches, one_each
from gpts.inference.structure import Structure
from gpts.linalg import Solver, ToeplitzSolver
from gpts.linalg.transfer import move


def value_and_gradient(function: Callable[[Tensor], Tensor], theta: Tensor) -> tuple[Tensor, Tensor]:
    """By autograd, for a function whose rows are independent."""
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        value = function(theta)
        return value.detach(), torch.autograd.grad(value.sum(), theta)[0]


class NegativeLogPosterior:
    """``checkpoint`` is called often, and raises to stop the fit."""

    #: Whether a table says all that a call does, so that compiled code can search without calling.
    tabled = True

    def __init__(
        self, structure: Structure, solver: Solver, checkpoint: Callable[[], None] = lambda: None
    ) -> None:
        self.structure, self.solver, self.checkpoint = structure, solver, checkpoint
        self.table = FactorTable.of(structure, solver, solver.y.shape[-1])
        self.room: compiled_search.Room | None = None  # which `with_values` hands on

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        self.checkpoint()
        if self.table is None:
            return value_and_gradient(
                lambda t: self._negative_log_likelihood(t) - self.structure.log_prior(t), theta
            )
        return self._compiled(theta, with_prior=True)

    def likelihood(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log-likelihood alone, and its gradient."""
        if self.table is None:
            return value_and_gradient(self._negative_log_likelihood, theta)
        return self._compiled(theta, with_prior=False)

    def _compiled(self, theta: Tensor, *, with_prior: bool) -> tuple[Tensor, Tensor]:
        """A search of one evaluation ends where it starts."""
        once = Searches(
            one_each(len(self.solver.y)), self.solver.y, theta, theta, 0.0, 1, with_prior=with_prior
        )
        _, value, _, _, gradient, _ = self.whole_search(once)
        return value, gradient

    @property
    def launches(self) -> bool:
        return isinstance(self.solver, ToeplitzSolver) and self.solver.backend.launches

    def whole_search(self, searches: Searches) -> list[Tensor]:
        """The compiled search of the solver's device, for an objective with a table."""
        if not self.launches:
            self.room = self.room or compiled_search.room_for(self)
            return compiled_search.search(self, searches, self.room)
        from gpts.inference.cuda import launch

        return launch.search(self, searches)

    def _negative_log_likelihood(self, theta: Tensor) -> Tensor:
        return -self.solver.log_likelihood(self.structure.covariance(theta, self.solver.distance))

    def with_values(self, y: Tensor) -> Self:
        """The objective of other values at the same points, which are zero where nothing was observed."""
        other = copy.copy(self)
        other.solver = copy.copy(self.solver)
        (other.solver.y,) = move(self.solver.y.device, y)
        return other

    def select(self, members: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen.structure, chosen.solver = self.structure.select(members), self.solver.select(members)
        chosen.table, chosen.room = self.table and self.table.select(members), None
        return chosen


@dataclass(frozen=True)
class Search:
    """How to look for the maximum of the posterior."""

    optimizer: str = "lbfgs"
    tolerance: float = 1e-3
    max_evaluations: int | None = None
    keep_curvature: bool = False  # whether L-BFGS hands its inverse Hessian on to a series' next transform


def runs_whole(objective: NegativeLogPosterior, search: Search) -> bool:
    """Whether `in_one_program` can do this search."""
    return OPTIMISERS[search.optimizer][0] is lbfgs and objective.table is not None and objective.tabled


def _limit(search: Search) -> int:
    return search.max_evaluations or OPTIMISERS[search.optimizer][1]


def in_one_program(
    objective: NegativeLogPosterior,
    search: Search,
    turns: np.ndarray,
    values: Tensor,
    starts: Tensor,
    inverses: Tensor | None = None,
) -> tuple[Minimum, Tensor]:
    """`find_mode` for each row of some `Searches`. Nothing waits for a device."""
    structure = objective.structure
    guesses = structure.guess_variances(objective.solver.counts()) if inverses is None else inverses
    rule = search.tolerance, _limit(search), search.keep_curvature
    searches = Searches(turns, values, starts, guesses, *rule, second_start=structure.safe_start)
    *best, _, retried = objective.whole_search(searches)
    return Minimum(*best), retried


def find_mode(
    objective: NegativeLogPosterior,
    search: Search,
    start: Tensor | None = None,
    inverses: Tensor | None = None,
) -> tuple[Minimum, Tensor]:
    """The MAP estimates, from ``start`` or the prior medians, and which series needed a second start.

    L-BFGS starts from any ``inverses`` (B, p, p) of the Hessians, on the data's device, and overwrites them.
    """
    structure, y = objective.structure, objective.solver.y
    start = structure.priors[0].expand(len(y), -1) if start is None else start
    if runs_whole(objective, search):
        return in_one_program(objective, search, one_each(len(y)), y, start, inverses)
    minimise = partial(OPTIMISERS[search.optimizer][0], tolerance=search.tolerance, limit=_limit(search))
    start, variances = move(y.device, start, structure.guess_variances(objective.solver.counts()))
    best = minimise(objective, start, variances if inverses is None else inverses)
    failed = best.outcome.cpu().numpy() == Outcome.FAILED.value
    (retried,) = move(start.device, torch.from_numpy(failed))
    if failed.any():
        members = retried.nonzero()[:, 0]
        safe = structure.safe_start.to(start.device).repeat(len(members), 1)
        again = minimise(objective.select(members), safe, variances[members])
        for tensor, update in zip(best, again, strict=True):
            tensor[members] = update
    return best, retried
