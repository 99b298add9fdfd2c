"""Times that are written as numbers: 202001, 20201, 1949.083, Unix times and a spreadsheet's days."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.calendars import month_parts, month_start, tabulated

# A code is a year times this, plus the number of a period in that year.
SHIFTS = {"yyyyq": 10, "yyyy0q": 100, "yyyymm": 100, "yyyyww": 100, "yyyyddd": 1000, "yyyymmdd": 10_000}
_MONTHS_EACH = {"yyyyq": 3, "yyyy0q": 3, "yyyymm": 1}
_CLOCKED = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NO_DAY = 2**63 - 1


def encode(kind: str, days: np.ndarray) -> np.ndarray:
    """The code of the period that holds each day since 1970."""
    if kind == "yyyyww":  # ISO 8601: a week belongs to the year of its Thursday
        days = days - (days + 3) % 7 + 3
    months, day = month_parts(days)[:2]
    if kind in _MONTHS_EACH:
        period = months % 12 // _MONTHS_EACH[kind] + 1
    elif kind == "yyyymmdd":
        period = (months % 12 + 1) * 100 + day
    else:
        period = (days - month_start(months - months % 12)) // (7 if kind == "yyyyww" else 1) + 1
    return (months // 12 + 1970) * SHIFTS[kind] + period


def decode(kind: str, numbers: np.ndarray, since: int = 1800) -> np.ndarray | None:
    """Each code's first day, if every number is a code of this kind with a year up to 2199."""
    low, high = since * SHIFTS[kind], 2200 * SHIFTS[kind]
    if not (low < numbers[0] < high and low < numbers.min() and numbers.max() < high):
        return None

    def days(codes: np.ndarray) -> np.ndarray:
        years, period = np.divmod(codes, SHIFTS[kind])
        january = (years - 1970) * 12
        if kind in _MONTHS_EACH:
            first = month_start(january + (period - 1) * _MONTHS_EACH[kind])
        elif kind == "yyyymmdd":
            first = month_start(january + period // 100 - 1) + period % 100 - 1
        elif kind == "yyyyww":
            fourth = month_start(january) + 3
            first = fourth - (fourth + 3) % 7 + 7 * (period - 1)
        else:
            first = month_start(january) + period - 1
        return np.where(encode(kind, first) == codes, first, _NO_DAY)

    result = tabulated(days, numbers)
    return None if result.max() == _NO_DAY else result


def find_code(numbers: np.ndarray, name: str, *, whole: bool) -> tuple[str, np.ndarray] | None:
    """The kind of code and its days, from the numbers and their column's name.

    Only in a `whole` history, and not in a few forecasts, do years of four periods show quarters.
    """
    name, since = name.lower(), 1700 if whole else 1800
    if not since * 10 < numbers[0] < 2200 * 10_000:
        return None
    low, high = int(numbers.min()), int(numbers.max())
    quarterly, weekly = bool(re.search("quart|qtr|trim|yq", name)), bool(re.search("week|woche|ww", name))
    turns = high // 100 > low // 100
    likely = (
        ("yyyy0q", quarterly or (whole and turns and "mon" not in name and np.any(numbers % 100 == 4))),
        ("yyyyww", weekly),
        ("yyyymm", True),
        ("yyyymmdd", True),
        ("yyyyww", turns or low // 100 % 100 > 0),  # 200001 and on may well be a counter
        ("yyyyq", quarterly or (high // 10 > low // 10 and len(np.unique(numbers % 10)) == 4)),
        ("yyyyddd", high // 1000 > low // 1000 or low // 1000 % 100 > 0),
    )
    for kind, plausible in likely:
        if plausible and (days := decode(kind, numbers, since)) is not None:
            return kind, days
    return None


def from_numbers(text: pa.Array, name: str) -> pd.Index | None:
    """Times or counters, if the text is all numbers of one kind."""
    if pc.all(pc.match_substring_regex(text, r"^-?\d{1,18}([.,]0+)?$"), min_count=0).as_py():
        whole = pc.replace_substring_regex(text, r"[.,]0+$", "")
        return from_integers(np.asarray(whole.cast(pa.int64())), name)
    if pc.all(pc.match_substring_regex(text, r"^\d{5}([.,]\d+)?$")).as_py():
        return _from_serials(np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64())))
    if pc.all(pc.match_substring_regex(text, r"^(1[7-9]|20)\d\d(\.\d+)?$")).as_py():
        months = (np.asarray(text.cast(pa.float64())) - 1970) * 12
        for into, slack in ((0, 0.05), (0.5, 0.1)):  # 1949.083 starts a month, and 1949.125 is its middle
            if np.abs(months - into - (nearest := (months - into).round())).max() < slack:
                return pd.DatetimeIndex(nearest.astype("i8").astype("M8[M]").astype("M8[ns]"))
    return None


def _from_serials(days: np.ndarray) -> pd.Index | None:
    """Dates from 1970 to 2049, in days as a spreadsheet counts them."""
    if days.min() < 25569 or days.max() >= 54789:
        return None
    grain = 60 if len(days) < 2 or np.diff(np.sort(days)).min() * 86400 > 50 else 1  # digits get cut
    return pd.to_datetime(np.round((days - 25569) * 86400 / grain) * grain, unit="s").as_unit("ns")


def from_integers(numbers: np.ndarray, name: str) -> pd.Index:
    """Years, codes, Unix times and evident spreadsheet days are dates; the rest are counters."""
    if len(numbers) == 0:
        return pd.Index(numbers)
    low, high = int(numbers.min()), int(numbers.max())
    digits = len(str(high))
    if low >= 1700 and high <= (2261 if "year" in name.lower() else 2100):
        return pd.DatetimeIndex((numbers - 1970).astype("M8[Y]").astype("M8[ns]"))
    if coded := find_code(numbers, name, whole=True):
        return pd.DatetimeIndex(coded[1].astype("M8[D]").astype("M8[ns]"))
    if digits in _CLOCKED and len(str(low)) == digits and "1700" <= str(low) <= str(high) < "2200":
        with suppress(ValueError):
            return pd.to_datetime(pd.Index(numbers).astype(str), format=_CLOCKED[digits]).as_unit("ns")
    serials = _from_serials(numbers) if digits == 5 else None
    if serials is not None:
        monthly = len(numbers) > 2 and (serials.is_month_start | serials.is_month_end).all()
        if monthly or re.search("date|datum|day|week|month|stamp|period", name.lower()):
            return serials
    for unit, scale in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if 3 * 10**8 * scale < low and high < 4 * 10**9 * scale:
            return pd.to_datetime(numbers, unit=unit).as_unit("ns")
    return pd.Index(numbers)
