"""Calendar arithmetic on whole numbers: days since 1970 to counts of months or business days, and back."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

MONTH_END = 31


class Scale(IntEnum):
    """What a series counts its steps in. The numbers are part of the saved format."""

    ELAPSED = 0  # ticks of the time column
    WALL = 1  # ticks of the local clock, which jumps with daylight saving
    DAY = 2
    BUSINESS_DAY = 3
    HALF_MONTH = 4  # anchor 15: the 1st and 15th; 16: the 1st and 16th; 31: the 15th and the last day
    MONTH = 5  # anchor: the day of the month, cut to the month's length
    BUSINESS_MONTH = 6  # anchor 1: the first weekday; 31: the last


def tabulated(function: Callable[[np.ndarray], np.ndarray], keys: np.ndarray) -> np.ndarray:
    """``function(keys)``, through a table where the keys outnumber their range."""
    if keys.size == 0:
        return function(keys)
    low, high = int(keys.min()), int(keys.max())
    if high - low >= keys.size:
        return function(keys)
    return function(np.arange(low, high + 1)).take(keys - low, mode="clip")


def month_of(days: np.ndarray) -> np.ndarray:
    """Months since January 1970."""
    return tabulated(lambda d: d.view("M8[D]").astype("M8[M]").view(np.int64), days)


def month_start(months: np.ndarray) -> np.ndarray:
    """The first day of each month."""
    return tabulated(lambda m: m.view("M8[M]").astype("M8[D]").view(np.int64), months)


def weekday(days: np.ndarray) -> np.ndarray:
    """0 for Monday."""
    return (days + 3) % 7


def month_parts(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each day's month, and the lowest and the highest anchor that give this day.

    The 30th of April is what both "the 30th" and "the last day" give, so its anchors run from 30 to 31.
    """

    def packed(days: np.ndarray) -> np.ndarray:  # one look-up a row serves all three
        months = month_of(days)
        lowest = days - month_start(months) + 1
        highest = np.where(days + 1 == month_start(months + 1), MONTH_END, lowest)
        return months << 16 | highest << 8 | lowest

    parts = tabulated(packed, days)
    anchors = parts.astype(np.uint16)
    parts >>= 16
    return parts, anchors & 255, anchors >> 8


def day_at(scale: int, counts: np.ndarray, anchor: np.ndarray | int) -> np.ndarray:
    """The day on which each count of a scale from ``DAY`` upwards falls."""
    if scale == Scale.DAY:
        return counts
    if scale == Scale.BUSINESS_DAY:
        weeks, rest = np.divmod(counts, 5)
        return 7 * weeks + rest - 3
    if scale == Scale.HALF_MONTH:
        counts, second = np.divmod(counts, 2)
        anchor = np.where(second, anchor, np.where(anchor == MONTH_END, 15, 1))
    days = np.minimum(month_start(counts) + anchor, month_start(counts + 1)) - 1
    if scale == Scale.BUSINESS_MONTH:
        past_friday = np.maximum(weekday(days) - 4, 0)
        days = days + np.where(anchor == MONTH_END, -past_friday, -past_friday % 3)
    return days


def count_at(scale: int, days: np.ndarray, anchor: np.ndarray | int) -> np.ndarray:
    """The last count that falls on or before each day: the inverse of `day_at`."""
    if scale == Scale.DAY:
        return days
    if scale == Scale.BUSINESS_DAY:
        weeks, rest = np.divmod(days + 3, 7)
        return 5 * weeks + np.minimum(rest, 4)
    counts = month_of(days)
    if scale == Scale.HALF_MONTH:
        counts = 2 * counts + 1
        counts = counts - (day_at(scale, counts, anchor) > days)
    return counts - (day_at(scale, counts, anchor) > days)
