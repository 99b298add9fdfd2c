"""From ragged series to padded arrays, and from those to the inputs of a batch of GPs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpts.compiling import compiled, plain
from gpts.engine.fitted import Observed, View
from gpts.engine.models import Model
from gpts.gp.spec import time_inputs
from gpts.inference.on_host import HostSolver
from gpts.inference.structure import Structure
from gpts.linalg import DenseSolver, Solver, backend_for
from gpts.linalg.transfer import move
from gpts.method import views
from gpts.method.collection import Collection
from gpts.method.windows import Window

Array = np.ndarray


@compiled(boundscheck=True)
def _lay(
    values: Array, positions: Array, bounds: Array, origin: Array, dense: bool, rows: Array, padded: Array
) -> None:
    """Give each observation within its member's ``bounds`` a slot, by its rank or by its position."""
    for i in range(len(bounds)):
        rank = 0
        for row in range(bounds[i, 0], bounds[i, 1]):
            if not math.isnan(values[row]):
                slot = rank if dense else int(positions[row] - origin[i])
                rows[i, slot], padded[i, slot], rank = row, values[row], rank + 1


@compiled(boundscheck=True)
def _width(values: Array, positions: Array, bounds: Array, origin: Array, dense: bool) -> int:
    """The slots that `_lay` needs."""
    width = 1
    for i in range(len(bounds)):
        rank = 0
        for row in range(bounds[i, 1] - 1, bounds[i, 0] - 1, -1):
            if not math.isnan(values[row]):
                rank += 1
                width = max(width, rank if dense else int(positions[row] - origin[i]) + 1)
                if not dense:
                    break
    return width


class Batch:
    """The windows of some series as padded arrays, NaN where there is no observation to use."""

    def __init__(self, data: Collection, window: Window, series: Array, rows: Array | None = None) -> None:
        """Their windows are these ``rows``, if the ``window`` has not a row for each of all series."""
        self._data, self.series, rows = data, series, series if rows is None else rows
        self.dense, origin, start = bool(window.dense[rows[0]]), window.origin[rows], data.offsets[series]
        self.origin, bounds = origin[:, None], np.empty((len(series), 2), np.int64)
        bounds[:, 0], bounds[:, 1] = start + window.first[rows], start + window.last[rows] + 1
        known = *plain(data.values, data.positions), bounds, origin, self.dense
        shape = len(series), _width(*known)
        self._rows, self.values = np.full(shape, -1), np.full(shape, np.nan)
        _lay(*known, self._rows, self.values)

    def pad(self, column: Array) -> Array:
        """A column (N, ...) of the collection as (B, n, ...)."""
        padded = column.take(self._rows, axis=0).astype(float, copy=False)
        padded[self._rows < 0] = np.nan
        return padded

    @cached_property
    def positions(self) -> Array:
        return self.pad(self._data.positions) if self.dense else self.origin + np.arange(self.values.shape[1])

    @cached_property
    def regressors(self) -> Array:
        own = self._data.regressors
        return self.pad(own) if own.shape[1] else np.empty((*self.values.shape, 0))


def batches(data: Collection, window: Window, series: Array, cells: int = 250_000) -> Iterator[Batch]:
    """Some series in batches of about so many ``cells``, for work that needs no model."""
    sizes = np.where(window.dense, window.count, window.span)
    for dense in (False, True):
        own = series[window.dense[series] == dense]
        own = own[np.argsort(-sizes[own], kind="stable")]
        while len(own):
            chunk, own = np.split(own, [max(int(cells // sizes[own[0]]), 1)])
            yield Batch(data, window, chunk)


@dataclass(frozen=True)
class Design:
    """A batch under one model. Every array has a row for each member of the batch."""

    batch: Batch
    model: Model
    view: View
    shift: Array
    step: Array  # the time from one point to the next, in the model's unit

    @classmethod
    def of(cls, observed: Observed, batch: Batch, model: Model, view: View) -> "Design":
        section, rates = model.section, observed.data.steps_per_year[batch.series]
        step = np.maximum(view.block / (rates * section.model.unit), section.min_step)
        return cls(batch, model, view, observed.shift[batch.series], step)

    @cached_property
    def regressors(self) -> Array:
        """(B, points, R): their means over the view's blocks."""
        steps = self.batch.regressors
        if not steps.shape[2] or (self.view.block == 1).all():
            return steps
        return np.dstack([views.block_means(own, self.view.block) for own in np.moveaxis(steps, 2, 0)])

    @staticmethod
    def _shared(rows: Array) -> Tensor:
        """One row where all are equal, which spares every kernel the others."""
        return torch.from_numpy(rows[:1] if (rows == rows[0]).all() else rows)

    def structure(self, members: Array) -> Structure:
        periods = self.view.periods / self.view.block[:, None] * self.step[:, None]
        return self.model.structure.with_periods(self._shared(periods[members]))

    def points(self, positions: Array, members: Array | slice = slice(None)) -> Array:
        """Positions (B, H) on the view's own axis."""
        return views.in_blocks(positions - self.batch.origin[members], self.view.block[members, None])

    def before_shift(self, points: Array, members: Array | slice = slice(None)) -> Array:
        """The share of each point's steps that lie before the level shift."""
        first = self.points(self.shift[members, None], members)
        block = self.view.block[members, None]
        return np.where(block == 1, points < first, np.clip(first - points + 0.5 - 0.5 / block, 0, 1))

    def own_points(self, count: int) -> Array:
        """(B, count): where the batch's own points lie."""
        if self.batch.dense:
            return self.points(self.batch.positions)
        return np.broadcast_to(np.arange(float(count)), (len(self.step), count))

    def inputs(self, points: Array, regressors: Array, members: Array) -> tuple[Tensor, Tensor]:
        """For points (B, H) of some members: times since the first one, and low-rank columns, on the host."""
        return torch.from_numpy(points * self.step[members, None]), self._columns(points, regressors, members)

    def _columns(self, points: Array, regressors: Array, members: Array) -> Tensor:
        """Members may share one row of ``points``."""
        view, step = self.view, self.step[members, None]
        inputs = time_inputs(points - view.lead[members, None], step, view.points[members, None])
        if regressors.shape[2]:
            sd = view.regressor_sd[members, None]
            scaled = np.where(np.isinf(sd), 0.0, (regressors - view.regressor_center[members, None]) / sd)
            inputs += list(np.moveaxis(scaled, -1, 0))
        if self.model.shifted:
            inputs.append(-self.before_shift(points, members))
        used = self.model.structure.column_inputs
        columns = np.empty((len(members), len(used), points.shape[1]))
        for k, index in enumerate(used):
            columns[:, k] = inputs[index]
        return torch.from_numpy(columns)

    def solver(self, standardised: Array, members: Array, regressors: Array | None = None) -> Solver:
        """The values (members, points) of some members, ready for the linear algebra."""
        count, y, device = standardised.shape[1], torch.from_numpy(standardised), self.model.device
        if regressors is None:
            regressors = self.regressors[members, :count]
        if self.batch.dense:
            times, columns = self.inputs(self.own_points(count)[members], regressors, members)
            return DenseSolver(*move(device, times, y, columns))
        columns = self._columns(np.arange(float(count))[None], regressors, members)
        step = self._shared(self.step[members, None])
        return HostSolver(step, y, columns, backend_for(device)).to(device)
