"""Times as people write them, turned into datetimes or plain integer counters."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
# One zone for each widespread daylight-saving rule.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "America/Halifax", "America/Anchorage", "America/Santiago"),
    *("America/Sao_Paulo", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
_Y, _YY, _M, _D = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)", r"(?P<m>\d\d?)", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAME, _GAP = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?", r"[-/., ]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_CLOCK = (
    r"(?:(?:t|[ ,_]+)(?P<hour>\d\d?)(?:[:.h-]?(?P<minute>\d\d)(?:[:.-]?(?P<second>\d\d(?:[.,]\d+)?))?)??"
    rf" ?(?P<half>[ap]m)? ?(?P<zone>{'|'.join(_OFFSETS)})? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?"
)
_DAYS = (
    rf"{_Y}[-/. 年] ?{_M}[-/. 月] ?{_D}[.日]?",
    rf"{_Y}(?P<m>\d\d)(?P<d>\d\d)",
    rf"(?P<a>\d\d?)(?P<mark>[-/. ]) ?(?P<b>\d\d?)[-/. ] ?{_YY}\.?",
    rf"{_D}{_GAP}{_NAME}{_GAP}{_YY}",
    rf"{_NAME}{_GAP}{_D}[-/., ]+{_YY}",
    rf"{_Y}{_GAP}{_NAME}{_GAP}{_D}",
)
_SPELLINGS = (
    *(_WEEKDAY + day + _CLOCK for day in _DAYS),
    rf"{_Y}(?:[-/._ 年]|[- ]?m){_M}月?",
    rf"{_M}[-/.]{_Y}",
    rf"{_NAME}{_GAP}'?{_YY}",
    rf"{_Y}{_GAP}{_NAME}",
    rf"{_Y}[-/.:_ ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4]){_GAP}'?{_YY}",
    rf"(?P<quarter>[1-4])q{_GAP}{_YY}",
    rf"{_Y}[-_ ]?w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
    rf"{_Y}-{_M}-{_D}/\d{{4}}-\d\d-\d\d",  # a weekly period, as pandas prints it
    rf"{_Y}(?: \[yr\d{{4}}\])?",  # the World Bank's DataBank adds the bracket
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_FIELDS = {"y": np.nan, "m": 1, "d": 1, "hour": 0, "minute": 0, "second": 0, "weekday": 1}
_FIELDS |= dict.fromkeys(("a", "b", "quarter", "week", "offset"), np.nan) | {"mark": 0, "half": 0}

Refuse = Callable[[np.ndarray, str], None]


def parse_times(
    column: pd.Series, *, dayfirst: bool | None = None, ids: pd.Series | None = None
) -> pd.Series:
    """Return `column` as datetimes, or as int64 if it holds plain counters. Periods give their start.

    `ids` says which series each row belongs to, which helps to settle 01/02/2020 by regular spacing.
    Errors name a row by its label in the column's index.
    """
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype) and not column.hasnans:
        return column
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    values = pd.Index(np.asarray(distinct)) if isinstance(distinct, pd.CategoricalIndex) else distinct

    def refuse(bad: np.ndarray, reason: str) -> None:
        if bad.any():
            row = int(np.argmax(bad[codes]))
            value = values[codes[row]]
            series = "" if ids is None else f" (series '{ids.iloc[row]}')"
            shown = "the time" if pd.isna(value) or value == "" else repr(str(value)[:60])
            raise InputError(f"column '{column.name}', row {column.index[row]}{series}: {shown} {reason}")

    def evenness(times: np.ndarray) -> float:
        return _evenness(times[codes], np.zeros(len(codes)) if ids is None else pd.factorize(ids)[0])

    refuse(np.asarray(values.isna()), "is missing")
    parsed = _already_times(values)
    if parsed is None and values.dtype.kind in "iu":
        parsed = _from_integers(values.to_numpy(np.int64), str(column.name))
    if parsed is None:
        text = pc.utf8_lower(pa.array(values.astype(str).to_numpy(object), pa.string()))
        text = pc.utf8_trim(pc.replace_substring_regex(text, r"[\s\pZ]+", " "), " '")
        refuse(np.asarray(pc.equal(text, "")), "is missing")
        parsed = _from_numbers(text, str(column.name))
        if parsed is None:
            fields = _split(text)
            parsed = _with_zone(_wall_clock(fields, dayfirst, refuse, evenness), fields["offset"], refuse)
    return pd.Series(parsed.take(codes), index=column.index, name=column.name)


def spelled_as_dates(text: pa.Array) -> np.ndarray:
    """For each string, whether it has the shape of a date. Of bare numbers, only 4 and 8 digits have."""
    pattern = "|".join(re.sub(r"\?P<\w+>", "?:", spelling) for spelling in _SPELLINGS)
    return np.asarray(pc.match_substring_regex(text, rf"^[\s']*(?:{pattern})\s*$", ignore_case=True))


def _already_times(values: pd.Index) -> pd.Index | None:
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        return pd.DatetimeIndex(pa.array(values.array).to_pandas(date_as_object=False))
    with suppress(ValueError, TypeError):  # mixed zones or frequencies are read as text
        if values.inferred_type == "period":
            return pd.PeriodIndex(values).to_timestamp()
        if values.inferred_type in ("datetime", "datetime64", "date"):
            return pd.DatetimeIndex(values)
    return None


def _from_numbers(text: pa.Array, name: str) -> pd.Index | None:
    if pc.all(pc.match_substring_regex(text, r"^-?\d{1,18}([.,]0+)?$"), min_count=0).as_py():
        whole = pc.replace_substring_regex(text, r"[.,]0+$", "")
        return _from_integers(np.asarray(whole.cast(pa.int64())), name)
    if pc.all(pc.match_substring_regex(text, r"^\d{5}([.,]\d+)?$")).as_py():
        return _from_serials(np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64())))
    if pc.all(pc.match_substring_regex(text, r"^(1[7-9]|20)\d\d(\.\d+)?$")).as_py():
        months = (np.asarray(text.cast(pa.float64())) - 1970) * 12  # 1949.083, as R writes a month
        if np.abs(months - months.round()).max() < 0.05:
            return pd.DatetimeIndex(months.round().astype("i8").astype("M8[M]").astype("M8[ns]"))
    return None


def _from_serials(days: np.ndarray) -> pd.Index | None:
    """Dates from 1970 to 2049, in days as a spreadsheet counts them."""
    if days.min() < 25569 or days.max() >= 54789:
        return None
    grain = 60 if len(days) < 2 or np.diff(np.sort(days)).min() * 86400 > 50 else 1  # digits get cut
    return pd.to_datetime(np.round((days - 25569) * 86400 / grain) * grain, unit="s").as_unit("ns")


def _from_integers(numbers: np.ndarray, name: str) -> pd.Index:
    """Years, 202001, 20200131, Unix times and evident spreadsheet days are dates; the rest are counters."""
    if len(numbers) == 0:
        return pd.Index(numbers)
    low, high = int(numbers.min()), int(numbers.max())
    digits, layout = len(str(high)), None
    if low >= 1700 and high <= (2261 if "year" in name.lower() else 2100):
        layout = "%Y"
    elif digits in _COMPACT and len(str(low)) == digits and "1700" <= str(low) <= str(high) < "2200":
        layout = _COMPACT[digits]
    if layout:
        text = pd.Index(numbers).astype(str)
        weekly = digits == 6 and ("week" in name.lower() or high // 100 > low // 100)
        attempts = [(text, layout), (text + "1", "%G%V%u")][: 1 + weekly]
        for spelled, form in attempts[:: -1 if "week" in name.lower() else 1]:
            with suppress(ValueError):
                return pd.to_datetime(spelled, format=form).as_unit("ns")
    serials = _from_serials(numbers) if digits == 5 else None
    if serials is not None:
        monthly = len(numbers) > 2 and (serials.is_month_start | serials.is_month_end).all()
        if monthly or re.search("date|datum|day|week|month|stamp", name.lower()):
            return serials
    for unit, scale in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if 3 * 10**8 * scale < low and high < 4 * 10**9 * scale:
            return pd.to_datetime(numbers, unit=unit).as_unit("ns")
    return pd.Index(numbers)


def _split(text: pa.Array) -> dict[str, np.ndarray]:
    """The numeric fields of each string, by the first spelling that fits. `y` is NaN where none does."""
    fields = {key: np.full(len(text), default, float) for key, default in _FIELDS.items()}
    words: dict[str, tuple[str, list[str], Iterable[int]]]
    words = {"name": ("m", _MONTHS, range(1, 13)), "half": ("half", ["am", "pm"], (1, 2))}
    words |= {"mark": ("mark", ["."], (1,))}
    zones = ("offset", list(_OFFSETS), [60 * hours for hours in _OFFSETS.values()])
    left = np.arange(len(text))
    for spelling in _SPELLINGS:
        if len(left) == 0:
            break
        found = pc.extract_regex(text.take(left), f"^{spelling}$")
        fits = np.asarray(found.is_valid())
        rows, left = left[fits], left[~fits]
        for group, part in zip(found.type, found.filter(fits).flatten(), strict=True):
            key, given = group.name, np.asarray(pc.not_equal(part, ""))
            part = part.filter(given)
            if key in words or key == "zone":
                key, names, meanings = words.get(key, zones)
                index = pc.index_in(part, pa.array(names)).fill_null(len(names))
                numbers = np.array([*meanings, 0])[np.asarray(index)]
            elif key == "offset":
                hhmm = np.asarray(pc.utf8_rpad(pc.replace_substring(part, ":", ""), 5, "0").cast("f8"))
                numbers = np.trunc(hhmm / 100) * 60 + np.fmod(hhmm, 100)
            else:
                numbers = np.asarray(pc.replace_substring(part, ",", ".").cast("f8"))
                if key == "y":  # keep the year 0020 apart from the two-digit year 20
                    numbers = np.where((numbers < 100) & (np.asarray(pc.utf8_length(part)) > 2), 100, numbers)
            fields[key][rows[given]] = numbers
    return fields


def _full_years(years: np.ndarray) -> np.ndarray:
    """Give two-digit years the centuries that keep them together and end them near or before today."""
    short = years < 100
    if not short.any():
        return years
    seen = np.unique(years[short])
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    latest = dt.date.today().year + 10
    end = latest - (latest - last) % 100
    return np.where(short, end - (end - years) % 100, years)


def _assemble(fields: dict[str, np.ndarray], y: np.ndarray, m: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Wall-clock datetime64[ns], with NaT where the calendar has no such day or time."""
    y = _full_years(y)
    m = np.where(np.isnan(fields["quarter"]), m, 3 * fields["quarter"] - 2)
    hour = np.where(fields["half"] > 0, fields["hour"] % 12 + 12 * (fields["half"] - 1), fields["hour"])
    minutes = 60 * hour + fields["minute"]
    valid = (y > 1677) & (y < 2262) & (m >= 1) & (m <= 12)
    valid &= (minutes <= 24 * 60) & (fields["minute"] < 60) & (fields["second"] < 61)
    month = np.where(valid, (y - 1970) * 12 + m - 1, 0).astype("i8").astype("M8[M]")
    day = month.astype("M8[D]") + (d - 1).astype("m8[D]")
    valid &= day.astype("M8[M]") == month

    weekly = ~np.isnan(fields["week"])  # ISO 8601: the first week holds the 4th of January
    monday = day + 3 - (day.astype("i8") + 6) % 7 + 7 * (np.nan_to_num(fields["week"]) - 1).astype("i8")
    valid &= ~weekly | ((monday + 3).astype("M8[Y]") == month.astype("M8[Y]"))
    day = np.where(weekly, monday + (fields["weekday"] - 1).astype("i8"), day)
    clock = np.round((60 * minutes + fields["second"]) * 1e9).astype("m8[ns]")
    return np.where(valid, day.astype("M8[ns]") + clock, np.datetime64("NaT", "ns"))


def _wall_clock(
    fields: dict[str, np.ndarray],
    dayfirst: bool | None,
    refuse: Refuse,
    evenness: Callable[[np.ndarray], float],
) -> np.ndarray:
    y, m, d, a, b = (fields[key] for key in "ymdab")
    refuse(np.isnan(y), "is not a date or a whole number; write it as 2020-01-31 or 2020-01-31 14:30")
    refuse((y >= 100) & ((y < 1678) | (y > 2261)), "is outside the years 1678 to 2261; number the steps")
    open_ = ~np.isnan(a)
    if not open_.any():
        times = _assemble(fields, y, m, d)
        refuse(np.isnat(times), "is not in the calendar")
        return times

    orders = {"day": (y, b, a), "month": (y, a, b)}
    if dayfirst is not None:
        del orders["month" if dayfirst else "day"]
    elif (y[open_] < 100).all():
        orders["year"] = (a, b, y)
    readings = {
        first: _assemble(fields, *np.where(open_, np.array(order), np.array((y, m, d))))
        for first, order in orders.items()
    }
    valid = {first: times for first, times in readings.items() if not np.isnat(times).any()}
    if not valid:
        first = min(readings, key=lambda first: np.isnat(readings[first]).sum())
        refuse(np.isnat(readings[first]), f"is not in the calendar when the column has the {first} first")
    if len(valid) > 1:
        score = {first: evenness(times) for first, times in valid.items()}
        best = max(score.values())
        valid = {first: valid[first] for first in valid if best < 0.6 or score[first] > 0.6 * best}
    if "day" in valid and "month" in valid and not fields["mark"][open_].all():  # dots mean day first
        refuse(
            valid["day"] != valid["month"],
            "could have the day or the month first; say which with "
            "dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)",
        )
    return next(iter(valid.values()))


def _evenness(times: np.ndarray, series: np.ndarray) -> float:
    """The median step over the mean step: near 1 on a regular grid, near 0 for bursts between gaps."""
    order = np.lexsort((times, series))
    steps = np.diff(times[order].astype("i8").astype(float))[np.diff(series[order]) == 0]
    steps = steps[steps > 0]
    return min(1.0, float(np.median(steps) / steps.mean())) if len(steps) else 1.0


def _with_zone(wall: np.ndarray, minutes: np.ndarray, refuse: Refuse) -> pd.DatetimeIndex:
    """Attach the UTC offsets. Several become a zone whose daylight saving explains them, if one does."""
    local, bare = pd.DatetimeIndex(wall), np.isnan(minutes)
    if bare.all():
        return local
    refuse(bare, "has no UTC offset, while other times have one")
    if (minutes == minutes[0]).all():
        refuse(np.abs(minutes) >= 24 * 60, "has an impossible UTC offset")
        return local.tz_localize(dt.timezone(dt.timedelta(minutes=minutes[0])) if minutes[0] else "UTC")
    instants = pd.DatetimeIndex(wall - minutes.astype("m8[m]")).tz_localize("UTC")
    for zone in _ZONES:
        with suppress(KeyError):  # a system without the zone database
            if instants.tz_convert(zone).tz_localize(None).equals(local):
                return instants.tz_convert(zone)
    # Daily data stays daily on the wall clock; faster data stays evenly spaced in UTC.
    return local if (local - local.normalize()).nunique() == 1 else instants
