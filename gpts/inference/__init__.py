"""Fitting and prediction, on tensors and arrays alone."""

from gpts.inference.modules import FitResult, fit, predict
from gpts.inference.optimisers import Outcome

__all__ = ["FitResult", "Outcome", "fit", "predict"]
