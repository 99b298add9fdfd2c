"""Random batches on a grid, posed to either solver, and the comparison of the two."""

import math
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
import torch

from gpts.gp.kernels import LinearKernel, RBFKernel
from gpts.gp.priors import LogNormalPrior
from gpts.inference.chains import Chains
from gpts.inference.objective import NegativeLogPosterior
from gpts.inference.structure import Structure
from gpts.linalg import Covariance, DenseSolver, ToeplitzSolver, backend_for
from gpts.linalg.cpu import simd

STEP = 0.25


@dataclass
class Case:
    y: torch.Tensor
    columns: torch.Tensor
    first_row: torch.Tensor
    noise: torch.Tensor
    weights: torch.Tensor

    @property
    def lags(self):
        index = torch.arange(self.y.shape[1])
        return (index[:, None] - index).abs()

    def toeplitz(self, backend=None, device="cpu"):
        y, columns, *terms = (tensor.to(device) for tensor in vars(self).values())
        return ToeplitzSolver(STEP, y, columns, backend or backend_for(y.device)), Covariance(*terms)

    def dense(self, device="cpu"):
        y, columns, first_row, *terms = (tensor.to(device) for tensor in vars(self).values())
        times = STEP * torch.arange(y.shape[1], device=device).to(y).expand_as(y)
        return DenseSolver(times, y, columns), Covariance(first_row[:, self.lags], *terms)

    def only(self, members):
        return Case(*(tensor[members] for tensor in vars(self).values()))


def make_case(lengths, rank, gaps=0.0, seed=0):
    """``gaps`` is the share of points that are missing before each series' last."""
    rng, batch, n = np.random.default_rng(seed), len(lengths), max(lengths)
    lags, last = np.arange(n), np.array(lengths)[:, None] - 1
    y = rng.normal(size=(batch, n))
    y[(lags > last) | ((rng.random((batch, n)) < gaps) & (lags < last))] = math.nan
    scale, period, height = rng.uniform(1, 12, (3, batch, 1))
    first_row = np.exp(-0.5 * (lags / scale) ** 2) + height / 10 * np.cos(lags / period)
    columns = rng.normal(size=(batch, rank, n)) + np.linspace(0, 2, n)
    noise, weights = rng.uniform(0.05, 1, batch), rng.uniform(0.01, 2, (batch, rank))
    return Case(*map(torch.from_numpy, (y, columns, first_row, noise, weights)))


def close(found, expected, tolerance=1e-9):
    size = float(expected.abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(found.cpu(), expected.cpu(), rtol=0, atol=tolerance * max(size, 1.0))


def flat(gradients):
    return [gradients.value, *gradients.covariance, gradients.alpha]


def assert_gradients_match_dense(case, backend, device="cpu"):
    (fast, terms), (dense, dense_terms) = case.toeplitz(backend, device), case.dense()
    expected = flat(dense.gradients(dense_terms))
    expected[1] = torch.zeros_like(case.y).index_add_(1, case.lags.flatten(), expected[1].flatten(1))
    for ours, theirs in zip(flat(fast.gradients(terms)), expected, strict=True):
        close(ours, theirs)


def assert_factor_matches_dense(case, backend, device="cpu"):
    (fast, terms), (dense, dense_terms) = case.toeplitz(backend, device), case.dense()
    ours, theirs = fast.factor(terms), dense.factor(dense_terms)
    rows = torch.from_numpy(np.random.default_rng(1).normal(size=(len(case.y), 2, case.y.shape[1])))
    close(ours.log_det, theirs.log_det)
    close(ours.solve(rows.to(device)), theirs.solve(rows))
    close(ours.quadratic(rows.to(device)), theirs.quadratic(rows))
    close(ours.inverse_diagonal(), theirs.inverse_diagonal())


def assert_failures_stay_apart(pose, gaps=0.0):
    """``pose(case)`` gives a solver and its covariance."""
    case = make_case([2, 6, 4, 2, 1, 4, 3], 1, gaps)
    solver, terms = pose(case)
    healthy = flat(solver.gradients(terms))
    case.noise[0] = -50.0
    case.first_row[2, 2:] = 40.0  # the variance turns negative part of the way through
    case.first_row[3] = math.nan
    case.first_row[6], case.noise[6] = 1.0, 0.0  # singular
    solver, terms = pose(case)
    found = flat(solver.gradients(terms))
    assert found[0].isnan().tolist() == [True, False, True, True, False, False, True]
    for ours, theirs in zip(found, healthy, strict=True):
        close(ours[[1, 4, 5]], theirs[[1, 4, 5]], 1e-13)


@contextmanager
def fenced_memory():
    """The compiled kernels' working arrays start as NaN, and nothing may be written next to them."""
    fences = []

    def empty(size):
        raw = np.full(size + 256, math.nan)
        fences.extend([raw[:128], raw[-128:]])
        return raw[128:-128]

    with mock.patch.object(simd, "np", mock.Mock(empty=empty)):
        yield
    assert all(np.isnan(fence).all() for fence in fences)


def objective_of(solver):
    """A trend, a smooth part and noise, for a solver with one column."""
    prior = LogNormalPrior(-1.0, 1.0)
    kernels = [
        LinearKernel(bias_prior=prior, variance_prior=prior),
        RBFKernel(variance_prior=prior, lengthscale_prior=prior),
    ]
    return NegativeLogPosterior(Structure(kernels, prior, solver.y.device), solver)


def chains_of(case, counts):
    """So many searches of each member for `objective_of`, each on its values a little changed."""
    turns = np.full((len(counts), max(counts)), -1)
    turn, member = np.nonzero(np.arange(max(counts))[:, None] < counts)
    turns[member, turn], values = np.arange(len(turn)), case.y.numpy()[member]
    starts = np.where(turn[:, None] == 0, np.full(5, -1.0), np.nan)
    return Chains(turns, values + 0.2 * turn[:, None] * np.tanh(values), starts)
