"""From a file's table and the roles of its columns to a long frame."""

import unicodedata
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.dates import parse_times
from gpts.errors import InputError
from gpts.io import names as known
from gpts.io.cells import matches, restore
from gpts.io.columns import decoded, distinct_text, end_to_end, is_text, joined
from gpts.io.missing import warn_of_codes
from gpts.io.numbers import finite, flags_as_numbers, parse_numbers
from gpts.io.periods import month_of
from gpts.io.roles import Roles
from gpts.io.sheet import Sheet
from gpts.io.times import finest, grains, read_periods

# Fewer than the markers among numbers: "none" or "-" is a category, and NA is Namibia.
_NO_COUNTRY = ("", "n/a", "nan", "null", "#n/a", "<na>", "\\n")
_NO_CATEGORY = (*_NO_COUNTRY, "na")


def to_long(sheet: Sheet, roles: Roles, *, decimal: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """`unique_id, ds, y` and the regressors. Long input keeps its order; wide goes series by series."""
    if roles.layout == "rows":
        return _from_rows(sheet, roles, decimal, dayfirst)
    ids = read_ids(sheet, roles.ids) if roles.ids else None
    if roles.layout == "spread":
        return _from_spread(sheet, roles, ids, decimal, dayfirst)
    times, grain = read_periods(sheet, roles.times, ids, dayfirst)
    numeric = [name for name in roles.regressors if name not in roles.categorical]
    names = [*roles.values, *numeric]

    def series(row: int, name: str) -> str:
        return ids[row] if ids is not None else name if roles.layout == "wide" else roles.values[0]

    values = read_numbers(sheet, names, series, decimal, flags=numeric)
    if roles.layout == "wide":
        columns, rows = np.divmod(np.arange(values.size), len(times))
        labels = pd.Index([name or "series" for name in names])
        wide = pd.DataFrame({"unique_id": labels.take(columns), "ds": times.take(rows), "y": values.ravel()})
        return finest(wide, None if grain is None else grain[rows], sheet.notes)
    labels = roles.values[0] or "y" if ids is None else np.asarray(ids.codes)
    read = dict(zip(names, values, strict=True))
    frame = {
        "unique_id": labels if ids is None else ids.categories.take(labels),
        "ds": times.copy(deep=True),  # Arrow lends its memory read-only
        **({"y": values[0]} if roles.values else {}),
        **{name: read[name] if name in read else read_labels(sheet, name) for name in roles.regressors},
    }
    frame |= {name: read_labels(sheet, name, _NO_COUNTRY) for name in roles.country if name not in frame}
    return finest(pd.DataFrame(frame, copy=False), grain, sheet.notes)


def _from_rows(sheet: Sheet, roles: Roles, decimal: str | None, dayfirst: bool | None) -> pd.DataFrame:
    count = len(sheet.table)
    ids = read_ids(sheet, roles.ids) if roles.ids else pd.Categorical(np.arange(1, count + 1).astype(str))
    spelled = list(known.time_headers(roles.values).values())
    grain = None
    if len(spelled) == len(roles.values):
        grain = grains(pa.array(spelled))
        header = pd.Series(spelled, index=["of headers"] * len(spelled), name="ds")
        times = pd.Index(parse_times(header, dayfirst=dayfirst))
    else:
        # In V1, V2, V3 the id takes the first number.
        numbers = known.numbered_headers(sheet.table.column_names)
        start = min(numbers.values()) if len(numbers) == len(roles.values) and 0 not in numbers else 1
        times = pd.Index(start + np.arange(len(roles.values)))
    values = read_numbers(sheet, roles.values, lambda row, _: ids[row], decimal).T
    keep = np.ones(values.shape, bool)
    if times.dtype.kind == "i" and times.is_monotonic_increasing:  # short series are padded at the end
        keep[:, 1:] = np.logical_or.accumulate(~np.isnan(values[:, :0:-1]), axis=1)[:, ::-1]
    rows, columns = np.nonzero(keep)
    labels = ids.categories.take(ids.codes[rows])
    frame = pd.DataFrame({"unique_id": labels, "ds": times.take(columns), "y": values[keep]})
    return finest(frame, None if grain is None else grain[columns], sheet.notes)


def _from_spread(
    sheet: Sheet, roles: Roles, ids: pd.Categorical | None, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    offsets, days = np.array(roles.offsets), np.zeros(1, "m8[D]")
    if (unit := np.datetime_data(offsets.dtype)[0]) == "Y":  # the rows are months, and the headers years
        codes, text = distinct_text(sheet.table[roles.times[0]])
        months = np.array([month_of(cell) for cell in text.to_pylist()], "M8[M]")[codes]
        if not (kept := ~np.isnat(months)).all():
            sheet.notes.append("rows for the whole year left out")
            sheet, ids = sheet.where(kept), None if ids is None else ids[kept]
        starts = pd.Index(months[kept].astype("M8[s]"))
    else:
        starts = read_periods(sheet, roles.times[: 1 if unit == "M" else None], ids, dayfirst)[0]
    if unit == "M" and roles.times[1:]:  # the rows are days of the month
        days = (read_numbers(sheet, roles.times[1:], lambda _, name: name, ".").T - 1).astype("m8[D]")
    if unit == "M" and starts.dtype.kind == "i" and starts.min() > 0 and starts.max() < 10_000:
        starts = pd.Index((starts.to_numpy() - 1970).astype("M8[Y]").astype("M8[s]"))  # before 1700
    if starts.dtype.kind != "M":
        raise InputError(f"column '{roles.times[0]}' must hold years or dates; or give layout= (--layout)")
    labels = np.asarray(["y"] * len(starts) if ids is None else ids, object)
    values = read_numbers(sheet, roles.values, lambda row, _: labels[row], decimal).T
    wall = starts.tz_localize(None).to_numpy()[:, None]
    times = wall.astype("M8[M]" if unit == "Y" else f"M8[{unit}]") + offsets
    month, times = (wall if unit == "D" else times).astype("M8[M]"), times + days
    real = times.astype("M8[M]") == month  # no 31st of April
    times = times[real].astype("M8[ns]" if 1677 < starts.year.min() <= starts.year.max() < 2262 else "M8[s]")
    frame = pd.DataFrame({"unique_id": labels[np.nonzero(real)[0]], "ds": times, "y": values[real]})
    if unit == "Y" or days.any():
        frame = frame.sort_values(["unique_id", "ds"])
    # The rest of the last year or day has not happened yet, so it is no missing tail.
    last = frame["ds"].where(frame["y"].notna()).groupby(frame["unique_id"]).transform("max")
    return frame[~(frame["ds"] > last)].reset_index(drop=True)


def read_ids(sheet: Sheet, names: Sequence[str]) -> pd.Categorical:
    """Each row's id as text. Several columns are joined by a slash."""
    codes, text = joined(
        [sheet.table[name] for name in names],
        lambda parts: pc.binary_join_element_wise(*(parts if sheet.exact else map(_tidy, parts)), "/"),
        sheet.exact,
    )
    empty = matches(text, rf"^/{{{len(names) - 1}}}$")
    if empty.any():
        raise InputError(f"column '{names[0]}', row {sheet.rows[np.argmax(empty[codes])]}: the id is missing")
    merged, labels = pd.factorize(pd.Index(text.to_pandas()))
    return pd.Categorical.from_codes(merged[codes], labels.rename(None), validate=False)


def read_labels(sheet: Sheet, name: str, missing: Sequence[str] = _NO_CATEGORY) -> pd.Categorical:
    """A column as categories of text."""
    codes, text = distinct_text(sheet.table[name])
    labels = [
        None if label.lower() in missing or label in sheet.missing.words else label
        for label in text.to_pylist()
    ]
    merged, categories = pd.factorize(np.array(labels, object))
    return pd.Categorical.from_codes(merged[codes], categories, validate=False)


def _tidy(ids: pa.Array) -> pa.Array:
    # An id that looks the same as another, but for a no-break space or a detached accent, is that one.
    alike = pc.replace_substring_regex(ids, r"\pZ", " ")
    if not pc.all(pc.string_is_ascii(alike)).as_py():  # older pyarrow's own NFC does not compose
        alike = pa.array(
            [text and unicodedata.normalize("NFC", text) for text in alike.to_pylist()], ids.type
        )
    return restore(pc.if_else(pc.is_in(alike, ids), alike, ids))


def read_numbers(
    sheet: Sheet,
    names: Sequence[str],
    series: Callable[[int, str], str],
    decimal: str | None,
    flags: Sequence[str] = (),
) -> np.ndarray:
    """The columns as rows of a float64 array. They share one decimal mark; `flags` may hold true/false."""
    count = len(sheet.table)
    values = np.empty((len(names), count))
    columns = [decoded(sheet.table[name]) for name in names]

    def place(column: int, row: int) -> str:
        return f"series '{series(row, names[column])}', row {sheet.rows[row]}, column '{names[column]}'"

    texts = [i for i, column in enumerate(columns) if is_text(column)]
    for i in sorted(set(range(len(names))) - set(texts)):
        column = columns[i].cast(pa.string()) if pa.types.is_decimal(columns[i].type) else columns[i]
        try:
            values[i] = column.cast(pa.float64(), safe=False).to_numpy()
        except pa.ArrowException as error:
            raise InputError(f"column '{names[i]}' holds {column.type}, not numbers") from error
        sheet.missing.clear(values[i])
        finite(values[i], partial(place, i), column)
    if texts:
        spelled = [flags_as_numbers(columns[i]) if names[i] in flags else columns[i] for i in texts]
        text = sheet.missing.blank(end_to_end(spelled))
        parsed, mark = parse_numbers(
            text, lambda at: place(texts[at // count], at % count), decimal=decimal, sep=sheet.sep
        )
        sheet.missing.clear(parsed := np.require(parsed, requirements="W"))
        values[texts] = parsed.reshape(len(texts), count)
        if mark == ",":
            sheet.notes.append("decimal comma")
        elif pc.any(pc.match_substring(text[:10_000], ",")).as_py():
            sheet.notes.append("commas separate thousands")
    warn_of_codes(values)
    return values
