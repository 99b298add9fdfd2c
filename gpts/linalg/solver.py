"""The interface that every solver offers.

A solver holds B series padded to n points and works with

    K = stationary + noise * I + sum_j weights[j] * columns[j] columns[j]'

restricted to each series' observed points. Vectors are zero wherever nothing was observed. A member
whose K is not positive definite gets NaN results, and the other members are not affected.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)


class Covariance(NamedTuple):
    """The terms of K that depend on the hyperparameters."""

    stationary: Tensor  # the stationary kernels at `Solver.distance`: (B, n) or (B, n, n)
    noise: Tensor  # (B,)
    weights: Tensor  # (B, r)


class Gradients(NamedTuple):
    """The negative log marginal likelihood and its derivatives."""

    value: Tensor  # (B,)
    covariance: Covariance
    alpha: Tensor  # K^-1 y, which is the derivative by y: (B, n)


class Factorisation(ABC):
    """A factorised K."""

    log_det: Tensor  # (B,)

    @abstractmethod
    def solve(self, rows: Tensor) -> Tensor:
        """K^-1 b for each b in ``rows`` (B, k, n)."""

    def quadratic(self, rows: Tensor) -> Tensor:
        """b' K^-1 b for each b in ``rows`` (B, k, n): (B, k)."""
        solved = self.solve(rows)
        # Rows may hold anything where nothing was observed, and there the solution is zero.
        return (solved * rows.where(solved != 0, 0.0)).sum(-1)

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """The diagonal of K^-1: (B, n)."""

    def stationary_gradient(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """(K^-1 - alpha alpha') / 2 summed into the shape of the stationary term, and its trace."""
        raise NotImplementedError("this factorisation's backend finds the gradients in one kernel")


class GridFactorisation(Factorisation):
    """A factorised K whose times are evenly spaced."""

    @abstractmethod
    def sliding(self, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For each of the W windows z = table[:, j : j + n]: z' K^-1 z (B, W), and ``rows`` z (B, k, W).

        By Trench's recurrence, z' T^-1 z falls by (a'z)^2 - (b'z)^2 from one window to the next, with z
        and b taken one entry further. So all windows together cost a few FFTs.
        """


class Solver(ABC):
    """The data of a batch, and the linear algebra that suits its times."""

    y: Tensor  # (B, n)
    observed: Tensor  # (B, n), bool
    columns: Tensor  # (B, r, n)
    times: Tensor  # (B, n), or (1, n) where all members share them
    distance: Tensor  # where to evaluate the stationary kernels: (B or 1, n) or (B, n, n)

    def counts(self) -> Tensor:
        """(B,), on the host: the number of observations."""
        return self.observed.sum(-1).cpu()

    @abstractmethod
    def select(self, members: Tensor) -> Self:
        """The solver of some members."""

    @abstractmethod
    def factor(self, covariance: Covariance) -> Factorisation:
        """Factorise K."""

    def condition(self, covariance: Covariance) -> tuple[Factorisation, Tensor]:
        """Factorise K, and solve for y and then each column: (B, 1 + r, n)."""
        factor = self.factor(covariance)
        return factor, factor.solve(torch.cat([self.y[:, None], self.columns], dim=1))

    @abstractmethod
    def _stationary_product(self, stationary: Tensor, rows: Tensor) -> Tensor:
        """The stationary term times each row of ``rows`` (B, k, n)."""

    def multiply(self, covariance: Covariance, rows: Tensor) -> Tensor:
        """K b for each b in ``rows`` (B, k, n), which are zero where nothing was observed. Differentiable."""
        low_rank = (rows @ self.columns.mT * covariance.weights[:, None]) @ self.columns
        stationary = self._stationary_product(covariance.stationary, rows)
        return (stationary + covariance.noise[:, None, None] * rows + low_rank) * self.observed[:, None]

    def gradients(self, covariance: Covariance) -> Gradients:
        """The likelihood and its derivatives in closed form; nothing is recorded for autograd."""
        factor, solved = self.condition(covariance)
        alpha = solved[:, 0]
        value = ((self.y * alpha).sum(-1) + factor.log_det + self.observed.sum(-1).to(alpha) * LOG_2PI) / 2
        by_stationary, by_noise = factor.stationary_gradient(alpha)
        explained = (self.columns * alpha[:, None]).sum(-1)
        by_weights = ((self.columns * solved[:, 1:]).sum(-1) - explained**2) / 2
        return Gradients(value, Covariance(by_stationary, by_noise, by_weights), alpha)

    def log_likelihood(self, covariance: Covariance) -> Tensor:
        """log p(y) of each member, differentiable by the covariance."""
        return -_NegativeLogLikelihood.apply(self, *covariance)


class _NegativeLogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, *terms: Tensor) -> Tensor:
        result = solver.gradients(Covariance(*(term.detach() for term in terms)))
        ctx.save_for_backward(*result.covariance)
        return result.value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(upstream.view(-1, *[1] * (term.dim() - 1)) * term for term in ctx.saved_tensors)


def check_rows(rows: Tensor, count: int, n: int) -> Tensor:
    """For the compiled kernels, which test no bounds."""
    if (len(rows), rows.shape[2]) != (count, n):
        raise ValueError(f"rows must be ({count}, k, {n}), not {tuple(rows.shape)}")
    return rows


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor and the log determinant, both NaN for a member that is not positive definite."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    lower = lower.masked_fill_((info != 0)[:, None, None], math.nan)
    return lower, 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
