"""From a GP's posterior standard deviation to that of a forecast: what a MAP fit leaves out."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from gpts.compiling import compiled
from gpts.method.simple import FEW

Array = np.ndarray


@dataclass(frozen=True)
class Tails:
    """The defaults change nothing.

    The standard deviation k steps ahead of n observations is multiplied by
    ``exp(width + growth * log(k) + short / sqrt(n) + log_width * (1 - power)) * r ** recent``, where r
    is `recent_volatility`. The normal's quantiles are replaced by those of Student's t with ``df`` degrees
    of freedom.
    """

    width: float = 0.0
    growth: float = 0.0
    short: float = 0.0
    df: float = float("inf")
    log_width: float = 0.0
    recent: float = 0.0


def is_short(count: Array, span: Array, shortest_season: Array) -> Array:
    """Whether a series has only a few observations, or is shorter than its shortest season."""
    return (count <= FEW) | (span < shortest_season)


@compiled()
def recent_volatility(residuals: Array) -> Array:
    """(B,): the size of the latest 1.5 sqrt(n) or so leave-one-out residuals, relative to all of them."""
    found = np.empty(len(residuals))
    for i in range(len(residuals)):
        count, total, weights, weighted = 0, 0.0, 0.0, 0.0
        for residual in residuals[i]:
            count += not math.isnan(residual)
        decay = math.exp(-1 / (1.5 * math.sqrt(count)))
        for residual in residuals[i]:
            if not math.isnan(residual):
                total += residual**2
                weights, weighted = decay * weights + 1, decay * weighted + residual**2
        ratio = math.sqrt(weighted / weights / (total / count))
        found[i] = 1.0 if math.isnan(ratio) else min(max(ratio, 1 / 3), 3.0)
    return found


def by_length(count: Array, short: Array, width: Array, by_root: Array) -> Array:
    """Each series' factor. A short one's spread is a guess: widen it as Student's 95% interval does."""
    student = np.ones(len(count))
    student[short] = special.stdtrit(np.maximum(count[short] - 1, 1), 0.975) / special.ndtri(0.975)
    return student * np.exp(width + by_root / np.sqrt(np.maximum(count, FEW)))


def by_step(ahead: Array, growth: Array, unseen_drift: Array) -> Array:
    """Each row's factor. A short series has not shown how far it wanders: its ``unseen_drift`` is 1 / n."""
    steps = np.maximum(ahead, 1)
    return np.sqrt(1 + 2 * (steps - 1) * unseen_drift) * steps**growth
