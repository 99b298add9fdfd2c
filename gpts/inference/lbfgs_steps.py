"""The constants of L-BFGS, and its step compiled for the CPU.

In torch a step is a hundred small operations, and each hands the GIL over, which keeps a second thread
from being any use. `gpts.inference.optimisers` has the same step in torch for other devices.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpts.compiling import compiled

Array = np.ndarray

MAX_STEP = 2.0  # the most that a step may change any logarithm
SMALLEST_STEP = 1e-7
ARMIJO = 1e-4  # the share of the promised gain that a step must deliver
FLAT = 1e-12  # below this curvature a step teaches the Hessian nothing ...
GROWTH = 3.0  # ... and the next one is this much longer


class Outcome(IntEnum):
    """How a series' optimisation ended. The numbers are part of the saved format."""

    CONVERGED = 0
    LIMIT = 1  # the evaluations ran out; the point is the best one seen
    STALLED = 2  # no step downhill could be found, which is the limit of rounding
    FAILED = 3  # the objective is not finite at the start
    RUNNING = 4


class Progress(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    inverse: Array  # of the Hessian
    length: Array  # of the trial step, as a multiple of the direction
    promise: Array  # the change that the gradient predicts for the trial step
    outcome: Array
    evaluations: Array


def initial_state(variances: Array) -> Progress:
    count, width = variances.shape
    points = np.zeros((count, width)), np.zeros(count), np.zeros((count, width))
    search = variances[:, :, None] * np.eye(width), np.ones(count), np.zeros(count)
    return Progress(*points, *search, np.full(count, Outcome.RUNNING, np.int64), np.zeros(count, np.int64))


@compiled(fastmath={"reassoc", "contract"})
def _multiply(matrix: Array, vector: Array, out: Array) -> float:
    """out = matrix vector; returns vector' matrix vector."""
    total = 0.0
    for j in range(len(vector)):
        entry = 0.0
        for k in range(len(vector)):
            entry += matrix[j, k] * vector[k]
        out[j] = entry
        total += entry * vector[j]
    return total


@compiled()
def advance(
    members: Array,
    trial: Array,
    trial_value: Array,
    trial_gradient: Array,
    tolerance: float,
    theta: Array,
    value: Array,
    gradient: Array,
    inverse: Array,
    length: Array,
    promise: Array,
    outcome: Array,
    evaluations: Array,
) -> tuple[Array, Array]:
    """Judge the members' trial points. Returns the next ones, and which of the members they belong to."""
    width = theta.shape[1]
    step, difference, image = np.empty(width), np.empty(width), np.empty(width)
    following, running, count = np.empty(trial.shape), np.empty(len(members), np.int64), 0
    for row in range(len(members)):
        i = members[row]
        evaluations[i] += 1
        first, change, curvature = evaluations[i] == 1, trial_value[row] - value[i], 0.0
        for j in range(width):
            step[j], difference[j] = trial[row, j] - theta[i, j], trial_gradient[row, j] - gradient[i, j]
            curvature += step[j] * difference[j]
        accept = not first and change <= ARMIJO * promise[i] and math.isfinite(curvature)
        if accept or first:
            value[i] = trial_value[row]
            for j in range(width):
                theta[i, j], gradient[i, j] = trial[row, j], trial_gradient[row, j]
        if first:
            if not math.isfinite(change + curvature):
                outcome[i] = Outcome.FAILED.value
                continue
        elif not accept:
            shrink = 0.5 * promise[i] / (promise[i] - change)
            length[i] *= min(shrink, 0.5) if shrink > 0.1 else 0.1
        elif curvature > FLAT:
            share = 0.5 + 0.5 * _multiply(inverse[i], difference, image) / curvature
            for j in range(width):
                image[j] = (share * step[j] - image[j]) / curvature
            for j in range(width):
                for k in range(width):
                    inverse[i, j, k] += image[j] * step[k] + step[j] * image[k]
            length[i] = 1.0
        else:
            length[i] *= GROWTH

        slope, largest = -_multiply(inverse[i], gradient[i], image), 0.0
        if accept and min(change, slope) > -tolerance:
            outcome[i] = Outcome.CONVERGED.value
        elif length[i] < SMALLEST_STEP:
            outcome[i] = Outcome.STALLED.value
        else:
            for j in range(width):
                largest = max(largest, abs(image[j]))
            length[i] = min(length[i], MAX_STEP / largest)
            promise[i] = length[i] * slope
            for j in range(width):
                following[count, j] = theta[i, j] - length[i] * image[j]
            running[count] = row
            count += 1
    return following[:count], running[:count]
