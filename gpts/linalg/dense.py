"""Batched Cholesky in plain torch: any times, any device, O(n^3)."""

from typing import Self

import torch
from torch import Tensor

from gpts.linalg.solver import Covariance, Factorisation, Solver, cholesky


class DenseSolver(Solver):
    """Series at arbitrary ``times`` (B, n). NaN in ``y`` (B, n) marks padding and missing points."""

    def __init__(self, times: Tensor, y: Tensor, columns: Tensor) -> None:
        self.observed = ~y.isnan()
        self.y = y.where(self.observed, 0.0)
        self.columns = columns.where(self.observed[:, None], 0.0)
        self.times = times.where(self.observed, 0.0)
        self.distance = (self.times[:, :, None] - self.times[:, None]).abs()

    def select(self, members: Tensor) -> Self:
        y = self.y[members].where(self.observed[members], torch.nan)
        return type(self)(self.times[members], y, self.columns[members])

    def _stationary_product(self, stationary: Tensor, rows: Tensor) -> Tensor:
        return rows @ stationary

    def factor(self, covariance: Covariance) -> Factorisation:
        pairs = self.observed[:, :, None] & self.observed[:, None]
        low_rank = self.columns.mT @ (covariance.weights[..., None] * self.columns)
        matrix = covariance.stationary.where(pairs, 0.0) + low_rank
        # Unobserved points become identity rows, which change neither solves nor the determinant.
        matrix.diagonal(dim1=-2, dim2=-1).add_(covariance.noise[:, None].where(self.observed, 1.0))
        return _DenseFactorisation(matrix, self.observed)


class _DenseFactorisation(Factorisation):
    def __init__(self, matrix: Tensor, observed: Tensor) -> None:
        self._lower, self.log_det = cholesky(matrix)
        self._observed = observed

    def _whiten(self, rows: Tensor) -> Tensor:
        rows = rows.where(self._observed[:, None], 0.0)
        return torch.linalg.solve_triangular(self._lower, rows.mT, upper=False)

    def _inverse(self) -> Tensor:
        return self.solve(torch.diag_embed(self._observed.to(self._lower)))

    def solve(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.mT, self._whiten(rows), upper=True).mT

    def quadratic(self, rows: Tensor) -> Tensor:
        return self._whiten(rows).square().sum(-2)

    def inverse_diagonal(self) -> Tensor:
        return self._inverse().diagonal(dim1=-2, dim2=-1)

    def stationary_gradient(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        gradient = (self._inverse() - alpha[:, :, None] * alpha[:, None]) / 2
        return gradient, gradient.diagonal(dim1=-2, dim2=-1).sum(-1)
