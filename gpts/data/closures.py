"""Closed times: the times of the day, or of the week, at which a series never has a value."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpts.data.calendars import Scale, weekday
from gpts.ragged import offsets_of, ranges

if TYPE_CHECKING:
    from gpts.data.panel import Panel

Array = np.ndarray

CHANCE = 1e-4  # a time is closed if random gaps would leave any time empty more rarely than this
_LEAST_DAYS = 3
_CELLS = 2_000_000  # bounds the temporary arrays


@dataclass(frozen=True)
class Closures:
    """Series with closed times cut the week into slots of a step, or of a minute if that is longer."""

    width: Array  # (S,) a slot in ticks; 0 for a series that is never closed
    first: Array  # (S,) where the series' week starts in `slots`
    slots: Array  # whether each slot is closed

    @property
    def series(self) -> Array:
        """The series that have closed times."""
        return np.flatnonzero(self.width)


def find(panel: "Panel") -> Closures:
    """The closed times of every regular series whose step divides a day."""
    axis, steps = panel.axis, panel.steps
    width, first = np.zeros((2, len(panel)), np.int64)
    weeks, held = [np.empty(0, bool)], 0
    if axis.dated and (steps.scale <= Scale.BUSINESS_DAY).any():
        ticks = np.where(steps.scale <= Scale.WALL, steps.stride, axis.day)
        suited = steps.regular & (
            (steps.scale <= Scale.WALL) | (steps.scale <= Scale.BUSINESS_DAY) & (steps.stride == 1)
        )
        span = panel.positions[panel.offsets[1:] - 1] + 1
        seen = np.add.reduceat(~np.isnan(panel.values), panel.offsets[:-1])
        suited &= (
            (axis.day % ticks == 0) & (seen < span) & (seen > 0) & (span * ticks > _LEAST_DAYS * axis.day)
        )
        widths = np.maximum(ticks, axis.day // 1440)
        for own in np.unique(widths[suited]).tolist():
            group, size = np.flatnonzero(suited & (widths == own)), 7 * axis.day // own
            for series in np.array_split(group, -(-len(group) * size // _CELLS)):
                closed = _closed_slots(panel, series, own)
                series, closed = series[closed.any(1)], closed[closed.any(1)]
                width[series], first[series] = own, held + size * np.arange(len(series))
                weeks.append(closed.ravel())
                held += closed.size
    return Closures(width, first, np.concatenate(weeks))


def _closed_slots(panel: "Panel", series: Array, width: int) -> Array:
    """(len(series), slots in a week)."""
    sizes, daily = np.diff(panel.offsets)[series], panel.axis.day // width
    rows, owner = ranges(panel.offsets[series], sizes), np.repeat(np.arange(len(series)), sizes)
    kept = ~np.isnan(panel.values[rows])
    slot, owner = panel.axis.wall(panel.stamps[rows[kept]]) // width, owner[kept]
    kept = np.append(True, (slot[1:] != slot[:-1]) | (owner[1:] != owner[:-1]))
    slot, owner, week = slot[kept], owner[kept], np.arange(7 * daily)
    seen = np.bincount(owner * len(week) + slot % len(week), minlength=len(series) * len(week))
    seen = seen.reshape(len(series), 7, daily)

    bounds = offsets_of(np.bincount(owner))
    first, last = slot[bounds[:-1], None], slot[bounds[1:] - 1, None]
    passed = ((last - week) // len(week) - (first - 1 - week) // len(week)).reshape(seen.shape)
    # Business days have no weekends on their grid.
    passed[np.ix_(panel.steps.scale[series] == Scale.BUSINESS_DAY, weekday(np.arange(7)) > 4)] = 0
    # A time of day shows itself closed after a few days, a time of the week only after a few weeks.
    by_day = _never(seen.sum(1), passed.sum(1))
    return np.tile(by_day, 7) | _never(*(counts.reshape(len(series), -1) for counts in (seen, passed)))


def _never(seen: Array, passed: Array) -> Array:
    """Which slots were passed too often without a value for the gaps in the other slots to explain it."""
    chances = np.maximum((passed * (seen > 0)).sum(1), seen.sum(1))
    missing = (chances - seen.sum(1) + 1) / (chances + 2)
    return (seen == 0) & (seen.shape[1] * missing[:, None] ** passed < CHANCE)


def is_closed(panel: "Panel", series: Array, positions: Array) -> Array:
    """Whether each whole step falls on a closed time of its series."""
    closures, result = panel.closures, np.zeros(len(series), bool)
    rows = np.flatnonzero(closures.width[series])
    if len(rows):
        own, axis = series[rows], panel.axis
        slot = axis.wall(panel.stamps_at(own, positions[rows])) % (7 * axis.day) // closures.width[own]
        result[rows] = closures.slots[closures.first[own] + slot]
    return result


def open_ahead(panel: "Panel", h: int) -> Array:
    """(S, h) how many steps after its last row each series' next h open times come."""
    ahead = np.tile(np.arange(1, h + 1), (len(panel), 1))
    last, found = panel.positions[panel.offsets[1:] - 1], np.zeros(len(panel), np.int64)
    pending, done = panel.closures.series, 0
    while len(pending := pending[found[pending] < h]):
        tried = done + 1 + np.arange(min(max(h, done), max(_CELLS // len(pending), 1)))
        positions = (last[pending, None] + tried).ravel()
        is_open = ~is_closed(panel, np.repeat(pending, len(tried)), positions).reshape(len(pending), -1)
        rank = found[pending, None] + is_open.cumsum(1) - 1
        row, step = np.nonzero(is_open & (rank < h))
        ahead[pending[row], rank[row, step]] = tried[step]
        found[pending], done = rank[:, -1] + 1, tried[-1]
    return ahead


def open_steps(panel: "Panel", series: int) -> Array:
    """The positions of a series' open times, from its first row to its last."""
    positions = np.arange(panel.positions[panel.offsets[series + 1] - 1] + 1)
    return positions[~is_closed(panel, np.full(len(positions), series), positions)]
