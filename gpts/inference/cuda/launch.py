"""The arguments and results of the kernels that read a `FactorTable`, which is built on the host."""

from typing import Any

import torch
from torch import Tensor

from gpts.inference.cuda import search as search_kernel
from gpts.inference.cuda import terms
from gpts.inference.searches import Searches
from gpts.linalg.cuda.backend import workspace
from gpts.linalg.transfer import move


def _with_table(table: Any, device: torch.device, *others: Tensor) -> tuple[list[Any], list[Tensor]]:
    """The table as the kernels take it, and other tensors, which go to the device in the same copy."""
    moved = move(device, *map(torch.from_numpy, table), *others)
    return [*moved[:4], len(table.terms), table.bases.shape[2], table.bases[0].size], moved[4:]


def stationary(backend: Any, table: Any, theta: Tensor, n: int) -> Tensor:
    """The sum of the table's terms at the first n lags."""
    out, (tabled, _) = theta.new_empty(len(theta), n), _with_table(table, theta.device)
    backend.launch(terms.stationary, len(theta), *tabled, theta, theta.shape[1], out, n)
    return out


def search(objective: Any, searches: Searches) -> list[Tensor]:
    """What `compiled_search.search` returns."""
    structure, solver, y = objective.structure, objective.solver, objective.solver.y
    priors, second = torch.from_numpy(structure.prior_table(searches.with_prior)), searches.second_start
    (count, rank, width), size = solver.columns.shape, priors.shape[1]
    searches.check(y.shape, size)
    given = (
        torch.from_numpy(searches.turns),
        *(own.double() for own in (searches.values, searches.starts, searches.guesses)),
        *(priors, priors.new_tensor([searches.tolerance]), priors[1] if second is None else second),
    )
    tabled, (turns, values, starts, guesses, *rule) = _with_table(objective.table, y.device, *given)
    rows, whole = len(values), guesses.dim() == 3
    results = [
        y.new_empty(rows, size),
        y.new_empty(rows),
        y.new_empty(rows, dtype=torch.long),
        y.new_empty(rows, dtype=torch.long),
        y.new_empty(rows, size),
        y.new_empty(rows, dtype=torch.bool),
    ]
    objective.checkpoint()
    solver.backend.launch(
        search_kernel.search,
        count,
        *workspace(solver.columns, solver.lengths, solver.gaps),
        *tabled,
        *(solver.columns, structure.weight_slots, size, turns, turns.shape[1], values, starts, guesses),
        # So many turns, from the first, take their inverse Hessian from a diagonal guess.
        0 if whole else 1 if searches.keep_curvature else turns.shape[1],
        *(*rule, int(second is not None), int(searches.limit)),
        *results,
        guesses if whole else y.new_empty(count, size, size),
        y.new_empty(count, 4 * width + rank),
    )
    return results
