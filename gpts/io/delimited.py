"""CSV, TSV and their relatives: find the separator, then read every cell as text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gpts.errors import InputError
from gpts.io.cells import Kind
from gpts.io.header import extent, find_head, row_kinds
from gpts.io.sheet import Sheet, to_sheet, transpose
from gpts.io.spaced import commented_head, split_spaced

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NO_SEPARATOR = "\x1f"
_FUSED = re.compile(r"([A-Z]\w{5,40}?)(?:1[6-9]|20)\d\d(?:\d\d)?([A-Z]\w*)[ -][^,;|\t]+")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "\\s+": " "}


def read_delimited(data: bytes, sep: str | None) -> Sheet:
    """The table in UTF-8 text."""
    if data.endswith((b"\x1a", b"\0")):  # end-of-file padding of older systems
        data = data.rstrip(b"\x1a\0")
    if b"\r\r\n" in data[:65536]:  # line ends that were translated twice
        data = data.replace(b"\r\r\n", b"\n")
    if declared := re.match(rb'"?sep=([^\r\n])"?[,;]*(?=[\r\n])', data, re.IGNORECASE):
        sep, data = sep or declared[1].decode(), data[declared.end() :]
    lines = _first_lines(data)
    if not sep and _fuses_times(lines):
        raise InputError(
            "the first field of each row joins an id, a time and a variable, and such records are not read; "
            "get the data as CSV, or split the fields with pandas.read_fwf. If it is only an id, give "
            "sep='space' (--sep space)"
        )
    comments = list(takewhile(re.compile(r"\s*(#(\W|\D*$)|$)").match, lines[:-1]))
    sep = _SPELLED.get(sep, sep) if sep else _find_separator(lines[len(comments) :])
    if len(sep) != 1 or not sep.isascii() or sep in '"\r\n':
        raise InputError(f"sep= (--sep) must be one ASCII character, 'tab' or 'space', not {sep!r}")
    try:
        if sep == " ":  # words are no cells, so comments are set apart
            data = b"\n" * len(comments) + data[len("".join(comments).encode()) :]
            lines = ["\n"] * len(comments) + lines[len(comments) :]
        rows = _split(lines, sep)
        head = find_head(rows)
        if sep == " " and head.names is None:
            head = commented_head(head, comments, rows[head.start])
        lengths = Counter(len(row) for row in rows[head.start :] if row) or Counter([1])
        width = max(len(head.names or ()), lengths.most_common(1)[0][0])
        width = width if head.names else max(lengths)
        if sep == " " or any(f'{sep} "' in line for line in lines):  # beyond Arrow's parser
            body = _split(io.StringIO(data.decode(), newline=""), sep)[head.start :]
            if sep == " " and head.kinds[width - 1 : width] == [Kind.NUMBER]:  # words after it are a remark
                body = [row[:width] if "".join(row[width:]).isalpha() else row for row in body]
            columns = [pa.chunked_array([column]) for column in transpose(body, width)]
        else:
            columns = _parse(data, sep, _offset(lines, sep, head.start), head.start, width)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(f"not readable as CSV; is a quote left open? ({str(error)[:80]!r})") from error
    sheet = to_sheet(head, columns, sep)
    if sep not in ("," + _NO_SEPARATOR):
        sheet.notes.append(f"separator {sep!r}")
    return sheet


def _first_lines(data: bytes) -> list[str]:
    """Enough whole lines to get past any title: hundreds of short ones, or a few dozen long ones."""
    lines: list[str] = []
    for line in re.finditer(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", data):
        lines.append(line[0].decode())
        if len(lines) >= (24 if line.end() > 100_000 else 400):
            break
    return lines


def _fuses_times(lines: list[str]) -> bool:
    """Whether all rows begin with a code that holds a year, and some differ there by the time alone."""
    found = [_FUSED.fullmatch(line) for line in lines if line.strip()]
    return all(found) and len({match.groups() for match in found if match}) < len(found)


def _split(lines: Iterable[str], sep: str) -> list[list[str]]:
    if sep == " ":
        return split_spaced(lines)
    return list(csv.reader(lines, delimiter=sep, skipinitialspace=True))


def _offset(lines: list[str], sep: str, row: int) -> int:
    """The byte at which a row starts. A quoted cell may span lines."""
    reader = csv.reader(lines, delimiter=sep)
    for _ in zip(range(row), reader, strict=False):
        pass
    return len("".join(lines[: reader.line_num]).encode())


def _find_separator(lines: list[str]) -> str:
    """The separator that cuts the lines into equal numbers of cells, most of them numbers and dates."""
    filled = [line.strip() for line in lines if line.strip()]
    if re.fullmatch(r"[^\d,]+(\n-?[\d.]+(,\d+)?)+", "\n".join(filled)):
        return _NO_SEPARATOR  # one column, perhaps with decimal commas
    scores = {}
    for sep in _SEPARATORS:
        if 2 * sum(sep in line for line in filled) < min(len(filled), 4):
            continue
        try:
            rows = [row for row in _split(lines, sep) if extent(row)]
        except csv.Error:
            continue
        rows = [row[:40] for row in rows]
        data = [found for found in row_kinds(rows) if len(found) > 1 and (found >= Kind.NUMBER).any()]
        if not rows or (sep == " " and len(data) < len(rows) / 2):
            continue
        # A wrong separator leaves the right one inside the cells.
        others = "|".join(re.escape(other) for other in _SEPARATORS[:3] if other != sep)
        mixed = sum(bool(re.search(others, "".join(row))) for row in rows) / len(rows)
        alike = Counter(map(len, rows)).most_common(1)[0][1] / len(rows)
        share = float(np.mean(np.concatenate(data) != Kind.TEXT)) if data else 0.0
        scores[sep] = 2 * len(data) / len(rows) + (alike + share - mixed) / 2 - (sep == " ")
    return max(scores, key=scores.__getitem__, default=_NO_SEPARATOR)


def _parse(data: bytes, sep: str, offset: int, start: int, width: int) -> list[pa.ChunkedArray]:
    """Arrow reads the rows that have `width` cells. The odd ones are split here and put back in place."""
    if offset >= len(data):
        raise InputError("the file has no rows of data")
    names = [str(i) for i in range(width)]
    odd: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    def parse(*, tolerant: bool) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[offset:]),
            # Arrow numbers the rows only when it reads on one thread.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=not tolerant, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=sep,
                newlines_in_values=b'"' in data,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside if tolerant else None,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    try:
        table = parse(tolerant=False)
    except pa.ArrowInvalid:
        table = parse(tolerant=True)
    table = table.append_column("beyond", pa.repeat("", len(table)))
    for row, text in odd.items():
        if text.count('"') % 2 and "\n" in text.strip():
            raise InputError(f"row {start + row + 1} opens a quote and never closes it")
    if odd:
        rows = [next(csv.reader([text], delimiter=sep), []) for text in odd.values()]
        is_odd = np.zeros(len(table) + len(odd), bool)
        is_odd[list(odd)] = True
        order = np.where(is_odd, len(table) + np.cumsum(is_odd), np.cumsum(~is_odd)) - 1
        table = pa.concat_tables([table, pa.table(transpose(rows, width), table.column_names)]).take(order)
    return table.columns
