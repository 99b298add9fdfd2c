"""Fitting a collection: one MAP estimate for each series on each scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from gpts.inference import simple
from gpts.inference.batching import Batch, Group, Problem
from gpts.inference.events import mark_events
from gpts.inference.fitted import MAX_OUTLIERS, Fit, Method
from gpts.inference.objective import NegativeLogPosterior, maximise
from gpts.inference.optimisers import Outcome
from gpts.inference.plan import Collection, choose_periods, choose_windows
from gpts.inference.runner import Runner
from gpts.inference.scales import can_take, log_jacobian, moments
from gpts.inference.settings import Settings

Array = np.ndarray


@dataclass(frozen=True)
class Earlier:
    """An earlier fit of some of the series, to keep or to start from."""

    fit: Fit
    index: Array  # (S,), each series' row in it, or -1
    moved: Array | float = 0.0  # how far each series' positions have moved since
    keep: Array | bool = False  # which series keep their hyperparameters; the rest only start from them


def fit_collection(
    data: Collection,
    settings: Settings,
    runner: Runner,
    *,
    earlier: Earlier | None = None,
    progress: Callable[[int], None] = lambda count: None,
) -> Problem:
    """Fit every series. One that cannot be fitted gets a simple forecast, and its method says so."""
    window = choose_windows(data, settings)
    problem = Problem(data, window, settings, Fit.empty(data, settings))
    fit, periods = problem.fit, choose_periods(data, window, settings)
    todo = window.count > 0 if earlier is None else _inherit(problem, earlier, periods)
    fit.periods[todo], fit.span[todo] = periods[todo], window.span[todo]
    progress(int((~todo).sum()))

    # A series in which an event is found is fitted again with it, and searched again.
    for remaining in range(MAX_OUTLIERS if settings.event_threshold else 0, -1, -1):
        found = np.zeros(len(data), bool)

        def task(group: Group, series: Array, search: bool = remaining > 0, found: Array = found) -> None:
            batch = Batch(problem, series)
            _fit_batch(batch, group, runner)
            if search:
                found[series] = mark_events(batch, group)
            progress(int((~found[series]).sum()))

        runner.run(task, problem.chunks(np.flatnonzero(todo), runner))
        todo = found
    return problem


def _inherit(problem: Problem, earlier: Earlier, periods: Array) -> Array:
    """Take over what still holds of an earlier fit; returns which series remain to be fitted."""
    data, fit, settings = problem.data, problem.fit, problem.settings
    known = np.flatnonzero(earlier.index >= 0)
    lowest = np.fmin.reduceat(data.values, data.offsets[:-1])
    had = np.zeros((len(data), len(settings.powers) + 1), bool)
    had[known] = earlier.fit.fitted[earlier.index[known]]
    # A kept log scale cannot take a new zero, nor a kept model of zeros a negative value.
    allowed = [can_take(lowest, power) for power in settings.powers] + [lowest >= 0]
    usable = had.any(1) & (np.column_stack(allowed) | ~had).all(1)
    keep = usable & earlier.keep
    rows = np.flatnonzero(usable)
    fit.assign(rows, earlier.fit, earlier.index[rows])
    fit.shift[:] += earlier.moved
    fit.outliers[:] += np.reshape(earlier.moved, (-1, 1))

    # Events are looked for anew in a refit, since later values may have explained them.
    fresh = ~keep
    fit.theta[fresh & ((fit.periods != periods).any(1) | ~np.isnan(fit.shift))] = np.nan
    fit.outliers[fresh], fit.shift[fresh], fit.evaluations[fresh] = np.nan, np.nan, 0
    return fresh & (problem.window.count > 0)


def _spread_without_shift(values: Array, before: Array) -> Array:
    """The standard deviation once the part ``before`` a shift is moved to the level after it."""
    pieces = [np.where(side, values, np.nan) for side in (before, ~before)]
    return moments(np.where(before, *(piece - moments(piece)[0][:, None] for piece in pieces)))[1]


def _prepare(batch: Batch) -> Array:
    """Record the units and simple forecasts; returns which scales (B, M) each series is fitted on."""
    problem, series = batch.problem, batch.series
    fit, settings = problem.fit, problem.settings
    largest = np.fmax.reduce(np.abs(batch.values), axis=1)
    fit.unit[series] = np.where(largest > 0, np.ldexp(0.5, np.frexp(largest)[1]), 1.0)
    values = batch.values / fit.unit[series, None]
    fit.method[series], fit.simple[series] = simple.describe(
        values, batch.positions, problem.window.end[series]
    )

    if batch.regressors.shape[-1]:
        size = np.fmax.reduce(np.abs(batch.regressors), axis=1)
        size[size == 0] = 1.0
        center, spread = moments(batch.regressors / size[:, None])
        # A regressor that never varied says nothing about its effect, and is left out.
        fit.regressor_center[series] = center * size
        fit.regressor_scale[series] = np.where(spread > 1e-14, spread * size, np.inf)

    lowest, seen = np.fmin.reduce(values, axis=1), (~np.isnan(values)).sum(1)
    zeros = (lowest == 0) & ((values == 0).sum(1) >= (settings.zero_share or np.inf) * seen)
    wanted = [can_take(lowest, power) for power in settings.powers] + [zeros & settings.nonnegative]
    return np.column_stack(wanted) & (fit.method[series] == Method.GP)[:, None]


def _fit_batch(batch: Batch, group: Group, runner: Runner) -> None:
    fit, settings, series = batch.problem.fit, batch.problem.settings, batch.series
    wanted = _prepare(batch)
    inherited = fit.theta[series, :, : group.width]
    theta = np.full((len(series), *fit.theta.shape[1:]), np.nan)
    log_posterior = np.full(wanted.shape, np.nan)
    start = np.tile(group.structure.loc.cpu().numpy(), (len(series), 1))
    fit.outcome[series], fit.retried[series] = Outcome.CONVERGED, False

    for scale in np.flatnonzero(wanted.any(0)).tolist():
        values = batch.transformed(scale)
        center, spread = moments(values)
        if group.shifted:
            spread = np.maximum(
                _spread_without_shift(values, batch.positions < fit.shift[series, None]), 1e-3 * spread
            )
        fit.center[series, scale], fit.scale[series, scale] = center, spread
        members = np.flatnonzero(wanted[:, scale])
        objective = NegativeLogPosterior(
            group.structure, batch.solver(group, scale, members), runner.checkpoint
        )
        begin = np.where(np.isnan(inherited[:, scale, -1:]), start, inherited[:, scale])[members]
        best, retried = maximise(objective, settings.search, torch.from_numpy(begin).to(runner.device))
        found, value, outcome, evaluations = (tensor.cpu().numpy() for tensor in best)
        good, chosen = outcome != Outcome.FAILED, series[members]
        theta[members[good], scale, : group.width] = found[good]
        log_posterior[members[good], scale] = -value[good]
        # The scales have similar optima, so each starts from the one before.
        start[members[good]] = found[good]
        fit.evaluations[chosen] += evaluations
        fit.retried[chosen] |= retried.cpu().numpy()
        fit.outcome[chosen] = np.maximum(
            fit.outcome[chosen], np.where(outcome == Outcome.STALLED, 0, outcome)
        )

    fit.theta[series], fit.log_posterior[series] = theta, log_posterior
    lost = wanted.any(1) & np.isnan(log_posterior[:, :-1]).all(1)
    fit.method[series[lost]] = Method.FALLBACK
    fit.weight[series, :-1] = _weights(batch, group)


def evidence(batch: Batch) -> Array:
    """(B, powers): each scale's log posterior as a density of the values themselves, over sqrt(n)."""
    fit, series, powers = batch.problem.fit, batch.series, batch.problem.settings.powers
    values, count = batch.values / fit.unit[series, None], (~np.isnan(batch.values)).sum(1)[:, None]
    jacobian = np.column_stack([log_jacobian(values, power) for power in powers])
    return (fit.log_posterior[series, :-1] + jacobian - count * np.log(fit.scale[series, :-1])) / np.sqrt(
        count
    )


def _weights(batch: Batch, group: Group) -> Array:
    powers = np.array(batch.problem.settings.powers)
    logits = group.spec.temper * evidence(batch) + group.spec.log_odds * (1 - powers)
    weights = np.nan_to_num(np.exp(logits - np.fmax.reduce(logits, axis=1)[:, None]))
    return np.nan_to_num(weights / weights.sum(1, keepdims=True))
