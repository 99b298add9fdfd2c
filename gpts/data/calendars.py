"""Calendar arithmetic on whole numbers: days since 1970 to counts of months or business days, and back."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from gpts.data import fiscal
from gpts.method.dates import weekday

MONTH_END = 31
FORWARD = 32  # added to a pay day's anchor if a weekend moves it to Monday, not to Friday
_FEW = 200  # keys that take less time to compute than to put in a table


class Scale(IntEnum):
    """What a series counts its steps in. The numbers are part of the saved format."""

    ELAPSED = 0  # ticks of the time column
    WALL = 1  # ticks of the local clock, which jumps with daylight saving
    DAY = 2
    BUSINESS_DAY = 3
    HALF_MONTH = 4  # anchor 15: the 1st and 15th; 16: the 1st and 16th; 31: the 15th and the last day
    MONTH = 5  # anchor: the day of the month, cut to the month's length
    BUSINESS_MONTH = 6  # anchor 1: the first weekday; 31: the last
    PAY_MONTH = 7  # as MONTH, but moved off weekends
    PAY_HALF_MONTH = 8  # as HALF_MONTH, but moved off weekends; anchor 20: the 5th and 20th, and so on
    FISCAL_52 = 9  # 4-4-5 periods in years of 52 weeks; `fiscal` explains the anchors
    FISCAL_53 = 10  # the same in years of 52 or 53 weeks


PAY_DAYS = (Scale.PAY_MONTH, Scale.PAY_HALF_MONTH)
FISCAL = (Scale.FISCAL_52, Scale.FISCAL_53)
HALVES = (Scale.HALF_MONTH, Scale.PAY_HALF_MONTH)


def tabulated(function: Callable[[np.ndarray], np.ndarray], keys: np.ndarray) -> np.ndarray:
    """``function(keys)``, through a table where the keys outnumber their range."""
    if keys.size < _FEW:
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
    if scale in FISCAL:
        return (fiscal.day_in_years if scale == Scale.FISCAL_53 else fiscal.day_in_quarters)(counts, anchor)
    forward = anchor != MONTH_END if scale == Scale.BUSINESS_MONTH else anchor > FORWARD
    anchor = anchor % FORWARD
    if scale in HALVES:
        counts, second = np.divmod(counts, 2)
        first = np.maximum(anchor - 15, 1) if scale == Scale.PAY_HALF_MONTH else 1
        anchor = np.where(second, anchor, np.where(anchor == MONTH_END, 15, first))
    days = np.minimum(month_start(counts) + anchor, month_start(counts + 1)) - 1
    if scale >= Scale.BUSINESS_MONTH:
        past_friday = np.maximum(weekday(days) - 4, 0)
        days = days + np.where(forward, -past_friday % 3, -past_friday)
    return days


def count_at(scale: int, days: np.ndarray, anchor: np.ndarray | int) -> np.ndarray:
    """The last count that falls on or before each day: the inverse of `day_at`."""
    if scale == Scale.DAY:
        return days
    if scale == Scale.BUSINESS_DAY:
        weeks, rest = np.divmod(days + 3, 7)
        return 5 * weeks + np.minimum(rest, 4)
    if scale == Scale.FISCAL_52:
        return fiscal.count_in_quarters(days, anchor)
    if scale == Scale.FISCAL_53:
        return fiscal.count_in_years(days, month_of(days), anchor)
    # A weekend can move a pay day into the month before or after.
    counts = month_of(days + 2 if scale in PAY_DAYS else days)
    if scale in HALVES:
        counts = 2 * counts + 1
    for _ in range(1 + (scale in HALVES) + (scale in PAY_DAYS)):
        counts = counts - (day_at(scale, counts, anchor) > days)
    return counts
