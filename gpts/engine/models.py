"""Sorting series into groups that share a model. Steps and periods may differ within a group."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch

from gpts.engine.fitted import Observed, View
from gpts.gp.kernels import LinearKernel
from gpts.gp.spec import FIRST_COLUMN, ModelSpec, PriorSpec, Slot, Term, prior_module
from gpts.inference.structure import Structure
from gpts.method.settings import FULL, Section, band_of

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


def alike(keys: Array) -> Iterator[Array]:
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
    for band in alike(band_of(np.array([point_rates, rates[series]]).T)):
        own, section = series[band], settings.section(point_rates[band[0]])
        without = () if name == FULL else settings.section(rates[own[0]]).views[name].without
        spec, shifted = section.model, ~np.isnan(observed.shift[own])
        # A season that the blocks cannot resolve is left to the profile.
        resolved = view.periods[own] >= 2 * view.block[own, None]
        periods = resolved * view.periods[own] / (rates[own, None] * spec.unit)
        ranges = (periods > 0) * (1 + np.searchsorted(spec.period_bounds, periods, "right"))
        for members in alike(np.column_stack([shifted, ranges])):
            first = members[0]
            slots = spec.slots(periods[first].tolist(), name, without)
            built = _build(_Keyed(spec.text, spec), slots, regressors, bool(shifted[first]), device)
            yield Model(section, *built), own[members]
