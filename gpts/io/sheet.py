"""Find the table in a grid of text cells: its header, and the titles, notes and empty rows around it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise, repeat, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.errors import InputError
from gpts.io.cells import Kind, kinds, matches, prevailing, restore, trim
from gpts.io.names import TIMES, is_known, plain, time_headers

Row = Sequence[str]

_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|summ?e?|mean|average|count|gesamt)\b|.*:$")
_NOTE = re.compile(r"(?i)[#*©`]|[-=_]{3}|(sources?|notes?|data from|generated|exported|end of)\b|.*: ")


@dataclass
class Sheet:
    """A file's table, with what messages need to know of it."""

    table: pa.Table
    rows: pd.Index  # each row's number in the file, from 1
    notes: list[str] = field(default_factory=list)  # what was inferred
    sep: str | None = None  # of delimited text
    exact: bool = False  # whether a program stored the text, so that it needs no tidying


@dataclass(frozen=True)
class Head:
    """How a grid begins."""

    names: Row | None  # None without a header
    start: int  # the position of the first row of data
    kinds: list[Kind]  # of each column


def row_kinds(rows: Sequence[Row]) -> list[np.ndarray]:
    flat = kinds(pa.array([cell for row in rows for cell in row], pa.string()))
    return np.split(flat, np.cumsum([len(row) for row in rows])[:-1])


def extent(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell.strip()), 0)


def transpose(rows: Sequence[Row], width: int) -> list[pa.Array]:
    """Rows of any length as `width` columns, and one more for whatever lies beyond them."""
    cut = ([*row[:width], "".join(row[width:])] if len(row) > width else row for row in rows)
    columns = [pa.array(column, pa.string()) for column in zip_longest(*cut, fillvalue="")]
    return columns + [pa.repeat("", len(rows))] * (width + 1 - len(columns))


def find_head(rows: Sequence[Row]) -> Head:
    """Locate the header among a grid's first rows, by where the rows start to look alike."""
    found = row_kinds(rows)
    filled = [i for i, row in enumerate(rows) if extent(row)]
    if not filled:
        raise InputError("the file is empty")
    data = [i for i in filled if (found[i] >= Kind.NUMBER).any()]
    if not data:
        return Head(rows[filled[0]], filled[0] + 1, [])
    late = data[max(1, len(data) // 3) :] or data
    width = int(np.median([extent(rows[i]) for i in late]))
    padded = np.zeros((len(rows), max(map(len, rows))), int)
    for i, row in enumerate(found):
        padded[i, : len(row)] = row
    body = np.array([prevailing(column) for column in padded[late].T])
    cells = padded[:, body >= Kind.NUMBER]
    alike = (cells >= Kind.NUMBER).any(axis=1) & (cells != Kind.TEXT).all(axis=1)
    alike &= (padded[:, body == Kind.DATE] >= Kind.NUMBER).all(axis=1)
    counts = (padded >= Kind.NUMBER).sum(axis=1)

    def is_label(i: int) -> bool:  # a title such as "Updated, 2024", with the header still to come
        below = [j for j in filled if j > i][:3]
        return extent(rows[i]) < width and any(
            not counts[j] and extent(rows[j]) >= width and j < data[-1] for j in below
        )

    first = next((i for i in data if alike[i] and not is_label(i)), data[0])
    above = [i for i in filled if i < first]
    if not above and not alike[first]:
        return Head(rows[first], first + 1, list(body))
    full = [i for i in above if extent(rows[i]) >= max(width, extent(rows[first]))]
    if not full and _heads_rows(rows[first], body):
        return Head(rows[first], first + 1, list(body))
    # The header may be short: R omits the name of its row labels, and a row may have a cell too many.
    full += [i for i in above if extent(rows[i]) > 1 and sum(map(is_known, rows[i])) > 1]
    full = full or [i for i in above if extent(rows[i]) >= width]
    full = full or [i for i in above if i == first - 1 and extent(rows[i]) >= max(2, width - 1)]
    if not full:
        return Head(None, first, list(body))
    top = max(full, key=lambda i: (min(2, sum(map(is_known, rows[i]))), -counts[i], i))
    # Skip a row of units, unless it could be a series without values.
    by_row = body[0] == Kind.TEXT and Kind.DATE not in body
    start = next(i for i in filled if i > top and (counts[i] or by_row or i >= first))
    return Head(rows[top], start if len(body) > 1 else top + 1, list(body))


def _heads_rows(row: Row, body: np.ndarray) -> bool:
    """Whether a row that looks like data is a header of times, or of numbered series."""
    if not row[0].strip() or (is_known(row[0]) and body[0] != Kind.DATE):
        return True
    times = time_headers([cell for cell, kind in zip(row, body, strict=False) if kind != Kind.DATE])
    if len(times) < 2 or not all(time.isdigit() for time in times.values()):
        return len(times) >= 2
    steps = {int(b) - int(a) for a, b in pairwise(times.values())}
    return body[0] == Kind.TEXT and steps <= {1, -1, 89}  # 89 leads from 202012 to 202101


def to_sheet(head: Head, columns: list[pa.ChunkedArray], sep: str | None = None) -> Sheet:
    """Name the columns below the header, and drop the rows that hold no data. See `transpose`."""
    names = restore(trim(pa.array(head.names or [], pa.string()))).to_pylist()
    table = pa.table(columns, names=[str(i) for i in range(len(columns))])
    rows = pd.RangeIndex(head.start + 1, head.start + 1 + len(table))
    notes = [] if head.names else ["no header"]

    blank = _rows_equal(table, [])
    junk = blank.copy()
    if names:
        junk |= _rows_equal(table, names) | _comments(table, head.kinds)  # the header recurs in joined files
    footer = _footer(table, blank, head.kinds, names)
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
        return np.asarray(pc.not_equal(trim(table[i]), ""))

    last = table.num_columns - 1
    if len(names) == last - 1 and used(last - 1).any() and _numbers_rows(table[0]):
        names.insert(0, "")
    for i in range(len(names) if names else last, last + 1):
        if used(i).any():
            raise InputError(
                f"row {rows[np.argmax(used(i))]} has more cells than the header; quote values that hold "
                "the separator, or give the right one with sep= (--sep)"
            )
    names = names or [f"column{i + 1}" if used(i).any() else "" for i in range(last)]
    keep = [i for i, name in enumerate(names[:last]) if name or used(i).any()]
    return Sheet(table.select(keep).rename_columns([names[i] for i in keep]), rows, notes, sep)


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


def _footer(table: pa.Table, blank: np.ndarray, body: list[Kind], names: Row) -> list[int]:
    """The positions of the notes and totals that follow the data, last first."""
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
        if time is None:
            sparse = sum(map(bool, row)) < numeric[0]
            is_note = not has_number and (apart or sparse or bool(_NOTE.match(label)))
            is_note &= not any(row[j] and found[j] == Kind.EMPTY for j in numeric)
        elif found[time] < Kind.NUMBER:
            said = _SUMMARY.match(label) or _SUMMARY.match(row[time]) or _NOTE.match(label)
            is_note = (new or bool(times)) if said else new and (apart or not has_number)
        else:
            is_note = time > 0 and new and not has_number and bool(apart or _NOTE.match(label + " "))
        if not is_note:
            break
        footer.append(start + i)
    return footer
