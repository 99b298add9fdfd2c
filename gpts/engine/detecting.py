"""The search for an event in the posteriors of a batch."""

import numpy as np
import torch

from gpts.engine.subject import Stack, Subject
from gpts.inference.posterior import Posterior
from gpts.linalg.transfer import HOST, move
from gpts.method import detection
from gpts.method.events import Events, Kind

Array = np.ndarray


def _residuals(posterior: Posterior) -> detection.Residuals:
    solver, factor = posterior.solver, posterior.factor

    def gram(slots: Array) -> Array:
        steps = (np.arange(solver.y.shape[1]) >= slots[..., None]).astype(float)
        (solved,) = move(HOST, factor.solve(*move(solver.y.device, torch.from_numpy(steps))))
        return solved.numpy() @ steps.swapaxes(1, 2)

    tensors = (solver.y, solver.observed, posterior.alpha, factor.inverse_diagonal())
    y, observed, alpha, precision = (tensor.numpy() for tensor in move(HOST, *tensors))
    return detection.Residuals(y, observed, alpha, precision, gram)


def find_events(subject: Subject, stack: Stack, thresholds: Array, end: Array, spells: bool) -> Events:
    """Each row's strongest event, if it passes the member's threshold. ``end`` is that of their windows."""
    design, batch, members = subject.design, subject.design.batch, stack.members
    best = detection.strongest(
        _residuals(stack.posterior), spells, may_shift=not (spells and design.model.shifted)
    )
    first, last = batch.positions[members, best.first], batch.positions[members, best.last]
    found = (best.statistic > thresholds[members]) & ~((best.kind == Kind.SHIFT.value) & design.model.shifted)
    for k in np.flatnonzero(found & (first == end[members])):
        period = 0 if batch.dense else round(design.view.periods[members[k], 0])
        found[k] = not detection.may_last(subject.values[members[k]], period)
    last = np.where(best.kind == Kind.SHIFT.value, np.inf, last)
    return Events(batch.series[members], best.kind.astype(np.int8), first, last).where(found)
