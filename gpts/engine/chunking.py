"""Cutting the work into chunks, each with one device, one model and one solver."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from gpts.engine.fitted import Observed, View
from gpts.engine.models import Model, alike, groups
from gpts.engine.records import join, take
from gpts.engine.runner import Runner
from gpts.inference.lbfgs_steps import DEVICE_WIDTH
from gpts.linalg import backend_for
from gpts.linalg.cuda import FUSED_GAPS, FUSED_LENGTH
from gpts.linalg.transfer import HOST
from gpts.method import views
from gpts.method.settings import FULL, Expert
from gpts.method.windows import Window, count_within

Array = np.ndarray


def _placed(
    observed: Observed, view: View, series: Array, runner: Runner, name: str, fused: Array, counts: Array
) -> Iterator[tuple[Model, Array]]:
    """`groups`, each on its device. "auto" gives a GPU only the series that it can fit in one program."""
    offered = fused[series] | (not runner.automatic)
    device = runner.device_for(int(offered.sum()), int(counts[series[offered]].sum()))
    if device != HOST:
        left = [series[~offered]]
        for model, members in groups(observed, view, series[offered], device, name):
            if runner.automatic and model.width > DEVICE_WIDTH:
                left.append(members)
            else:
                yield model, members
        series = np.concatenate(left)
    yield from groups(observed, view, series, HOST, name)


class Layout(NamedTuple):
    """A view of every series, its rows, and which series each of its experts is wanted for."""

    name: str
    view: View
    window: Window
    wanted: dict[Expert, Array]


def _kinds(
    observed: Observed, layout: Layout, series: Array, runner: Runner
) -> Iterator[tuple[Model, int, Array, Array]]:
    """Sets of series that share a device, a model and a number for their solver, with each one's size."""
    name, view, window, _ = layout
    if len(series) == 1 and runner.keeps_on_host(1):  # a lone series' views need no splitting
        yield from ((model, 0, own, np.ones(1)) for model, own in groups(observed, view, series, HOST, name))
        return
    steps, dense, counts = window.span, window.dense, count_within(observed.used, window)
    span, gaps = steps / view.block, np.ceil((steps - counts) / view.block)
    # In cells of work. The recursion grows with the square. On a GPU each gap adds a row of T^-1, and on a
    # CPU they add a matrix, at the gaps or at the observations.
    order = np.clip(np.minimum(gaps, span - gaps), 0, observed.settings.gap_budget)
    on_host, on_device = (
        np.where(dense, window.count**2, span * (1 + span / 2_000) + of_gaps + (steps - span) / 8)
        for of_gaps in (order**2 / 4, span * gaps / 2)
    )
    fused = ~dense & (views.most_gaps(steps - counts, view.block) <= FUSED_GAPS) & (span <= FUSED_LENGTH)
    for model, members in _placed(observed, view, series, runner, name, fused, counts):
        # On a GPU a chunk goes the way of its hardest member, and a cell has room for a program's gaps.
        whole = fused[members] & backend_for(model.device).launches
        work = on_host if model.device == HOST else on_device
        sizes, solvers = np.where(whole, steps[members], work[members]), dense[members] + 2 * whole
        for own in alike(solvers[:, None]):
            yield model, int(solvers[own[0]]), members[own], sizes[own]


def chunks(
    observed: Observed, window: Window, view: View, series: Array, runner: Runner
) -> list[tuple[Model, Array]]:
    """Chunks of series whose full views share a device, a model and a solver."""
    kinds = _kinds(observed, Layout(FULL, view, window, {}), series, runner)
    return [
        (model, chunk) for model, _, own, sizes in kinds for chunk in runner.split(own, sizes, model.device)
    ]


class Members(NamedTuple):
    """Of a batch: each is one series under one view. All fields have a row for each."""

    series: Array
    view: View
    window: Window
    wanted: dict[Expert, Array]
    layouts: list[tuple[str, slice]]  # each view's name and members


class Job(NamedTuple):
    """What the members of a chunk share. The chunk's entry k S + i is the series i under the layout k."""

    layouts: list[Layout]
    model: Model

    @property
    def device(self) -> torch.device:
        return self.model.device

    def members(self, chunk: Array) -> Members:
        which, series = np.divmod(np.sort(chunk), len(self.layouts[0].view.block))
        edges = which.searchsorted(np.arange(len(self.layouts) + 1)).tolist()
        spans = zip(self.layouts, map(slice, edges, edges[1:]), strict=True)
        parts = [(layout, part) for layout, part in spans if part.start < part.stop]
        wanted = defaultdict[Expert, Array](lambda: np.zeros(len(chunk), bool))
        for layout, part in parts:
            for expert, among in layout.wanted.items():
                wanted[expert][part] = among[series[part]]
        view = join([take(layout.view, series[part]) for layout, part in parts])
        window = join([take(layout.window, series[part]) for layout, part in parts])
        return Members(series, view, window, dict(wanted), [(layout.name, part) for layout, part in parts])


def jobs(
    observed: Observed, layouts: Iterable[Layout], series: Array, runner: Runner, together: bool = False
) -> list[tuple[Job, Array]]:
    """Chunks of several views, for one run. Views with the same terms share them.

    ``together`` makes room for all experts at once.
    """
    layouts, sharing = list(layouts), defaultdict(list)
    for k, layout in enumerate(layouts):
        copies = sum((among[series] for among in layout.wanted.values()), np.zeros(len(series), np.int64))
        if len(own := series[copies > 0]):
            room = copies.max() if together else 1
            for model, solver, members, sizes in _kinds(observed, layout, own, runner):
                key = id(model.section), id(model.structure), solver, layout.view.block[members[0]] > 1
                sharing[key].append((model, k * len(observed.data) + members, room * sizes))
    found = []
    for sets in sharing.values():
        (model, *_), entries, all_sizes = zip(*sets, strict=True)
        split = runner.split(np.concatenate(entries), np.concatenate(all_sizes), model.device)
        found += [(Job(layouts, model), chunk) for chunk in split]
    return found
