"""Sorting series into chunks that share a model. Steps and periods may differ within a chunk."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from gpts.engine.fitted import Observed, View
from gpts.engine.records import join, take
from gpts.engine.runner import Runner
from gpts.gp.kernels import LinearKernel
from gpts.gp.spec import FIRST_COLUMN, ModelSpec, PriorSpec, Slot, Term, prior_module
from gpts.inference.lbfgs_steps import DEVICE_WIDTH
from gpts.inference.structure import Structure
from gpts.linalg import backend_for
from gpts.linalg.cuda import FUSED_GAPS, FUSED_LENGTH
from gpts.linalg.transfer import HOST
from gpts.method import views
from gpts.method.settings import FULL, Expert, Section, band_of
from gpts.method.windows import Window, count_within

Array = np.ndarray

# A shift is only modelled once it is known to be large, so its size is left to the data.
_SHIFT_PRIOR = PriorSpec(3.0, 3.0)
SHIFT = Slot("shift")


@dataclass(frozen=True)
class Model:
    """The terms that some series share."""

    section: Section
    terms: list[Term]
    structure: Structure

    @property
    def width(self) -> int:
        return self.structure.prior_mean.shape[0]

    @property
    def device(self) -> torch.device:
        return self.structure.prior_mean.device

    @property
    def shifted(self) -> bool:
        return bool(self.terms) and self.terms[-1].slot == SHIFT

    def hyperparameters(self) -> list[tuple[Slot, str]]:
        """The term and the name of each column of theta."""
        own = [(term.slot, name) for term in self.terms for name in term.kernel.hyperparameter_names]
        return [*own, (Slot("noise"), "variance")]


@dataclass(frozen=True)
class _Keyed:
    """A spec as a key of the cache."""

    text: str
    spec: ModelSpec = field(compare=False)


# Building the modules takes as long as fitting forty series, and they are never written to.
@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _build(
    keyed: _Keyed,
    slots: tuple[Slot, ...],
    regressors: tuple[PriorSpec | None, ...],
    shifted: bool,
    device: torch.device,
) -> tuple[list[Term], Structure]:
    terms = [keyed.spec.term(slot) for slot in slots]
    columns = [(Slot(f"regressor_{k}"), "regressors", prior) for k, prior in enumerate(regressors)]
    if shifted:
        columns.append((SHIFT, "trend", _SHIFT_PRIOR))
    for dim, (slot, component, prior) in enumerate(columns, start=FIRST_COLUMN):
        terms.append(
            Term(
                slot,
                component,
                LinearKernel(variance_prior=prior_module(prior), offset=False, active_dims=[dim]),
            )
        )
    seasons = {index: slot.season for index, slot in enumerate(slots) if slot.season is not None}
    return terms, Structure([term.kernel for term in terms], prior_module(keyed.spec.noise), device, seasons)


def _alike(keys: Array) -> Iterator[Array]:
    """The indices of each set of equal rows."""
    rest = np.arange(len(keys))
    while len(rest) > 1:
        same = (keys[rest] == keys[rest[0]]).all(1)
        yield rest[same]
        rest = rest[~same]
    if len(rest):
        yield rest


def groups(
    observed: Observed, view: View, series: Array, device: torch.device, name: str = FULL
) -> Iterator[tuple[Model, Array]]:
    """Some series, sorted into those that share a model. Block means take the section of their own step."""
    settings, rates = observed.settings, observed.data.steps_per_year
    regressors = (settings.regressor,) * observed.data.regressors.shape[1]
    point_rates = rates[series] / view.block[series]
    for band in _alike(band_of(np.array([point_rates, rates[series]]).T)):
        own, section = series[band], settings.section(point_rates[band[0]])
        without = () if name == FULL else settings.section(rates[own[0]]).views[name].without
        spec, shifted = section.model, ~np.isnan(observed.shift[own])
        # A season that the blocks cannot resolve is left to the profile.
        resolved = view.periods[own] >= 2 * view.block[own, None]
        periods = resolved * view.periods[own] / (rates[own, None] * spec.unit)
        ranges = (periods > 0) * (1 + np.searchsorted(spec.period_bounds, periods, "right"))
        for members in _alike(np.column_stack([shifted, ranges])):
            first = members[0]
            slots = spec.slots(periods[first].tolist(), name, without)
            built = _build(_Keyed(spec.text, spec), slots, regressors, bool(shifted[first]), device)
            yield Model(section, *built), own[members]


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
        for own in _alike(solvers[:, None]):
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
    layouts, alike = list(layouts), defaultdict(list)
    for k, layout in enumerate(layouts):
        copies = sum((among[series] for among in layout.wanted.values()), np.zeros(len(series), np.int64))
        if len(own := series[copies > 0]):
            room = copies.max() if together else 1
            for model, solver, members, sizes in _kinds(observed, layout, own, runner):
                key = id(model.section), id(model.structure), solver, layout.view.block[members[0]] > 1
                alike[key].append((model, k * len(observed.data) + members, room * sizes))
    found = []
    for sets in alike.values():
        (model, *_), entries, all_sizes = zip(*sets, strict=True)
        split = runner.split(np.concatenate(entries), np.concatenate(all_sizes), model.device)
        found += [(Job(layouts, model), chunk) for chunk in split]
    return found
