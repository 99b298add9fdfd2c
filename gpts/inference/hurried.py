"""A shorter search for the series whose gaps make each evaluation several times as costly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpts.inference.filled import affordable
from gpts.inference.objective import NegativeLogPosterior, Search, find_mode
from gpts.inference.on_host import solver_of
from gpts.inference.optimisers import Minimum
from gpts.linalg import ToeplitzSolver
from gpts.linalg.transfer import move

_COSTLY_ROWS = 96  # of the matrix at the gaps or at the observations
_LAXER_ON_HALF, _LAXER = 20, 50  # times the tolerance
_NARROWER = 0.7  # the inverse Hessian of all the data over that of half, which is more than 1/2 under priors

#: The inverse Hessian at each point where a search has ended, by the point's bytes.
Ends = dict[bytes, Tensor]


def _rows(solver: ToeplitzSolver) -> np.ndarray:
    """Of each member's matrix, which is at its gaps or at its observations."""
    count = solver.counts().numpy()
    return np.minimum(count, solver.lengths.cpu().numpy() - count)


def _later_half(solver: ToeplitzSolver) -> ToeplitzSolver:
    """Each member's latest steps whose matrix has half the rows, moved to the start of the grid."""
    seen, n = solver.observed, solver.y.shape[1]
    members = zip(map(np.flatnonzero, seen.cpu().numpy()), _rows(solver) // 2, strict=True)
    first = np.array([own[-affordable(own, rows)] for own, rows in members])
    (steps,) = move(seen.device, torch.from_numpy(first[:, None] + np.arange(n)))
    index = steps.clamp(max=n - 1)
    y = solver.y.gather(1, index).where(seen.gather(1, index) & (steps < n), torch.nan)
    columns = solver.columns.gather(2, index[:, None].expand_as(solver.columns))
    return solver_of(solver.step, y, columns, solver.backend)


def _guesses(objective: NegativeLogPosterior) -> Tensor:
    """Of the inverse Hessians, before any search."""
    guesses = torch.diag_embed(objective.structure.guess_variances(objective.solver.counts()))
    return move(objective.solver.y.device, guesses)[0]


def _hurry(
    ends: Ends, objective: NegativeLogPosterior, search: Search, start: Tensor
) -> tuple[Minimum, Tensor]:
    """A search from the prior's medians goes most of its way on half the data, at a fraction of the cost.

    One that starts where another ended also takes over what that has learned of the curvature.
    """
    assert isinstance(objective.solver, ToeplitzSolver)
    known = zip(start.cpu().numpy(), _guesses(objective), strict=True)
    inverses = torch.stack([ends.get(point.tobytes(), guess) for point, guess in known])
    if len(cold := (start == objective.structure.prior_mean).all(1).nonzero()[:, 0]):
        solver = _later_half(objective.solver.select(cold))
        half = NegativeLogPosterior(objective.structure.select(cold), solver, objective.checkpoint)
        lax, learned = replace(search, tolerance=_LAXER_ON_HALF * search.tolerance), _guesses(half)
        start = start.index_copy(0, cold, find_mode(half, lax, start[cold], learned)[0].theta)
        inverses.index_copy_(0, cold, _NARROWER * learned)
    best, retried = find_mode(
        objective, replace(search, tolerance=_LAXER * search.tolerance), start, inverses
    )
    ends.update(zip((point.tobytes() for point in best.theta.cpu().numpy()), inverses, strict=True))
    return best, retried


def find_mode_within(
    budget: int | None, objective: NegativeLogPosterior, search: Search, start: Tensor, ends: Ends
) -> tuple[Minimum, Tensor]:
    """`find_mode`. Under a budget for gaps, members with many give up the last small gains.

    Their searches read the ``ends`` of earlier ones, and add their own.
    """
    solver = objective.solver
    if not (budget and isinstance(solver, ToeplitzSolver) and solver.gaps.shape[1] > _COSTLY_ROWS):
        return find_mode(objective, search, start)
    costly = _rows(solver) > _COSTLY_ROWS
    hurry: Callable[..., tuple[Minimum, Tensor]] = partial(_hurry, ends)
    if (costly == costly[0]).all():
        return (hurry if costly[0] else find_mode)(objective, search, start)
    groups = np.flatnonzero(costly), np.flatnonzero(~costly)
    *members, order = move(start.device, *map(torch.from_numpy, (*groups, np.concatenate(groups).argsort())))
    found = [
        how(objective.select(own), search, start[own])
        for own, how in zip(members, (hurry, find_mode), strict=True)
    ]
    *fields, retried = (
        torch.cat(pair)[order] for pair in zip(*((*best, again) for best, again in found), strict=True)
    )
    return Minimum(*fields), retried
