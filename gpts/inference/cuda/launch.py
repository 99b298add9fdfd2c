"""The arguments and results of the kernels that read a `FactorTable`, which is built on the host."""

from typing import Any

import torch
from torch import Tensor

from gpts.inference.cuda import search as search_kernel
from gpts.inference.cuda import terms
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


def search(
    objective: Any,
    start: Tensor,
    variances: Tensor,
    tolerance: float,
    limit: int,
    with_prior: bool = True,
    second_start: Tensor | None = None,
) -> list[Tensor]:
    """What `compiled_search.search` returns, and which members went on from the ``second_start`` (p,)."""
    structure, solver, y = objective.structure, objective.solver, objective.solver.y
    (count, rank, width), size = solver.columns.shape, structure.check_shapes(len(y), start, variances)
    priors, retries = torch.from_numpy(structure.prior_table(with_prior)), int(second_start is not None)
    second = priors[1] if second_start is None else second_start
    rule = priors, priors.new_tensor([tolerance]), start.double(), variances.double(), second
    tabled, (priors, least_gain, *starts) = _with_table(objective.table, y.device, *rule)
    results = [
        y.new_empty(count, size),
        y.new_empty(count),
        y.new_empty(count, dtype=torch.long),
        y.new_empty(count, dtype=torch.long),
        y.new_empty(count, size),
        y.new_empty(count, dtype=torch.bool),
    ]
    objective.checkpoint()
    solver.backend.launch(
        search_kernel.search,
        count,
        *workspace(solver.columns, solver.lengths, solver.gaps),
        *tabled,
        *(
            y,
            solver.columns,
            structure.weight_slots,
            priors,
            least_gain,
            int(limit),
            size,
            *starts,
            retries,
        ),
        *results,
        y.new_empty(count, 4 * width + rank + size**2),
    )
    return results
