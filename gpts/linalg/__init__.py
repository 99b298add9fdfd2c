"""Exact solvers for batches of Gaussian-process covariance matrices, behind one interface."""

from gpts.linalg.dense import DenseSolver
from gpts.linalg.devices import backend_for
from gpts.linalg.solver import Covariance, Factorisation, Gradients, Solver
from gpts.linalg.toeplitz import ToeplitzSolver

__all__ = [
    "Covariance",
    "DenseSolver",
    "Factorisation",
    "Gradients",
    "Solver",
    "ToeplitzSolver",
    "backend_for",
]
