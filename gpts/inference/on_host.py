"""The solver and the posterior of a batch on the host, with NumPy and compiled loops in torch's place.

An operation of torch takes longer than the arithmetic of a short series, and each hands over the GIL.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpts.compiling import compiled
from gpts.inference.factor_table import stationary_on_grid
from gpts.inference.posterior import Posterior
from gpts.inference.structure import JITTER, Structure
from gpts.linalg import Covariance, Solver, ToeplitzSolver
from gpts.linalg.backend import Backend
from gpts.linalg.transfer import HOST

Array = np.ndarray


@compiled()
def _clear_gaps(y: Array, columns: Array, observed: Array, counts: Array, lengths: Array) -> int:
    """Put zeros where y is NaN, and describe what is left. Returns the most gaps that a member has."""
    most = 0
    for i in range(len(y)):
        count, length = 0, 1
        for t in range(y.shape[1]):
            observed[i, t] = not np.isnan(y[i, t])
            if observed[i, t]:
                count, length = count + 1, t + 1
            else:
                y[i, t] = 0.0
                for r in range(columns.shape[1]):
                    columns[i, r, t] = 0.0
        counts[i], lengths[i], most = count, length, max(most, length - count)
    return most


@compiled()
def _list_gaps(observed: Array, lengths: Array, gaps: Array) -> None:
    """Each member's in descending order, and then -1."""
    for i in range(len(gaps)):
        t = lengths[i] - 1
        for k in range(gaps.shape[1]):
            while t >= 0 and observed[i, t]:
                t -= 1
            gaps[i, k], t = max(t, -1), t - 1


class HostSolver(ToeplitzSolver):
    """From float64 tensors on the host that need no gradient."""

    def __init__(self, step: Tensor, y: Tensor, columns: Tensor, backend: Backend) -> None:
        self.step, self.backend = step, backend
        values, low_rank = y.numpy().copy(), columns.numpy().copy()
        observed, (counts, lengths) = np.empty(values.shape, bool), np.empty((2, len(values)), np.int64)
        gaps = np.empty((len(values), _clear_gaps(values, low_rank, observed, counts, lengths)), np.int64)
        _list_gaps(observed, lengths, gaps)
        index = np.arange(values.shape[1])
        self.y, self.columns, self.observed, self.counted, self.lengths, self.gaps, self.distance = map(
            torch.from_numpy, (values, low_rank, observed, counts, lengths, gaps, index * step.numpy())
        )
        self.times = self.distance

    def to(self, device: torch.device) -> Self:
        return self if device == HOST else super().to(device)


class HostPosterior(Posterior):
    """Of a `HostSolver` that has stayed on the host."""

    solver: HostSolver

    def __init__(
        self, structure: Structure, solver: Any, theta: Tensor, checkpoint: Callable[[], None]
    ) -> None:
        self.structure, self.solver, self.theta, self._checkpoint = structure, solver, theta, checkpoint
        values = np.exp(theta.numpy())
        rest = values[:, -1] + JITTER, values.take(structure.weight_slots.numpy(), axis=1)
        stationary = stationary_on_grid(structure, solver, theta, solver.y.shape[1])
        self.covariance = Covariance(stationary, *map(torch.from_numpy, rest))
        self.factor, self._solved, self._columns = self._condition()
        self.alpha = torch.from_numpy(self._solved.numpy()[:, 0])

    def residuals(self) -> Tensor:
        precision = np.where(self.solver.observed.numpy(), self._precision().numpy(), np.nan)
        return torch.from_numpy(self.alpha.numpy() / np.sqrt(precision))


def solver_of(step: Tensor, y: Tensor, columns: Tensor, backend: Backend) -> ToeplitzSolver:
    return (HostSolver if y.device == HOST else ToeplitzSolver)(step, y, columns, backend)


def posterior_of(
    structure: Structure, solver: Solver, theta: Tensor, checkpoint: Callable[[], None]
) -> Posterior:
    stayed = isinstance(solver, HostSolver) and theta.device == HOST
    return (HostPosterior if stayed else Posterior)(structure, solver, theta, checkpoint)
