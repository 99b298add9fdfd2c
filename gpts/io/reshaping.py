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
from gpts.io.columns import decoded, distinct_text, end_to_end, group_codes, is_text
from gpts.io.numbers import finite, flags_as_numbers, parse_numbers
from gpts.io.roles import Roles
from gpts.io.sheet import Sheet

# Fewer than the markers among numbers: "none" or "-" is a category, and NA is Namibia.
_NO_COUNTRY = ("", "n/a", "nan", "null", "#n/a", "<na>", "\\n")
_NO_CATEGORY = (*_NO_COUNTRY, "na")


def to_long(sheet: Sheet, roles: Roles, *, decimal: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """`unique_id, ds, y` and the regressors. Long input keeps its order; wide goes series by series."""
    if roles.layout == "rows":
        return _from_rows(sheet, roles, decimal, dayfirst)
    ids = read_ids(sheet, roles.ids) if roles.ids else None
    times = read_times(sheet, roles.times, ids, dayfirst)
    if roles.layout == "years":
        return _from_years(sheet, roles, ids, times, decimal)
    numeric = [name for name in roles.regressors if name not in roles.categorical]
    names = [*roles.values, *numeric]

    def series(row: int, name: str) -> str:
        return ids[row] if ids is not None else name if roles.layout == "wide" else roles.values[0]

    values = read_numbers(sheet, names, series, decimal, flags=numeric)
    if roles.layout == "wide":
        columns, rows = np.divmod(np.arange(values.size), len(times))
        labels = pd.Index([name or "series" for name in names])
        return pd.DataFrame({"unique_id": labels.take(columns), "ds": times.take(rows), "y": values.ravel()})
    labels = roles.values[0] or "y" if ids is None else np.asarray(ids.codes)
    read = dict(zip(names, values, strict=True))
    frame = {
        "unique_id": labels if ids is None else ids.categories.take(labels),
        "ds": times.copy(deep=True),  # Arrow lends its memory read-only
        **({"y": values[0]} if roles.values else {}),
        **{name: read[name] if name in read else read_labels(sheet, name) for name in roles.regressors},
    }
    frame |= {name: read_labels(sheet, name, _NO_COUNTRY) for name in roles.country if name not in frame}
    return pd.DataFrame(frame, copy=False)


def _from_rows(sheet: Sheet, roles: Roles, decimal: str | None, dayfirst: bool | None) -> pd.DataFrame:
    count = len(sheet.table)
    ids = read_ids(sheet, roles.ids) if roles.ids else pd.Categorical(np.arange(1, count + 1).astype(str))
    spelled = list(known.time_headers(roles.values).values())
    if len(spelled) == len(roles.values):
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
    return pd.DataFrame({"unique_id": labels, "ds": times.take(columns), "y": values[keep]})


def _from_years(
    sheet: Sheet, roles: Roles, ids: pd.Categorical | None, years: pd.Index, decimal: str | None
) -> pd.DataFrame:
    if years.dtype.kind != "M":
        raise InputError(f"column '{roles.times[0]}' must hold years of four digits")
    labels = np.asarray(["y"] * len(years) if ids is None else ids, object)
    values = read_numbers(sheet, roles.values, lambda row, _: labels[row], decimal).T
    months = years.to_numpy().astype("M8[M]")[:, None] + [known.month_of(name) for name in roles.values]
    frame = pd.DataFrame(
        {
            "unique_id": labels.repeat(values.shape[1]),
            "ds": months.ravel().astype("M8[ns]"),
            "y": values.ravel(),
        }
    )
    # The rest of the last year has not happened yet, so it is no missing tail.
    last = frame["ds"].where(frame["y"].notna()).groupby(frame["unique_id"]).transform("max")
    return frame[~(frame["ds"] > last)].reset_index(drop=True)


def read_ids(sheet: Sheet, names: Sequence[str]) -> pd.Categorical:
    """Each row's id as text. Several columns are joined by a slash."""
    codes, text = _joined(
        sheet, names, lambda parts: _join(parts if sheet.exact else [*map(_tidy, parts)], "/")
    )
    empty = matches(text, rf"^/{{{len(names) - 1}}}$")
    if empty.any():
        raise InputError(f"column '{names[0]}', row {sheet.rows[np.argmax(empty[codes])]}: the id is missing")
    merged, labels = pd.factorize(pd.Index(text.to_pandas()))
    return pd.Categorical.from_codes(merged[codes], labels.rename(None), validate=False)


def read_labels(sheet: Sheet, name: str, missing: Sequence[str] = _NO_CATEGORY) -> pd.Categorical:
    """A column as categories of text."""
    codes, text = distinct_text(sheet.table[name])
    labels = [None if label.lower() in missing else label for label in text.to_pylist()]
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


def read_times(
    sheet: Sheet, names: Sequence[str], ids: pd.Categorical | None, dayfirst: bool | None
) -> pd.Index:
    """Each row's time, from one column or several. With none, each series counts from 1."""
    if not names:
        groups = pd.Series(np.zeros(len(sheet.table)) if ids is None else ids.codes)
        return pd.Index(groups.groupby(groups).cumcount() + 1)
    first = decoded(sheet.table[names[0]])
    if len(names) == 1 and not is_text(first):
        if pa.types.is_nested(first.type):
            raise InputError(f"column '{names[0]}' holds {first.type}, not times")
        column = first.to_pandas(date_as_object=False).array
    else:
        codes, text = _joined(sheet, names, lambda parts: _spell_time(names, parts))
        merged, labels = pd.factorize(text.to_numpy(zero_copy_only=False))
        column = pd.Categorical.from_codes(merged[codes], labels, validate=False)
    times = pd.Series(column, index=sheet.rows, name=" + ".join(names))
    parsed = parse_times(times, dayfirst=dayfirst, ids=None if ids is None else pd.Series(ids))
    return pd.Index(parsed, name=None)


def _joined(
    sheet: Sheet, names: Sequence[str], join: Callable[[list[pa.Array]], pa.Array]
) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the joined text of each distinct combination of these columns."""
    encoded = [distinct_text(sheet.table[name], exact=sheet.exact) for name in names]
    if len(encoded) == 1:
        return encoded[0][0], join([encoded[0][1]])
    groups = group_codes([codes for codes, _ in encoded])
    example = np.empty(groups.max() + 1, np.int64)
    example[groups] = np.arange(len(groups))
    return groups, join([text.take(codes[example]) for codes, text in encoded])


def _join(parts: Sequence[pa.Array | str], between: str = "") -> pa.Array:
    return pc.binary_join_element_wise(*parts, between)


def _spell_time(names: Sequence[str], parts: list[pa.Array]) -> pa.Array:
    """Join a date and its time of day, or a year and its month, quarter or week, into one spelling."""
    text, *rest = parts
    if not rest:
        return text
    text = pc.replace_substring_regex(text, r"[ T]00:00(:00(\.0+)?)?$", "")
    leads = ["-", "-", " ", ":", ":"] if matches(text, r"^\d{4}$").any() else [" ", ":", ":"]
    for name, part, lead in zip(names[1:], rest, leads + [" "] * len(rest), strict=False):
        if known.plain(name) in ("quarter", "week"):
            lead, part = "-" + known.plain(name)[0], pc.utf8_ltrim(part, "QqWw")
        text = _join([text, lead, pc.utf8_lpad(part, 2, "0") if lead == ":" else part])
    return text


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
        finite(values[i], partial(place, i), column)
    if texts:
        spelled = [flags_as_numbers(columns[i]) if names[i] in flags else columns[i] for i in texts]
        text = end_to_end(spelled)
        parsed, mark = parse_numbers(
            text, lambda at: place(texts[at // count], at % count), decimal=decimal, sep=sheet.sep
        )
        values[texts] = parsed.reshape(len(texts), count)
        if mark == ",":
            sheet.notes.append("decimal comma")
        elif pc.any(pc.match_substring(text[:10_000], ",")).as_py():
            sheet.notes.append("commas separate thousands")
    return values
