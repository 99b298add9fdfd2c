"""The MAP fits of one batch under one view, and the search for an event in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpts.engine.batch import Design
from gpts.engine.fitted import Effort, Estimate, Fit
from gpts.engine.runner import Runner
from gpts.inference.filled import posterior_within
from gpts.inference.hurried import Ends, find_mode_within
from gpts.inference.objective import NegativeLogPosterior
from gpts.inference.optimisers import Minimum, Outcome
from gpts.inference.posterior import Posterior
from gpts.linalg import ToeplitzSolver
from gpts.linalg.transfer import HOST, move
from gpts.method import detection, standardising, views
from gpts.method.events import Events, Kind
from gpts.method.settings import FULL, Expert, Settings
from gpts.method.transforms import RAW

Array = np.ndarray

# Gaps are filled for the search where a view is longer than this, and at least this share of it is observed.
_FILLED_LENGTH, _FILLED_SHARE = 200, 0.8


class Estimates(NamedTuple):
    experts: dict[Expert, Estimate]
    effort: Effort


class Points(NamedTuple):
    """What an expert sees, before it is standardised."""

    steps: Array  # the transformed values
    means: Array  # their means over the view's blocks


class Stack(NamedTuple):
    """The posteriors of several experts as one batch, with a row for each expert and member."""

    parts: dict[Expert, slice]  # each expert's rows
    members: Array  # each row's
    points: Points
    center: Array  # (rows, 1)
    sd: Array
    posterior: Posterior


@dataclass(frozen=True)
class Subject:
    """A design with its values in units, (B, steps)."""

    design: Design
    values: Array

    def stack(
        self,
        chosen: Mapping[Expert, Array],
        fit: Fit,
        rows: Array,
        runner: Runner,
        gap_budget: int | None = None,
    ) -> Stack:
        """The posteriors of each expert's ``chosen`` members. The batch has these ``rows`` of the fit."""
        design, width = self.design, self.design.model.width
        members, bounds = np.concatenate(list(chosen.values())), [0, *accumulate(map(len, chosen.values()))]
        parts = dict(zip(chosen, map(slice, bounds, bounds[1:]), strict=True))
        steps, theta = np.empty((len(members), self.values.shape[1])), np.empty((len(members), width))
        center, sd = np.empty((2, len(members), 1))
        for expert, part in parts.items():
            own, index = fit.experts[expert], rows[chosen[expert]]
            steps[part] = expert.transform.forward(self.values[chosen[expert]], own.knots[index])
            theta[part] = own.theta[index, :width]
            center[part, 0], sd[part, 0] = own.center[index], own.sd[index]
        means = views.block_means(steps, design.view.block[members])
        solver = design.solver((means - center) / sd, members)
        (moved,) = move(design.model.device, torch.from_numpy(theta))
        posterior = posterior_within(gap_budget, design.structure(members), solver, moved, runner.checkpoint)
        return Stack(parts, members, Points(steps, means), center, sd, posterior)


def _search(
    design: Design,
    objective: NegativeLogPosterior,
    values: Array,
    members: Array,
    theta: Tensor,
    settings: Settings,
    ends: Ends,
) -> tuple[Minimum, Tensor, Array]:
    """`find_mode`, and a factor on the standard deviation that the values were standardised with.

    Each gap adds to the cost of every evaluation. So a few may be filled with the posterior mean at the
    start, which makes the variances too small by the share filled. The value returned is always exact.
    """
    structure, solver, filled = objective.structure, objective.solver, np.zeros(1, bool)
    if settings.fill_for_search and isinstance(solver, ToeplitzSolver) and solver.gaps.numel():
        seen = ~np.isnan(values)
        count, length = seen.sum(1), values.shape[1] - seen[:, ::-1].argmax(1)
        filled = (length > _FILLED_LENGTH) & (count < length) & (count >= _FILLED_SHARE * length)
    search = partial(find_mode_within, settings.gap_budget, search=settings.search, start=theta, ends=ends)
    if not filled.any():
        return *search(objective), np.ones(len(members))

    regressors = design.regressors[members, : values.shape[1]]
    regressors = np.where(np.isnan(regressors), design.view.regressor_center[members, None], regressors)
    inputs = design.inputs(design.own_points(values.shape[1])[members], regressors, members)
    mean = Posterior(structure, solver, theta).marginal(*inputs)[0].cpu().numpy()
    gaps = filled[:, None] & ~seen & (np.arange(values.shape[1]) < length[:, None])
    complete = design.solver(np.where(gaps, mean, values), members, regressors)
    best, retried = search(NegativeLogPosterior(structure, complete, objective.checkpoint))
    factor = np.sqrt(np.where(filled, length / count, 1.0))
    exact = Posterior(structure, design.solver(values / factor[:, None], members), best.theta)
    return best._replace(value=-exact.log_likelihood() - structure.log_prior(best.theta)), retried, factor


def estimate(
    subject: Subject,
    wanted: Mapping[Expert, Array],
    starts: Mapping[Expert, Array],
    settings: Settings,
    runner: Runner,
    flat_sd: Array | None = None,
) -> Estimates:
    """Fit each expert to the members that it is ``wanted`` for, from any ``starts`` that are not NaN.

    Raw values that do not vary are standardised with any ``flat_sd``; other such values are left out.
    """
    design, count, width = subject.design, len(subject.values), subject.design.model.width
    device, previous = design.model.device, design.model.structure.prior_mean.expand(count, -1)
    searched, results, ends = [], list[Tensor](), Ends()
    objectives: dict[tuple[bytes, int], NegativeLogPosterior] = {}
    for expert, chosen in wanted.items():
        if not chosen.any():
            continue
        knots = expert.transform.learn(subject.values)
        points = views.block_means(expert.transform.forward(subject.values, knots), design.view.block)
        before = (
            design.before_shift(design.own_points(points.shape[1])) > 0.5 if design.model.shifted else None
        )
        center, sd = standardising.of_values(points, before)
        if flat_sd is not None and expert.transform == RAW:
            sd = np.where(sd == 0, flat_sd, sd)
        if expert.view != FULL:
            chosen = chosen & ((~np.isnan(points)).sum(1) >= views.MIN_POINTS // 2)
        if not len(members := np.flatnonzero(chosen & (sd > 0))):
            continue
        # The transforms have similar optima, so each starts from the one before.
        rows = None if len(members) == count else move(device, torch.from_numpy(members))[0]
        start = inherited = previous if rows is None else previous.index_select(0, rows)
        if expert in starts and starts[expert].shape[1] >= width:
            own = starts[expert][members, :width]
            given, unset = move(device, *map(torch.from_numpy, (own, np.isnan(own) | np.isnan(own[:, -1:]))))
            start = inherited.where(unset, given)
        standardised = ((points - center[:, None]) / sd[:, None])[members]
        # The experts differ only in their values, so those of the same members share the rest.
        if (key := (members.tobytes(), points.shape[1])) in objectives:
            objective = objectives[key].with_values(
                torch.from_numpy(np.where(np.isnan(standardised), 0.0, standardised))
            )
        else:
            problem = design.structure(members), design.solver(standardised, members)
            objective = objectives[key] = NegativeLogPosterior(*problem, runner.checkpoint)
        best, retried, sd_factor = _search(design, objective, standardised, members, start, settings, ends)
        sd[members] *= sd_factor
        searched.append((expert, members, center, sd, knots))
        results += [*best, retried]
        reached = best.theta
        if device != HOST or retried.numpy().any():  # only a second start can have failed
            reached = inherited.where((best.outcome == Outcome.FAILED.value)[:, None], reached)
        previous = reached if rows is None else previous.index_copy(0, rows, reached)

    # Nothing has waited for the device so far, so it searched while the host prepared the next expert.
    experts, effort, arrays = {}, Effort.none(count), (tensor.numpy() for tensor in move(HOST, *results))
    for expert, members, center, sd, knots in searched:
        found, value, outcome, evaluations, again = islice(arrays, len(results) // len(searched))
        theta, log_posterior = np.full((count, width), np.nan), np.full(count, np.nan)
        theta[members], log_posterior[members] = found, -value
        if (outcome != Outcome.CONVERGED.value).any():
            failed = members[outcome == Outcome.FAILED.value]
            theta[failed] = log_posterior[failed] = np.nan
            outcome = np.where(outcome == Outcome.STALLED.value, Outcome.CONVERGED.value, outcome)
        effort.add(members, Effort(outcome, again, evaluations))
        experts[expert] = Estimate(theta, center, sd, knots, log_posterior)
    return Estimates(experts, effort)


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
