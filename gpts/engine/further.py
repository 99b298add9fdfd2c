"""Fitting the views beside the full one, for the series that they can tell something about."""

import threading
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpts.engine import chunking
from gpts.engine.batch import Batch, Design
from gpts.engine.chunking import Job, Layout, Members
from gpts.engine.estimating import Estimates, estimate
from gpts.engine.fitted import Fitted, View
from gpts.engine.models import Model
from gpts.engine.records import assemble, take
from gpts.engine.runner import Runner
from gpts.engine.subject import Subject
from gpts.inference.hurried import Ends
from gpts.method import standardising, views, windows, zeros
from gpts.method.seasons import choose_seasons, main_cycles
from gpts.method.settings import FULL, OCCURRENCE, Expert
from gpts.method.simple import Method
from gpts.method.transforms import Power
from gpts.method.views import ViewSpec

Array = np.ndarray

_LAXER = 5  # times the tolerance: one expert among many need not be at its very optimum
_ENOUGH = 100  # observations, with which a budget for gaps lets a view of single steps be mostly missing
_FLAT_SD = 0.01  # of the range in the whole window


def _lay_out(
    fitted: Fitted, name: str, spec: ViewSpec, candidates: Array, reach: Array, among: Array
) -> Layout | None:
    data, fit, window = fitted.used, fitted.fit, fitted.window
    available = window.span if spec.per_cycle is None else reach
    cycle = main_cycles(candidates, data.seasons.shape[1], available, views.MIN_CYCLES)[:, 0]
    block, points = views.extent(spec, cycle, window.span, reach)
    usable = among & (points > 0)
    if not usable.any():
        return None
    periods = choose_seasons(candidates, points * block, spec.min_cycles)
    view = replace(fit.views[FULL], block=block, points=points, lead=np.zeros(len(data)), periods=periods)

    own = fitted.window_of(name, view)
    count, lowest = windows.count_within(data, own), windows.reduce_within(np.fmin, data.values, data, own)
    enough = (count >= _ENOUGH) & (block == 1) & bool(fitted.settings.gap_budget)
    usable &= enough | (2 * count >= own.span)
    # A transform that is learned from the values would be that of the level before a recent shift.
    shifted = 2 * (own.end - fitted.shift) < own.span
    repeats = views.repeats_full_view(block, points, window.span) & (not spec.without)
    wanted = {}
    for transform in spec.transforms:
        suits = usable & transform.admits(lowest) & ~(repeats & fit.has(Expert(FULL, transform)))
        if not zeros.gives_sizes(transform):
            suits &= ~fit.has(OCCURRENCE)
        wanted[Expert(name, transform)] = suits if isinstance(transform, Power) else suits & ~shifted
    return Layout(name, view, own, wanted)


def _lay_out_all(fitted: Fitted, candidates: Array, series: Array) -> Iterator[Layout]:
    settings, count = fitted.settings, len(fitted.data)
    reach = windows.latest(fitted.used, fitted.window, np.full(count, settings.longest)).span
    sections = settings.section_names(fitted.data.steps_per_year[series])
    for key in np.unique(sections).tolist():
        among = np.zeros(count, bool)
        among[series] = sections == key
        among &= ~fitted.window.dense & (fitted.fit.method == Method.GP.value)
        for name, spec in settings.sections[key].views.items():
            if spec.per_cycle is not None and fitted.data.regressors.shape[1] and not settings.shapes:
                continue
            if layout := _lay_out(fitted, name, spec, candidates, reach, among):
                yield layout


def _fit_batch(
    fitted: Fitted, model: Model, members: Members, ends: Ends, runner: Runner
) -> tuple[View, Estimates]:
    series, view, window, wanted, _ = members
    batch = Batch(fitted.used, window, series, np.arange(len(series)))
    matters = fitted.inputs.matters[series]
    center, sd = standardising.of_regressors(batch.regressors, matters if fitted.settings.shapes else None)
    # A few block means would find an effect of any slow regressor.
    sd[(view.block[:, None] > 1) & ~matters] = np.inf
    own = replace(view, regressor_center=center, regressor_sd=sd)
    # With shapes, a view is silent only at the steps where such a regressor departs from what it saw.
    informed = ~fitted.unseen(series, sd).any(1) | fitted.settings.shapes
    unit = fitted.fit.unit[series]
    subject = Subject(Design.of(fitted, batch, model, own), batch.values / unit[:, None])
    chosen = {expert: among & informed for expert, among in wanted.items()}
    # A series that has come to rest may well stay there, so a view of its flat end has a say too.
    flat_sd = _FLAT_SD * np.ptp([fitted.limits.lowest[series], fitted.limits.highest[series]] / unit, axis=0)
    search = replace(fitted.settings.search, tolerance=_LAXER * fitted.settings.search.tolerance)
    settings = replace(fitted.settings, search=search)
    # Only the full view's ends are read, so that the order of the chunks has no say.
    return own, estimate(subject, chosen, {}, settings, runner, ChainMap({}, ends), flat_sd)


def fit_further_views(
    fitted: Fitted,
    candidates: Array,
    series: Array,
    ends: Ends,
    runner: Runner,
    progress: Callable[[int], object],
) -> Fitted:
    """The fit with the views that the sections of some series name. Other series keep their own."""
    jobs = chunking.jobs(fitted, _lay_out_all(fitted, candidates, series), series, runner)
    fit, everyone, lock = fitted.fit, np.arange(len(fitted.data)), threading.Lock()
    total, done = sum(len(chunk) for _, chunk in jobs), 0

    def task(job: Job, chunk: Array) -> tuple[Members, View, Estimates]:
        nonlocal done
        found = _fit_batch(fitted, job.model, members := job.members(chunk), ends, runner)
        with lock:  # progress is counted in series, and each has several views
            before, done = done, done + len(chunk)
            progress(len(series) * done // total - len(series) * before // total)
        return members, *found

    if not jobs:
        progress(len(series))
    effort = take(fit.effort, everyone)  # a copy
    view_parts, expert_parts = [(everyone, fit.views)], [(everyone, fit.experts)]
    for (rows, *_, layouts), view, found in runner.run(task, jobs):
        expert_parts += [(rows[members], own) for members, own in found.experts]
        for name, part in layouts:
            view_parts.append((rows[part], {name: take(view, part)}))
            effort.add(rows[part], take(found.effort, part))
    found_views, experts = assemble(len(everyone), view_parts), assemble(len(everyone), expert_parts)
    return replace(fitted, fit=replace(fit, effort=effort, views=found_views, experts=experts))
