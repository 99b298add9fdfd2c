"""The exact Gaussian posterior of a batch at given hyperparameters."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpts.inference.structure import Structure
from gpts.linalg import Solver, ToeplitzSolver

# How many cross-covariances to hold at once.
_BLOCK_CELLS = {"cpu": 120_000}
_DEVICE_BLOCK_CELLS = 8_000_000


class Posterior:
    """Targets are given as ``times`` (B, H), on the solver's clock, and ``columns`` (B, r, H)."""

    def __init__(
        self,
        structure: Structure,
        solver: Solver,
        theta: Tensor,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.structure, self.solver, self.theta = structure, solver, theta
        self._checkpoint = checkpoint
        self.covariance = structure.covariance(theta, solver.distance)
        self.factor = solver.factor(self.covariance)
        self.alpha = self.factor.solve(solver.y[:, None])[:, 0]

    def _weights(self, only: Sequence[int] | None) -> Tensor:
        chosen = [only is None or owner in only for owner in self.structure.column_owners]
        return self.covariance.weights * self.theta.new_tensor(chosen)

    def _stationary(self, times: Tensor, only: Sequence[int] | None) -> Callable[[slice], Tensor]:
        """A function from a block of targets to their stationary covariances with the data, (B, H, n)."""
        solver, n = self.solver, self.solver.y.shape[-1]
        if isinstance(solver, ToeplitzSolver):
            steps = (times / solver.step).round()
            low, high, error = torch.stack(
                [*steps.aminmax(), (times / solver.step - steps).abs().max()]
            ).tolist()
            if error < 1e-9 and high - low < 4 * (n + times.shape[-1]):
                # On the grid, each target's covariances are a window of one table of lags.
                lags = torch.arange(-high, n - low, dtype=times.dtype, device=times.device).abs()
                windows = self.structure.stationary(self.theta, lags[None] * solver.step, only).unfold(
                    1, n, 1
                )
                members, starts = (
                    torch.arange(len(times), device=times.device)[:, None],
                    (high - steps).long(),
                )
                return lambda block: windows[members, starts[:, block]]
        return lambda block: self.structure.stationary(
            self.theta, (times[:, block, None] - solver.times[:, None]).abs(), only
        )

    def _blocks(self, count: int) -> list[slice]:
        cells = _BLOCK_CELLS.get(self.theta.device.type, _DEVICE_BLOCK_CELLS)
        size = max(1, cells // self.solver.y.numel())
        return [slice(start, start + size) for start in range(0, count, size)]

    def marginal(
        self, times: Tensor, columns: Tensor, only: Sequence[int] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Mean and variance (B, H) of new observations, or, without noise, of the kernels in ``only``."""
        stationary, weighted = self._stationary(times, only), columns * self._weights(only)[..., None]
        mean, explained = torch.empty_like(times), torch.empty_like(times)
        for block in self._blocks(times.shape[-1]):
            self._checkpoint()
            cross = self._add_columns(stationary(block), weighted[..., block])
            mean[:, block] = (cross * self.alpha[:, None]).sum(-1)
            explained[:, block] = self.factor.quadratic(cross)
        prior = self.structure.stationary(self.theta, times.new_zeros(1, 1), only) + (weighted * columns).sum(
            1
        )
        # Rounding can leave a tiny negative number where the data determine the function.
        variance = (prior - explained).clamp(min=0.0)
        return mean, variance + self.covariance.noise[:, None] if only is None else variance

    def mean(self, times: Tensor, columns: Tensor, only: Sequence[int] | None = None) -> Tensor:
        """The mean of `marginal` alone, which needs no solve for each target."""
        stationary, weighted = self._stationary(times, only), columns * self._weights(only)[..., None]
        mean = torch.empty_like(times)
        for block in self._blocks(times.shape[-1]):
            self._checkpoint()
            cross = self._add_columns(stationary(block), weighted[..., block])
            mean[:, block] = (cross @ self.alpha[..., None])[..., 0]
        return mean

    def _add_columns(self, cross: Tensor, weighted: Tensor) -> Tensor:
        for j in range(weighted.shape[1]):
            cross.addcmul_(weighted[:, j, :, None], self.solver.columns[:, j, None])
        return cross

    def joint(self, times: Tensor, columns: Tensor) -> Tensor:
        """The covariance (B, H, H) of new observations."""
        stationary, weighted = self._stationary(times, None), columns * self._weights(None)[..., None]
        cross = self._add_columns(stationary(slice(None)), weighted)
        covariance = weighted.mT @ columns + torch.diag_embed(self.covariance.noise[:, None].expand_as(times))
        for block in self._blocks(times.shape[-1]):
            self._checkpoint()
            prior = self.structure.stationary(self.theta, (times[:, block, None] - times[:, None]).abs())
            covariance[:, block] += prior - self.factor.solve(cross[:, block]) @ cross.mT
        return covariance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (B, n) of each observation given all the others."""
        variance = (1 / self.factor.inverse_diagonal()).where(self.solver.observed, torch.nan)
        return self.solver.y - self.alpha * variance, variance

    def recent_volatility(self) -> Tensor:
        """(B,): the size of the latest 1.5 sqrt(n) or so leave-one-out residuals, relative to all of them."""
        observed = self.solver.observed
        squares = (self.alpha.square() / self.factor.inverse_diagonal()).where(observed, 0.0)
        count = observed.sum(-1, keepdim=True).to(squares)
        weights = ((observed.cumsum(-1) - count) / (1.5 * count.sqrt())).exp() * observed
        ratio = (weights * squares).sum(-1) / weights.sum(-1) / (squares.sum(-1) / count[:, 0])
        return ratio.sqrt().nan_to_num(1.0).clamp(1 / 3, 3.0)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (B, r) of the coefficient of each low-rank column."""
        weights, columns = self.covariance.weights, self.solver.columns
        variance = weights - weights**2 * self.factor.quadratic(columns)
        return weights * (columns * self.alpha[:, None]).sum(-1), variance.clamp(min=0.0)
