"""The constants of L-BFGS, and its step compiled for the CPU.

`gpts.inference.optimisers` has the same step in torch, and `gpts.inference.cuda.search` in Triton.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpts.compiling import compiled, inner
from gpts.linalg.cpu.rows import add, combine, copy, dot, fill, pitch_of, scale
from gpts.linalg.cpu.simd import Pointer, aligned, row

Array = np.ndarray

MAX_STEP = 2.0  # the most that a step may change any logarithm
SMALLEST_STEP = 1e-7
ARMIJO = 1e-4  # the share of the promised gain that a step must deliver
FLAT = 1e-12  # below this curvature a step teaches the Hessian nothing ...
GROWTH = 3.0  # ... and the next one is this much longer
DEVICE_WIDTH = 32  # the most hyperparameters that the search of one Triton program holds


class Outcome(IntEnum):
    """How a series' optimisation ended. The numbers are part of the saved format.

    Attributes:
        CONVERGED: The last step gained, and the next promises, less than the tolerance.
        LIMIT: The evaluations ran out; the best point seen is kept.
        STALLED: No better point could be found, which is the limit of rounding.
        FAILED: The objective was not finite at either start. The series keeps its hyperparameters.
        RUNNING: The search has not ended. No result has this value.

    Examples:
        >>> outcome = torch.tensor([0, 3, 0])
        >>> outcome == gpts.inference.Outcome.FAILED
        tensor([False,  True, False])
    """

    CONVERGED = 0
    LIMIT = 1
    STALLED = 2
    FAILED = 3
    RUNNING = 4


class Progress(NamedTuple):
    """One series' search. Its rows are ``pitch`` apart, and zero after ``width`` entries."""

    width: int
    pitch: int
    scalars: Pointer  # the value; the trial step's length; the change that the gradient promises for it
    theta: Pointer
    gradient: Pointer
    trial: Pointer
    trial_gradient: Pointer
    spare: Pointer  # three rows
    inverse: Pointer  # of the Hessian


def states_for(count: int, width: int) -> Array:
    return aligned(count, (8 + width) * pitch_of(width))


def guesses_of(variances: Array) -> Array:
    """For `take_guess`, from diagonals (B, p) or from whole matrices, whose memory they share."""
    return variances[:, None] if variances.ndim == 2 else variances


@inner
def progress_in(state: Pointer, width: int) -> Progress:
    pitch = pitch_of(width)
    points = state + pitch, state + 2 * pitch, state + 3 * pitch, state + 4 * pitch
    return Progress(width, pitch, state, *points, state + 5 * pitch, state + 8 * pitch)


@inner
def begin(p: Progress, start: Pointer) -> None:
    """With the inverse Hessian as it is."""
    fill(p.scalars, 0.0, 8 * p.pitch)
    copy(p.trial, start, p.width)
    p.scalars[1] = 1.0


@inner
def take_guess(p: Progress, guess: Array) -> None:
    """Of the inverse Hessian: its diagonal (1, p), or all of it."""
    fill(p.inverse, 0.0, p.width * p.pitch)
    for j in range(p.width):
        if len(guess) == 1:
            p.inverse[j * p.pitch + j] = guess[0, j]
        else:
            copy(p.inverse + j * p.pitch, row(guess, j), p.width)


@inner
def report(p: Progress, theta: Pointer, guess: Array) -> None:
    """The best point so far; and the inverse Hessian in place of a ``guess`` that has room for it."""
    copy(theta, p.theta, p.width)
    for j in range(p.width if len(guess) > 1 else 0):
        copy(row(guess, j), p.inverse + j * p.pitch, p.width)


@inner
def _multiply(p: Progress, vector: Pointer, out: Pointer) -> float:
    """out = inverse vector; returns vector' inverse vector."""
    fill(out, 0.0, p.pitch)
    combine(out, 1.0, vector, p.inverse, p.pitch, p.width, p.width)
    return dot(out, vector, p.width)


@inner
def gains_enough(p: Progress, trial_value: float) -> bool:
    return trial_value - p.scalars[0] <= ARMIJO * p.scalars[2]


@inner
def advance(p: Progress, trial_value: float, first: bool, tolerance: float) -> int:
    """Judge the trial point, and set the next one. Returns the `Outcome`."""
    width, step, difference, image = p.width, p.spare, p.spare + p.pitch, p.spare + 2 * p.pitch
    change, length, promise = trial_value - p.scalars[0], p.scalars[1], p.scalars[2]
    for j in range(width):
        step[j], difference[j] = p.trial[j] - p.theta[j], p.trial_gradient[j] - p.gradient[j]
    curvature = dot(step, difference, width)
    accept = not first and gains_enough(p, trial_value) and math.isfinite(curvature)
    if accept or first:
        p.scalars[0] = trial_value
        scale(p.theta, 1.0, p.trial, width)
        scale(p.gradient, 1.0, p.trial_gradient, width)
    if first:
        if not math.isfinite(change + curvature):
            return Outcome.FAILED.value
    elif not accept:
        shrink = 0.5 * promise / (promise - change)
        length *= min(shrink, 0.5) if shrink > 0.1 else 0.1
    elif curvature > FLAT:
        share = 0.5 + 0.5 * _multiply(p, difference, image) / curvature
        scale(image, -1 / curvature, image, width)
        add(image, share / curvature, step, width)
        for j in range(width):
            add(p.inverse + j * p.pitch, image[j], step, width)
            add(p.inverse + j * p.pitch, step[j], image, width)
        length = 1.0
    else:
        length *= GROWTH

    slope, largest = -_multiply(p, p.gradient, image), 0.0
    if accept and min(change, slope) > -tolerance:
        return Outcome.CONVERGED.value
    if length < SMALLEST_STEP:
        return Outcome.STALLED.value
    for j in range(width):
        largest = max(largest, abs(image[j]))
    length = min(length, MAX_STEP / largest)
    p.scalars[1], p.scalars[2] = length, length * slope
    scale(p.trial, 1.0, p.theta, width)
    add(p.trial, -length, image, width)
    return Outcome.RUNNING.value


@compiled()
def advance_members(
    members: Array,
    trial: Array,
    trial_value: Array,
    trial_gradient: Array,
    guesses: Array,
    tolerance: float,
    states: Array,
    theta: Array,
    value: Array,
    outcome: Array,
    evaluations: Array,
) -> None:
    """`advance` some members, to which the trials belong. Their next points take the place of these."""
    for k in range(len(members)):
        i = members[k]
        p = progress_in(row(states, i), theta.shape[1])
        if evaluations[i] == 0:
            begin(p, row(trial, k))
            take_guess(p, guesses[i])
        evaluations[i] += 1
        copy(p.trial_gradient, row(trial_gradient, k), p.width)
        outcome[i] = advance(p, trial_value[k], evaluations[i] == 1, tolerance)
        value[i] = p.scalars[0]
        report(p, row(theta, i), guesses[i])
        copy(row(trial, k), p.trial, p.width)
