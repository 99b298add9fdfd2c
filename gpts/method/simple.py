"""Closed-form forecasts for series that need no GP, or that no GP could be fitted to."""

from enum import IntEnum

import numpy as np

Array = np.ndarray

#: Up to this many observations say little about the spread, however well a line fits them.
FEW = 5


class Method(IntEnum):
    """What makes a series' forecast. The numbers are part of the saved format."""

    NONE = 0  # not fitted, or nothing to fit
    GP = 1
    CONSTANT = 2
    LINE = 3
    FALLBACK = 4


def describe(values: Array, positions: Array, end: Array) -> tuple[Array, Array]:
    """Each row's method (GP unless it is constant or a line), and its simple forecast.

    That is a level at position ``end``, a slope, and the standard deviation of one step: the exact
    line where there is one, else a random walk from the last value.
    """
    seen = ~np.isnan(values)
    rows, count = np.arange(len(values)), seen.sum(1)
    first, last = seen.argmax(1), values.shape[1] - 1 - seen[:, ::-1].argmax(1)
    level, at = values[rows, last], positions[rows, last]
    run = at - positions[rows, first]
    slope = np.where(run > 0, (level - values[rows, first]) / run, 0.0)
    high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    error = np.fmax.reduce(
        np.abs(values - level[:, None] - slope[:, None] * (positions - at[:, None])), axis=1
    )

    rounding = 4 * np.finfo(float).eps * np.maximum(np.abs(high), np.abs(low))
    constant = high - low <= rounding
    line = (
        ~constant
        & (count > 2)
        & (error <= np.minimum(2 * rounding, 1e-3 * (high - low)) + 1e-12 * (high - low))
    )
    slope = np.where(line, slope, 0.0)
    unsure = np.where(constant, np.where(level == 0, 1.0, np.abs(level)) / (4 * count), np.abs(slope))
    sd = np.where(count <= FEW, unsure, 0.0)
    sd = np.where(constant | line, sd, (high - low) / np.sqrt(count))
    method = np.select([constant, line], [Method.CONSTANT, Method.LINE], Method.GP)
    return method, np.column_stack([level + slope * (end - at), slope, sd])


def predict(simple: Array, ahead: Array) -> tuple[Array, Array]:
    """Mean and standard deviation ``ahead`` steps after the last observation."""
    level, slope, sd = simple.T
    return level + slope * ahead, sd * np.sqrt(np.maximum(np.abs(ahead), 1))
