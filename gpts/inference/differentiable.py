"""The fast posterior, in a form that autograd can differentiate once.

With a = K^-1 u and b = K^-1 v held fixed, u'b + a'v - a'Kb equals u'K^-1 v and has the same first
derivatives by u, v and K. So the solves need no graph, and only a product with K is recorded.
"""

from typing import Any

import torch
from torch import Tensor

from gpts.inference.structure import Structure
from gpts.linalg import Covariance, Solver


class _FirstOrder(torch.autograd.Function):
    """The identity. It refuses second derivatives, which the form above would get wrong."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError("the fast posterior has first derivatives only: leave out create_graph=True")
        return upstream


def marginal(
    structure: Structure, solver: Solver, theta: Tensor, times: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor]:
    """`Posterior.marginal`, differentiable by ``theta``, the solver's ``y`` and all low-rank columns."""
    covariance = structure.covariance(theta, solver.distance)
    weighted = columns * covariance.weights[..., None]
    cross = structure.stationary(theta, (times[:, :, None] - solver.times[:, None]).abs())
    cross = (cross + weighted.mT @ solver.columns) * solver.observed[:, None]
    rows = torch.cat([solver.y[:, None], cross], dim=1)
    with torch.no_grad():
        solved = solver.factor(Covariance(*(term.detach() for term in covariance))).solve(rows.detach())
    residual = rows - solver.multiply(covariance, solved)
    mean = (cross * solved[:, :1] + solved[:, 1:] * residual[:, :1]).sum(-1)
    explained = ((cross + residual[:, 1:]) * solved[:, 1:]).sum(-1)
    prior = structure.stationary(theta, times.new_zeros(1, 1)) + (weighted * columns).sum(1)
    variance = (prior - explained).clamp(min=0.0) + covariance.noise[:, None]
    return _FirstOrder.apply(mean), _FirstOrder.apply(variance)
