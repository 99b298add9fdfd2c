"""Each row's time, from the columns that hold it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.dates import financial_years, parse_times
from gpts.errors import InputError
from gpts.io import names as known
from gpts.io import periods
from gpts.io.cells import YEAR, matches, whole
from gpts.io.columns import decoded, is_text, joined
from gpts.io.sheet import Sheet

_ORDER = ("year", "period", "quarter", "month", "week", "day", "hour", "minute")
_LEADS = {"half": " h", "quarter": " q", "month": "-", "week": "-w", "day": "-"}
_COARSE = {
    "years": r"^\d{4}$",
    "half-years": r"^\d{4}.?[hs]0?\d$",
    "quarters": r"q ?0?\d|\dq|^\d{4}.?[tk]\d$",
}


def read_times(
    sheet: Sheet, names: Sequence[str], ids: pd.Categorical | None, dayfirst: bool | None
) -> pd.Index:
    """Each row's time, from one column or several. With none, each series counts from 1."""
    return read_periods(sheet, names, ids, dayfirst)[0]


def read_periods(
    sheet: Sheet, names: Sequence[str], ids: pd.Categorical | None, dayfirst: bool | None
) -> tuple[pd.Index, np.ndarray | None]:
    """`read_times`, and the `grains` of the rows."""
    if not names:
        groups = pd.Series(np.zeros(len(sheet.table)) if ids is None else ids.codes)
        return pd.Index(groups.groupby(groups).cumcount() + 1), None
    parts = [known.part_of(name) for name in names]
    if "year" in parts and all(parts):
        names = sorted(names, key=lambda name: _ORDER.index(known.part_of(name)))
    first, grain = decoded(sheet.table[names[0]]), None
    if len(names) == 1 and not is_text(first):
        if pa.types.is_nested(first.type):
            raise InputError(f"column '{names[0]}' holds {first.type}, not times")
        column = first.to_pandas(date_as_object=False).array
    else:
        codes, text = joined([sheet.table[name] for name in names], partial(_spell, names), sheet.exact)
        merged, labels = pd.factorize(text.to_numpy(zero_copy_only=False))
        column = pd.Categorical.from_codes(merged[codes], labels, validate=False)
        grain = None if sheet.exact or (found := grains(text)) is None else found[codes]
    times = pd.Series(column, index=sheet.rows, name=" + ".join(names))
    parsed = parse_times(times, dayfirst=dayfirst, ids=None if ids is None else pd.Series(ids))
    return pd.Index(parsed, name=None), grain


def grains(text: pa.Array) -> np.ndarray | None:
    """Where years, quarters and finer periods are mixed, how fine each one is."""
    if len(text) > 50_000 or matches(text, r"^\d+$").all():
        return None
    tests = [matches(text, "(?i)" + pattern) for pattern in _COARSE.values()]
    found = np.select(tests, range(len(tests)), len(tests))
    return found if found.min() < found.max() else None


def finest(frame: pd.DataFrame, grain: np.ndarray | None, notes: list[str]) -> pd.DataFrame:
    """Of a series that is given by year, by quarter and by month, the finest periods that have values."""
    if grain is None:
        return frame
    ids, observed = frame["unique_id"], frame["y"].notna().to_numpy()
    stacked = frame.duplicated(["unique_id", "ds"]).groupby(ids).transform("any").to_numpy()
    best = pd.Series(grain + (len(_COARSE) + 1) * observed).groupby(ids).transform("max") % (len(_COARSE) + 1)
    drop = stacked & (grain != best.to_numpy())
    if left := [name for i, name in enumerate(_COARSE) if (drop & observed & (grain == i)).any()]:
        notes.append(f"the finest periods are used, and {' and '.join(left)} left out")
    return frame[~drop].reset_index(drop=True)


def _join(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _spell(names: Sequence[str], parts: list[pa.Array]) -> pa.Array:
    """Join a date and its time of day, or a year and its periods, into one spelling."""
    if len(parts) == 1:
        return parts[0]
    text, *rest = map(whole, parts)
    text = pc.replace_substring_regex(text, r"[ T]00:00(:00(\.0+)?)?$", "")
    leads = [" ", ":", ":"]
    if matches(text, YEAR).any() or (len(rest) == 1 and financial_years(pc.unique(text))):
        cells = pc.dictionary_encode(rest.pop(0))
        words = cells.dictionary.to_pylist()
        unit = periods.period_unit(names[1], words, years=len(pc.unique(text)), divided=bool(rest))
        text = _join(text, pa.array([_period(word, unit) for word in words], pa.string()).take(cells.indices))
        leads = ["-", *leads] if unit in ("month", "week") else leads
    for part, lead in zip(rest, leads + [" "] * len(rest), strict=False):
        text = _join(text, lead, pc.utf8_lpad(part, 2, "0") if lead == ":" else part)
    return text


def _period(word: str, unit: str) -> str:
    """What follows the year in the spelling of one of its periods."""
    if periods.is_whole_year(word):
        return ""
    if not word.isdecimal():
        if not (period := periods.period_of(word)):
            return f"-{word}"
        unit, word = period[0], str(period[1])
    return _LEADS[unit] + (word.zfill(3) if unit == "day" else word)
