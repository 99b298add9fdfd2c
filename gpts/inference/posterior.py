"""The exact Gaussian posterior of a batch at given hyperparameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpts.inference import compiled_marginal
from gpts.inference.factor_table import FactorTable, stationary_on_grid
from gpts.inference.structure import Structure
from gpts.linalg import Factorisation, Solver, ToeplitzSolver
from gpts.linalg.cpu.backend import Records
from gpts.linalg.solver import LOG_2PI, GridFactorisation
from gpts.linalg.transfer import move

# How many cross-covariances to hold at once.
_BLOCK_CELLS = {"cpu": 120_000}
_JOINT_ROWS = 128  # thinner products of matrices wait for memory
_DEVICE_BLOCK_CELLS = 8_000_000


class _Grid(NamedTuple):
    """Targets at whole steps of a solver's grid."""

    solver: ToeplitzSolver
    steps: np.ndarray  # (B, H)
    low: int
    high: int
    reach: int  # the number of lags between them and the data


class Posterior:
    """Targets are given as ``times`` (B, H), on the solver's clock, and ``columns`` (B, r, H).

    Either may be on the host, and for ``times`` that spares a wait for the device.
    """

    def __init__(
        self,
        structure: Structure,
        solver: Solver,
        theta: Tensor,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.structure, self.solver, self.theta = structure, solver, theta
        self._checkpoint = checkpoint
        if isinstance(solver, ToeplitzSolver):
            stationary = stationary_on_grid(structure, solver, theta, solver.y.shape[-1])
        else:
            stationary = structure.stationary(theta, solver.distance)
        self.covariance = structure.around(theta, stationary)
        self.factor, self._solved, self._columns = self._condition()
        self.alpha = self._solved[:, 0]

    def _condition(self) -> tuple[Factorisation, Tensor, Tensor]:
        """`Solver.condition`, and the low-rank columns that it stands on."""
        return *self.solver.condition(self.covariance), self.solver.columns

    def _precision(self) -> Tensor:
        return self.factor.inverse_diagonal()

    def log_likelihood(self) -> Tensor:
        count = self.solver.observed.sum(-1).to(self.alpha)
        return -((self.solver.y * self.alpha).sum(-1) + self.factor.log_det + count * LOG_2PI) / 2

    def _weights(self, only: Sequence[int] | None) -> Tensor:
        if only is None:
            return self.covariance.weights
        chosen = [owner in only for owner in self.structure.column_owners]
        return self.covariance.weights * self.theta.new_tensor(chosen)

    def _grid(self, times: Tensor) -> _Grid | None:
        """None for times off the grid, or so far from the data that a table of all lags would not pay."""
        solver, n = self.solver, self.solver.y.shape[-1]
        if not isinstance(solver, ToeplitzSolver):
            return None
        exact = times.cpu().numpy() / solver.step.numpy()
        steps = exact.round()
        low, high = steps.min(), steps.max()
        reach = max(high + 1, n - low)
        if not (np.abs(exact - steps).max() < 1e-9 and reach < 5 * (n + steps.shape[1])):
            return None
        return _Grid(solver, steps.astype(np.int64, order="C"), int(low), int(high), int(reach))

    def _lag_table(self, grid: _Grid, only: Sequence[int] | None) -> tuple[Tensor, Tensor]:
        """Each target's stationary covariances with the data are a window of one table of lags. Returns the
        table and where each window starts, (B, H)."""
        lags = np.abs(np.arange(-grid.high, self.solver.y.shape[-1] - grid.low))
        table = stationary_on_grid(self.structure, grid.solver, self.theta, grid.reach, only)
        index, starts = move(table.device, *map(torch.from_numpy, (lags, grid.high - grid.steps)))
        return table.gather(1, index.expand(len(table), -1)), starts

    def _compiled_marginal(
        self, grid: _Grid, columns: Tensor, only: Sequence[int] | None
    ) -> tuple[Tensor, Tensor] | None:
        if not isinstance(self.factor, Records):
            return None
        if not (table := FactorTable.of(self.structure, grid.solver, grid.reach, only)):
            return None
        length = max(grid.reach, self.solver.y.shape[-1] + grid.high - grid.low)
        noise = self.covariance.noise if only is None else torch.zeros_like(self.covariance.noise)
        known = self.theta, noise, self._weights(only), self._columns, self._solved
        return compiled_marginal.marginal(self.factor, table, grid.steps, length, columns, *known)

    def _cross(self, times: Tensor, weighted: Tensor, only: Sequence[int] | None) -> Tensor:
        """The targets' covariances with the data, (B, H, n)."""
        if grid := self._grid(times):
            table, starts = self._lag_table(grid, only)
            members = torch.arange(len(times), device=weighted.device)[:, None]
            stationary = table.unfold(1, self.solver.y.shape[-1], 1)[members, starts]
        else:
            distance = (move(weighted.device, times)[0][:, :, None] - self.solver.times[:, None]).abs()
            stationary = self.structure.stationary(self.theta, distance, only)
        return stationary + weighted.mT @ self._columns

    def _blocks(self, count: int, least: int = 1) -> list[slice]:
        cells = _BLOCK_CELLS.get(self.theta.device.type, _DEVICE_BLOCK_CELLS)
        size = max(least, cells // self.solver.y.numel())
        return [slice(start, start + size) for start in range(0, count, size)]

    def marginal(
        self, times: Tensor, columns: Tensor, only: Sequence[int] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Mean and variance (B, H) of new observations, or, without noise, of the kernels in ``only``."""
        self._checkpoint()
        (columns,), grid = move(self.theta.device, columns), self._grid(times)
        if grid and (found := self._compiled_marginal(grid, columns, only)):
            return found
        weighted = columns * self._weights(only)[..., None]
        if grid:
            mean, explained = self._on_grid(*self._lag_table(grid, only), weighted)
        else:
            mean, explained = columns.new_empty(times.shape), columns.new_empty(times.shape)
            for block in self._blocks(times.shape[-1]):
                self._checkpoint()
                cross = self._cross(times[:, block], weighted[..., block], only)
                mean[:, block] = (cross * self.alpha[:, None]).sum(-1)
                explained[:, block] = self.factor.quadratic(cross)
        if only is None and isinstance(self.solver, ToeplitzSolver):
            prior = self.covariance.stationary[:, :1]
        else:
            prior = self.structure.stationary(self.theta, columns.new_zeros(1, 1), only)
        # Rounding can leave a tiny negative number where the data determine the function.
        variance = (prior + (weighted * columns).sum(1) - explained).clamp(min=0.0)
        return mean, variance + self.covariance.noise[:, None] if only is None else variance

    def _on_grid(self, table: Tensor, starts: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """k' alpha and k' K^-1 k, where k is a window of the table plus a sum of the low-rank columns."""
        assert isinstance(self.factor, GridFactorisation)
        quadratic, products = self.factor.sliding(table, self._solved)
        products = products.gather(2, starts[:, None].expand(-1, products.shape[1], -1))
        of_columns = self._solved @ self._columns.mT @ weighted
        mean = products[:, 0] + of_columns[:, 0]
        return mean, quadratic.gather(1, starts) + ((2 * products + of_columns)[:, 1:] * weighted).sum(1)

    def joint(self, times: Tensor, columns: Tensor) -> Tensor:
        """The covariance (B, H, H) of new observations."""
        (columns,) = move(self.theta.device, columns)
        weighted = columns * self._weights(None)[..., None]
        cross, (times,) = self._cross(times, weighted, None), move(columns.device, times)
        covariance = weighted.mT @ columns + torch.diag_embed(self.covariance.noise[:, None].expand_as(times))
        for block in self._blocks(times.shape[-1], _JOINT_ROWS):
            self._checkpoint()
            prior = self.structure.stationary(self.theta, (times[:, block, None] - times[:, None]).abs())
            covariance[:, block] += prior - self.factor.solve(cross[:, block]) @ cross.mT
        return covariance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (B, n) of each observation given all the others."""
        variance = (1 / self._precision()).where(self.solver.observed, torch.nan)
        return self.solver.y - self.alpha * variance, variance

    def residuals(self) -> Tensor:
        """(B, n): each observation's leave-one-out residual over its standard deviation; NaN where none."""
        return (self.alpha * self._precision().rsqrt()).where(self.solver.observed, torch.nan)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (B, r) of the coefficient of each low-rank column."""
        weights, columns = self.covariance.weights, self._columns
        variance = weights - weights**2 * self.factor.quadratic(columns)
        return weights * (columns * self.alpha[:, None]).sum(-1), variance.clamp(min=0.0)
