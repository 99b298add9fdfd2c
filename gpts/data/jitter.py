"""Put times that a clock's delay has scattered around a grid back on it."""

from dataclasses import replace

import numpy as np

from gpts.data.axis import Axis
from gpts.data.grids import Block
from gpts.data.notes import listed, warn
from gpts.data.revising import places
from gpts.data.rows import Rows
from gpts.data.spacing import find_steps
from gpts.data.steps import Steps

SECONDS = 2.5  # the furthest that a time is moved
_LEAST_ROWS = 5


def _to_nearest(stamps: np.ndarray, minute: int) -> np.ndarray:
    return minute // 2 - (stamps + minute // 2) % minute


def snapped(rows: Rows, axis: Axis, steps: Steps) -> Rows:
    """The rows, with irregular series moved to whole minutes where that is near and makes them regular."""
    series = np.flatnonzero(~steps.regular & (np.diff(rows.offsets) >= _LEAST_ROWS))
    if not axis.dated or not len(series):
        return rows
    whole, minute = Block(axis, rows.stamps, rows.offsets), axis.day // 1440
    block = whole.take(series)
    moves = _to_nearest(block.stamps, minute)
    furthest = np.maximum.reduceat(np.abs(moves), block.first) / minute * 60
    distinct = np.add.reduceat(block.gaps(block.stamps + moves) == 0, block.first) == 1
    near = np.flatnonzero((furthest > 0) & (furthest <= SECONDS) & distinct)
    if not len(near):
        return rows
    moved = Block(axis, block.stamps + moves, block.offsets).take(near)
    good = np.flatnonzero(find_steps(axis, moved.stamps, moved.offsets, None, rows.ids)[0].regular)
    if not len(good):
        return rows
    stamps = rows.stamps.copy()
    stamps[whole.rows(series[near[good]])] = moved.stamps[moved.rows(good)]
    warn(
        f"series {listed(rows.ids[series[near[good]]])}: the times lie up to "
        f"{furthest[near[good]].max():.2g} seconds off a regular grid, and are moved onto it"
    )
    return replace(rows, stamps=stamps)


def onto_earlier(new: Rows, old: Rows, earlier: np.ndarray, axis: Axis, steps: Steps) -> Rows:
    """The new rows, with those that an earlier call of `snapped` has moved at their moved times."""
    minute = axis.day // 1440
    moves = _to_nearest(new.stamps, minute)
    on_grid = np.repeat((steps.regular & (steps.ticks(axis) >= minute))[earlier], np.diff(new.offsets))
    near = on_grid & (moves != 0) & (np.abs(moves) <= SECONDS * minute / 60)
    if not axis.dated or not near.any():
        return new
    near &= places(old, earlier, replace(new, stamps=new.stamps + moves)) >= 0
    return replace(new, stamps=new.stamps + moves * near)
