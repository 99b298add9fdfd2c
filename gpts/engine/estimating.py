"""The MAP fits of one batch under one view, and the search for an event in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from gpts.engine.batch import Design
from gpts.engine.fitted import Effort, Estimate
from gpts.engine.runner import Runner
from gpts.inference.objective import NegativeLogPosterior, find_mode
from gpts.inference.optimisers import Outcome
from gpts.inference.posterior import Posterior
from gpts.method import detection, standardising, views
from gpts.method.events import Events, Kind
from gpts.method.settings import Expert, Settings
from gpts.method.transforms import Transform

Array = np.ndarray


class Estimates(NamedTuple):
    experts: dict[Expert, Estimate]
    effort: Effort


@dataclass(frozen=True)
class Subject:
    """A design with its values in units, (B, steps)."""

    design: Design
    values: Array

    def points(self, transform: Transform, knots: Array) -> Array:
        """What an expert sees, before it is standardised."""
        return views.block_means(transform.forward(self.values, knots), self.design.view.block)

    def posterior(
        self, transform: Transform, estimate: Estimate, members: Array, runner: Runner
    ) -> Posterior:
        """Of some members, at the batch's ``estimate``."""
        standardised = (self.points(transform, estimate.knots) - estimate.center[:, None]) / estimate.sd[
            :, None
        ]
        solver = self.design.solver(standardised[members], members)
        theta = torch.from_numpy(estimate.theta[members, : self.design.model.width]).to(runner.device)
        return Posterior(self.design.structure(members), solver, theta, runner.checkpoint)


def estimate(
    subject: Subject,
    wanted: Mapping[Expert, Array],
    starts: Mapping[Expert, Array],
    settings: Settings,
    runner: Runner,
) -> Estimates:
    """Fit each expert to the members that it is ``wanted`` for, from any ``starts`` that are not NaN."""
    design, count, width = subject.design, len(subject.values), subject.design.model.width
    previous = np.tile(design.model.structure.prior_mean.cpu().numpy(), (count, 1))
    experts, effort = {}, Effort.none(count)
    for expert, chosen in wanted.items():
        if not chosen.any():
            continue
        knots = expert.transform.learn(subject.values)
        points = subject.points(expert.transform, knots)
        before = (
            design.before_shift(design.own_points(points.shape[1])) > 0.5 if design.model.shifted else None
        )
        center, sd = standardising.of_values(points, before)
        if not len(members := np.flatnonzero(chosen & (sd > 0))):
            continue
        solver = design.solver(((points - center[:, None]) / sd[:, None])[members], members)
        objective = NegativeLogPosterior(design.structure(members), solver, runner.checkpoint)
        start = previous
        if expert in starts and starts[expert].shape[1] >= width:
            start = np.where(
                np.isnan(starts[expert][:, width - 1 : width]), previous, starts[expert][:, :width]
            )
        best, retried = find_mode(
            objective, settings.search, torch.from_numpy(start[members]).to(runner.device)
        )
        found, value, outcome, evaluations = (tensor.cpu().numpy() for tensor in best)

        good, own = outcome != Outcome.FAILED, Effort.none(count)
        theta, log_posterior = np.full((count, width), np.nan), np.full(count, np.nan)
        theta[members[good]], log_posterior[members[good]] = found[good], -value[good]
        own.outcome[members] = np.where(outcome == Outcome.STALLED, Outcome.CONVERGED, outcome)
        own.retried[members], own.evaluations[members] = retried.cpu().numpy(), evaluations
        experts[expert], effort = Estimate(theta, center, sd, knots, log_posterior), effort.plus(own)
        # The transforms have similar optima, so each starts from the one before.
        previous = np.where(np.isnan(theta), previous, theta)
    return Estimates(experts, effort)


def _residuals(posterior: Posterior) -> detection.Residuals:
    solver, factor = posterior.solver, posterior.factor

    def gram(slots: Array) -> Array:
        steps = torch.from_numpy(np.arange(solver.y.shape[1]) >= slots[..., None]).to(solver.y)
        return (factor.solve(steps) @ steps.mT).cpu().numpy()

    tensors = (solver.y, solver.observed, posterior.alpha, factor.inverse_diagonal())
    y, observed, alpha, precision = (tensor.cpu().numpy() for tensor in tensors)
    return detection.Residuals(y, observed, alpha, precision, gram)


def find_events(
    subject: Subject, posterior: Posterior, members: Array, thresholds: Array, end: Array, spells: bool
) -> Events:
    """The strongest event of each of some members, where it passes their threshold. ``end`` is their windows'."""
    design, batch = subject.design, subject.design.batch
    best = detection.strongest(_residuals(posterior), spells, may_shift=not (spells and design.model.shifted))
    first, last = batch.positions[members, best.first], batch.positions[members, best.last]
    found = (best.statistic > thresholds) & ~((best.kind == Kind.SHIFT) & design.model.shifted)
    for k in np.flatnonzero(found & (first == end)):
        period = 0 if batch.dense else round(design.view.periods[members[k], 0])
        found[k] = not detection.may_last(subject.values[members[k]], period)
    last = np.where(best.kind == Kind.SHIFT, np.inf, last)
    return Events(batch.series[members], best.kind.astype(np.int8), first, last).where(found)
