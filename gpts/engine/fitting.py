"""Fitting a collection: the full view with its events, and then the further views."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpts.engine import chunking
from gpts.engine.adjusting import estimate_inputs
from gpts.engine.batch import Batch, Design
from gpts.engine.detecting import find_events
from gpts.engine.estimating import estimate
from gpts.engine.fitted import Effort, Fit, Fitted, Observed, View
from gpts.engine.further import fit_further_views
from gpts.engine.inheriting import Earlier, Inheritance, inherit
from gpts.engine.inputs import Inputs
from gpts.engine.models import Model
from gpts.engine.planning import Plan, make_plan
from gpts.engine.records import assemble, take
from gpts.engine.runner import Runner
from gpts.engine.subject import Subject
from gpts.engine.threads import one_torch_thread
from gpts.inference.hurried import Ends
from gpts.method import detection, evidence, simple, standardising, windows, zeros
from gpts.method.collection import Collection
from gpts.method.events import Events, Kind
from gpts.method.settings import FULL, OCCURRENCE, Expert, Settings
from gpts.method.simple import Method
from gpts.method.windows import Window

Array = np.ndarray
Progress = Callable[[int], object]

#: The most events that the GPs of one series find.
MAX_EVENTS = 2
_LONG = 300


class _Round(NamedTuple):
    """What all batches of one round of the full view share."""

    observed: Observed
    window: Window  # that the hyperparameters are fitted on
    view: View
    matters: Array
    starts: dict[Expert, Array]
    ends: Ends
    search_events: bool
    runner: Runner


@one_torch_thread()
def fit_collection(
    data: Collection,
    settings: Settings,
    runner: Runner,
    *,
    earlier: Earlier | None = None,
    progress: Progress = lambda count: None,
) -> Fitted:
    """Fit every series. One that cannot be fitted gets a simple forecast, and its method says so."""
    inputs, plan, inheritance = _prepare(data, settings, earlier, runner)
    everyone, todo, starts = np.arange(len(data)), plan.window.count > 0, dict[Expert, Array]()
    parts = [] if len(data) and todo.all() else [(everyone, _unfitted(plan))]
    observed: Observed = plan
    if inheritance is not None:
        kept, old, old_events, starts = inheritance
        parts.append((everyone[kept], take(old, everyone[kept])))
        observed, todo = plan.with_events(old_events), todo & ~kept
    has_views = plan.window.span >= settings.by_section(
        data.steps_per_year,
        lambda section: min((v.min_steps for v in section.views.values()), default=np.inf),
    )
    progress(int((~todo).sum()))

    ends: Ends = {}
    fresh, observed = _fit_full_view(
        plan,
        observed,
        inputs.matters,
        everyone[todo],
        starts,
        ends,
        runner,
        lambda done: progress(int((~has_views[done]).sum())),
    )
    fitted = observed.with_fit(assemble(len(data), parts + fresh), inputs)
    if (todo & has_views).any():
        return fit_further_views(fitted, plan.candidates, everyone[todo & has_views], ends, runner, progress)
    return fitted


def _prepare(
    data: Collection, settings: Settings, earlier: Earlier | None, runner: Runner
) -> tuple[Inputs, Plan, Inheritance | None]:
    """A series that keeps its fit keeps its inputs. Whether it can shows only once they are applied."""
    if earlier is None:
        inputs = estimate_inputs(data, settings, np.ones(len(data), bool), runner)
        return inputs, make_plan(inputs.adjusted(data), settings, runner), None
    keep = (earlier.index >= 0) & earlier.keep
    inputs, stale = earlier.fitted.inputs.of_series(earlier.index), ~keep
    while True:
        inputs = inputs.replaced(stale, estimate_inputs(data, settings, stale, runner))
        plan = make_plan(inputs.adjusted(data), settings, runner)
        inheritance = inherit(plan, inputs, replace(earlier, keep=keep), runner)
        if not (stale := keep & ~inheritance.kept).any():
            return inputs, plan, inheritance
        keep = inheritance.kept


def _full_view(plan: Plan, window: Window) -> View:
    """Fitted on this ``window``. Its regressors are yet to be standardised."""
    unknown = np.full((len(plan.data), plan.data.regressors.shape[1]), np.nan)
    lead = window.origin - plan.window.origin
    return View(np.ones(len(lead)), window.span, lead, plan.periods, unknown, unknown)


def _unfitted(plan: Plan) -> Fit:
    count, view = len(plan.data), _full_view(plan, plan.window)
    weight, method = np.zeros((count, len(plan.settings.powers))), np.full(count, Method.NONE, np.int8)
    return Fit(
        method, np.ones(count), np.full((count, 3), np.nan), weight, Effort.none(count), {FULL: view}, {}
    )


def _fit_full_view(
    plan: Plan,
    observed: Observed,
    matters: Array,
    series: Array,
    starts: dict[Expert, Array],
    ends: Ends,
    runner: Runner,
    finished: Callable[[Array], object],
) -> tuple[list[tuple[Array, Fit]], Observed]:
    """A series in which an event is found is fitted again with it, and searched again."""
    settings = plan.settings
    longest = settings.by_section(plan.data.steps_per_year, lambda section: section.search_window or np.inf)
    window = windows.for_search(plan.used, plan.window, longest, settings.gap_budget)
    view, parts, spent = _full_view(plan, window), [], np.zeros(len(plan.data), np.int32)

    def task(shared: _Round, model: Model, chunk: Array) -> tuple[Array, Fit, Events]:
        fit, found = _fit_batch(shared, model, chunk)
        finished(np.setdiff1d(chunk, found.series) if len(found) else chunk)
        return chunk, fit, found

    for remaining in range(MAX_EVENTS if settings.event_threshold else 0, -1, -1):
        if not len(series):
            break
        shared = _Round(observed, window, view, matters, starts, ends, remaining > 0, runner)
        results = runner.run(partial(task, shared), chunking.chunks(observed, window, view, series, runner))
        for chunk, fit, found in results:
            spent[chunk] += fit.effort.evaluations
            counted = replace(fit, effort=replace(fit.effort, evaluations=spent[chunk]))
            if not len(found):
                parts.append((chunk, counted))
            elif len(final := np.flatnonzero(~np.isin(chunk, found.series))):
                parts.append((chunk[final], take(counted, final)))
        found = Events.join(*(found for _, _, found in results))
        series = np.sort(found.series)
        if len(found):
            observed = observed.with_events(found)
            starts = _warm_starts(results, found, window.count) if settings.spells else {}
    return parts, observed


def _warm_starts(
    results: list[tuple[Array, Fit, Events]], found: Events, count: Array
) -> dict[Expert, Array]:
    """Setting a few values aside moves the optimum of a long series only a little. A shift adds a term."""
    near = (count > _LONG) & np.isnan(found.extent_of(Kind.SHIFT, len(count))[0])
    if not near.any():
        return {}
    latest = assemble(len(count), [(chunk, fit.experts) for chunk, fit, _ in results])
    return {expert: np.where(near[:, None], own.theta, np.nan) for expert, own in latest.items()}


def _fit_batch(shared: _Round, model: Model, series: Array) -> tuple[Fit, Events]:
    observed, settings, section = shared.observed, shared.observed.settings, model.section
    batch = Batch(observed.used, shared.window, series)
    unit = standardising.unit_of(batch.values)
    values, lowest = batch.values / unit[:, None], observed.limits.lowest[series]
    method, simple_forecast = simple.describe(values, batch.positions, shared.window.end[series])
    # A rare regressor may not vary where the hyperparameters are sought, yet the window shows its effect.
    whole = Batch(observed.used, observed.window, series) if observed.data.regressors.shape[1] else batch
    center, sd = standardising.of_regressors(
        whole.regressors, shared.matters[series] if settings.shapes else None
    )
    view = replace(take(shared.view, series), regressor_center=center, regressor_sd=sd)
    subject = Subject(Design.of(observed, batch, model, replace(view, lead=np.zeros(len(series)))), values)

    is_gp = method == Method.GP.value
    wanted = {Expert(FULL, power): is_gp & power.has_density(lowest) for power in settings.powers}
    if settings.zero_share and settings.nonnegative:
        wanted[OCCURRENCE] = is_gp & zeros.is_intermittent(values, lowest, settings.zero_share)
        wanted[OCCURRENCE] &= (view.lead == 0) | zeros.can_be_learned(values)
    starts = take(shared.starts, series)
    parts, effort = estimate(subject, wanted, starts, settings, shared.runner, shared.ends)
    experts = assemble(len(series), parts) if parts else {}

    evidences = np.full((len(series), len(settings.powers)), np.nan)
    for m, power in enumerate(settings.powers):
        if own := experts.get(Expert(FULL, power)):
            evidences[:, m] = evidence.evidence(power, values, own.log_posterior, own.sd)
    weight = evidence.weights(evidences, settings.powers, section.temper, section.log_odds)
    method = np.where(is_gp & np.isnan(evidences).all(1), Method.FALLBACK, method).astype(np.int8)
    fit = Fit(method, unit, simple_forecast, weight, effort, {FULL: view}, experts)
    return fit, _search(shared, subject, fit) if shared.search_events else Events.none()


def _search(shared: _Round, subject: Subject, fit: Fit) -> Events:
    """Look for an event under the transform with the most weight."""
    settings, series = shared.observed.settings, subject.design.batch.series
    count, end = shared.window.count[series], shared.window.end[series]
    # Zeros that are the rule make every other value look like an outlier.
    searched = (fit.method == Method.GP.value) & ~fit.has(OCCURRENCE) & (count >= detection.MIN_COUNT)
    if settings.spells:
        searched &= detection.count_changes(subject.values) >= detection.MIN_CHANGES
    best = fit.weight.argmax(1)
    chosen = {
        expert: members
        for m, expert in enumerate(settings.full_experts)
        if len(members := np.flatnonzero(searched & (best == m)))
    }
    if not chosen:
        return Events.none()
    stack = subject.stack(chosen, fit, np.arange(len(series)), shared.runner)
    thresholds = detection.threshold(settings.event_threshold or np.inf, count)
    events = find_events(subject, stack, thresholds, end, settings.spells)
    return _one_offs(shared.observed, shared.view, events) if settings.spells else events


def _one_offs(observed: Observed, view: View, events: Events) -> Events:
    """Those that do not recur with a season. The whole window counts, since the search may hold no cycle."""
    window, kept = observed.window, np.ones(len(events), bool)
    if len(rows := np.flatnonzero(~window.dense[events.series])):
        series = events.series[rows]
        values = Batch(observed.used, window, series).values
        first, last = (
            (np.minimum(at[rows], window.end[series]) - window.origin[series]).astype(np.int64)
            for at in (events.first, events.last)
        )
        values /= standardising.unit_of(values)[:, None]
        kept[rows] = ~detection.recurs(values, first, last, view.periods[series])
    return events.where(kept)
