"""The table below a grid's header, without the notes, totals and empty rows among and after its data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat, takewhile, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.errors import InputError
from gpts.io.cells import PERIOD, Kind, is_written, kinds, matches, restore, trim
from gpts.io.header import Head, Row, extent, row_kinds
from gpts.io.labels import fill_labels
from gpts.io.missing import Codes
from gpts.io.names import AVERAGES, TIMES, TOTALS, plain
from gpts.io.periods import month_of

MAX_CELLS = 50_000_000
_SUMMARY = re.compile(rf"(?i)({TOTALS}|{AVERAGES}|count)\b|.*:$")
_NOTE = re.compile(r"(?i)[#*©`]|[-=_]{3}|(sources?|notes?|data from|generated|exported|end of)\b|.*: ")


@dataclass
class Sheet:
    """A file's table, with what messages need to know of it."""

    table: pa.Table
    rows: pd.Index  # each row's number in the file, from 1
    notes: list[str] = field(default_factory=list)  # what was inferred
    sep: str | None = None  # of delimited text
    exact: bool = False  # whether a program stored the text, so that it needs no tidying
    missing: Codes = field(default_factory=Codes)
    unsaved: dict[str, int] = field(default_factory=dict)  # a column's first formula that has no result
    again: int | None = None  # the first row that repeats the header

    def where(self, kept: np.ndarray) -> "Sheet":
        return replace(self, table=self.table.filter(kept), rows=self.rows[kept])


def check_cells(count: int) -> None:
    """Refuse a table whose file holds only the cells that are filled, before it is laid out in full."""
    if count > MAX_CELLS:
        raise InputError(f"the table has more than {MAX_CELLS:,} cells, empty ones included; save it as CSV")


def transpose(rows: Sequence[Row], width: int) -> list[pa.Array]:
    """Rows of any length as `width` columns, and one more for whatever lies beyond them."""
    cut = ([*row[:width], "".join(row[width:])] if len(row) > width else row for row in rows)
    columns = [pa.array(column, pa.string()) for column in zip_longest(*cut, fillvalue="")]
    return columns + [pa.repeat("", len(rows))] * (width + 1 - len(columns))


def to_sheet(
    head: Head, columns: list[pa.ChunkedArray], sep: str | None = None, rows: pd.Index | None = None
) -> Sheet:
    """Name the columns below the header, and drop the rows that hold no data. See `transpose`."""
    names = restore(trim(pa.array(head.names or [], pa.string()))).to_pylist()
    table = pa.table(columns, names=[str(i) for i in range(len(columns))])
    rows = pd.RangeIndex(head.start + 1, head.start + 1 + len(table)) if rows is None else rows
    notes = [*head.notes] if head.names else ["no header"]

    blank = _rows_equal(table, [])
    junk, again = blank.copy(), None
    if names:
        headers = _rows_equal(table, names)  # as in joined files
        junk |= headers | _comments(table, head.kinds)
        again = rows[headers.argmax()] if headers.any() else None
    footer = _footer(table, blank, head, names)
    if footer:
        junk[footer] = True
        notes.append(f"notes from row {rows[footer[-1]]} on left out")
    if len(head.kinds) == 1 and not junk.all():  # in a lone column an empty row is a missing value
        inside = slice(0, np.flatnonzero(~junk)[-1])
        junk[inside] &= ~blank[inside]
    if junk.any():
        table, rows = table.filter(~junk), rows[~junk]
    if len(table) == 0:
        raise InputError("the file has no rows of data")

    def used(i: int) -> np.ndarray:
        return is_written(table[i])

    last = table.num_columns - 1
    unlabelled = len(names) == last - 1 and used(last - 1).any()  # the first column may lack a name
    if unlabelled and (_numbers_rows(table[0]) or (head.timed and month_of(names[0]) == 0)):
        names.insert(0, "")
    for i in range(len(names) if names else last, last + 1):
        if used(i).any():
            raise InputError(
                f"row {rows[np.argmax(used(i))]} has more cells than the header; quote values that hold "
                "the separator, or give the right one with sep= (--sep)"
            )
    names = names or [f"column{i + 1}" if used(i).any() else "" for i in range(last)]
    keep = [i for i, name in enumerate(names[:last]) if name or used(i).any()]
    if head.timed and len(keep) > 2 and names[keep[-1]] == names[0] != "":  # printed on both sides
        keep.pop()
    leading = list(takewhile(lambda i: not names[i], keep))
    for i in leading if len(leading) > 1 else ():
        names[i] = f"column{i + 1}"
    table = table.select(keep).rename_columns([names[i] for i in keep])
    if filled := fill_labels(table):
        table, rows = filled[0], rows[filled[1]]
        notes.append("labels hold for the rows below them")
    return Sheet(table, rows, notes, sep, again=again)


def _numbers_rows(column: pa.ChunkedArray) -> bool:
    return column[:5].to_pylist() == [str(i + 1) for i in range(min(5, len(column)))]


def _rows_equal(table: pa.Table, row: Row) -> np.ndarray:
    same = np.ones(len(table), bool)
    for column, cell in zip(table.columns, chain(row, repeat("")), strict=False):
        if not same.any():
            break
        same[same] = np.asarray(pc.equal(trim(column if same.all() else column.filter(same)), cell))
    return same


def _comments(table: pa.Table, body: list[Kind]) -> np.ndarray:
    marked = np.array(pc.starts_with(table[0], "#"))
    if marked.any():
        marked[marked] = ~matches(table[0].filter(marked), r"^#([A-Z/0]+[!?]?|#+)$")  # #N/A, #REF!
    for column, kind in zip(table.columns, body, strict=False):
        if kind >= Kind.NUMBER and marked.any():
            marked[marked] = kinds(column.filter(marked)) < Kind.NUMBER
    return marked


def _footer(table: pa.Table, blank: np.ndarray, head: Head, names: Row) -> list[int]:
    """The positions of the notes and totals that follow the data, last first."""
    body = head.kinds
    start = max(0, len(table) - max(10, min(200, 20_000 // table.num_columns)))
    rows = list(zip(*(trim(column[start:]).to_pylist() for column in table.columns), strict=True))
    numeric = [i for i, kind in enumerate(body[: table.num_columns]) if kind >= Kind.NUMBER]
    if not numeric or not rows:
        return []
    times = [i for i in numeric if body[i] == Kind.DATE]
    times += [i for i, name in enumerate(names) if i in numeric and plain(name) in TIMES]
    time = times[0] if times else 0 if numeric[0] == 0 and len(body) > 1 else None
    footer = []
    for i, found in reversed(list(enumerate(row_kinds(rows)))):
        if blank[start + i]:
            continue
        row, has_number = rows[i], (found[numeric] == Kind.NUMBER).any()
        label = next(cell for cell in row if cell)
        apart = bool(blank[start : start + i].any())
        new = all(row[0] != other[0] for other in rows[:i])
        if apart and any(names) and not any(row[: extent(names)]):
            is_note = True  # off to the side
        elif time is None:
            sparse = sum(map(bool, row)) < numeric[0]
            is_note = not has_number and (apart or sparse or bool(_NOTE.match(label)))
            is_note &= not any(row[j] and found[j] == Kind.EMPTY for j in numeric)
        elif found[time] < Kind.NUMBER:
            said = _SUMMARY.match(label) or _SUMMARY.match(row[time]) or _NOTE.match(label)
            prose = head.timed and np.sum(found[numeric] == Kind.TEXT) > max(2, np.sum(found == Kind.NUMBER))
            is_note = (new or bool(times)) if said else new and (apart or prose or not has_number)
        elif head.timed and body[0] == Kind.NUMBER and not re.match(PERIOD, row[0]):
            is_note = not has_number or 2 * np.sum(found == Kind.NUMBER) < len(numeric)  # a lone -99.99
        else:
            is_note = time > 0 and new and not has_number and bool(apart or _NOTE.match(label + " "))
        if not is_note:
            break
        footer.append(start + i)
    return footer
