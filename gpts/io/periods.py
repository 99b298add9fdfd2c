"""The periods that divide a year, a month or a day, as cells and headers name them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from gpts.data.months import MONTHS
from gpts.io.names import AVERAGES, TOTALS, part_of, plain

_LETTERS = {"m": "month", "q": "quarter", "t": "quarter", "w": "week", "kw": "week", "h": "half", "s": "half"}
_SEASONS = ["djfmamjjasondj"[i : i + 3] for i in range(12)]  # three months, dated by the middle one
_WHOLE_YEAR = re.compile(rf"(annual|yearly|year|jahr)?({TOTALS}|{AVERAGES})?(?<=.)|m13|q05|s03|a01")


def is_whole_year(word: str) -> bool:
    """Whether a column of periods gives the year's own figure under this word."""
    return bool(_WHOLE_YEAR.fullmatch(plain(word)))


def period_of(word: str) -> tuple[str, int] | None:
    """The unit and the number of a period of the year, such as March, M03, Q1 or 1st quarter."""
    word = plain(word)
    if word in MONTHS or word in _SEASONS:
        return "month", MONTHS.get(word) or _SEASONS.index(word) + 1
    if coded := re.fullmatch(r"(?P<unit>\D+)(?P<n>\d\d?)", word) or re.fullmatch(
        r"(?P<n>\d)(?:st|nd|rd|th|er|e|º)?(?P<unit>\D+)", word
    ):
        unit = _LETTERS.get(coded["unit"]) or part_of(coded["unit"])
        return (unit, int(coded["n"])) if unit and unit in _LETTERS.values() else None
    return next((("month", n) for name, n in MONTHS.items() if word[4:] and name.startswith(word)), None)


def month_of(name: str) -> int | None:
    """For the name of a month or a quarter, how many months into the year it starts."""
    unit, number = period_of(name) or ("", 0)
    months = {"quarter": 3, "month": 1}.get(unit, 0)
    plainly = not re.fullmatch(r"[tm]\d", plain(name))  # T1 and M1 are likelier to be ids
    return months * (number - 1) if plainly and 1 <= months * number <= 12 else None


def period_unit(name: str, cells: Sequence[str], *, years: int, divided: bool = False) -> str:
    """What a column beside so many `years` counts: by its words, its name, or else its highest number."""
    if worded := next(filter(None, map(period_of, cells)), None):
        return worded[0]
    if (part := part_of(name)) in ("quarter", "month", "week", "day"):
        return part
    last = max((int(cell) for cell in cells if cell.isdecimal()), default=12)
    if last <= 4 and not divided:
        return "half" if last == 2 and years > 1 else "quarter"
    return "day" if last > 53 else "week" if last >= (52 if years > 1 else 14) else "month"


def months_across(names: Sequence[str]) -> dict[str, np.timedelta64]:
    """The headers that divide a year: months if there are any, or else seasons or quarters."""
    found = {name: month for name in names if (month := month_of(name)) is not None}
    monthly = {name: month for name, month in found.items() if (period_of(name) or "q")[0] == "month"}
    plainly = {name: month for name, month in monthly.items() if plain(name) not in _SEASONS}
    found = next((some for some in (plainly, monthly, found) if len(some) > 2), {})
    if len(found) < min(12, len(names) / 4):  # MAR, DEC and AGO among many tickers
        found = {}
    if list(names) in ([f"column{i + first}" for i in range(12)] for first in (2, 3)):
        found = dict(zip(names, range(12), strict=True))
    elif not found and len(counted := _counted(names, "m?")) == 12:
        found = counted
    return {name: np.timedelta64(month, "M") for name, month in found.items()}


def days_across(names: Sequence[str]) -> dict[str, np.timedelta64]:
    """The headers 1 to 31 that divide a month."""
    found = _counted(names, "(?:d|day|tag)?")
    return {name: np.timedelta64(day, "D") for name, day in found.items()} if len(found) == 31 else {}


def hours_across(names: Sequence[str], daily: Callable[[], bool]) -> dict[str, np.timedelta64]:
    """The headers that divide a day: 00:30, 00:00-01:00, H1 to H24 or, if the rows are days, 1 to 24."""
    minutes: dict[str, int] = {}
    for name in names:
        if clock := re.fullmatch(r"(?i)(\d\d?):(\d\d)(?::00)? ?([ap]m)?(?: ?[-–] ?\d\d?:\d\d)?", name):
            hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
            minutes[name] = 60 * hour + int(clock[2])
    order = list(minutes.values())
    if len(order) > 2 and order[-1] == 0 and order[0] < order[-2]:  # the midnight that ends the day
        minutes[list(minutes)[-1]] = 24 * 60
    if len(minutes) < 3:
        parts = _counted(names, "(?:h|he|hr|hour)")
        if len(parts) != 24:  # bare numbers may count half-hours or quarters of an hour too
            parts = _counted(names, "")
            parts = parts if len(parts) in (24, 48, 96) and daily() else {}
        minutes = {name: 24 * 60 // len(parts) * part for name, part in parts.items()}
    return {name: np.timedelta64(minute, "m") for name, minute in minutes.items()}


def _counted(names: Sequence[str], prefix: str) -> dict[str, int]:
    """The places, from 0, of the names that count up from 0 or 1 under this prefix."""
    found = {
        name: int(match[1]) for name in names if (match := re.fullmatch(prefix + r"(\d\d?)", plain(name)))
    }
    numbers = list(found.values())
    in_order = numbers[:1] in ([0], [1]) and (np.diff(numbers) == 1).all()
    return {name: number - numbers[0] for name, number in found.items()} if in_order else {}
