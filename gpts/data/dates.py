"""Times as people write them, turned into datetimes or plain integer counters."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.codes import from_integers, from_numbers
from gpts.data.months import ENGLISH, FOREIGN
from gpts.errors import InputError

_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
# One zone for each widespread daylight-saving rule.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "America/Halifax", "America/Anchorage", "America/Santiago"),
    *("America/Sao_Paulo", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
_Y, _YY, _M, _D = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)", r"(?P<m>\d\d?)", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAME = rf"(?P<name>(?:{'|'.join(ENGLISH)})[a-zç]*|{'|'.join(FOREIGN)})\.?"
_GAP = r"(?: de |[-/., ]*)"
_QUARTER = r"(?:q|qtr|quarter|quartal|t|trim|trimestre|k|kw?artaa?l)\.? ?"
_SPAN = r"(?:fy ?)?(?P<y>(?:19|20)\d\d) ?[-/–] ?(?P<end>(?:19|20)?\d\d)"  # a financial year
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
    rf"(?P<name>{'|'.join(ENGLISH)})[a-z]* ?(?:[-–]|to) ?(?P<until>{'|'.join(ENGLISH)})[a-z]* {_Y}",
    rf"(?:fy ?)?{_Y}[-/.:_ ]?{_QUARTER}0?(?P<quarter>[1-4])",
    rf"{_QUARTER}(?P<quarter>[1-4])[-/., ]+(?:fy ?)?{_Y}",
    rf"(?P<quarter>[1-4])(?:\.|º|er?|st|nd|rd|th)? ?{_QUARTER}{_GAP}{_Y}",
    rf"{_Y}[-_ ]?[hs]0?(?P<halfyear>[12])",
    rf"[hs](?P<halfyear>[12])[-/ ]{_Y}",
    rf"q(?P<quarter>[1-4]){_GAP}'?{_YY}",
    rf"(?P<quarter>[1-4])q{_GAP}{_YY}",
    rf"{_Y}[-_ ]?k?w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
    rf"(?:k?w|week) ?(?P<week>\d\d?)[-/, ]+{_Y}",
    r"(?P<y>(?:19|20)\d\d)-(?P<yearday>[0-3]\d\d)",
    rf"{_SPAN}(?: q(?P<quarter>[1-4]))?",
    rf"fy ?'?{_YY}",
    rf"{_Y}-{_M}-{_D}/\d{{4}}-\d\d-\d\d",  # a weekly period, as pandas prints it
    rf"{_Y}(?: \[yr\d{{4}}\])?",  # the World Bank's DataBank adds the bracket
)
_ANY = "|".join(re.sub(r"\?P<\w+>", "?:", spelling) for spelling in _SPELLINGS)
_FIELDS = {"y": np.nan, "m": 1, "d": 1, "hour": 0, "minute": 0, "second": 0, "weekday": 1}
_FIELDS |= dict.fromkeys(("a", "b", "halfyear", "quarter", "week", "yearday", "end", "offset"), np.nan)
_FIELDS |= {"mark": 0, "half": 0, "until": np.nan}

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
        parsed = from_integers(values.to_numpy(np.int64), str(column.name))
    if parsed is None:
        text = pc.utf8_lower(pa.array(values.astype(str).to_numpy(object), pa.string()))
        text = pc.utf8_trim(pc.replace_substring_regex(text, r"[\s\pZ]+", " "), " '")
        refuse(np.asarray(pc.equal(text, "")), "is missing")
        parsed = from_numbers(text, str(column.name))
        if parsed is None:
            fields = _split(financial_years(text) or text)
            refuse(
                _lack_years(text, fields, str(column.name)),
                "could be a day or a month; write its year in full, as in Mar-01-2024 or Mar-2001",
            )
            parsed = _with_zone(_wall_clock(fields, dayfirst, refuse, evenness), fields["offset"], refuse)
    return pd.Series(parsed.take(codes), index=column.index, name=column.name)


def spelled_as_dates(text: pa.Array) -> np.ndarray:
    """For each string, whether it has the shape of a date. Of bare numbers, only 4 and 8 digits have."""
    found = np.array(pc.match_substring_regex(text, r"\d\d"))
    if found.any():  # Gen 12 and Set 10 are likelier to be names than Italian months
        text = text.filter(found)
        dated = pc.match_substring_regex(text, rf"^[\s']*(?:{_ANY})\s*$", ignore_case=True)
        named = pc.match_substring_regex(text, r"(?i)^(gen|set|out|mag|ma[ij]|lip|lis|des) ?\d\d$")
        found[found] = np.asarray(pc.and_not(dated, named))
    return found


def _already_times(values: pd.Index) -> pd.Index | None:
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        return pd.DatetimeIndex(pa.array(values.array).to_pandas(date_as_object=False))
    with suppress(ValueError, TypeError):  # mixed zones or frequencies are read as text
        if values.inferred_type == "period":
            return pd.PeriodIndex(values).to_timestamp()
        if values.inferred_type in ("datetime", "datetime64", "date"):
            return pd.DatetimeIndex(values)
    return None


def financial_years(text: pa.Array) -> pa.Array | None:
    """The years in which they start, if all are like 2012/13. It takes two to tell 2011-12 from a month."""
    years = []
    for value in text:
        span = re.fullmatch(_SPAN, value.as_py(), re.IGNORECASE)
        if not span or (int(span["end"]) - int(span["y"])) % 100 != 1:
            return None
        years.append(span["y"])
    return None if len(set(years)) == 1 and "2000" <= years[0] <= "2011" else pa.array(years, pa.string())


def _lack_years(text: pa.Array, fields: dict[str, np.ndarray], name: str) -> np.ndarray:
    """Where Mar-01, Mar-02 and so on run as days do, and are unlikely as the years 2001 and 2002."""
    numbers = fields["y"]
    if len(text) < 5 or not numbers.max() <= 31:
        return np.zeros(len(text), bool)
    unlikely = numbers.max() > dt.date.today().year % 100 or re.search("da(y|te|tum)", name.lower())
    runs = np.mean(np.diff(fields["m"]) == 0) > 0.6 and (numbers.min() <= 7 or numbers.max() > 27)
    return np.asarray(pc.match_substring_regex(text, r"^[^\d]{3,}\d\d$")) & bool(unlikely and runs)


def _split(text: pa.Array) -> dict[str, np.ndarray]:
    """The numeric fields of each string, by the first spelling that fits. `y` is NaN where none does."""
    fields = {key: np.full(len(text), default, float) for key, default in _FIELDS.items()}
    words: dict[str, tuple[str, list[str], Iterable[int]]]
    words = {"name": ("m", [*ENGLISH, *FOREIGN], [*range(1, 13), *FOREIGN.values()])}
    words |= {"half": ("half", ["am", "pm"], (1, 2)), "mark": ("mark", ["."], (1,))}
    words["until"] = ("until", *words["name"][1:])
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
                forms = part, pc.utf8_slice_codeunits(part, 0, 3)
                index = pc.coalesce(*(pc.index_in(form, pa.array(names)) for form in forms), len(names))
                numbers = np.array([*meanings, 0])[np.asarray(index)]
            elif key == "offset":
                hhmm = np.asarray(pc.utf8_rpad(pc.replace_substring(part, ":", ""), 5, "0").cast("f8"))
                numbers = np.trunc(hhmm / 100) * 60 + np.fmod(hhmm, 100)
            else:
                numbers = np.asarray(pc.replace_substring(part, ",", ".").cast("f8"))
                if key == "y":  # keep the year 0020 apart from the two-digit year 20
                    numbers = np.where((numbers < 100) & (np.asarray(pc.utf8_length(part)) > 2), 100, numbers)
            fields[key][rows[given]] = numbers
    fields["y"] -= fields["m"] > fields["until"]  # Dec-Feb 2020 starts in 2019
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
    m = np.where(np.isnan(fields["halfyear"]), m, 6 * fields["halfyear"] - 5)
    counted = ~np.isnan(fields["yearday"])
    d = np.where(counted, fields["yearday"], d)
    hour = np.where(fields["half"] > 0, fields["hour"] % 12 + 12 * (fields["half"] - 1), fields["hour"])
    minutes = 60 * hour + fields["minute"]
    valid = (y > 1677) & (y < 2262) & (m >= 1) & (m <= 12)
    valid &= (minutes <= 24 * 60) & (fields["minute"] < 60) & (fields["second"] < 61)
    month = np.where(valid, (y - 1970) * 12 + m - 1, 0).astype("i8").astype("M8[M]")
    day = month.astype("M8[D]") + (d - 1).astype("m8[D]")
    valid &= np.where(counted, day.astype("M8[Y]") == month.astype("M8[Y]"), day.astype("M8[M]") == month)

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
