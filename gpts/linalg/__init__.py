"""Exact solvers for batches of Gaussian-process covariance matrices, behind one interface."""

from gpts.linalg.dense import DenseSolver
from gpts.linalg.solver import Covariance, Factor, Gradients, Solver
from gpts.linalg.toeplitz import ToeplitzSolver

__all__ = ["Covariance", "DenseSolver", "Factor", "Gradients", "Solver", "ToeplitzSolver"]
