"""The model as GPyTorch modules: kernels, priors and a batch-mode ExactGP."""

from gpts.gp.kernels import (
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    SpectralKernel,
    StationaryKernel,
)
from gpts.gp.model import TimeSeriesGP
from gpts.gp.priors import LogNormalPrior

__all__ = [
    "LinearKernel",
    "LogNormalPrior",
    "MaternKernel",
    "PeriodicKernel",
    "RBFKernel",
    "SpectralKernel",
    "StationaryKernel",
    "TimeSeriesGP",
]
