"""Batched minimisers. Each series has its own state, line search and stopping rule.

Every pass evaluates one trial point for each unfinished series, and finished series leave the batch,
so a series follows the same path whichever others are fitted with it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from gpts.inference import lbfgs_steps
from gpts.inference.lbfgs_steps import ARMIJO, FLAT, GROWTH, MAX_STEP, SMALLEST_STEP, Outcome
from gpts.linalg.cpu.backend import as_array


class Objective(Protocol):
    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B,) and gradients (B, p)."""

    def select(self, members: Tensor) -> Self:
        """The objective of some members."""


class Minimum(NamedTuple):
    theta: Tensor
    value: Tensor
    outcome: Tensor
    evaluations: Tensor


Tensors = dict[str, Tensor]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _run(
    objective: Objective,
    state: Tensors,
    advance: Callable[[Objective, Tensors, int], None],
    limit: int,
    **kept: Tensor,
) -> Minimum:
    """Advance all series until each has an outcome. ``advance`` must leave finished ones as they are.

    What is ``kept`` receives the last state of its name.
    """
    theta, value = state["theta"], state["value"]
    healthy = (value + state["gradient"].sum(-1)).isfinite()
    state["outcome"] = torch.where(healthy, Outcome.RUNNING, Outcome.FAILED)
    state["evaluations"] = torch.ones_like(state["outcome"])
    state["member"] = torch.arange(len(theta), device=theta.device)
    result = Minimum(*(state[name].clone() for name in Minimum._fields))
    outputs = result._asdict() | kept
    # Asking which series are done waits for the device, so an accelerator is asked less often.
    interval = 1 if theta.device.type == "cpu" else 4
    for count in range(1, limit):
        state["evaluations"] += state["outcome"] == Outcome.RUNNING
        advance(objective, state, count)
        if count % interval:
            continue
        running = (state["outcome"] == Outcome.RUNNING).nonzero()[:, 0]
        if len(running) == 0:
            break
        # Gathering the rest costs about a tenth of an evaluation, so wait until that much is saved.
        if len(running) <= 0.9 * len(state["member"]) and len(state["member"]) > 8:
            _collect(outputs, state)
            state = {name: tensor.index_select(0, running) for name, tensor in state.items()}
            objective = objective.select(running)
    _collect(outputs, state)
    result.outcome.masked_fill_(result.outcome == Outcome.RUNNING, Outcome.LIMIT)
    return result


def _collect(results: Tensors, state: Tensors) -> None:
    for name, tensor in results.items():
        tensor.index_copy_(0, state["member"], state[name])


def lbfgs(objective: Objective, start: Tensor, variances: Tensor, *, tolerance: float, limit: int) -> Minimum:
    """L-BFGS with a backtracking line search, keeping its whole history.

    With a dozen hyperparameters the p x p inverse Hessian is smaller than ten stored pairs and takes
    fewer operations than the two-loop recursion, so the history is held in that form. It starts as
    the diagonal ``variances`` (B, p), or as matrices (B, p, p), which the last ones then overwrite. A series
    stops when its last step gained, and its next promises, less than ``tolerance``.
    """
    minimise = _lbfgs_compiled if start.device.type == "cpu" else _lbfgs_in_torch
    return minimise(objective, start, variances, tolerance, limit)


def _lbfgs_compiled(
    objective: Objective, start: Tensor, variances: Tensor, tolerance: float, limit: int
) -> Minimum:
    """Compiled steps between the calls of any objective. In torch, a step is a hundred operations."""
    (count, width), members = start.shape, np.arange(len(start))
    trial, states, theta = as_array(start).copy(), lbfgs_steps.states_for(count, width), np.empty(start.shape)
    value, outcome, evaluations = np.empty(count), np.empty(count, np.int64), np.zeros(count, np.int64)
    kept = lbfgs_steps.guesses_of(as_array(variances)), tolerance, states, theta, value, outcome, evaluations
    for _ in range(limit):
        found = map(as_array, objective(torch.from_numpy(trial)))
        lbfgs_steps.advance_members(members, trial, *found, *kept)
        running = np.flatnonzero(outcome[members] == Outcome.RUNNING)
        if len(running) == 0:
            break
        if len(running) < len(members):
            members, trial = members[running], trial[running]
            objective = objective.select(torch.from_numpy(running))
    outcome[outcome == Outcome.RUNNING] = Outcome.LIMIT
    return Minimum(*map(torch.from_numpy, (theta, value, outcome, evaluations)))


def _lbfgs_in_torch(
    objective: Objective, start: Tensor, variances: Tensor, tolerance: float, limit: int
) -> Minimum:
    def aim(state: Tensors) -> None:
        direction = -_dot(state["inverse"], state["gradient"][:, None])
        state["direction"], state["slope"] = direction, _dot(direction, state["gradient"])

    def advance(objective: Objective, state: Tensors, count: int) -> None:
        running, direction = state["outcome"] == Outcome.RUNNING, state["direction"]
        length = torch.minimum(state["length"], MAX_STEP / direction.abs().amax(-1))
        step, promise = length[:, None] * direction, length * state["slope"]
        trial = state["theta"] + step
        value, gradient = objective(trial)
        change, difference = value - state["value"], gradient - state["gradient"]
        curvature = _dot(step, difference)
        accept = running & (change <= ARMIJO * promise) & curvature.isfinite()

        # The BFGS update, H + u s' + s u', made only where it keeps H positive definite.
        learn, taken = (accept & (curvature > FLAT))[:, None], accept[:, None]
        image = _dot(state["inverse"], difference[:, None])
        share = (0.5 + 0.5 * _dot(image, difference) / curvature)[:, None]
        u = ((share * step - image) / curvature[:, None]).where(learn, 0.0)
        state["inverse"].addcmul_(u[:, :, None], step[:, None]).addcmul_(step[:, :, None], u[:, None])
        state["theta"] = trial.where(taken, state["theta"])
        state["gradient"] = gradient.where(taken, state["gradient"])
        state["value"] = value.where(accept, state["value"])
        aim(state)

        # A refused step shrinks to the minimum of the parabola through it. Where the objective curves
        # down, the Hessian learns nothing, so the step grows instead.
        shrink = (0.5 * promise / (promise - change)).nan_to_num_(0.1).clamp_(0.1, 0.5)
        state["length"] = torch.where(learn[:, 0], 1.0, length * shrink.masked_fill_(accept, GROWTH))
        converged = accept & (torch.minimum(change, state["slope"]) > -tolerance)
        stalled = running & (state["length"] < SMALLEST_STEP)
        state["outcome"].masked_fill_(stalled, Outcome.STALLED).masked_fill_(converged, Outcome.CONVERGED)

    value, gradient = objective(start)
    state = {"theta": start, "value": value, "gradient": gradient, "length": torch.ones_like(value)}
    whole = {"inverse": variances} if variances.dim() == 3 else {}
    state["inverse"] = variances.clone() if whole else torch.diag_embed(variances)
    aim(state)
    return _run(objective, state, advance, limit, **whole)


def adam(objective: Objective, start: Tensor, variances: Tensor, *, tolerance: float, limit: int) -> Minimum:
    """Adam (Kingma and Ba, 2015). ``variances`` is not used: Adam finds its own scales.

    A series halves its learning rate whenever ten steps gain less than ``tolerance``, and stops at
    the fourth time. It goes back to its best point after a step on which the objective is not finite.
    """

    def advance(objective: Objective, state: Tensors, count: int) -> None:
        running = state["outcome"] == Outcome.RUNNING
        state["mean"].lerp_(state["slope"], 0.2)
        state["square"].lerp_(state["slope"].square(), 0.05)
        size = (state["square"] / (1 - 0.95**count)).sqrt() + 1e-8
        rate = 0.3 * 0.5 ** state["halvings"].to(size)[:, None]
        trial = state["point"] - rate * state["mean"] / (1 - 0.8**count) / size
        value, gradient = objective(trial)
        finite = (value + gradient.sum(-1)).isfinite()
        better = running & finite & (value < state["value"])
        state["theta"] = trial.where(better[:, None], state["theta"])
        state["gradient"] = gradient.where(better[:, None], state["gradient"])
        state["value"] = value.where(better, state["value"])
        state["point"] = trial.where(finite[:, None], state["theta"])
        state["slope"] = gradient.where(finite[:, None], state["gradient"])
        if count % 10 == 0:
            state["halvings"] += state["mark"] - state["value"] < tolerance
            state["mark"] = state["value"]
            state["outcome"].masked_fill_(running & (state["halvings"] >= 4), Outcome.CONVERGED)

    value, gradient = objective(start)
    state = {"theta": start, "value": value, "gradient": gradient, "point": start, "slope": gradient}
    state |= {"mean": torch.zeros_like(start), "square": torch.zeros_like(start), "mark": value}
    state["halvings"] = torch.zeros_like(value, dtype=torch.long)
    return _run(objective, state, advance, limit)


#: Each optimiser and its default limit of evaluations.
OPTIMISERS = {"lbfgs": (lbfgs, 200), "adam": (adam, 1000)}
