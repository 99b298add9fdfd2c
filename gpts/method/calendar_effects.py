"""The effects of holidays and recurring dates: taken out before the GPs see a series, and put back after.

A series that is never negative is multiplied by one plus its effects, and any other has them added. A date's
effect is ``level + rest * gap``, where the gap is how a Sunday differs from that weekday and hour. So a
holiday that is like a Sunday changes nothing on a Sunday, and flattens the morning peak of hourly data.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpts.method import dates
from gpts.method.collection import Collection
from gpts.method.tables import Table

Array = np.ndarray

#: Stands for the holidays that a series has not seen.
OTHER_HOLIDAYS = "other holidays"
#: Steps of more days than this are coarse: their effect is the mean of their days', in logs if relative.
FINE_DAYS = 1.5
#: A value that the calendar leaves less than this share of says little about the rest.
CLOSED = 0.35


@dataclass(frozen=True)
class Terms(Table):
    """The effect of a named date on a series."""

    name: Array
    level: Array
    rest: Array
    sd: Array  # of the effect on one occasion

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0, str), np.empty(0), np.empty(0), np.empty(0))


class Occasions(NamedTuple):
    """Days with a name. A holiday's has the name of its stand-in too, for a series that has not seen it."""

    days: Array
    names: Array
    stand_ins: Array

    def among(self, first: int, chosen: Array) -> "Occasions":
        """Those on the ``chosen`` of the days from ``first`` on."""
        inside = (self.days >= first) & (self.days < first + len(chosen))
        inside[inside] = chosen[self.days[inside] - first]
        return Occasions(*(column[inside] for column in self))


class Effect(NamedTuple):
    """At some rows."""

    size: Array
    sd: Array
    name: Array  # of the occasion with the largest effect


def is_coarse(steps_per_year: Array) -> Array:
    return steps_per_year * FINE_DAYS < 365.25


def holidays_of(data: Collection, series: int, first: int, last: int) -> Occasions:
    """The days of a series' own holidays, and those around them."""
    holidays = data.clock and data.clock.holidays
    if not holidays or (index := int(holidays.calendar[series])) < 0:
        return Occasions(np.empty(0, np.int64), np.empty(0, str), np.empty(0, str))
    days, names, offsets = holidays.table(index, first, last)
    pairs = list(zip(np.asarray(names).tolist(), offsets.tolist(), strict=True))
    own, others = [dates.beside(*pair) for pair in pairs], [dates.beside(OTHER_HOLIDAYS, k) for _, k in pairs]
    return Occasions(days, np.array(own, str), np.array(others, str))


def hour_bins(start: Array, bins: int) -> Array:
    return ((start + 1e-7) % 1 * bins).astype(np.intp)


def _occasions(
    data: Collection, series: int, names: Array, first: int, last: int
) -> tuple[Array, Array, Array]:
    """The days on which some of ``names`` fall, the index of each day's, and what the day is called."""
    index = {name: k for k, name in enumerate(names.tolist())}
    given = holidays_of(data, series, first, last)
    pairs = zip(given.names.tolist(), given.stand_ins.tolist(), strict=True)
    of_given = np.array([index.get(name, index.get(other, -1)) for name, other in pairs], np.intp)
    table = dates.recurring(first, last, bool(is_coarse(data.steps_per_year[series])))
    of_code = np.full(len(table.names), -1)
    for name, k in index.items():
        if name in table.code_of:
            of_code[table.code_of[name]] = k
    found = of_code[table.codes]
    days, terms = np.append(given.days, table.days[found >= 0]), np.append(of_given, found[found >= 0])
    called = np.append(given.names, names[found[found >= 0]])
    return days[terms >= 0], terms[terms >= 0], called[terms >= 0]


def _of_series(data: Collection, series: int, terms: Terms, gap: Array, start: Array, stop: Array) -> Effect:
    """Sums over the days of each row, which is one day unless the step is coarse."""
    low, coarse = np.floor(start + 1e-7).astype(np.int64), is_coarse(data.steps_per_year[series])
    high = np.maximum(np.floor(stop + 1e-7).astype(np.int64), low + 1) if coarse else low + 1
    days, which, called = _occasions(data, series, terms.name, int(low.min()), int(high.max()) - 1)
    order = np.lexsort((np.abs(terms.level[which]) + np.abs(terms.rest[which]) / 4, days))
    days, which, called = days[order], which[order], np.append(called[order], "")
    first, end = np.searchsorted(days, low), np.searchsorted(days, high)

    def mean(values: Array) -> Array:
        sums = np.append(0.0, np.cumsum(values[which]))
        return (sums[end] - sums[first]) / (high - low)

    size, named = mean(terms.level), np.where(end > first, end - 1, len(days))
    if bins := int(np.isfinite(gap).sum()) // 7:
        size += mean(terms.rest) * gap[dates.weekday(low) * bins + hour_bins(start, bins)]
    if coarse:  # a row goes by its largest term that is no weekday
        weight = np.abs(terms.level[which]) * ~np.isin(called[:-1], dates.WEEKDAYS)
        slots = first[:, None] + np.arange(max((end - first).max(), 1))
        weights = np.where(slots < end[:, None], np.append(weight, 0.0)[np.minimum(slots, len(days))], 0.0)
        named = np.where(weights.any(1), first + weights.argmax(1), len(days))
    sd = mean(terms.sd) if coarse else np.sqrt(mean(terms.sd**2))
    return Effect(size, sd, called[named])


def effect_at(data: Collection, terms: Terms, gap: Array, series: Array, positions: Array) -> Effect:
    """At rows in any order. ``gap`` (S, 7 * bins) is by weekday and time of day, and padded with NaN."""
    found = Effect(np.zeros(len(series)), np.zeros(len(series)), np.full(len(series), "", object))
    rows = np.flatnonzero(np.isin(series, terms.series))
    if data.clock is None or not len(rows):
        return found
    rows, order = rows[np.argsort(series[rows], kind="stable")], np.argsort(terms.series, kind="stable")
    start, stop = data.clock.days(series[rows], positions[rows])
    owners, starts = np.unique(series[rows], return_index=True)
    bounds = np.searchsorted(terms.series[order], [owners, owners + 1])
    for i, own, low, high in zip(
        owners.tolist(), np.split(np.arange(len(rows)), starts[1:]), *bounds, strict=True
    ):
        effect = _of_series(data, i, terms.where(order[low:high]), gap[i], start[own], stop[own])
        for column, values in zip(found, effect, strict=True):
            column[rows[own]] = values
    return found


def typical_size(terms: Terms, gap: Array) -> Array:
    """Each term's mean effect on a Monday to Friday."""
    weekdays = np.arange(gap.shape[1]) < np.isfinite(gap).sum(1, keepdims=True) * 5 / 7
    means = np.where(weekdays, gap, 0.0).sum(1) / np.maximum(weekdays.sum(1), 1)
    return terms.level + terms.rest * means[terms.series]


def restoring(center: Array, width: Array, size: Array, sd: Array, relative: Array) -> Array:
    """(R, 2): the factor and the offset that put effects back into forecasts of this center and width.

    The center moves by the effect, and the effect's variance adds to the forecast's own.
    """
    factor = np.where(relative, np.maximum(1 + size, 0.0), 1.0)
    stretch = np.hypot(factor, np.where(width > 0, sd * np.where(relative, center, 1.0) / width, 0.0))
    return np.column_stack([stretch, (factor - stretch) * center + np.where(relative, 0.0, size)])
