"""xlsx workbooks, through openpyxl."""

import datetime as dt
import io
import re
import warnings
from dataclasses import replace
from typing import Any

import pyarrow as pa

from gpts.errors import InputError, require
from gpts.io.cells import Kind
from gpts.io.sheet import Sheet, find_head, row_kinds, to_sheet, transpose


def read_workbook(data: bytes, sheet: str | int | None) -> Sheet:
    """The table on the given sheet (a name, or a position from 0), or on the first that holds data."""
    openpyxl = require("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not need
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            name, rows = _choose(book, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"not readable as an xlsx workbook ({error})") from error
    width = max(map(len, rows), default=0)
    margin = next((i for i in range(width) if any(row[i : i + 1] not in ([], [""]) for row in rows)), 0)
    rows = [row[margin:] for row in rows]
    head = find_head(rows[: max(24, min(400, 20_000 // max(width, 1)))])
    if head.names is not None:
        head = replace(head, names=[*head.names, *[""] * (width - margin - len(head.names))])
    columns = transpose(rows[head.start :], width - margin)
    found = to_sheet(head, [pa.chunked_array([column]) for column in columns])
    if len(book.worksheets) > 1:
        found.notes.append(f"sheet '{name}' of {len(book.worksheets)}")
    return found


def _choose(book: Any, wanted: str | int | None) -> tuple[str, list[list[str]]]:
    pages = {page.title: page for page in book.worksheets}
    if wanted is not None:
        name = {**{str(i): title for i, title in enumerate(pages)}, **{t: t for t in pages}}.get(str(wanted))
        if name is None:
            raise InputError(f"sheet= (--sheet) is {wanted!r}, but the sheets are {', '.join(pages)}")
        return name, _rows(pages[name])
    best: tuple[int, str, list[list[str]]] = (-1, "", [])
    for name in sorted(pages, key=lambda name: pages[name].sheet_state != "visible"):
        rows = _rows(pages[name])
        count = sum(bool((found >= Kind.NUMBER).any()) for found in row_kinds(rows[:100]))
        if count > best[0]:
            best = count, name, rows
        if count > 3:  # more than a cover page has
            break
    return best[1:]


def _rows(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # some programs state them wrongly
    return [[_text(cell) for cell in row] for row in page.iter_rows()]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, dt.datetime):  # stored as a fraction of a day, so a little off
        value = (value + dt.timedelta(milliseconds=5)).isoformat(" ", "milliseconds")[:-1]
        return value.removesuffix(".00").removesuffix(" 00:00:00")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if type(value) is int and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the id 007
    return "" if value is None else str(value)
