"""What the calendar and the regressors do to each series, and the collection as the GPs see it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpts.engine.records import assemble
from gpts.method import calendar_effects, shapes
from gpts.method.calendar_effects import CLOSED, Effect, Terms
from gpts.method.collection import Collection, Targets
from gpts.method.recurrence import VARIES
from gpts.method.shapes import Shapes

Array = np.ndarray


class Encoded(NamedTuple):
    """Regressors as the GPs see them, (rows, R), and the variance of those that were missing."""

    columns: Array
    variance: Array


@dataclass(frozen=True)
class Inputs:
    terms: Terms
    shapes: Shapes
    relative: Array  # (S,), whether the terms multiply
    gap: Array  # (S, 7 * bins), padded with NaN
    matters: Array  # (S, R): whether each regressor has shown an effect

    @classmethod
    def none(cls, count: int, regressors: int) -> Self:
        arrays = np.zeros(count, bool), np.empty((count, 0)), np.ones((count, regressors), bool)
        return cls(Terms.none(), Shapes.none(), *arrays)

    def of_series(self, index: Array) -> Self:
        arrays = (own[index] for own in (self.relative, self.gap, self.matters))
        return type(self)(self.terms.of_series(index), self.shapes.of_series(index), *arrays)

    def replaced(self, chosen: Array, other: Self) -> Self:
        """With the ``other``'s for the ``chosen`` series."""
        parts = [(np.flatnonzero(~chosen), self), (np.flatnonzero(chosen), other)]
        terms = Terms.join(*(own.terms.where(np.isin(own.terms.series, rows)) for rows, own in parts))
        maps = Shapes.join(*(own.shapes.where(np.isin(own.shapes.series, rows)) for rows, own in parts))
        arrays = (
            assemble(len(chosen), [(rows, getattr(own, name)[rows]) for rows, own in parts])
            for name in ("relative", "gap", "matters")
        )
        return type(self)(terms, maps, *arrays)

    def effect_at(self, data: Collection, rows: Targets) -> Effect:
        found = calendar_effects.effect_at(data, self.terms, self.gap, rows.series, rows.positions)
        np.expm1(found.size, out=found.size, where=self.in_logs(data)[rows.series])
        # Most of a coarse term's uncertainty cancels, since the same was taken out of every year.
        np.copyto(
            found.sd,
            VARIES * np.abs(found.size),
            where=calendar_effects.is_coarse(data.steps_per_year)[rows.series],
        )
        return found

    def in_logs(self, data: Collection) -> Array:
        """(S,): whether the terms add to the logarithm."""
        return self.relative & calendar_effects.is_coarse(data.steps_per_year)

    def _mapped(self, data: Collection, series: Array, regressors: Array) -> Array:
        found = regressors.copy()
        for k in {*self.shapes.regressor.tolist(), *data.categorical}:
            found[:, k] = self.shapes.of_regressor(k).apply(series, regressors[:, k], k in data.categorical)
        return found

    def encoded(self, data: Collection, targets: Targets) -> Encoded:
        """The regressors of targets in an `adjusted` collection."""
        found = Encoded(
            self._mapped(data, targets.series, targets.regressors), np.zeros(targets.regressors.shape)
        )
        if len(missing := np.flatnonzero(np.isnan(found.columns).any(0))):
            history = _rows(data)
            series = np.append(history.series, targets.series)
            positions = np.append(history.positions, targets.positions)
            columns = np.vstack([data.regressors, found.columns])
            order, past = np.lexsort((positions, series)), len(data.values)
            later = order >= past
            for k in missing:
                bridged = shapes.bridged(series[order], positions[order], columns[order, k], ~later)
                for result, own in zip(found, bridged, strict=True):
                    result[order[later] - past, k] = own[later]
        return found

    def removed(self, data: Collection, rows: Targets, values: Array) -> Array:
        """The ``values`` at some rows, without the calendar's effects."""
        own = np.flatnonzero(np.bincount(self.terms.series, minlength=len(data))[rows.series])
        found, rows, given = values.astype(float), rows.select(own), values[own]
        effect = self.effect_at(data, rows).size
        divisor = np.where((1 + effect < CLOSED) & ~self.in_logs(data)[rows.series], np.nan, 1 + effect)
        found[own] = np.where(self.relative[rows.series], given / divisor, given - effect)
        return found

    def without_calendar(self, data: Collection) -> Collection:
        return replace(data, values=self.removed(data, _rows(data), data.values)) if len(self.terms) else data

    def adjusted(self, data: Collection) -> Collection:
        """The collection as the GPs see it."""
        if not data.regressors.shape[1]:
            return self.without_calendar(data)
        rows = _rows(data)
        columns = self._mapped(data, rows.series, data.regressors)
        for k in np.flatnonzero(np.isnan(columns).any(0)):
            columns[:, k] = shapes.bridged(
                rows.series, rows.positions, columns[:, k], np.ones(len(columns), bool)
            )[0]
        return replace(self.without_calendar(data), regressors=columns)


def _rows(data: Collection) -> Targets:
    return Targets(np.repeat(np.arange(len(data)), np.diff(data.offsets)), data.positions, data.regressors)
