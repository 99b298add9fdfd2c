"""The MAP fits of one batch."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpts.engine.batch import Design
from gpts.engine.fitted import Effort, Estimate
from gpts.engine.runner import Runner
from gpts.engine.subject import Subject, stacked
from gpts.inference.chains import Chains, Modes, either_way, find_modes, guesses, in_turns
from gpts.inference.hurried import Ends, find_modes_within
from gpts.inference.objective import NegativeLogPosterior, Search
from gpts.inference.on_host import posterior_of
from gpts.inference.optimisers import Outcome
from gpts.inference.posterior import Posterior
from gpts.inference.searches import one_each
from gpts.linalg import ToeplitzSolver
from gpts.linalg.transfer import move
from gpts.method import standardising, views
from gpts.method.settings import FULL, Expert, Settings
from gpts.method.transforms import RAW

Array = np.ndarray

# Gaps are filled for the search where a view is longer than this, and at least this share of it is observed.
_FILLED_LENGTH, _FILLED_SHARE = 200, 0.8


class Estimates(NamedTuple):
    experts: list[tuple[Array, dict[Expert, Estimate]]]  # each with its members, for `assemble`
    effort: Effort


def _search_filled(
    design: Design,
    members: Array,
    objective: NegativeLogPosterior,
    search: Search,
    chains: Chains,
    factor: Array,
) -> Modes:
    """Each turn fills the gaps with the posterior mean at its start.

    The value returned is exact, for the values divided by each member's ``factor``.
    """
    assert isinstance(objective.solver, ToeplitzSolver)
    width, lengths = chains.values.shape[1], objective.solver.lengths.cpu().numpy()
    gaps = np.isnan(chains.values[chains.turns[:, 0]]) & (np.arange(width) < lengths[:, None])
    known = design.regressors[members, :width]
    known = np.where(np.isnan(known), design.view.regressor_center[members, None], known)

    def take_turn(rows: Array, values: Array, start: Array, inverses: Tensor) -> Modes:
        own, regressors, structure = members[rows], known[rows], design.structure(members[rows])

        def posterior(y: Array, theta: Array) -> Posterior:
            (moved,) = move(design.model.device, torch.from_numpy(theta))
            return posterior_of(structure, design.solver(y, own), moved, objective.checkpoint)

        inputs = design.inputs(design.own_points(width)[own], regressors, own)
        complete = np.where(gaps[rows], posterior(values, start).marginal(*inputs)[0].cpu().numpy(), values)
        lighter = NegativeLogPosterior(
            structure, design.solver(complete, own, regressors), objective.checkpoint
        )
        modes = find_modes(lighter, search, Chains(one_each(len(own)), complete, start), inverses)
        exact = posterior(values / factor[rows, None], modes.theta)
        log_posterior = exact.log_likelihood() + structure.log_prior(exact.theta)
        return modes._replace(value=-log_posterior.cpu().numpy())

    return in_turns(objective, chains, guesses(objective), search.keep_curvature, take_turn)


def _search(
    design: Design, members: Array, chains: Chains, settings: Settings, runner: Runner, ends: Ends
) -> tuple[Modes, Array]:
    """`find_modes`, and each member's factor on the standard deviation that it was standardised with.

    Each gap adds to the cost of every evaluation. So a few may be filled, which makes the variances too
    small by the share filled.
    """
    first, search = chains.values[chains.turns[:, 0]], settings.search
    solver = design.solver(first, members)
    objective = NegativeLogPosterior(design.structure(members), solver, runner.checkpoint)
    filled, factor = np.zeros(len(members), bool), np.ones(len(members))
    if settings.fill_for_search and isinstance(solver, ToeplitzSolver) and solver.gaps.numel():
        seen = ~np.isnan(first)
        count, length = seen.sum(1), seen.shape[1] - seen[:, ::-1].argmax(1)
        filled = (length > _FILLED_LENGTH) & (count < length) & (count >= _FILLED_SHARE * length)
        factor[filled] = np.sqrt(length / count)[filled]
    series = design.batch.series[members]
    modes = either_way(
        objective,
        chains,
        filled,
        lambda rows, own, its: _search_filled(design, members[rows], own, search, its, factor[rows]),
        lambda rows, own, its: find_modes_within(settings.gap_budget, own, search, its, series[rows], ends),
    )
    return modes, factor


def _effort(modes: Modes, turns: Array) -> Effort:
    """Of each member's turns together."""
    outcome = np.where(modes.outcome == Outcome.STALLED.value, Outcome.CONVERGED.value, modes.outcome)
    counted = np.array([outcome, modes.retried, modes.evaluations])[:, turns] * (turns >= 0)
    return Effort(counted[0].max(1), counted[1].any(1), counted[2].sum(1))


def _turns(usable: Collection[Array], members: Array, count: int) -> Array:
    """`Chains.turns` of all ``count`` members, from each expert's ``usable`` rows."""
    turns, taken = np.full((count, len(usable)), -1), np.zeros(count, np.intp)
    for rows in usable:
        own = members[rows]
        turns[own, taken[own]] = rows
        taken[own] += 1
    return turns[:, : taken.max()]


def _starts(
    given: Mapping[Expert, Array], parts: Mapping[Expert, slice], members: Array, width: int
) -> Array:
    """For the `stacked` rows; NaN where none is given, or one of a model with fewer terms."""
    starts = np.full((len(members), width), np.nan)
    for expert, part in parts.items():
        if expert in given and given[expert].shape[1] >= width:
            own = given[expert][members[part], :width]
            starts[part] = np.where(np.isnan(own[:, -1:]), np.nan, own)
    return starts


def estimate(
    subject: Subject,
    wanted: Mapping[Expert, Array],
    starts: Mapping[Expert, Array],
    settings: Settings,
    runner: Runner,
    ends: Ends,
    flat_sd: Array | None = None,
) -> Estimates:
    """Fit each expert to the members that it is ``wanted`` for, from any ``starts`` that are not NaN.

    Raw values that do not vary are standardised with any ``flat_sd``; other such values are left out.
    The ``ends`` are those of `find_modes_within`.
    """
    design, found = subject.design, Estimates([], Effort.none(len(subject.values)))
    if not (chosen := {expert: own for expert, among in wanted.items() if len(own := among.nonzero()[0])}):
        return found
    knots = {expert: expert.transform.learn(subject.values[own]) for expert, own in chosen.items()}
    parts, members = stacked(chosen)
    points, before = subject.points(chosen, knots, members).means, None
    if design.model.shifted:
        before = design.before_shift(design.own_points(points.shape[1])[members], members) > 0.5
    center, sd = standardising.of_values(points, before)
    enough, usable = (~np.isnan(points)).sum(1) >= views.MIN_POINTS // 2, {}
    for expert, part in parts.items():
        if flat_sd is not None and expert.transform == RAW:
            sd[part] = np.where(sd[part] == 0, flat_sd[chosen[expert]], sd[part])
        if len(rows := ((sd[part] > 0) & (enough[part] | (expert.view == FULL))).nonzero()[0]):
            usable[expert] = part.start + rows
    if not usable:
        return found

    turns = _turns(usable.values(), members, len(subject.values))
    searched, start = (turns[:, 0] >= 0).nonzero()[0], _starts(starts, parts, members, design.model.width)
    first = turns[searched, 0]
    start[first] = np.where(np.isnan(start[first]), design.model.structure.priors.numpy()[0], start[first])
    chains = Chains(turns[searched], (points - center[:, None]) / sd[:, None], start)
    modes, factors = _search(design, searched, chains, settings, runner, ends)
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
