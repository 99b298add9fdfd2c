"""JSON and JSON Lines as a table of text."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from gpts.errors import InputError
from gpts.io.sheet import Sheet, check_cells

Record = dict[str, Any]
_SPACE = re.compile(r"\s*")


def is_json(data: bytes) -> bool:
    return bool(re.match(rb'\s*(\[\s*[\[\]{]|\{\s*["}])', data[:4096]))


def read_json(data: bytes) -> Sheet:
    """The records of a document, or of one document after another. Numbers stay as they are written."""
    try:
        documents = list(_documents(data.decode()))
        records = _table(documents[0] if len(documents) == 1 else documents)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"not readable as JSON: {error.msg.removesuffix(' at')} at {place}") from error
    except RecursionError as error:
        raise InputError("the JSON is nested too deeply to be a table") from error
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise InputError('the JSON has no records, such as [{"date": "2020-01-31", "sales": 5}]')
    check_cells(len(records) * len(names))
    try:
        columns = [pa.array([_text(record.get(name)) for record in records], pa.string()) for name in names]
        dated = "time" not in names and re.match(r"\d{4}", _text(records[0].get("")))
        table = pa.table(columns, [name or ("time" if dated else "") for name in names])
    except UnicodeError as error:
        raise InputError(f"the JSON holds text that is not Unicode ({error})") from error
    return Sheet(table, pd.RangeIndex(1, len(records) + 1), ["JSON"])


def _documents(text: str) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        document, end = decoder.raw_decode(text, space.end())
        yield document


def _text(value: Any) -> str:
    return value if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else ""


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _table(node: Any) -> list[Record]:
    """The longest table in a list or an object."""
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node):
            return _unnested(node)
        if all(isinstance(item, list) and not any(map(_is_nested, item)) for item in node):
            header = len(node) > 1 and all(isinstance(c, str) and re.match(r"\D", c) for c in node[0])
            names = node[0] if header else [f"column{i + 1}" for i in range(max(map(len, node)))]
            return [dict(zip(names, row, strict=False)) for row in node[header:]]
        return max(map(_table, filter(_is_nested, node)), key=len, default=[])
    if "dataSets" in node or {"dimension", "value"} <= node.keys():  # cubes, whose keys only number cells
        raise InputError("JSON-stat and SDMX-JSON are not read; download the table as CSV")
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):  # pandas' "split"
        rows = _table([[f"_{name}" for name in node["columns"]], *node["data"]])
        rows = [{name[1:]: cell for name, cell in row.items()} for row in rows]
        return _labelled(node["index"], rows) if isinstance(node.get("index"), list) else rows
    if node and all(re.match(r"\d", key) for key in node):  # by time, or by the number of the row
        rows = [_flat(cell) if isinstance(cell, dict) else {"value": cell} for cell in node.values()]
        return _labelled(list(node), rows)
    lists = {key: cell for key, cell in node.items() if isinstance(cell, list)}
    lists = {key: cells for key, cells in lists.items() if not any(map(_is_nested, cells))}
    if len(set(map(len, lists.values()))) == 1 and len(lists) > 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    tables = {key: rows for key, cell in node.items() if _is_nested(cell) and (rows := _table(cell))}
    shapes = {tuple(rows[0]) for rows in tables.values()}
    if shapes == {("", "value")}:  # an object for each column
        merged: dict[str, Record] = {}
        for name, rows in tables.items():
            for row in rows:
                merged.setdefault(row[""], {})[name] = row["value"]
        return _labelled(list(merged), list(merged.values()))
    if len(shapes) == 1 and len(tables) > 1:  # a table for each series
        return [{"series": name} | row for name, rows in tables.items() for row in rows]
    tables.pop("schema", None)
    return max(tables.values(), key=len, default=[])


def _labelled(labels: list[Any], rows: list[Record]) -> list[Record]:
    return [{"": label} | row for label, row in zip(labels, rows, strict=False)]


def _unnested(records: list[Record]) -> list[Record]:
    """A record that holds a series gives its other fields to each of that series' rows."""
    rows = []
    for record in records:
        if not any(map(_is_nested, record.values())):
            rows.append(record)
            continue
        own = _flat(record)
        inner = _table({key: cell for key, cell in own.items() if isinstance(cell, list)})
        is_series = any(re.match(r"\d{4}", _text(cell)) for row in inner[:1] for cell in row.values())
        own = {key: cell for key, cell in own.items() if not isinstance(cell, list)}
        rows += [own | row for row in inner] if is_series else [own]
    return rows


def _flat(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, cell in record.items():
        flat |= _flat(cell, f"{prefix}{key}.") if isinstance(cell, dict) else {prefix + key: cell}
    return flat
