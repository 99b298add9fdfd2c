"""The stretch of local time that each step of a series stands for."""

import numpy as np

from gpts.data import fiscal
from gpts.data.axis import Axis
from gpts.data.calendars import FISCAL, FORWARD, HALVES, Scale, count_at, day_at, month_start, weekday
from gpts.data.steps import Steps
from gpts.ragged import run_starts

Array = np.ndarray
_SATURDAY = 5
_LATE = 28  # a stamp from this day of the month on ends its period


def periods(axis: Axis, steps: Steps, origins: Array, sizes: Array, positions: Array) -> tuple[Array, Array]:
    """Start and stop in days since 1970, where series i has the next ``sizes[i]`` of the positions."""
    start, stop = np.full((2, len(positions)), np.nan)
    if not axis.dated:
        return start, stop
    scales = np.where(steps.regular, steps.scale, -1)
    for scale in np.unique(scales).tolist():
        chosen = scales == scale
        rows = slice(None) if chosen.all() else np.repeat(chosen, sizes)
        own, at = (axis, steps.take(chosen), origins[chosen], sizes[chosen]), positions[rows]
        if scale <= Scale.WALL:
            start[rows], stop[rows] = _by_clock(*own, at, scale == Scale.WALL)
            continue
        whole = np.floor(at).astype(np.int64)
        first, last = _by_calendar(*own, whole, scale)
        if (whole != at).any():  # a time between two steps moves the period on in proportion
            shift = (at - whole) * (_by_calendar(*own, whole + 1, scale)[0] - first)
            first, last = first + shift, last + shift
        start[rows], stop[rows] = first, last
    return start, stop


def runs(series: Array) -> tuple[Array, Array]:
    """The series and the length of each run of equal entries."""
    starts = run_starts(series[1:] != series[:-1])[: len(series)]
    return series[starts], np.diff(starts, append=len(series))


def _by_clock(
    axis: Axis, steps: Steps, origins: Array, sizes: Array, positions: Array, on_wall: bool
) -> tuple[Array, Array]:
    ticks = np.repeat(steps.ticks(axis), sizes)
    moved = np.rint(positions * ticks)
    if axis.zone is None or on_wall:
        wall = np.repeat(axis.wall(origins), sizes) + moved
    else:
        stamps = np.clip(np.repeat(origins, sizes) + moved, *axis.bounds)
        wall = axis.wall(stamps.astype(np.int64)).astype(float)
    return wall / axis.day, (wall + ticks) / axis.day


def _by_calendar(
    axis: Axis, steps: Steps, origins: Array, sizes: Array, whole: Array, scale: int
) -> tuple[Array, Array]:
    days, clock = np.divmod(axis.wall(origins), axis.day)
    first, clock = count_at(scale, days, steps.anchor), clock / axis.day
    if scale == Scale.DAY and axis.kind != "period":
        ends_week = (steps.stride % 7 == 0) & (weekday(days) >= _SATURDAY)
        first, clock = first - ends_week * (steps.stride - 1), clock * ~ends_week
    elif scale in (Scale.MONTH, Scale.BUSINESS_MONTH):
        inside = (steps.anchor > 1) & (12 % steps.stride == 0)  # as 15 February is in the first quarter
        first = first - np.where(steps.anchor >= _LATE, steps.stride - 1, inside * (first % steps.stride))
    elif scale in FISCAL:
        ends = ~fiscal.stamps_start(steps.anchor, scale == Scale.FISCAL_53)
        low, anchor, ends = (np.repeat(own, sizes) for own in (first - ends, steps.anchor, ends))
        return day_at(scale, low + whole, anchor) + ends, day_at(scale, low + whole + 1, anchor) + ends
    stride = np.repeat(steps.stride, sizes)
    low = np.repeat(first, sizes) + whole * stride
    high = low + stride
    if scale in (Scale.DAY, Scale.BUSINESS_DAY):
        clock = np.repeat(clock, sizes)
        return day_at(scale, low, 0) + clock, day_at(scale, high - 1, 0) + 1 + clock
    if scale in HALVES:
        second = np.repeat(np.where(steps.anchor % FORWARD == 15, 15, 16), sizes)
        return day_at(Scale.HALF_MONTH, low, second), day_at(Scale.HALF_MONTH, high, second)
    return month_start(low), month_start(high)
