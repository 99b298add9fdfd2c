"""Which columns hold the time: one, several that each hold a part of it, or the headers too."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from gpts.data.codes import from_numbers
from gpts.data.dates import financial_years, parse_times
from gpts.errors import InputError
from gpts.io import names as known
from gpts.io import periods
from gpts.io.cells import YEAR, Kind, matches, trim, whole
from gpts.io.columns import count_groups, decoded
from gpts.io.finder import Finder

_YEARLY = r"(?i)year|jahr|^fy|^date$|^time$"
_FINER = {"month": "day", "day": "hour", "hour": "minute"}
# The highest number of each part. By this alone is a column without a name taken for one.
_LAST = {"period": (4, 12, 52, 53, 365, 366), "day": (28, 29, 30, 31), "hour": (23, 24), "minute": ()}


def find_times(finder: Finder, *, optional: bool) -> tuple[str, ...]:
    dates = [name for name in finder.of_kind(Kind.DATE) if known.plain(name) != "cutoff"]
    if exact := finder.named(["ds"]):
        return finder.take(exact)
    if len(dates) > 1:
        plain = [name for name in dates if known.plain(name) in known.TIMES[:5]] or _finest(finder, dates)
        if len(plain) != 1:
            other = ", or if they are headers, remove any letters after the numbers below them"
            other *= known.is_unnamed(dates[-1], made_up=True)
            raise finder.fail(f"{' and '.join(map(repr, dates[:3]))} all hold dates", "time_col", other)
        dates = plain
    numeric = finder.of_kind(Kind.NUMBER)
    coded = finder.named(["date"], numeric)
    dates = dates or [name for name in coded if not _all_match(finder, name, r"^\d{4}(\.\d+)?$")]
    if dates and len(parts := _parts(finder, dates)) > 1:
        return finder.take(parts)
    if dates:
        clock = finder.of_kind(Kind.CLOCK)[:1] or finder.named(["hour"], finder.of_kind(Kind.NUMBER))
        timed = clock and matches(_text(finder, dates[0]), r":[1-9]|:\d[1-9]|[1-9]0?:").any()
        return finder.take(dates if timed else dates + clock)
    parts = _parts(finder, finder.named(["year"]) or numeric[:-1][:8])
    if len(parts) > 1 or (parts and known.part_of(parts[0]) == "year" and not coded):
        return finder.take(parts)
    if len(finder.free) > 1 and (named := finder.named(known.TIMES)):
        return finder.take(named)
    for name in numeric[:-1][:2]:
        if (not known.is_key(name) and finder.counts_up(name)) or _holds_periods(finder, name):
            return finder.take([name])
    if len(finder.names) == 1 and finder.of_kind(Kind.TEXT):
        raise finder.fail("there is just one column, and it holds text", "sep", " if it should be several")
    if optional or len(finder.names) == 1:
        return ()
    raise finder.fail("no column is plainly the time", "time_col", ", or layout= (--layout) if none is")


def _finest(finder: Finder, dates: list[str]) -> list[str]:
    """The columns of dates that imply the others, as a month implies its financial year."""
    combinations = count_groups(finder.codes(dates))
    return [name for name in dates if len(finder.encoded(name)[1]) == combinations > 1]


def _text(finder: Finder, name: str) -> pa.Array:
    """A column's distinct cells."""
    return whole(finder.encoded(name)[1])


def _all_match(finder: Finder, name: str, pattern: str) -> bool:
    """Whether every cell fits. The first few spare a large column the question."""
    head = decoded(finder.column(name)[:20])
    spellable = pa.types.is_string(head.type) or finder.free.get(name, Kind.NUMBER) == Kind.NUMBER
    if len(head) == 0 or not spellable:
        return False
    text = whole(trim(head.cast(pa.string()).fill_null("")))
    return bool(matches(text, pattern).all() and matches(_text(finder, name), pattern).all())


def _holds_periods(finder: Finder, name: str) -> bool:
    """Whether the first column runs through times such as 202101 or 2021.083, whatever its name."""
    if finder.position[name] or not _all_match(finder, name, r"^\d{4}(\d{1,4}|\.\d+)$"):
        return False
    text = _text(finder, name)
    times = from_numbers(text, name)
    return len(text) == len(finder.table) > 2 and times is not None and times.dtype.kind == "M"


def _holds_years(finder: Finder, name: str) -> bool:
    if finder.free[name] != Kind.DATE:
        return known.plain(name) == "year" or _all_match(finder, name, YEAR)
    if _all_match(finder, name, r"(?i)^(fy ?)?\d{4}[-/–]\d+$"):
        return financial_years(_text(finder, name)) is not None
    return _all_match(finder, name, YEAR)


def _parts(finder: Finder, options: list[str]) -> list[str]:
    """A column of years among the `options`, and the columns that divide it."""
    options = sorted(options, key=lambda name: known.part_of(name) != "year")
    parts = [name for name in options if _holds_years(finder, name)][:1]
    if not parts:
        return []
    others = [name for name in finder.free if name not in parts]
    worded = _worded_period(finder, year := parts[0])
    if known.part_of(year) == "year" or known.is_unnamed(year, made_up=True) or re.search(_YEARLY, year):
        period = finder.named(["month", "quarter", "week"], others) or worded
        period = [name for name in period if name in others]
        parts += period or _next_part(finder, parts, "period") or _day_of_year(finder, year)
    elif 2 * len(_text(finder, year)) <= len(finder.table):  # else they may be prices near 2000
        parts += worded
    if len(parts) == 1:
        return parts
    unit = periods.period_unit(
        parts[1], _text(finder, parts[1]).to_pylist(), years=len(_text(finder, parts[0]))
    )
    financial = finder.free[parts[0]] == Kind.DATE or re.search(r"(?i)fiscal|financial|^fy", parts[0])
    if financial and unit not in ("quarter", "half"):
        raise InputError(
            f"column '{parts[0]}' does not say in which calendar year a {unit} lies; add a column of dates"
        )
    while unit in _FINER:
        unit = _FINER[unit]
        if not (finer := finder.named([unit]) or _next_part(finder, parts, unit)):
            break
        parts += finer
    finder.take([name for name in finder.free if name not in parts and _restates(finder, name, parts)])
    return parts


def _worded_period(finder: Finder, year: str) -> list[str]:
    """The column that holds months or quarters in words, or as M01 or Q1."""
    for name in finder.of_kind(Kind.TEXT):
        if not _all_match(finder, name, r"^.{1,20}$") or len(text := _text(finder, name)) > 80:
            continue
        cells = [cell for cell in text.to_pylist() if not periods.is_whole_year(cell)]
        months = [periods.month_of(cell) for cell in cells]
        beside = known.is_unnamed(name, made_up=True) and finder.position[name] == finder.position[year] + 1
        if known.part_of(name) or beside:
            if cells and all(map(periods.period_of, cells)):
                return [name]
        elif None not in months and len(set(months)) > 3:  # M1 or S2 under another name may be an id
            return [name]
    return []


def _next_part(finder: Finder, parts: list[str], unit: str) -> list[str]:
    """The column of whole numbers beside `parts` that holds the `unit`, by its name or by its range."""
    places = [finder.position[name] for name in parts]
    units = ("month", "quarter", "week", "period") if unit == "period" else (unit,)
    for place in (max(places) + 1, min(places) - 1):
        name = finder.names[place] if 0 <= place < len(finder.names) else None
        if name is None or name not in finder.free or not _all_match(finder, name, r"^\d{1,3}$"):
            continue
        numbers = np.asarray(_text(finder, name).cast(pa.int64()))
        bare = known.is_unnamed(name, made_up=True) and place > max(places) and numbers.max() in _LAST[unit]
        if _repeats(finder, parts) and (known.part_of(name) in units or (bare and numbers.min() <= 1)):
            return [name]
    return []


def _day_of_year(finder: Finder, year: str) -> list[str]:
    days = [name for name in finder.of_kind(Kind.NUMBER) if known.part_of(name) == "day"]
    return days[:1] if days and _repeats(finder, [year]) else []


def _repeats(finder: Finder, names: list[str]) -> bool:
    return count_groups(finder.codes(names)) < len(finder.table)


def _restates(finder: Finder, name: str, parts: list[str]) -> bool:
    """Whether a column is the period under another code, or the time as a year with decimals."""
    if finder.free[name] == Kind.TEXT:
        both = count_groups(finder.codes([name, parts[1]]))
        return both == len(_text(finder, name)) == len(_text(finder, parts[1])) > 2
    if not (_all_match(finder, name, r"^\d{4}(\.\d+)?$") and _all_match(finder, parts[0], r"^\d{4}$")):
        return False
    own, years = (
        np.asarray(text.cast(pa.float64()))[codes] for codes, text in map(finder.encoded, (name, parts[0]))
    )
    return bool((np.abs(own - years - 0.5) <= 0.51).all())


def find_spread(finder: Finder, times: tuple[str, ...]) -> dict[str, np.timedelta64]:
    """The columns that divide each row's year, month or day, and how far into it each one starts."""
    names = finder.of_kind(Kind.NUMBER, Kind.EMPTY)
    if len(names) < 3 or not times:
        return {}
    if len(times) == 1 and _all_match(finder, times[0], r"^\d{4}$"):
        found = periods.months_across(
            [name for name in finder.free if name in names or periods.month_of(name) is not None]
        )
    elif len(times) == 2 and known.part_of(times[1]) == "month":
        found = periods.days_across(names)
    else:
        found = periods.hours_across(names, lambda: _are_days(finder, times))
    finder.take(list(found))
    return found


def _are_days(finder: Finder, times: tuple[str, ...]) -> bool:
    """Whether the times are dates without a time of day, most of them a day after another."""
    if len(times) > 1:
        return known.part_of(times[-1]) == "day"
    for dayfirst in (True, False):
        with suppress(InputError):
            days = pd.Index(parse_times(_text(finder, times[0]).to_pandas(), dayfirst=dayfirst))
            if isinstance(days, pd.DatetimeIndex) and days.is_normalized:
                gaps = np.diff(np.unique(days.tz_localize(None)))
                if 2 * np.sum(gaps == np.timedelta64(1, "D")) > len(gaps):
                    return True
    return False


def _days_down(finder: Finder) -> tuple[tuple[str, ...], dict[str, np.timedelta64]]:
    """A year and a day of the month, and the twelve months that are across."""
    numeric = finder.of_kind(Kind.NUMBER, Kind.EMPTY)
    times = [name for part in ("year", "day") for name in numeric if known.part_of(name) == part]
    times = times or [name for name in numeric if name in ("column1", "column2")]
    months = periods.months_across([name for name in numeric if name not in times]) if times[1:] else {}
    if len(months) == 12 and len(times) == 2 and _all_match(finder, times[0], YEAR):
        days = {cell.lstrip("0") for cell in _text(finder, times[1]).to_pylist()}
        if days == {str(day) for day in range(1, 32)}:
            return finder.take([*times, *months])[:2], months
    return (), {}


def find_crossed(finder: Finder) -> tuple[tuple[str, ...], dict[str, np.timedelta64]]:
    """Rows that are finer than the headers: months under years, counted from 1970, or days under months."""
    years = [name for name in finder.free if re.fullmatch(r"(1[89]|20)\d\d", name)]
    period = _worded_period(finder, years[0]) if years and not finder.named(["year", "date"]) else []
    cells = _text(finder, period[0]).to_pylist() if period else []
    if not cells or any(periods.month_of(cell) is None and not periods.is_whole_year(cell) for cell in cells):
        return _days_down(finder)
    return finder.take(period), {name: np.timedelta64(int(name) - 1970, "Y") for name in finder.take(years)}
