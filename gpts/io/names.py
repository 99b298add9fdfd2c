"""What the name of a column says about its role."""

import re
from collections.abc import Sequence
from functools import lru_cache

import pyarrow as pa

from gpts.data.dates import spelled_as_dates

IDS = ("uniqueid", "seriesid", "itemid", "timeseriesid", "tsid", "id", "series", "seriesname")
KEYS = (
    *("store", "item", "sku", "product", "shop", "dept", "department", "customer", "client", "meter"),
    *("sensor", "station", "site", "zone", "region", "country", "location", "group", "key", "name"),
)
CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute")
TIMES = (  # the likeliest first
    *("ds", "date", "datetime", "timestamp", "time", "period", "timeperiod", "datum", "fecha", "t"),
    *("step", "timestep", "timeidx", "yearmonth", "yyyymm", "jahr", *CALENDAR),
)
_PARTS = {
    "year": "yr yyyy jahr année annee an año ano anno jaar år rok",
    "quarter": "q qtr quartal trimestre trim kwartaal kvartal",
    "month": "mo mon mth mm mn monat monate mois mes mês mese maand månad",
    "week": "wk ww weekno weeknumber isoweek kw woche semaine semana settimana",
    "day": "dd dy da doy dayofyear yday jday julianday tag jour día dia giorno dag",
    "hour": "hh hr stunde heure hora ora uur",
    "minute": "mi",
    "period": "per periode période periodo período seas season half semester",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in (part, *words.split())}
# Patterns for the label of a figure that is made from others.
TOTALS, AVERAGES = (
    r"(?:grand ?|sub)?(?:total[se]?|totaal)|sum(?:me)?|(?:ins)?gesamt|ergebnis",
    "average|avg|mean",
)
TARGETS = ("y", "target", "value", "obsvalue", "values")


@lru_cache(maxsize=1 << 16)
def plain(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def is_known(name: str) -> bool:
    return plain(name) in (*IDS, *KEYS, *TIMES, *TARGETS)


def is_key(name: str) -> bool:
    """Whether a column of this name identifies something, even if it holds numbers."""
    return plain(name) in (*IDS, *KEYS) or bool(re.search(r"(?i:[_ ](id|code|nbr|no))$|[a-z]I[dD]$", name))


def is_calendar(name: str) -> bool:
    return bool(re.search("day|dow|week|month|quarter|season|hour", plain(name)))


def is_unnamed(name: str, *, made_up: bool = False) -> bool:
    """Whether this is how pandas, Dask or R heads its row labels, or else a name that we `made_up`."""
    pattern = r"(?i)|unnamed: \d+|__index_level_\d+__|__null_dask_index__|index|rownames|#"
    return bool(re.fullmatch(pattern + r"|column\d+" * made_up, name))


def part_of(name: str) -> str | None:
    """The part of a time that a column of this name holds, from "year" to "minute", or any "period"."""
    return _PART_OF.get(plain(name))


def time_headers(names: Sequence[str]) -> dict[int, str]:
    """The names that are times, by position, without the X that R puts before a year, or a flag after it."""
    ornaments = r"^(?:X|YR?)(?=\d{4})|(?<=\d)(?: ?\([a-z]\)|\*+| [epr])$"
    spelled = [re.sub(ornaments, "", " ".join(name.split())) for name in names]
    dated = spelled_as_dates(pa.array(spelled, pa.string()))
    return {i: name for i, name in enumerate(spelled) if dated[i] or re.fullmatch("[0-9]+", name)}


def numbered_headers(names: Sequence[str]) -> dict[int, int]:
    """The numbers of the trailing names that count up under one prefix, as V2, V3 or d_1, d_2 do."""
    last = re.fullmatch(r"(\D+)(\d+)", names[-1])
    numbers: dict[int, int] = {}
    for back, name in enumerate(reversed(names)):
        this = re.fullmatch(r"(\D+)(\d+)", name)
        if not (last and this and plain(this[1]) == plain(last[1]) and int(this[2]) == int(last[2]) - back):
            break
        numbers[len(names) - 1 - back] = int(this[2])
    return dict(reversed(numbers.items()))
