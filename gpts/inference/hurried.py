"""A shorter search for the series whose gaps make each evaluation several times as costly."""

from collections.abc import MutableMapping
from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpts.inference.chains import Chains, Modes, either_way, find_modes, guesses
from gpts.inference.filled import affordable
from gpts.inference.objective import NegativeLogPosterior, Search, find_mode
from gpts.inference.on_host import solver_of
from gpts.inference.optimisers import Outcome
from gpts.linalg import ToeplitzSolver
from gpts.linalg.transfer import HOST, move

_COSTLY_ROWS = 96  # of the matrix at the gaps or at the observations
_LAXER_ON_HALF, _LAXER = 20, 50  # times the tolerance
_NARROWER = 0.7  # the inverse Hessian of all the data over that of half, which is more than 1/2 under priors

#: By a series' number and its kernels: where a hurried search of it ended, and the inverse Hessian.
Ends = MutableMapping[tuple[int, tuple[Kernel, ...]], tuple[np.ndarray, Tensor]]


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


def _hurry(
    objective: NegativeLogPosterior, search: Search, chains: Chains, series: np.ndarray, ends: Ends
) -> Modes:
    """A search from the prior's medians takes a head start: from its series' end, or on half the data.

    The objective's own values are those of the first turn.
    """
    assert isinstance(objective.solver, ToeplitzSolver)
    starts, first, inverses = chains.starts.copy(), chains.turns[:, 0], guesses(objective)
    keys = [(own, tuple(objective.structure.kernels)) for own in series.tolist()]
    cold = (starts[first] == objective.structure.priors.numpy()[0]).all(1)
    for i in np.flatnonzero(cold).tolist():
        if keys[i] in ends:
            (starts[first[i]], inverses[i]), cold[i] = ends[keys[i]], False
    if cold.any():
        (index,) = move(inverses.device, torch.from_numpy(np.flatnonzero(cold)))
        solver = _later_half(objective.solver.select(index))
        half = NegativeLogPosterior(objective.structure.select(index), solver, objective.checkpoint)
        lax, learned = replace(search, tolerance=_LAXER_ON_HALF * search.tolerance), guesses(half)
        starts[first[cold]] = move(HOST, find_mode(half, lax, None, learned)[0].theta)[0].numpy()
        inverses.index_copy_(0, index, _NARROWER * learned)
    lax = replace(search, tolerance=_LAXER * search.tolerance)
    found = find_modes(objective, lax, chains._replace(starts=starts), inverses)
    for i in np.flatnonzero(found.outcome[first] != Outcome.FAILED.value).tolist():
        ends[keys[i]] = found.theta[first[i]], inverses[i]
    return found


def find_modes_within(
    budget: int | None,
    objective: NegativeLogPosterior,
    search: Search,
    chains: Chains,
    series: np.ndarray,
    ends: Ends,
) -> Modes:
    """`find_modes`. Under a budget for gaps, members with many give up the last small gains.

    They read the ``ends`` of their ``series``, and then write their own.
    """
    solver = objective.solver
    if not (budget and isinstance(solver, ToeplitzSolver) and solver.gaps.shape[1] > _COSTLY_ROWS):
        return find_modes(objective, search, chains)
    return either_way(
        objective,
        chains,
        _rows(solver) > _COSTLY_ROWS,
        lambda members, own, its: _hurry(own, search, its, series[members], ends),
        lambda _, own, its: find_modes(own, search, its),
    )
