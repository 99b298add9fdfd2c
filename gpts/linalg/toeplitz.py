"""The exact solver for a regular grid: O(n^2) time and O(n) memory.

The stationary part T of K is Toeplitz. Durbin's recursion gives log|T| and the last predictor a
(scaled here by 1/sqrt(v), its innovation variance), and by Gohberg and Semencul

    T^-1 = L(a) L(a)' - L(b) L(b)',    b = (0, a[n-1], ..., a[1]),

with L(.) lower triangular Toeplitz, so every product with T^-1 is a few FFTs. Missing points and
low-rank columns each subtract one outer product: K^-1 = T^-1 - F'F.
"""

import copy
from functools import cached_property
from typing import Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from gpts.linalg.backend import Backend
from gpts.linalg.solver import Covariance, Factorisation, Gradients, GridFactorisation, Solver, cholesky
from gpts.linalg.transfer import HOST, move

_ROWS = ("y", "observed", "columns", "lengths", "gaps")


class ToeplitzSolver(Solver):
    """Series at times 0, ``step``, 2 ``step``, ... NaN in ``y`` (B, n) marks padding and missing points.

    ``step`` is one number, or (B, 1) where each series has its own. It is kept on the host.
    """

    def __init__(self, step: float | Tensor, y: Tensor, columns: Tensor, backend: Backend) -> None:
        self.step = step.cpu() if isinstance(step, Tensor) else y.new_full((1, 1), step, device=HOST)
        self.backend = backend
        self.observed = ~y.isnan()
        self.y = y.where(self.observed, 0.0).contiguous()
        self.columns = columns.where(self.observed[:, None], 0.0).contiguous()
        index = torch.arange(y.shape[-1], device=y.device)
        self.times = self.distance = move(y.device, self.lags(len(index)))[0]
        self.lengths = index.where(self.observed, 0).amax(-1) + 1
        # Positions of the missing points, in descending order and padded with -1: (B, m).
        self.gaps = index.new_empty(len(y), 0)
        self.counted, lengths = move(HOST, self.observed.sum(-1), self.lengths)
        if most := int((lengths - self.counted).max()):
            missing = ~self.observed & (index < self.lengths[:, None])
            self.gaps = index.where(missing, -1).topk(most, dim=-1).values

    def lags(self, count: int) -> Tensor:
        """On the host, the first ``count`` distances, which may go on past the series: (B or 1, count)."""
        return torch.arange(count, dtype=self.y.dtype, device=HOST) * self.step

    def counts(self) -> Tensor:
        return self.counted

    def to(self, device: torch.device) -> Self:
        """A solver that was prepared on the host, moved in one copy to the device of its backend."""
        moved, names = copy.copy(self), (*_ROWS, "distance")
        vars(moved).update(zip(names, move(device, *(getattr(self, name) for name in names)), strict=True))
        moved.times = moved.distance
        return moved

    def select(self, members: Tensor) -> Self:
        chosen, on_host = copy.copy(self), members.cpu()
        for name in _ROWS:
            setattr(chosen, name, getattr(self, name).index_select(0, members))
        chosen.counted = self.counted.index_select(0, on_host)
        if len(self.step) > 1:
            chosen.step = self.step.index_select(0, on_host)
            chosen.times = chosen.distance = self.distance.index_select(0, members)
        return chosen

    def _stationary_product(self, stationary: Tensor, rows: Tensor) -> Tensor:
        n = rows.shape[-1]
        circulant = torch.cat([stationary, stationary[:, :1], stationary[:, 1:].flip(-1)], dim=1)
        return torch.fft.irfft(torch.fft.rfft(circulant)[:, None] * torch.fft.rfft(rows, 2 * n), 2 * n)[
            ..., :n
        ]

    def factor(self, covariance: Covariance) -> GridFactorisation:
        found = self.backend.condition(covariance, self.y, self.columns, self.lengths, self.gaps)
        return found[0] if found else _InTorch(self, covariance)

    def condition(self, covariance: Covariance) -> tuple[Factorisation, Tensor]:
        found = self.backend.condition(covariance, self.y, self.columns, self.lengths, self.gaps)
        return found or super().condition(covariance)

    def gradients(self, covariance: Covariance) -> Gradients:
        if self.backend.fuses(self.y.shape[-1], self.gaps.shape[-1]):
            return self.backend.fused(covariance, self.y, self.columns, self.lengths, self.gaps)
        return super().gradients(covariance)


class _InTorch(GridFactorisation):
    def __init__(self, solver: ToeplitzSolver, covariance: Covariance) -> None:
        self._solver, self._observed = solver, solver.observed
        self._n = n = solver.y.shape[-1]
        self._size = 2 * next_fast_len(n, real=True)
        index = torch.arange(n, device=solver.y.device)
        self._remaining = solver.lengths[:, None] - index
        self._inside = self._remaining > 0

        first_row = covariance.stationary.clone()
        first_row[:, 0] += covariance.noise
        self._a, self.log_det = solver.backend.durbin(first_row, solver.lengths)
        self._b = self._a.gather(1, self._remaining.clamp(0, n - 1)) * (self._inside & (index > 0))

        self._corrections = first_row.new_zeros(len(first_row), 0, n)
        if solver.gaps.shape[-1]:
            self._drop(solver.gaps)
        if solver.columns.shape[1]:
            scaled = solver.columns * covariance.weights.sqrt()[..., None]
            solved = self.solve(scaled)
            self._correct(solved, scaled @ solved.mT + torch.diag_embed(torch.ones_like(covariance.weights)))

    def _drop(self, gaps: Tensor) -> None:
        """Give each missing point a free coefficient: the Schur complement of T^-1 at the gaps."""
        index = torch.arange(self._n, device=gaps.device)
        rows = self._solve_complete((gaps[..., None] == index).to(self._a)).mul_(self._inside[:, None])
        block = rows.gather(2, gaps.clamp(min=0)[:, None].expand(-1, gaps.shape[-1], -1))
        self._correct(rows, block * (gaps >= 0)[:, None] + torch.diag_embed((gaps < 0).to(block)))

    def _correct(self, rows: Tensor, block: Tensor) -> None:
        """Subtract rows' block^-1 rows from the inverse."""
        lower, log_det = cholesky(block)
        identity = torch.eye(block.shape[-1], dtype=block.dtype, device=block.device)
        whitened = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False) @ rows
        self._corrections = torch.cat([self._corrections, whitened], dim=1)
        self.log_det = self.log_det + log_det

    @cached_property
    def _spectra(self) -> Tensor:
        return self._fft(torch.stack([self._a, self._b]))[:, :, None]

    def _fft(self, rows: Tensor) -> Tensor:
        return torch.fft.rfft(rows, self._size)

    def _inverse_fft(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft(spectrum, self._size)[..., : self._n]

    def _halves(self, rows: Tensor) -> Tensor:
        """L(a)' x and L(b)' x for each row x: (2, B, k, n)."""
        return self._inverse_fft(self._spectra.conj() * self._fft(rows))

    def _solve_complete(self, rows: Tensor) -> Tensor:
        first, second = self._spectra * self._fft(self._halves(rows))
        return self._inverse_fft(first - second)

    def solve(self, rows: Tensor) -> Tensor:
        rows = rows.where(self._observed[:, None], 0.0)
        solved = self._solve_complete(rows) - (rows @ self._corrections.mT) @ self._corrections
        return solved * self._observed[:, None]

    def quadratic(self, rows: Tensor) -> Tensor:
        if self._solver.gaps.shape[-1]:
            rows = rows.where(self._observed[:, None], 0.0)
        corrections = self._corrections * self._inside[:, None]
        return self._quadratic_complete(rows) - (rows @ corrections.mT).square().sum(-1)

    def _quadratic_complete(self, rows: Tensor) -> Tensor:
        halves = torch.linalg.vector_norm(self._halves(rows.where(self._inside[:, None], 0.0)), dim=-1)
        return halves[0].square() - halves[1].square()

    def sliding(self, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        count, size = table.shape[-1] - self._n + 1, next_fast_len(table.shape[-1] + 1, real=True)
        spectrum = torch.fft.rfft(table, size)[:, None]

        def correlate(vectors: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(vectors, size).conj() * spectrum, size)[..., :count]

        generators = torch.nn.functional.pad(torch.stack([self._a, self._b], dim=1), (0, 1))
        generators[:, 1].scatter_(1, self._solver.lengths[:, None], self._a[:, :1])
        by_a, by_b = correlate(generators).unbind(1)
        falls = (by_a - by_b) * (by_a + by_b)
        falls[:, -1:] = self._quadratic_complete(table[:, None, count - 1 :])
        products = correlate(torch.cat([rows, self._corrections * self._inside[:, None]], dim=1))
        corrections = products[:, rows.shape[1] :].square().sum(1)
        return falls.flip(-1).cumsum(-1).flip(-1) - corrections, products[:, : rows.shape[1]]

    def inverse_diagonal(self) -> Tensor:
        complete = (self._a.square() - self._b.square()).cumsum(-1)
        return (complete - self._corrections.square().sum(1)) * self._observed

    def stationary_gradient(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k], and
        # n - k - 2j = (n/2 - j) + (n/2 - (j + k)) makes that a symmetric cross-correlation.
        ramp = self._remaining.to(alpha) - self._remaining[:, :1].to(alpha) / 2
        spectrum = 2 * (self._spectra[0, :, 0].conj() * self._fft(ramp * self._a)).real
        subtracted = torch.view_as_real(self._fft(torch.cat([self._corrections, alpha[:, None]], dim=1)))
        power = subtracted.square_().sum(1)
        gradient = self._inverse_fft(spectrum - power[..., 0] - power[..., 1]) * self._inside
        gradient[:, 0] /= 2
        return gradient, gradient[:, 0].clone()
