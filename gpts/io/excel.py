"""xlsx workbooks, through openpyxl."""

import datetime as dt
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.errors import InputError, require
from gpts.io.cells import PERIOD, UNSAVED, Kind
from gpts.io.expanding import members
from gpts.io.header import find_head, row_kinds
from gpts.io.sheet import Sheet, check_cells, to_sheet, transpose

Cells = dict[int, dict[int, str]]  # the text of the cells that exist, by row and column

_LAST_ROW = 1 << 20
_MAX_GAP = 100  # empty rows beyond this many in a run say nothing more
_NO_RESULT = re.compile(rb"f(?:>| [^<>]*/>)\s*(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>")
# A program that cannot calculate may write 0 for each result, and ask for them to be calculated on opening.
_ZERO_RESULT = re.compile(rb"f>\s*<(?:\w+:)?v>0<")
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_FRONT = re.compile(r"(?i)index|contents|cover|notes|read ?me|meta|about|info|inhalt|übersicht|sommaire")


def read_workbook(data: bytes, sheet: str | int | None) -> Sheet:
    """The table on the given sheet (a name, or a position from 0), or on the first that holds data."""
    openpyxl = require("openpyxl", "excel")
    signs, tail = set[re.Pattern[bytes]](), b""
    for chunk in members(data):
        signs |= {sign for sign in {_NO_RESULT, _ZERO_RESULT, _STALE} - signs if sign.search(tail + chunk)}
        tail = chunk[-200:]
    zeros = {_ZERO_RESULT, _STALE} <= signs
    suspect = zeros or _NO_RESULT in signs
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not need
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            name, cells = _choose(book, sheet)
            if suspect:
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
                _mark_unsaved(cells, book[name], formulas[name], zeros)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"not readable as an xlsx workbook ({error})") from error
    numbers, rows = _grid(cells)
    width = max(map(len, rows), default=0)
    head = find_head(rows[: max(24, min(400, 20_000 // max(width, 1)))])
    if head.names is not None:
        head = replace(head, names=[*head.names, *[""] * (width - len(head.names))])
    columns = [pa.chunked_array([column]) for column in transpose(rows[head.start :], width)]
    found = to_sheet(head, columns, rows=pd.Index(numbers[head.start :]))
    for label, column in zip(found.table.column_names, found.table.columns, strict=True):
        if suspect and (row := pc.index(column, UNSAVED).as_py()) >= 0:
            found.unsaved[label] = found.rows[row]
    if len(book.worksheets) > 1:
        found.notes.append(f"sheet '{name}' of {len(book.worksheets)}")
    return found


def _choose(book: Any, wanted: str | int | None) -> tuple[str, Cells]:
    pages = {page.title: page for page in book.worksheets}
    if wanted is not None:
        name = {**{str(i): title for i, title in enumerate(pages)}, **{t: t for t in pages}}.get(str(wanted))
        if name is None:
            raise InputError(f"sheet= (--sheet) is {wanted!r}, but the sheets are {', '.join(pages)}")
        return name, _cells(pages[name])
    best: tuple[tuple[bool, int], str, Cells] = ((False, -1), "", {})
    for name in sorted(pages, key=lambda name: pages[name].sheet_state != "visible"):
        cells = _cells(pages[name])
        rows = [list(row.values()) for row in cells.values()]
        rows = rows[:50] + rows[50 :: len(rows) // 50 + 1]
        found = row_kinds(rows)
        count = sum(bool((row >= Kind.NUMBER).any()) for row in found)
        score = count > 1 and not _is_index(name, rows, found), count
        if score > best[0]:
            best = score, name, cells
        if score > (True, 3):  # more than a cover page has
            break
    return best[1:]


def _is_index(title: str, rows: list[list[str]], found: list[np.ndarray]) -> bool:
    """Whether a sheet tells of the others: by its title or by its many words, and with no run of times."""
    times = {
        cell
        for row, own in zip(rows, found, strict=True)
        for cell, kind in zip(row, own, strict=True)
        if kind == Kind.DATE or re.match(PERIOD, cell)
    }
    if _FRONT.search(title):
        return len(times) < max(4, len(rows) / 2)
    counts = np.bincount(np.concatenate(found), minlength=len(Kind))
    return len(times) < 4 and counts[Kind.TEXT] > counts[Kind.NUMBER] + counts[Kind.DATE]


def _existing(page: Any) -> Iterator[Any]:
    """The cells that the file holds. openpyxl pads each row up to its last one."""
    page.reset_dimensions()  # some programs state them wrongly
    padding, seen = require("openpyxl.cell.read_only", "excel").EMPTY_CELL, 0
    for number, row in enumerate(page.iter_rows(), 1):
        if number > _LAST_ROW:
            raise InputError(f"sheet '{page.title}' goes past row {_LAST_ROW:,}, the last that xlsx allows")
        if row:
            check_cells(seen := seen + len(row))
            yield from [cell for cell in row if cell is not padding]


def _cells(page: Any) -> Cells:
    cells: Cells = {}
    for cell in _existing(page):
        if text := _text(cell):
            cells.setdefault(cell.row, {})[cell.column] = text
    return cells


def _mark_unsaved(cells: Cells, results: Any, formulas: Any, zeros: bool) -> None:
    """With `zeros`, a sheet whose formulas all give 0 has no results either."""
    pairs = zip(_existing(results), _existing(formulas), strict=True)
    found = [result for result, formula in pairs if formula.data_type == "f"]
    zeros = zeros and not any(result.value for result in found)
    for result in found:
        if (zeros and result.value == 0) or (result.value is None and result.data_type != "str"):  # not =""
            cells.setdefault(result.row, {})[result.column] = UNSAVED


def _grid(cells: Cells) -> tuple[list[int], list[list[str]]]:
    """The rows' numbers, and the rows, without empty columns and long runs of empty rows."""
    used = sorted({column for row in cells.values() for column in row})
    place = {column: i for i, column in enumerate(used)}
    numbers: list[int] = []
    for number in sorted(cells):
        numbers += range(max(numbers[-1] + 1 if numbers else 1, number - _MAX_GAP), number + 1)
    check_cells(len(numbers) * len(used))
    rows = []
    for row in (cells.get(number, {}) for number in numbers):
        rows.append([row.get(column, "") for column in used[: place[max(row)] + 1]] if row else [])
    return numbers, rows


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
