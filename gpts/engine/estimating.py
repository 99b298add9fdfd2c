"""The MAP fits of one batch, and the search for an event in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpts.engine.batch import Design
from gpts.engine.fitted import Effort, Estimate, Fit
from gpts.engine.runner import Runner
from gpts.inference.chains import Chains, Modes, guesses, in_turns
from gpts.inference.filled import posterior_within
from gpts.inference.hurried import find_modes_within
from gpts.inference.objective import NegativeLogPosterior
from gpts.inference.on_host import posterior_of
from gpts.inference.optimisers import Outcome
from gpts.inference.posterior import Posterior
from gpts.inference.searches import one_each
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
    experts: list[tuple[Array, dict[Expert, Estimate]]]  # each with its members, for `assemble`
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


def _members(chosen: Mapping[Expert, Array]) -> Array:
    return np.concatenate(list(chosen.values()))


def _parts(chosen: Mapping[Expert, Array]) -> dict[Expert, slice]:
    bounds = [0, *accumulate(map(len, chosen.values()))]
    return dict(zip(chosen, map(slice, bounds, bounds[1:]), strict=True))


@dataclass(frozen=True)
class Subject:
    """A design with its values in units, (B, steps)."""

    design: Design
    values: Array

    def points(self, chosen: Mapping[Expert, Array], knots: Mapping[Expert, Array]) -> Points:
        """With a row for each expert and ``chosen`` member, as the ``knots`` have."""
        steps = np.concatenate(
            [expert.transform.forward(self.values[own], knots[expert]) for expert, own in chosen.items()]
        )
        return Points(steps, views.block_means(steps, self.design.view.block[_members(chosen)]))

    def stack(
        self,
        chosen: Mapping[Expert, Array],
        fit: Fit,
        rows: Array,
        runner: Runner,
        gap_budget: int | None = None,
    ) -> Stack:
        """The posteriors of each expert's ``chosen`` members. The batch has these ``rows`` of the fit."""
        design, width, members, parts = self.design, self.design.model.width, _members(chosen), _parts(chosen)
        theta, (center, sd), knots = np.empty((len(members), width)), np.empty((2, len(members), 1)), {}
        for expert, part in parts.items():
            own, index = fit.experts[expert], rows[chosen[expert]]
            theta[part], knots[expert] = own.theta[index, :width], own.knots[index]
            center[part, 0], sd[part, 0] = own.center[index], own.sd[index]
        points = self.points(chosen, knots)
        solver = design.solver((points.means - center) / sd, members)
        (moved,) = move(design.model.device, torch.from_numpy(theta))
        posterior = posterior_within(
            gap_budget, design.structure(members), solver, moved, runner.checkpoint, members
        )
        return Stack(parts, members, points, center, sd, posterior)


def _search(
    design: Design, members: Array, chains: Chains, settings: Settings, runner: Runner
) -> tuple[Modes, Array]:
    """`find_modes`, and each member's factor on the standard deviation that it was standardised with.

    Each gap adds to the cost of every evaluation. So a few may be filled with the posterior mean at the
    start, which makes the variances too small by the share filled. The value returned is always exact.
    """
    first, filled = chains.values[chains.turns[:, 0]], np.zeros(1, bool)
    solver, budget, search = design.solver(first, members), settings.gap_budget, settings.search
    objective = NegativeLogPosterior(design.structure(members), solver, runner.checkpoint)
    if settings.fill_for_search and isinstance(solver, ToeplitzSolver) and solver.gaps.numel():
        seen = ~np.isnan(first)
        count, length = seen.sum(1), first.shape[1] - seen[:, ::-1].argmax(1)
        filled = (length > _FILLED_LENGTH) & (count < length) & (count >= _FILLED_SHARE * length)
    if not filled.any():
        return find_modes_within(budget, objective, search, chains), np.ones(len(members))

    width, factor = first.shape[1], np.sqrt(np.where(filled, length / count, 1.0))
    gaps = filled[:, None] & ~seen & (np.arange(width) < length[:, None])
    known = design.regressors[members, :width]
    known = np.where(np.isnan(known), design.view.regressor_center[members, None], known)

    def take_turn(rows: Array, values: Array, start: Array, inverses: Tensor) -> Modes:
        own, regressors, structure = members[rows], known[rows], design.structure(members[rows])

        def posterior(y: Array, theta: Array) -> Posterior:
            (moved,) = move(design.model.device, torch.from_numpy(theta))
            return posterior_of(structure, design.solver(y, own), moved, runner.checkpoint)

        inputs = design.inputs(design.own_points(width)[own], regressors, own)
        complete = np.where(gaps[rows], posterior(values, start).marginal(*inputs)[0].cpu().numpy(), values)
        lighter = NegativeLogPosterior(structure, design.solver(complete, own, regressors), runner.checkpoint)
        modes = find_modes_within(
            budget, lighter, search, Chains(one_each(len(own)), complete, start), inverses
        )
        exact = posterior(values / factor[rows, None], modes.theta)
        return modes._replace(
            value=-(exact.log_likelihood() + structure.log_prior(exact.theta)).cpu().numpy()
        )

    return in_turns(objective, chains, guesses(objective), search.keep_curvature, take_turn), factor


def _effort(modes: Modes, turns: Array) -> Effort:
    """Of each member's turns together."""
    outcome = np.where(modes.outcome == Outcome.STALLED.value, Outcome.CONVERGED.value, modes.outcome)
    outcomes, retried, evaluations = np.array([outcome, modes.retried, modes.evaluations])[:, turns] * (
        turns >= 0
    )
    return Effort(outcomes.max(1), retried.any(1), evaluations.sum(1))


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
    found = Estimates([], Effort.none(count))
    if not (chosen := {expert: own for expert, among in wanted.items() if len(own := among.nonzero()[0])}):
        return found
    knots = {expert: expert.transform.learn(subject.values[own]) for expert, own in chosen.items()}
    members, parts, points = _members(chosen), _parts(chosen), subject.points(chosen, knots).means
    before = None
    if design.model.shifted:
        before = design.before_shift(design.own_points(points.shape[1])[members], members) > 0.5
    center, sd = standardising.of_values(points, before)
    enough = (~np.isnan(points)).sum(1) >= views.MIN_POINTS // 2

    start, turns = np.full((len(members), width), np.nan), np.full((count, len(chosen)), -1)
    taken, usable = np.zeros(count, np.intp), {}
    for expert, part in parts.items():
        if flat_sd is not None and expert.transform == RAW:
            sd[part] = np.where(sd[part] == 0, flat_sd[chosen[expert]], sd[part])
        if expert in starts and starts[expert].shape[1] >= width:
            given = starts[expert][chosen[expert], :width]
            start[part] = np.where(np.isnan(given[:, -1:]), np.nan, given)
        if len(rows := part.start + ((sd[part] > 0) & (enough[part] | (expert.view == FULL))).nonzero()[0]):
            usable[expert], own = rows, members[rows]
            turns[own, taken[own]] = rows
            taken[own] += 1
    if not len(searched := taken.nonzero()[0]):
        return found

    first = turns[searched, 0]
    start[first] = np.where(np.isnan(start[first]), design.model.structure.priors.numpy()[0], start[first])
    chains = Chains(turns[searched, : taken.max()], (points - center[:, None]) / sd[:, None], start)
    modes, factors = _search(design, searched, chains, settings, runner)
    found.effort.add(searched, _effort(modes, chains.turns))
    failed = modes.outcome == Outcome.FAILED.value
    modes.theta[failed] = modes.value[failed] = np.nan
    for expert, rows in usable.items():
        own, learned = members[rows], knots[expert][rows - parts[expert].start]
        own_sd = sd[rows] * factors[searched.searchsorted(own)]
        found.experts.append(
            (own, {expert: Estimate(modes.theta[rows], center[rows], own_sd, learned, -modes.value[rows])})
        )
    return found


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
