"""From ragged series to padded batches that share one model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from gpts.gp.kernels import LinearKernel
from gpts.gp.spec import FIRST_COLUMN, ModelSpec, PriorSpec, Term, prior_module, time_inputs
from gpts.inference.fitted import Fit
from gpts.inference.plan import Collection, Window
from gpts.inference.posterior import Posterior
from gpts.inference.runner import Runner
from gpts.inference.scales import transform
from gpts.inference.settings import Settings
from gpts.inference.structure import Structure
from gpts.linalg import DenseSolver, Solver, ToeplitzSolver
from gpts.linalg.backends import backend_for

Array = np.ndarray

_CALENDAR_SEASONS = {"year": 1.0, "week": 365.25 / 7, "day": 365.25}
# A shift is only modelled once it is known to be large, so its size is left to the data.
_SHIFT_PRIOR = PriorSpec(3.0, 3.0)


def _season_label(period: float, steps_per_year: float) -> str:
    matches = (
        name for name, cycles in _CALENDAR_SEASONS.items() if math.isclose(period * cycles, steps_per_year)
    )
    return next(matches, f"{period:g}")


@dataclass(frozen=True)
class Group:
    """The model that some series share."""

    spec: ModelSpec
    step: float  # in the model's unit of time
    terms: list[Term]
    structure: Structure
    shifted: bool

    @property
    def width(self) -> int:
        return len(self.structure.loc)

    def hyperparameters(self) -> list[tuple[Term | None, str]]:
        """The term (None for the noise) and the name of each column of theta."""
        return [
            *((t, name) for t in self.terms for name in t.kernel.hyperparameter_names),
            (None, "variance"),
        ]


@dataclass(frozen=True)
class _Keyed:
    """A spec as a key of the cache. Its text tells apart what equality would not: the order of the terms."""

    text: str
    spec: ModelSpec = field(compare=False)


# Building the modules takes as long as fitting forty series, and they are never written to.
@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _group(
    keyed: _Keyed,
    steps_per_year: float,
    periods: tuple[float, ...],
    regressors: tuple[PriorSpec | None, ...],
    shifted: bool,
    device: torch.device,
) -> Group:
    spec = keyed.spec
    step = 1 / (steps_per_year * spec.unit)
    active = enumerate((period for period in periods if period > 0), start=1)
    terms = spec.terms({rank: (_season_label(p, steps_per_year), p * step) for rank, p in active})
    columns = [(f"regressor_{k}", "regressor", "regressors", prior) for k, prior in enumerate(regressors)]
    columns += [("shift", "shift", "trend", _SHIFT_PRIOR)] * shifted
    for dim, (name, source, component, prior) in enumerate(columns, start=FIRST_COLUMN):
        kernel = LinearKernel(variance_prior=prior_module(prior), offset=False, active_dims=[dim])
        terms.append(Term(name, source, component, kernel))
    structure = Structure([term.kernel for term in terms], prior_module(spec.noise), device)
    return Group(spec, step, terms, structure, shifted)


@dataclass(frozen=True)
class Problem:
    """A collection with its windows, its settings and its fit, finished or not."""

    data: Collection
    window: Window
    settings: Settings
    fit: Fit

    def groups(self, series: Array, device: torch.device) -> Iterator[tuple[Group, Array]]:
        """Some series, sorted into those that share a model."""
        keys = np.column_stack(
            [self.data.steps_per_year[series], ~np.isnan(self.fit.shift[series]), self.fit.periods[series]]
        )
        while len(series):
            same = (keys == keys[0]).all(1)
            rate, shifted, *periods = keys[0].tolist()
            spec, regressors = (
                self.settings.model(rate),
                (self.settings.regressor,) * self.data.regressors.shape[1],
            )
            yield (
                _group(_Keyed(repr(spec), spec), rate, tuple(periods), regressors, bool(shifted), device),
                series[same],
            )
            series, keys = series[~same], keys[~same]

    def chunks(self, series: Array, runner: Runner) -> list[tuple[Group, Array]]:
        """Chunks of series that share a model and a way through the solvers."""
        window, backend, chunks = self.window, backend_for(runner.device), []
        for group, members in self.groups(series, runner.device):
            span, count, dense = window.span[members], window.count[members], window.dense[members]
            gaps = span - count + np.isfinite(self.fit.outliers[members]).sum(1)
            # A chunk goes the way of its hardest member, so the easy ones are kept apart.
            way = np.select([dense, gaps > backend.fused_gaps, gaps > 0], [0, 1, 2], 3)
            way += 4 * (span > backend.fused_length)
            # In cells of work: each gap adds a row of T^-1, and the recursion grows with the square.
            sizes = np.where(dense, count**2, span * (1 + gaps / 2 + span / 2_000))
            for kind in np.unique(way):
                chunks += [(group, chunk) for chunk in runner.split(members[way == kind], sizes[way == kind])]
        return chunks


def _runs(counts: Array) -> tuple[Array, Array]:
    """For runs of ``counts`` items, one after another: each item's run, and its rank in the run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


class Batch:
    """The windows of some series as padded arrays, NaN where there is no observation to use."""

    def __init__(self, problem: Problem, series: Array) -> None:
        data, window = problem.data, problem.window
        self.problem, self.series = problem, series
        self.dense = bool(window.dense[series[0]])
        self.origin = window.origin[series, None]
        first = window.first[series]
        member, rank = _runs(window.last[series] - first + 1)
        rows = (data.offsets[series] + first)[member] + rank
        if len(rows) > window.count[series].sum():
            seen = ~np.isnan(data.values[rows])
            member, rows = member[seen], rows[seen]
        if self.dense:
            slot = _runs(window.count[series])[1]
        else:
            slot = (data.positions[rows] - self.origin[member, 0]).astype(np.intp)
        self._shape = (len(series), int(slot.max()) + 1)
        self._cells, self._rows = member * self._shape[1] + slot, rows
        self.values = self.pad(data.values)
        self.positions = self.pad(data.positions) if self.dense else self.origin + np.arange(self._shape[1])
        for outlier in problem.fit.outliers[series].T:
            self.values[self.positions == outlier[:, None]] = np.nan

    def pad(self, column: Array) -> Array:
        """A column (N, ...) of the collection as (B, n, ...)."""
        padded = np.full((math.prod(self._shape), *column.shape[1:]), np.nan)
        padded[self._cells] = column[self._rows]
        return padded.reshape(*self._shape, *column.shape[1:])

    @cached_property
    def regressors(self) -> Array:
        return self.pad(self.problem.data.regressors)

    def transformed(self, scale: int) -> Array:
        """The values on one of the scales, not yet standardised."""
        values, powers = self.values / self.problem.fit.unit[self.series, None], self.problem.settings.powers
        return np.sign(values) if scale == len(powers) else transform(values, powers[scale])

    def inputs(
        self, group: Group, positions: Array, regressors: Array, members: Array
    ) -> tuple[Tensor, Tensor]:
        """For positions (B, H) of some members: times since the first observation, and low-rank columns."""
        fit, series = self.problem.fit, self.series[members]
        steps = positions - self.origin[members]
        inputs = time_inputs(steps, group.step, fit.span[series, None])
        scaled = (regressors - fit.regressor_center[series, None]) / fit.regressor_scale[series, None]
        inputs += list(np.moveaxis(scaled, -1, 0))
        if group.shifted:
            inputs.append(-1.0 * (positions < fit.shift[series, None]))
        device = group.structure.loc.device
        columns = group.structure.columns([torch.from_numpy(column) for column in inputs])
        return torch.from_numpy(steps * group.step).to(device), columns.to(device)

    def solver(self, group: Group, scale: int, members: Array) -> Solver:
        """The standardised values of some members on one scale, ready for the linear algebra."""
        fit, series = self.problem.fit, self.series[members]
        values = (self.transformed(scale)[members] - fit.center[series, scale, None]) / fit.scale[
            series, scale, None
        ]
        times, columns = self.inputs(group, self.positions[members], self.regressors[members], members)
        y = torch.from_numpy(values).to(times.device)
        return DenseSolver(times, y, columns) if self.dense else ToeplitzSolver(group.step, y, columns)

    def posterior(
        self, group: Group, scale: int, members: Array, checkpoint: Callable[[], None] = lambda: None
    ) -> Posterior:
        """The posterior of some members on one scale, at their fitted hyperparameters."""
        solver = self.solver(group, scale, members)
        theta = torch.from_numpy(self.problem.fit.theta[self.series[members], scale, : group.width])
        return Posterior(group.structure, solver, theta.to(solver.y.device), checkpoint)
