"""The dates that may recur in a series, and their names. Days count from 1 January 1970.

A saved model holds effects by these names, so a name's days never change.
"""

import calendar
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from dateutil.easter import EASTER_ORTHODOX, EASTER_WESTERN, easter

Array = np.ndarray

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
SUNDAY, LEAP_DAY = 6, "leap day"
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_RANKS = ("first", "second", "third", "fourth", "last")
# Dates that matter in so many places that they need less evidence than the others.
_COMMON = ("24 December", "25 December", "26 December", "31 December", "1 January", "14 February", "1 May")
ROUNDING = 1e-7  # of a time in days
_YEARS = (1600, 4090)  # beyond these the feasts' rules do not hold


class Dates(NamedTuple):
    """Named sets of days: an entry for each name and day, in the order of the days."""

    names: Array  # (K,)
    rivals: Array  # (K,), among how many equally likely dates each is one
    days: Array  # (E,)
    codes: Array  # (E,), indices into the names
    code_of: dict[str, int]

    def between(self, first: int, last: int) -> "Dates":
        own = slice(*np.searchsorted(self.days, [first, last + 1]))
        return self._replace(days=self.days[own], codes=self.codes[own])


def day_of(times: Array) -> Array:
    """The day that each time, in days, falls on. A midnight may have been rounded down."""
    return np.floor(times + ROUNDING).astype(np.int64)


def weekday(days: Array) -> Array:
    """0 for Monday."""
    return (days + 3) % 7


def beside(name: str, offset: int) -> str:
    """The name of a day before or after a named one."""
    return f"{name} {offset:+d}" if offset else name


def lunar_new_year(years: Array) -> Array:
    """The day, in China, of the second new moon after the winter solstice, by Meeus's series."""
    k = np.floor((years - 2000) * 12.368266)[:, None] + np.arange(-2, 4)
    sun, moon, node = np.radians(
        [2.5534 + 29.1053567 * k, 201.5643 + 385.81693528 * k, 160.7108 + 390.67050284 * k]
    )
    waves = [
        (-0.4072, moon),
        (0.17241, sun),
        (0.01608, 2 * moon),
        (0.01039, 2 * node),
        (0.00739, moon - sun),
        (-0.00514, moon + sun),
        (0.00208, 2 * sun),
        (-0.00111, moon - 2 * node),
        (-0.00057, moon + 2 * node),
    ]
    days = np.floor(
        10962.59766 + 29.530588861 * k + sum(size * np.sin(angle) for size, angle in waves) + 1 / 3
    )
    solstice = np.floor(11312.55952 + 365.24274 * (years - 2001) + 1 / 3)
    second = (days > solstice[:, None]).cumsum(1) >= 2
    # One before 21 January follows a leap month, and the year starts with the next.
    january = (years - 1970).astype("M8[Y]").astype("M8[D]").view(np.int64)
    return np.where(second & (days >= january[:, None] + 20), days, np.inf).min(1).astype(np.int64)


class _Years:
    """The days of some whole years."""

    def __init__(self, first: int, last: int) -> None:
        years = np.arange(first, last + 1)
        months = np.arange(12 * (first - 1970), 12 * (last - 1969) + 1).astype("M8[M]")
        bounds = months.astype("M8[D]").view(np.int64)
        self.starts, self.ends = bounds[:-1].reshape(-1, 12), bounds[1:].reshape(-1, 12) - 1
        self.days, known = (
            np.arange(bounds[0], bounds[-1]),
            years[(years >= _YEARS[0]) & (years <= _YEARS[1])],
        )
        self.easter, self.orthodox = (
            np.array([easter(year, rule) for year in known.tolist()], "M8[D]").view(np.int64)
            for rule in (EASTER_WESTERN, EASTER_ORTHODOX)
        )
        self.lunar, self.thanksgiving = lunar_new_year(known), self.nth(3, 3)[:, 10]

    def nth(self, rank: int, day: int) -> Array:
        """(years, 12): that weekday of each month."""
        if _RANKS[rank] == "last":
            return self.ends - (weekday(self.ends) - day) % 7
        return self.starts + (day - weekday(self.starts)) % 7 + 7 * rank

    def of_month(self, day: int, month: int | slice = slice(None)) -> Array:
        days = self.starts[:, month] + day - 1
        return days[days <= self.ends[:, month]]


def _rolled(days: Array) -> Array:
    """Moved back from a weekend to its Friday, as pay days are."""
    return days - np.maximum(weekday(days) - 4, 0)


def _single_days(years: _Years) -> Iterator[tuple[str, int, Array]]:
    for month, title in enumerate(_MONTHS):
        for day in range(1, calendar.monthrange(2000, month + 1)[1] + 1):
            yield f"{day} {title}", 30 if f"{day} {title}" in _COMMON else 700, years.of_month(day, month)
    for day in range(1, 31):
        yield f"day {day} of the month", 20 if day in (1, 15) else 150, years.of_month(day)
    for offset in (0, -1, -2):
        yield beside("last day of the month", offset), 150 if offset else 20, years.ends + offset
    yield (
        "first weekday of the month",
        40,
        years.starts + np.where(weekday(years.starts) > 4, 7 - weekday(years.starts), 0),
    )
    yield "last weekday of the month", 40, _rolled(years.ends)
    for day in (1, 5, 10, 15, 20, 25, 28):
        yield f"pay day on the {day}{'st' if day == 1 else 'th'}", 200, _rolled(years.of_month(day))
    for rank, order in enumerate(_RANKS):
        for day, name in enumerate(WEEKDAYS):
            days = years.nth(rank, day)
            yield f"{order} {name} of the month", 400, days
            for month, title in enumerate(_MONTHS):
                yield f"{order} {name} of {title}", 300 if day in (0, SUNDAY) else 3_000, days[:, month]
    feasts = {
        "Easter": (years.easter, (-48, -47, -46, *range(-7, 3), 39, 40, 49, 50, 60)),
        "Orthodox Easter": (years.orthodox, range(-3, 3)),
        "lunar new year": (years.lunar, range(-4, 9)),
        "Thanksgiving": (years.thanksgiving, range(-2, 5)),
    }
    for name, (days, offsets) in feasts.items():
        for offset in offsets:
            yield (
                beside(name, offset),
                100 if name == "Orthodox Easter" or abs(offset) > 2 else 40,
                days + offset,
            )


def _stretches(years: _Years) -> Iterator[tuple[str, int, Array]]:
    """What shows in weeks and months. The weekdays come first."""
    for day, name in enumerate(WEEKDAYS):
        yield name, 3, years.days[weekday(years.days) == day]
    yield LEAP_DAY, 10, years.of_month(29, 1)
    spans = {
        "the week to Easter": (years.easter, -6, 0),
        "the week after Easter": (years.easter, 1, 6),
        "the week before lunar new year": (years.lunar, -8, -2),
        "the week of lunar new year": (years.lunar, -1, 6),
        "the week before Christmas": (years.of_month(25, 11), -7, -1),
        "the week from Christmas": (years.of_month(25, 11), 0, 7),
        "Thanksgiving weekend": (years.thanksgiving, 0, 4),
        "the turn of the month": (years.starts.ravel(), -1, 2),
    }
    for name, (days, first, last) in spans.items():
        yield name, 10 if "Easter" in name else 40, days[:, None] + np.arange(first, last + 1)


@lru_cache(maxsize=16)
def _of_decades(first: int, last: int, coarse: bool) -> Dates:
    names, rivals, days = zip(
        *(_stretches if coarse else _single_days)(_Years(10 * first, 10 * last + 9)), strict=True
    )
    codes, flat = (
        np.repeat(np.arange(len(names)), [own.size for own in days]),
        np.concatenate(days, axis=None),
    )
    order = np.argsort(flat, kind="stable")
    return Dates(
        np.array(names),
        np.array(rivals),
        flat[order],
        codes[order],
        {name: k for k, name in enumerate(names)},
    )


def recurring(first: int, last: int, coarse: bool) -> Dates:
    """The candidates between two days: single days, or for ``coarse`` steps weekdays and stretches."""
    low, high = (
        np.array([first - 20, last + 20]).astype("M8[D]").astype("M8[Y]").view(np.int64) + 1970
    ) // 10
    return _of_decades(int(low), int(high), coarse).between(first, last)
