"""Closed-form forecasts for series that need no GP, or that no GP could be fitted to."""

import math
from enum import IntEnum

import numpy as np

from gpts.compiling import compiled, plain

Array = np.ndarray

#: Up to this many observations say little about the spread, however well a line fits them.
FEW = 5
_ROUNDING = 4 * np.finfo(float).eps


class Method(IntEnum):
    """What makes a series' forecast. The numbers are part of the saved format."""

    NONE = 0  # not fitted, or nothing to fit
    GP = 1
    CONSTANT = 2
    LINE = 3
    FALLBACK = 4


@compiled()
def _describe(values: Array, positions: Array, end: Array, method: Array, simple: Array) -> None:
    for i in range(len(values)):
        y, x = values[i], positions[i]
        count, first, last, low, high = 0, 0, 0, math.inf, -math.inf
        for t in range(len(y)):
            if not math.isnan(y[t]):
                first, last, count = first if count else t, t, count + 1
                low, high = min(low, y[t]), max(high, y[t])
        slope = (y[last] - y[first]) / (x[last] - x[first]) if last > first else 0.0
        rounding = _ROUNDING * max(abs(high), abs(low))
        allowed, straight = min(2 * rounding, 1e-3 * (high - low)) + 1e-12 * (high - low), count > 2
        for t in range(first, last):
            straight = straight and not abs(y[t] - y[last] - slope * (x[t] - x[last])) > allowed
        if count and high - low <= rounding:
            method[i], slope = Method.CONSTANT.value, 0.0
            sd = (count <= FEW) * (abs(y[last]) if y[last] else 1.0) / (4 * count)
        elif straight:
            method[i], sd = Method.LINE.value, (count <= FEW) * abs(slope)
        else:
            method[i], slope, sd = Method.GP.value, 0.0, (high - low) / math.sqrt(count)
        simple[i, 0], simple[i, 1], simple[i, 2] = y[last] + slope * (end[i] - x[last]), slope, sd


def describe(values: Array, positions: Array, end: Array) -> tuple[Array, Array]:
    """Each row's method (GP unless it is constant or a line), and its simple forecast.

    That is a level at position ``end``, a slope, and the standard deviation of one step: the exact
    line where there is one, else a random walk from the last value.
    """
    method, simple = np.empty(len(values), np.int8), np.empty((len(values), 3))
    _describe(*plain(values, positions, end), method, simple)
    return method, simple


def predict(simple: Array, ahead: Array) -> tuple[Array, Array]:
    """Mean and standard deviation ``ahead`` steps after the last observation."""
    level, slope, sd = simple.T
    return level + slope * ahead, sd * np.sqrt(np.maximum(np.abs(ahead), 1))
