"""The objective, the optimisers and the posterior of a batch of GPs, on tensors alone."""

from gpts.inference.modules import FitResult, fit, predict
from gpts.inference.optimisers import Outcome

__all__ = ["FitResult", "Outcome", "fit", "predict"]
