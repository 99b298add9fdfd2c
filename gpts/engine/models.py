"""Sorting series into chunks that share a model. Steps and periods may differ within a chunk."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch

from gpts.engine.fitted import Observed, View
from gpts.engine.runner import Runner
from gpts.gp.kernels import LinearKernel
from gpts.gp.spec import FIRST_COLUMN, ModelSpec, PriorSpec, Slot, Term, prior_module
from gpts.inference.structure import Structure
from gpts.linalg import backend_for
from gpts.method.settings import FULL, Section, band_of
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
        return len(self.structure.prior_mean)

    @property
    def shifted(self) -> bool:
        return bool(self.terms) and self.terms[-1].slot == SHIFT

    def hyperparameters(self) -> list[tuple[Slot, str]]:
        """The term and the name of each column of theta."""
        own = [(term.slot, name) for term in self.terms for name in term.kernel.hyperparameter_names]
        return [*own, (Slot("noise"), "variance")]


@dataclass(frozen=True)
class _Keyed:
    """A spec as a key of the cache. Its text tells apart what equality would not: the order of the terms."""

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
    while len(rest):
        same = (keys[rest] == keys[rest[0]]).all(1)
        yield rest[same]
        rest = rest[~same]


def groups(
    observed: Observed, view: View, series: Array, device: torch.device, name: str = FULL
) -> Iterator[tuple[Model, Array]]:
    """Some series, sorted into those that share a model. Block means take the section of their own step."""
    settings, rates = observed.settings, observed.data.steps_per_year
    regressors = (settings.regressor,) * observed.data.regressors.shape[1]
    point_rates = rates[series] / view.block[series]
    for band in _alike(np.column_stack([band_of(point_rates), band_of(rates[series])])):
        own, section = series[band], settings.section(point_rates[band[0]])
        without = () if name == FULL else settings.section(rates[own[0]]).views[name].without
        spec, shifted = section.model, ~np.isnan(observed.shift[own])
        # A season that the blocks cannot resolve is left to the profile.
        resolved = view.periods[own] >= 2 * view.block[own, None]
        periods = resolved * view.periods[own] / (rates[own, None] * spec.unit)
        seasonal = [term for term in spec.kernel.values() if term.periodic]
        covered = [term.covers(k + 1, period) for term in seasonal for k, period in enumerate(periods.T)]
        for members in _alike(np.column_stack([shifted, *covered])):
            slots = spec.slots(periods[members[0]].tolist(), name, without)
            built = _build(_Keyed(repr(spec), spec), slots, regressors, bool(shifted[members[0]]), device)
            yield Model(section, *built), own[members]


def chunks(
    observed: Observed, window: Window, view: View, series: Array, runner: Runner, name: str = FULL
) -> list[tuple[Model, Array]]:
    """Chunks of series that share a model and a way through the solvers."""
    runner.expect(len(observed.data), int(observed.window.count.sum()))
    backend, found = backend_for(runner.device), []
    counts = count_within(observed.used, window)
    for model, members in groups(observed, view, series, runner.device, name):
        steps, block, dense = window.span[members], view.block[members], window.dense[members]
        span, gaps = steps / block, np.ceil((steps - counts[members]) / block)
        # A chunk goes the way of its hardest member, so the easy ones are kept apart.
        # A Triton program goes its own series' way, and there few chunks matter more.
        whole = backend.launches & ~dense & (gaps <= backend.fused_gaps) & (span <= backend.fused_length)
        way = np.select([dense, gaps > backend.fused_gaps, (gaps > 0) & ~whole], [0, 1, 2], 3)
        way += 4 * (span > backend.fused_length)
        # In cells of work: each gap adds a row of T^-1, and the recursion grows with the square.
        rows = gaps / 2
        if runner.device.type == "cpu":  # where they add a matrix, at the gaps or at the observations
            rows = np.clip(np.minimum(gaps, span - gaps), 0, observed.settings.gap_budget) ** 2 / span / 4
        sizes = np.where(
            dense, window.count[members] ** 2, span * (1 + rows + span / 2_000) + (steps - span) / 8
        )
        # A cell's memory has room for all the gaps that a program takes.
        sizes = np.where(whole, steps, sizes)
        for kind in np.unique(way):
            found += [(model, chunk) for chunk in runner.split(members[way == kind], sizes[way == kind])]
    return found
