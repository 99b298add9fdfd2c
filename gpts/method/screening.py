"""Events that show before any fit: gross faults, and runs of zeros that no chance or season explains."""

import math

import numpy as np

from gpts.compiling import compiled, plain
from gpts.method.collection import Collection
from gpts.method.events import Events, Kind

Array = np.ndarray

_FAULT, _ZEROS, _PRELAUNCH, _DORMANT = (
    int(k) for k in (Kind.FAULT, Kind.ZEROS, Kind.PRELAUNCH, Kind.DORMANT)
)
_FAULT_RANGES = 15.0  # a fault lies this many times the others' range from their median
_MIN_COUNT = 12
_COMMON = 0.3  # from this share on, zeros are a series' ordinary course
_SURPRISE = 3.0  # a run counts if its log probability is this far below -log n
_LAUNCH_SURPRISE = 4.5
_STRAY = 8  # values before a launch are stray if the run after them has this many zeros for each
_CYCLES = 6  # on either side of a zero, in which the same phase is looked at
_EDGE, _ABRUPT = 3, 0.3  # so many values on each side of a stock-out reach this share of the median


@compiled()
def _mark_faults(values: Array, marks: Array) -> None:
    seen = values[~np.isnan(values)]
    if len(seen) < _MIN_COUNT:
        return
    # The range leaves out the outer 1% on each side, and at least two values. Most series need no sort.
    outer, margin = max(2, len(seen) // 100), (seen.max() - seen.min()) / (2 * _FAULT_RANGES)
    if min((seen > seen.mean() + margin).sum(), (seen < seen.mean() - margin).sum()) > outer:
        return
    seen.sort()
    median, width = seen[len(seen) // 2], seen[-1 - outer] - seen[outer]
    limit, ended = _FAULT_RANGES * (width if width > 0 else abs(median)), False
    if median == 0:
        return
    for t in range(len(values) - 1, -1, -1):
        if abs(values[t] - median) <= limit:
            ended = True
        elif ended and not math.isnan(values[t]):
            marks[t] = _FAULT


@compiled()
def _surprise(values: Array, start: int, stop: int, since: int, share: float, periods: Array) -> float:
    """Minus the log probability of a run of zeros, given the other values from ``since`` on."""
    total = 0.0
    for t in range(start, stop):
        if values[t] != 0:
            continue
        chance = share
        for period in periods:
            if not period > 0:
                continue
            zeros, count = 0, 0
            for direction, distance in ((-1, t - start), (1, stop - 1 - t)):
                skipped = int(distance / period)
                for cycle in range(skipped + 1, skipped + 1 + _CYCLES):
                    other = t + direction * round(cycle * period)
                    if since <= other < len(values) and not (
                        start <= other < stop or math.isnan(values[other])
                    ):
                        zeros, count = zeros + (values[other] == 0), count + 1
            chance = max(chance, zeros / (count + 0.1))
        total -= math.log(chance)
    return total


@compiled()
def _is_abrupt(values: Array, start: int, stop: int, usual: float) -> bool:
    """Whether the series was at a usual level right before and after a run, and did not drift to zero."""
    before, after = values[max(start - _EDGE, 0) : start], values[stop : stop + _EDGE]
    return min(np.nanmean(before), np.nanmean(after)) >= _ABRUPT * usual


@compiled()
def _launch(values: Array, starts: Array, stops: Array, sizes: Array, periods: Array) -> int:
    """Where the series starts in earnest: after a long run of zeros with at most stray values before it."""
    last, first = len(sizes) - 1, np.argmax(sizes[:-1] * (sizes[:-1] >= _STRAY * np.arange(len(sizes) - 1)))
    alive, zeros = last - first, sizes[first + 1 : last].sum()
    share = (zeros + 0.5) / (zeros + alive + 1)
    busy = share < _COMMON and (alive > 3 or (alive > 1 and zeros + sizes[last] == 0))
    if sizes[first] < 2 or not (busy or (alive >= 8 and sizes[first] > 2 * sizes[first + 1 :].max())):
        return 0
    surprise = _surprise(values[: starts[last]], starts[first], stops[first], starts[first], share, periods)
    return stops[first] if surprise > _LAUNCH_SURPRISE * (1 + 2 * (first > 0)) else 0


@compiled()
def _mark_zeros(values: Array, periods: Array, marks: Array) -> None:
    """``values`` are on a grid, never negative, and NaN where missing."""
    positive = np.flatnonzero(values > 0)
    if len(positive) < 2:
        return
    # Run r lies between the positive values r - 1 and r.
    starts, stops = np.append(0, positive + 1), np.append(positive, len(values))
    sizes = np.array([(values[starts[r] : stops[r]] == 0).sum() for r in range(len(starts))])
    since, usual = _launch(values, starts, stops, sizes, periods), np.median(values[positive])
    marks[:since], sizes[stops <= since], alive = _PRELAUNCH, 0, (positive >= since).sum()
    # The last run is judged first, so that a long one does not make zeros look common.
    for r in range(len(sizes) - 1, 0, -1):
        if sizes[r] < 2:
            continue
        others = sizes.sum() - sizes[r]
        share, needed = (
            (others + 0.5) / (others + alive + 1),
            math.log(others + alive) + _SURPRISE,
        )
        if -sizes[r] * math.log(share) <= needed:
            continue
        surprise = _surprise(values, starts[r], stops[r], since, share, periods)
        if r == len(sizes) - 1:
            longest = sizes[r] > 1.5 * sizes[:r].max() and alive >= 8
            unusual = share < _COMMON and surprise > sizes[r]
            if alive >= 6 and surprise > needed and (unusual or longest):
                values, sizes[r], marks[starts[r] :] = values[: starts[r]], 0, _DORMANT
        elif (
            surprise > max(needed, sizes[r])
            and share < _COMMON
            and _is_abrupt(values, starts[r], stops[r], usual)
        ):
            marks[starts[r] : stops[r]] = _ZEROS


@compiled()
def _mark(
    values: Array, positions: Array, starts: Array, stops: Array, regular: Array, periods: Array
) -> Array:
    marks = np.zeros(len(values), np.int8)
    for i in range(len(starts)):
        own, own_marks = values[starts[i] : stops[i]], marks[starts[i] : stops[i]]
        _mark_faults(own, own_marks)
        own = np.where(own_marks > 0, np.nan, own)
        if (own == 0).sum() < 2 or (own < 0).any():
            continue
        slots = (positions[starts[i] : stops[i]] - positions[starts[i]]).astype(np.int64)
        if not regular[i]:
            slots = np.arange(len(own))
        grid, grid_marks = np.full(slots[-1] + 1, np.nan), np.zeros(slots[-1] + 1, np.int8)
        for t in range(len(own)):
            grid[slots[t]] = own[t]
        _mark_zeros(grid, periods[i] if regular[i] else periods[i, :0], grid_marks)
        for t in range(len(own)):
            if own[t] == 0 or (own[t] > 0 and grid_marks[slots[t]] == _PRELAUNCH):
                own_marks[t] = grid_marks[slots[t]]
    return marks


def screen(data: Collection, periods: Array, reach: int) -> Events:
    """The events in each series' latest ``reach`` steps, given all its ``periods`` (S, K)."""
    stops = data.offsets[1:]
    starts = data.row_at(np.arange(len(data)), data.positions[stops - 1] + 1 - reach)
    marks = _mark(*plain(data.values, data.positions, starts, stops, data.regular, periods))
    rows = np.flatnonzero(marks)
    if not len(rows):
        return Events.none()
    # An event is a run of marked rows, with nothing but missing values between them.
    series, rank = np.searchsorted(stops, rows, "right"), np.cumsum(~np.isnan(data.values))[rows]
    fresh = np.append(True, (np.diff(rank) > 1) | (np.diff(series) > 0) | (np.diff(marks[rows]) != 0))
    first, last = rows[fresh], rows[np.append(fresh[1:], True)]
    events = Events(series[fresh], marks[first], data.positions[first], data.positions[last])
    # Whatever lies before the reach of a series that had not been launched is before its launch too.
    events.first[events.kind == Kind.PRELAUNCH] = 0.0
    return events
