"""Fiscal periods of whole weeks: each quarter has two periods of four weeks and one of five.

A calendar is one whole number, the anchor, which is part of the saved format. Years of 52 weeks repeat every
91 days, and their anchor is the day in that cycle on which the long period is stamped. Years of 52 or 53
weeks end on a weekday near the end of a month, and their last period takes the extra week. Their anchor has
the digits MMLSW: the month from 0, which period of a quarter is long from 0, how many days past the month's
end a year's boundary can be stamped, and the weekday from 0 for Monday.
"""

from collections.abc import Iterator

import numpy as np

Array = np.ndarray

QUARTER = 91
# Years usually end with December or January. Of the other months, September and June are the commonest.
USUAL_MONTHS, OTHER_MONTHS = (11, 0), (8, 5, 2, 1, 3, 4, 6, 7, 9, 10)
# A year ends on the month's last such weekday, or on the nearest. A day later, the next one starts.
_ENDS, _STARTS = (0, 3), (1, 4)


def anchors(weekdays: Array, months: tuple[int, ...]) -> Iterator[Array]:
    """The calendars whose years end with these months, for series on these weekdays, likeliest first."""
    for on_monday, otherwise in ((_STARTS, _ENDS), (_ENDS, _STARTS)):
        for month in months:
            for long in (2, 1, 0):
                for shifts in zip(on_monday, otherwise, strict=True):
                    yield 1000 * month + 100 * long + 10 * np.where(weekdays == 0, *shifts) + weekdays


def day_in_years(counts: Array, anchor: Array | int) -> Array:
    """The stamp of each count. Count 0 is the boundary between years that falls in or just after 1970."""
    month, long, shift, weekday = anchor // 1000, anchor // 100 % 10, anchor // 10 % 10, anchor % 10
    years, periods = np.divmod(counts, 12)
    latest = (12 * years + month + 1).astype("M8[M]").astype("M8[D]").view(np.int64) - 1 + shift
    weeks = 4 * periods + (periods + 2 - long) // 3
    return latest - (latest + 3 - weekday) % 7 + 7 * weeks


def day_in_quarters(counts: Array, anchor: Array | int) -> Array:
    """The stamp of each count in years of 52 weeks."""
    quarters, periods = np.divmod(counts, 3)
    return anchor + QUARTER * quarters + 28 * periods


def count_in_quarters(days: Array, anchor: Array | int) -> Array:
    quarters, rest = np.divmod(days - anchor, QUARTER)
    return 3 * quarters + np.minimum(rest // 28, 2)


def count_in_years(days: Array, months: Array, anchor: Array | int) -> Array:
    """The last count on or before each day, whose month is given."""
    counts = months - anchor // 1000 + 1  # no stamp is a month from the end of its own month
    for _ in range(3):
        counts = counts - (day_in_years(counts, anchor) > days)
    return counts


def stamps_start(anchor: Array, in_years: bool) -> Array:
    """Whether a calendar's stamps are the first days of their periods, and not the last."""
    return np.isin(anchor // 10 % 10, _STARTS) if in_years else (anchor + 3) % 7 == 0


def label(anchor: int, in_years: bool) -> str:
    return ("5-4-4", "4-5-4", "4-4-5")[anchor // 100 % 10 if in_years else 2]
