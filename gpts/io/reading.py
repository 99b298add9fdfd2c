"""Any supported file as a long frame."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from gpts.data.notes import listed, spelled_option, warn
from gpts.errors import InputError
from gpts.io import parquet
from gpts.io.cells import BOOLEAN, matches
from gpts.io.columns import decoded, is_text
from gpts.io.delimited import read_delimited
from gpts.io.excel import read_workbook
from gpts.io.expanding import ZIP
from gpts.io.finder import Columns
from gpts.io.memory import read_frame
from gpts.io.missing import Codes, NaValues
from gpts.io.names import TOTALS, plain
from gpts.io.records import is_json, read_json
from gpts.io.reshaping import read_ids, read_labels, read_numbers, to_long
from gpts.io.roles import Roles, find_roles
from gpts.io.sheet import Sheet
from gpts.io.source import Source, is_in_memory, label, load, local_path, to_utf8
from gpts.io.times import read_times
from gpts.io.tsf import is_tsf, read_tsf

log = logging.getLogger("gpts")


def read(
    source: Source,
    *,
    id_col: Columns = None,
    time_col: Columns = None,
    target_col: str | None = None,
    regressors: Columns = (),
    categorical: Columns = None,
    country_col: str | None = None,
    layout: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read a [CSV, TSV, JSON, Parquet, xlsx or .tsf file](files.md), or a frame of any layout.

    What is not given is inferred, and logged at level INFO. What cannot be is an `InputError` that names the
    option to give.

    Args:
        source: A local path, `"-"` for standard input, a binary file, or a frame.
        id_col: The column, or columns, that tell series apart.
        time_col: The column of times, or several, such as a date and a time of day.
        target_col: The column to forecast.
        regressors: Other columns to keep: numbers, true/false, or text, which becomes categorical.
        categorical: Which regressors hold categories, whatever they look like; the others hold numbers.
        country_col: The column that gives each series its country, which is kept if the file has it.
        layout: "long", "single", "wide" (a column per series) or "rows" (a row per series).
        sep: The separator of delimited text.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text, such as "cp1251".
        dayfirst: Whether 01/02/2020 is the first of February.
        sheet: A workbook's sheet, by name or by position from 0.
        na_values: Further codes for a missing value, such as -9999 or "x".

    Returns:
        A long pandas frame of `unique_id`, `ds`, `y` and any named regressors.

    Examples:
        >>> gpts.read(pd.DataFrame({"Month": ["Jan 2024", "Feb 2024"], "North": [5, 7], "South": [2, 3]}))
          unique_id         ds    y
        0     North 2024-01-01  5.0
        1     North 2024-02-01  7.0
        2     South 2024-01-01  2.0
        3     South 2024-02-01  3.0
    """
    with naming(source):
        found = open_sheet(source, sep, decimal, encoding, sheet, na_values)
        if isinstance(found, pd.DataFrame):
            if regressors or categorical:
                raise InputError("a .tsf file has no regressors")
            given = {"id_col": id_col, "time_col": time_col, "target_col": target_col, "layout": layout}
            _ignore(source, ".tsf", dayfirst=dayfirst, **given)
            return found
        roles = _roles(
            found,
            id_col=id_col,
            time_col=time_col,
            target_col=target_col,
            regressors=regressors,
            categorical=categorical,
            country_col=country_col,
            layout=layout,
        )
        if _are_typed(found, roles.values + roles.regressors):
            _ignore(source, "stored with numbers as such", decimal=decimal)
        if _are_typed(found, roles.times):
            _ignore(source, "stored with times as such", dayfirst=dayfirst)
        frame = to_long(found, roles, decimal=decimal, dayfirst=dayfirst)
    if roles.layout == "rows" and not layout and re.fullmatch(TOTALS, plain(last := frame.iloc[-1, 0])):
        warn(f"the last row, {last!r}, is read as a series; remove it, or give layout='rows' (--layout rows)")
    used = set(roles.columns)
    unused = [name for name in found.table.column_names if name and name not in used]
    if country_col is not None and not roles.country:
        found.notes.append(f"no column {country_col!r}")
    if unused:
        found.notes.append(f"not used: {listed(unused, 5)}")
    log.info("%s: %s", label(source), "; ".join([str(roles), *found.notes]))
    return frame


def read_keyed(
    source: Source,
    *,
    id_col: Columns = None,
    time_col: Columns = None,
    categorical: Sequence[str] = (),
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read `unique_id`, `ds`, every numeric or true/false column, and the `categorical` ones, by name.

    This is for future regressors and for saved forecasts. A `cutoff` column is read as times. A file
    without ids gives a frame without `unique_id`. The options are those of `read`.
    """
    with naming(source):
        found = open_sheet(source, sep, decimal, encoding, sheet, na_values)
        if isinstance(found, pd.DataFrame):
            _ignore(source, ".tsf", id_col=id_col, time_col=time_col, dayfirst=dayfirst)
            return found
        texts = [name for name in categorical if name in found.table.column_names]
        roles = _roles(found, id_col=id_col, time_col=time_col, regressors=texts, keyed=True)
        if roles.layout == "rows":
            return to_long(found, roles, decimal=decimal, dayfirst=dayfirst)
        ids = read_ids(found, roles.ids) if roles.ids else None
        columns = {} if ids is None else {"unique_id": ids.categories.take(ids.codes)}
        columns["ds"] = read_times(found, roles.times, ids, dayfirst)
        columns |= {name: read_labels(found, name) for name in texts}
        rest = [name for name in found.table.column_names if name not in (*roles.ids, *roles.times, *columns)]
        rest = [name for name in rest if rest.count(name) == 1]
        for name in [name for name in rest if plain(name) == "cutoff"]:
            columns["cutoff"] = read_times(found, [name], ids, dayfirst)
            rest.remove(name)
        flags = [name for name in rest if name not in roles.values and _is_flag(found.table[name])]
        names = [name for name in rest if name in roles.values or name in flags]
        values = read_numbers(
            found, names, lambda row, name: name if ids is None else ids[row], decimal, flags
        )
    parts = {"id": roles.ids, "time": roles.times}
    keys = [f"{role} {' + '.join(map(repr, part))}" for role, part in parts.items() if part]
    log.info("%s: %s", label(source), "; ".join([", ".join(keys), *found.notes]))
    return pd.DataFrame(columns | dict(zip(names, values, strict=True)))


def _roles(sheet: Sheet, **given: Any) -> Roles:
    """`find_roles`, which formulas without a result would mislead: they look like missing values."""

    def unsaved(name: str) -> str:
        return (
            f"column '{name}', row {sheet.unsaved[name]}: the formula has no saved result; open the workbook "
            "in a spreadsheet program, recalculate and save it, or write values in place of formulas"
        )

    try:
        roles = find_roles(sheet.missing.hide(sheet.table), **given)
    except InputError as error:
        if sheet.unsaved:
            raise InputError(f"{unsaved(next(iter(sheet.unsaved)))}. Without it, {error}") from error
        if sheet.again and "times repeat" in str(error):
            advice = f"row {sheet.again} repeats the header: if another table starts there, keep just one"
            raise InputError(f"{advice}. Otherwise, {error}") from error
        raise
    if used := [name for name in roles.columns if name in sheet.unsaved]:
        raise InputError(unsaved(used[0]))
    if sheet.unsaved and not given.get("target_col"):
        warn(f"not used: {unsaved(next(iter(sheet.unsaved)))}")
    return roles


def _are_typed(sheet: Sheet, names: Sequence[str]) -> bool:
    return bool(names) and not any(is_text(decoded(sheet.table[name][:0])) for name in names)


def _is_flag(column: pa.ChunkedArray) -> bool:
    head = decoded(column[:1000]).drop_null()
    if is_text(head):
        return bool(matches(head, BOOLEAN).all())
    return pa.types.is_boolean(head.type)


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Begin each message with the file's name, and keep it on one line."""
    try:
        yield
    except InputError as error:
        raise InputError(" ".join(f"{label(source)}: {error}".splitlines())) from error.__cause__


def _ignore(source: Source, kind: str, **options: object) -> None:
    for name in (name for name, value in options.items() if value is not None):
        warn(f"{spelled_option(name)} has no effect on {label(source)!r}, which is {kind}")


def open_sheet(
    source: Source,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: NaValues = None,
) -> Sheet | pd.DataFrame:
    """The file's table, or the finished frame of a .tsf file. The content tells the format."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal= (--decimal) must be '.' or ',', not {decimal!r}")
    missing, ignore = Codes.of(na_values), partial(_ignore, source)
    if is_in_memory(source):
        ignore("no file", sep=sep, encoding=encoding, sheet=sheet)
        return replace(read_frame(source), missing=missing)
    path = local_path(source)
    data = path if path and parquet.is_parquet(path) else load(source)
    if not isinstance(data, bytes) or data.startswith(parquet.MAGIC):
        ignore("Parquet", sep=sep, encoding=encoding, sheet=sheet)
        return replace(parquet.read_parquet(data), missing=missing)
    if data.startswith(ZIP):
        ignore("a workbook", sep=sep, encoding=encoding)
        return replace(read_workbook(data, sheet), missing=missing)
    ignore("no workbook", sheet=sheet)
    data, used = to_utf8(data, encoding)
    notes = [] if used == "utf-8" else [f"encoding {used}"]
    if is_tsf(data):
        ignore(".tsf", sep=sep, decimal=decimal)
        frame, description = read_tsf(data, missing)
        log.info("%s: %s", label(source), "; ".join([description, *notes]))
        return frame
    if is_json(data):
        ignore("JSON", sep=sep)
    found = read_json(data) if is_json(data) else read_delimited(data, sep)
    return replace(found, notes=found.notes + notes, missing=missing)
