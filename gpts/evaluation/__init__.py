"""Scores of forecasts, and tests of whether one model's are better than another's."""

from gpts.evaluation.comparison import compare
from gpts.evaluation.scoring import evaluate

__all__ = ["compare", "evaluate"]
